"""Time and peak memory as sizes grow: `python -m benchmarks.scale [job ...]`.

Each row runs in a process of its own. The job `machine` compares mdq with the machine's own
matrix-product rate and memory bandwidth.
"""

import resource
import subprocess
import sys
import time
import warnings

import jax
import numpy as np

import mdq
from benchmarks.contenders import draws, fastest, log_p, timed
from mdq.kernels import IMQ, Energy, Gaussian


def ksd(n, d=10):
    f, x = jax.jit(lambda x: mdq.ksd(x, log_p)), jax.device_put(draws(n, d))
    return lambda: f(x)


def gradient(n):
    f, x = jax.jit(jax.value_and_grad(lambda x: mdq.ksd(x, log_p))), draws(n, 3)
    return lambda: f(x)


def matvec(n):
    x, v = draws(n, 3), np.ones(n, "float32")
    f = jax.jit(jax.grad(lambda x: (mdq.core.matvec(Gaussian(1.0), x, x + 1, v) ** 2).sum()))
    return lambda: f(x)


def mmd(n):
    x, y = draws(n, 10), draws(n, 10, 1)
    return lambda: mdq.mmd(x, y)


def thin(n, d=10, picks=1000):
    jax.config.update("jax_enable_x64", True)
    x = draws(n, d, dtype="float64")
    scores = -x
    return lambda: mdq.thin(x, picks, scores=scores, kernel=IMQ(1.0))


def herd(n):
    x = draws(n, 4)
    return lambda: mdq.thin(x, 200, kernel=Gaussian(1.0))


def svgd(n):
    x = draws(n, 10)
    return lambda: mdq.svgd(log_p, init=x, kernel=Gaussian(3.0), steps=49)


def descent(n):
    x = draws(n, 10)
    return lambda: mdq.quantise(log_p, init=x, kernel=IMQ(1.0), steps=20)


def reweight(n):
    jax.config.update("jax_enable_x64", True)
    x = draws(n, 5, dtype="float64")
    return lambda: mdq.reweight(x, scores=-x)


def picture():
    """A shaded ball and its shadow, 256 pixels across."""
    y, x = np.mgrid[-1:1:256j, -1:1:256j]
    height = np.sqrt(np.maximum(0.5 - x**2 - y**2, 0))
    ground = 0.97 - 0.7 * np.exp(-(((x - 0.3) / 0.5) ** 2) - ((y - 0.7) / 0.13) ** 2)
    return np.where(height > 0, np.clip(0.15 + 0.7 * (height - 0.7 * x - 0.7 * y), 0, 1), ground)


def stipple(n):
    return lambda: mdq.quantise(mdq.Empirical.from_image(picture()), n, kernel=Energy(), steps=50)


JOBS = {
    ksd: ("KSD, d = 10", 2048, 20_480),
    gradient: ("KSD and its gradient, d = 3", 10_000, 100_000),
    matvec: ("The gradient of `core.matvec`, d = 3", 4000, 40_000),
    mmd: ("MMD against as many, d = 10", 2048, 20_480),
    thin: ("Stein thinning to 1,000, d = 10, float64", 100_000, 1_000_000),
    herd: ("herding to 200, d = 4", 20_000, 200_000),
    svgd: ("49 SVGD steps, d = 10", 1024, 10_240),
    descent: ("20 steps of KSD descent, d = 10", 500, 5000),
    reweight: ("Stein weights, d = 5, float64", 2000, 20_000),
    stipple: ("50 steps of stippling 256 × 256 pixels", 500, 5000),
}


def one_row(job, n):
    warnings.simplefilter("ignore", mdq.AccuracyWarning)
    f = job(n)
    _, first = timed(lambda: jax.block_until_ready(f()))
    again = f"{fastest(lambda: jax.block_until_ready(f())):.3g}" if first < 20 else ""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10  # Linux counts in KiB.
    print(f"| {JOBS[job][0]} | {n:,} | {first:.1f} | {again} | {peak:,.0f} |", flush=True)


def measure(f):
    """The least time of a compiled call, and the cores that it keeps busy."""
    jax.block_until_ready(f())
    used = time.process_time()
    least, spent = timed(lambda: fastest(lambda: jax.block_until_ready(f()), 2))
    return least, (time.process_time() - used) / spent


def machine():
    a = jax.device_put(draws(2048, 2048))
    rate = 2 * 2048**3 / measure(lambda: jax.numpy.matmul(a, a, precision="highest"))[0]
    seconds, cores = measure(ksd(2048, 50))
    # Three products of width d, on half of the pairs: the work that is really done.
    share = 2 * 3 * 50 * 2048**2 / 2 / seconds / rate
    print(f"KSD, d = 50: {share:.0%} of {rate / 1e9:.0f} GFLOP/s; {cores:.1f} cores busy")
    seconds, cores = measure(thin(1_000_000, 10, 200))
    rows = jax.device_put(draws(16, 2_000_000, dtype="float64"))
    add_rows = jax.jit(lambda rows: sum(rows[i] for i in range(16)))
    bandwidth = rows.nbytes * 17 / 16 / measure(lambda: add_rows(rows))[0]
    share = 200 * 1_000_000 * 20 * 8 / seconds / bandwidth
    print(f"Thinning, 10⁶ × 10: {share:.0%} of {bandwidth / 1e9:.0f} GB/s; {cores:.1f} cores busy")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--row"]:
        sys.exit(one_row(globals()[sys.argv[2]], int(sys.argv[3])))
    print(
        "| work | n | first call, s | again, s | peak memory, MiB |",
        "|---" * 5 + "|",
        sep="\n",
        flush=True,
    )
    for job, (_, *sizes) in JOBS.items():
        for n in sizes if job.__name__ in sys.argv[1:] or not sys.argv[1:] else ():
            subprocess.run(
                [sys.executable, "-m", __spec__.name, "--row", job.__name__, str(n)], check=True
            )
    if "machine" in sys.argv[1:] or not sys.argv[1:]:
        machine()
