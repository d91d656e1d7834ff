"""Thinning and its peers: `python -m benchmarks.thinning [quality | long | memory | wide] [words]`.

`quality` judges picks from short chains by draws that no method saw. `long` times each library's
first call in a new process, and judges it by Gaussian kernels, of which mdq optimises none.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
WIDTHS = 0.25, 1, 2  # Squared lengthscales, in units of d. Compress++ is given the middle one.


def mdq(x, scores, n):
    from mdq import thin

    return lambda: thin(x, n, scores=scores).indices


def stein_thinning(x, scores, n):
    from stein_thinning.thinning import thin

    return lambda: thin(x, scores, n)


def twinning(x, scores, n):
    from twinning import twin

    return lambda: twin(x, len(x) // n, u1=0)


def goodpoints(x, scores, n):
    if scores is None:
        from goodpoints.compress import compress_kt, compresspp_kt

        z, width = (x - x.mean(axis=0)) / x.std(axis=0), np.array([2.0 * x.shape[1]])
        if n > len(x) ** 0.5 + 1:  # Compress++ stops at √N, but its first stage may stop sooner.
            return lambda: compress_kt(z, b"gaussian", k_params=width, g=3, num_bins=2, seed=0)
        return lambda: compresspp_kt(z, b"gaussian", k_params=width, g=4, seed=0)
    import jax

    jax.config.update("jax_enable_x64", True)
    from goodpoints.jax.kernel.precond_stein import PrecondSteinKernel
    from goodpoints.jax.kernel.scalar import imq
    from goodpoints.jax.st import stein_thin
    from scipy.spatial.distance import pdist

    # As in goodpoints' own experiments: the sample covariance, and the median distance under it.
    cov = np.cov(x.T)
    median = np.median(pdist(x[:: 1 + len(x) // 1000], "mahalanobis", VI=np.linalg.inv(cov)))
    kernel = PrecondSteinKernel(imq, cov, median**2)
    return lambda: stein_thin(kernel, kernel.prepare_input(x, scores), n)[1]


def coreax(x, scores, n):
    import jax
    from coreax import Data, kernels, solvers

    z = jax.device_put((x - x.mean(axis=0)) / x.std(axis=0))
    solver = solvers.KernelHerding(
        n, kernels.SquaredExponentialKernel(x.shape[1] ** 0.5), block_size=512
    )
    herd = jax.jit(lambda z: solver.reduce(Data(z))[0].unweighted_indices)
    return lambda: herd(z)


def serve(name, path, n):
    """In a library's own environment: the picks, and the seconds, for each saved chain."""
    for chain in np.load(path).values():
        call = globals()[name](chain[0], chain[1] if len(chain) > 1 else None, int(n))
        start = time.perf_counter()
        print("\n@", json.dumps([np.asarray(call()).tolist(), time.perf_counter() - start]))


def ask(name, chains, n):
    from benchmarks.peers import python_for

    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "chains.npz", *chains)
        command = [python_for(name), "-m", "benchmarks.thinning", "serve", name, path, str(n)]
        cold = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        lines = subprocess.check_output(command, cwd=ROOT, env=cold, text=True).splitlines()
    return [json.loads(line[1:]) for line in lines if line.startswith("@")]


def short_chains():
    """A name, a log-density, 5,000 draws or fewer, and 5,000 others to judge by."""
    from benchmarks import hard, posteriors

    for make in (*posteriors.REAL, posteriors.student_t, posteriors.two_modes, hard.four_modes):
        log_p, draws = make()
        x, unseen = draws[:5000], draws[-5000:]
        yield make.__name__, log_p, x, unseen
        if make is posteriors.logmesquite:
            yield "logmesquite, 500 draws", log_p, x[:500], unseen
            drift = np.geomspace(30, 1.5, 2500)[:, None] * x.std(axis=0) * np.r_[np.ones(7), 0.3]
            yield "logmesquite, half burn-in", log_p, np.r_[x[:2500] + drift, x[2500:]], unseen
            yield "logmesquite, 30% too wide", log_p, 1.3 * x - 0.3 * x.mean(axis=0), unseen


def quality():
    import jax

    from benchmarks.posteriors import Judge

    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "the target has .*separate modes")
    cases = list(short_chains())
    chains = [np.stack([x, jax.jit(jax.vmap(jax.grad(log_p)))(x)]) for _, log_p, x, _ in cases]
    peers = [ask(name, chains, 100) for name in ("stein_thinning", "goodpoints")]
    print("| draws | mdq, with scores | mdq, without | stein-thinning | goodpoints | every kth |")
    print("|---" * 6 + "|")
    for (name, *_, unseen), (x, scores), *theirs in zip(cases, chains, *peers, strict=True):
        picks = [mdq(x, scores, 100)(), mdq(x, None, 100)(), *(rows for rows, _ in theirs)]
        judge, picks = Judge(unseen), [*picks, np.arange(0, len(x), len(x) // 100)]
        energies = " | ".join(f"{judge.energy(x[np.asarray(rows)]):.2f}" for rows in picks)
        print(f"| {name} | {energies} |", flush=True)


def skewed(rows, d=6):
    """An autoregression, with one coordinate made log-normal and one bent."""
    from scipy.signal import lfilter

    rng, x = np.random.default_rng(0), np.empty((rows, d))
    for j in range(d):
        x[:, j] = lfilter([0.19**0.5], [1, -0.9], rng.normal(size=rows))
    x[:, 0], x[:, 1] = np.exp(x[:, 0] / 2), x[:, 1] + x[:, 2] ** 2 / 2
    return x


def metropolis(rows, chains=64):
    """Random-walk chains on the eight schools, one after another, repeated rows and all."""
    import jax

    from benchmarks.posteriors import eight_schools

    log_p, draws = eight_schools()
    scale = 0.7 * draws.std(axis=0)

    def step(x, key):
        move, accept = jax.random.split(key)
        y = x + scale * jax.random.normal(move, x.shape)
        x = jax.numpy.where(jax.random.exponential(accept) > log_p(x) - log_p(y), y, x)
        return x, x

    keys = jax.random.split(jax.random.key(0), (chains, rows // chains))
    run = jax.vmap(lambda start, keys: jax.lax.scan(step, start, keys)[1])
    return np.asarray(run(draws[:chains], keys), float).reshape(rows, -1)


def gaussian_judge(x, features=2048):
    """MMD² to all rows over its mean for random rows, at each width, by random Fourier features."""
    rng, mean, sd = np.random.default_rng(1), x.mean(axis=0), x.std(axis=0)
    lengths = np.sqrt(np.repeat(WIDTHS, features) * x.shape[1])
    waves = (rng.normal(size=(x.shape[1], len(lengths))) / lengths).astype(np.float32)
    phases = rng.uniform(0, 2 * np.pi, len(lengths)).astype(np.float32)

    def embed(rows):
        parts = np.array_split(((rows - mean) / sd).astype(np.float32), 1 + len(rows) // 64)
        sums = sum(np.cos(part @ waves + phases).sum(axis=0).astype(float) for part in parts)
        return sums.reshape(len(WIDTHS), -1) / len(rows)

    whole = embed(x)
    one = 0.5 - np.mean(whole**2, axis=1)

    def judge(points):
        """Of points, or of the rows with these numbers."""
        points = x[points] if np.ndim(points) == 1 else points
        return len(points) * np.mean((embed(points) - whole) ** 2, axis=1) / one

    return judge


def long(*words):
    """Words choose numbers of rows, and libraries; Compress++ takes minutes on the longest."""
    sizes, names = [w for w in words if w.isdigit()], [w for w in words if not w.isdigit()]
    print("| chain | library | first call, s | MMD²: narrow | middle | wide |")
    print("|---" * 6 + "|")
    runs = [(metropolis, 4**8), (skewed, 4**9), (skewed, 4**10)]
    for make, rows in (run for run in runs if not sizes or str(run[1]) in sizes):
        x = make(rows)
        judge, label = gaussian_judge(x), f"{make.__name__}, {rows:,} × {x.shape[1]}"
        for name in names or ("mdq", "twinning", "goodpoints"):
            ((picks, seconds),) = ask(name, [x[None]], round(rows**0.5))
            errors = " | ".join(f"{error:.3f}" for error in judge(picks))
            print(f"| {label} | {name} | {seconds:.1f} | {errors} |", flush=True)


def memory(rows=10_000_000):
    call = mdq(skewed(int(rows), 10), None, round(int(rows) ** 0.5))
    start, _ = time.perf_counter(), call()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts in KiB.
    print(f"{int(rows):,} × 10: {time.perf_counter() - start:.0f} s, peak {peak:.2f} GiB")


def wide():
    """Ten times the columns should take ten times as long, in a first call and in a later one."""
    for d in (400, 4000):
        call, times = mdq(np.random.default_rng(0).normal(size=(2000, d)), None, 100), []
        for _ in range(2):
            start, _ = time.perf_counter(), call()
            times.append(time.perf_counter() - start)
        print(f"2,000 × {d:,}: first call {times[0]:.1f} s, again {times[1]:.1f} s", flush=True)


if __name__ == "__main__":
    job, *words = sys.argv[1:] or ["quality"]
    {f.__name__: f for f in (quality, long, memory, wide, serve)}[job](*words)
