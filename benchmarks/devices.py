"""Time mdq and its peers on whatever device JAX has: `python -m benchmarks.devices [job ...]`.

Peers run in this environment, and those that are not installed are named and left out. Contenders
compile side by side, and are then timed one at a time. Each answer is compared with
a plain float64 formula. A CPU runs only the smallest sizes, so that it too ends within ten minutes.
"""

import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.util import find_spec

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The processes share the device.

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.device_contenders import JUDGED, PICKS, SMALLEST, regression, samples

PEERS = {
    "ksd": ["keops", "coreax", "dense"],
    "gradient": ["keops", "dense"],
    "mmd": ["keops", "coreax", "dense"],
    "descent": ["dense"],
    "svgd": ["blackjax", "dense"],
    "thin": ["goodpoints"],
    "main": ["nuts"],
}
MODULES = {"keops": "pykeops", "nuts": "numpyro", "dense": "jax"}
COUNTS, DIMENSIONS = (SMALLEST, 16_384, 262_144), (2, 10, 50)
PATIENCE = 360  # The seconds that a contender may take to compile.
HOLD_ALL_PAIRS = ("dense", "blackjax")  # They would need hundreds of GB for the largest count.


def sizes_of(job, name):
    on_cpu = jax.default_backend() == "cpu"
    if job == "main":
        return [(300, 7)] if on_cpu else [(300, 7), (100_000, 50)]
    counts = COUNTS[:1] if on_cpu and job != "thin" else COUNTS[: 3 - (name in HOLD_ALL_PAIRS)]
    return [(n, d) for n in counts for d in DIMENSIONS]


# The answers in float64


def squared_gaps(x, y):
    return (x * x).sum(1)[:, None] + (y * y).sum(1) - 2 * x @ y.T


def stein(x, y):
    """k₀ of a standard normal, where (s − r)·(x − y) = −|x − y|²."""
    t = squared_gaps(x, y)
    root = 1 / jnp.sqrt(1 + t)
    return root * (x @ y.T) + root**3 * (x.shape[1] - t) - 3 * t * root**5


def gaussian(x, y):
    return jnp.exp(-squared_gaps(x, y) / (2 * x.shape[1]))


def mean_of(kernel, x, y):
    strips = x.reshape(-1, 256, x.shape[1])
    return jax.lax.map(lambda strip: kernel(strip, y).mean(), strips).mean()


def thinned(x):
    def pick(costs, _):
        best = costs.argmin()
        return costs + 2 * stein(x[best, None], x)[0], best

    return jax.lax.scan(pick, (x * x).sum(1) + x.shape[1], length=PICKS)[1]


def posterior_moments(x, y, count=100_000):
    """Means and sds, by importance sampling from the normal approximation at the mode."""

    def log_p(b):
        return jnp.sum(y * (x @ b) - jax.nn.softplus(x @ b)) - b @ b / 12.5

    def newton(_, b):
        return b - jnp.linalg.solve(jax.hessian(log_p)(b), jax.grad(log_p)(b))

    mode = jax.lax.fori_loop(0, 10, newton, jnp.zeros(x.shape[1]))
    z = jax.random.normal(jax.random.key(0), (count // 2, len(mode)))
    z = jnp.vstack([z, -z])
    b = mode + z @ jnp.linalg.cholesky(jnp.linalg.inv(-jax.hessian(log_p)(mode))).T
    weights = jax.nn.softmax(jax.lax.map(log_p, b, batch_size=500) + (z * z).sum(1) / 2)
    return weights @ b, jnp.sqrt(weights @ (b - weights @ b) ** 2)


def exact(job, x, y):
    (n, d), some = x.shape, x[:JUDGED]
    if job == "main":
        return posterior_moments(x, y)
    if job == "gradient":
        return jax.grad(lambda some: 2 * stein(some, x).sum() / n**2)(some)
    if job == "mmd":
        return mean_of(gaussian, x, x) + mean_of(gaussian, y, y) - 2 * mean_of(gaussian, x, y)
    if job == "svgd":
        k = gaussian(some, x)
        return some, (some * k.sum(1)[:, None] / d - k @ x * (1 + 1 / d)) / n
    return thinned(x) if job == "thin" else mean_of(stein, x, x)


@cache
def truth(job, n, d):
    arrays = (a.astype(float) for a in (regression if job == "main" else samples)(n, d))
    return jax.device_get(jax.jit(exact, static_argnums=0)(job, *arrays))


def error(job, answer, right):
    """Relative; or the share of picks that differ; or for the main job, of the means in sds."""
    answer = np.asarray(answer)
    if job == "main":
        return np.sqrt(np.mean(((answer - right[0]) / right[1]) ** 2))
    if job == "thin":
        return 1 - np.isin(answer, right).mean()
    if job == "svgd":
        answer, right = answer - right[0], right[1]
    return np.linalg.norm(answer - right) / np.linalg.norm(right)


# The race


def start(job, name, sizes):
    command = [sys.executable, "-m", "benchmarks.device_contenders", name, job, json.dumps(sizes)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def reports(process):
    return (json.loads(line[1:]) for line in process.stdout if line.startswith("@"))


def wait_for(process, alarm):
    """Until it has compiled, or has died."""
    next(reports(process), None)
    alarm.cancel()


def race(jobs, absent):
    entries = [(job, name) for job in jobs for name in ["mdq", *PEERS[job]] if name not in absent]
    running = []
    for job, name in entries:
        sizes = sizes_of(job, name)
        # The main job compiles for long, so each of its sizes has a process.
        parts = [[size] for size in sizes] if job == "main" else [sizes]
        running += [(job, name, start(job, name, part)) for part in parts]
    alarms = [threading.Timer(PATIENCE, process.kill) for *_, process in running]
    for alarm in alarms:
        alarm.start()
    with ThreadPoolExecutor(len(running)) as threads:
        threads.map(wait_for, [process for *_, process in running], alarms)
    for job in jobs:
        best = {}
        for name, process in [entry[1:] for entry in running if entry[0] == job]:
            if process.poll() is None:
                print(file=process.stdin, flush=True)
            for n, d, *row in sorted(reports(process), key=lambda row: -row[2]):
                best.setdefault((n, d), {})[name] = row
            if process.wait():
                print(f"| {job} | | | {name} failed, or compiled too long | | | | |", flush=True)
        for (n, d), found in sorted(best.items()):
            for name, (seconds, compiling, answer) in found.items():
                ratio = seconds / found["mdq"][0] if "mdq" in found else np.nan
                wrong = error(job, answer, truth("ksd" if job == "descent" else job, n, d))
                cells = f"{1e3 * seconds:.3f} | {ratio:.2f} | {wrong:.0e} | {compiling:.1f}"
                print(f"| {job} | {n:,} | {d} | {name} | {cells} |", flush=True)


def main(*jobs):
    jax.config.update("jax_enable_x64", True)
    jobs, device = jobs or list(PEERS), jax.devices()[0]
    if unknown := set(jobs) - set(PEERS):
        sys.exit(f"there is no job {unknown.pop()!r}; choose among {', '.join(PEERS)}")
    cores = os.cpu_count()
    print(f"{device.device_kind} ({device.platform}), {cores} CPU cores, JAX {jax.__version__}")
    names = sorted({name for job in jobs for name in PEERS[job]})
    if absent := [name for name in names if not find_spec(MODULES.get(name, name))]:
        print("Not installed:", ", ".join(MODULES.get(name, name) for name in absent))
    print("\n| job | n | d | who | ms | over mdq's | error | compiling, s |")
    print("|---" * 8 + "|", flush=True)
    for some in [jobs] if cores >= 12 and device.platform != "cpu" else [[job] for job in jobs]:
        race(some, absent)


if __name__ == "__main__":
    main(*sys.argv[1:])
