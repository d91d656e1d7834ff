"""How good the defaults are, judged by reference draws: `python -m benchmarks.quality [thin]`."""

import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import mdq
from benchmarks import posteriors
from benchmarks.peers import python_for
from benchmarks.posteriors import Judge

PEERS = {
    "stein_thinning": "from stein_thinning.thinning import thin; picks = thin(x, s, 100)",
    # As in goodpoints' own experiments: the sample covariance, and the median distance under it.
    "goodpoints": """
import jax; jax.config.update("jax_enable_x64", True)
from goodpoints.jax.kernel.precond_stein import PrecondSteinKernel
from goodpoints.jax.kernel.scalar import imq
from goodpoints.jax.st import stein_thin
from scipy.spatial.distance import pdist
cov = np.cov(x.T)
median = np.median(pdist(x[::10], "mahalanobis", VI=np.linalg.inv(cov)))
kernel = PrecondSteinKernel(imq, cov, median**2)
picks = stein_thin(kernel, kernel.prepare_input(x, s), 100)[1]""",
}


def peer_picks(name, x, scores):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "draws.npy"
        np.save(path, np.stack([x, scores]))
        lines = "import sys, numpy as np; x, s = np.load(sys.argv[1])", PEERS[name]
        script = "\n".join([*lines, "print(np.asarray(picks).tolist())"])
        return json.loads(subprocess.check_output([python_for(name), "-c", script, path]))


def quantising():
    print("| target | d | precision | error of means, sd | sd ÷ true sd | energy | steps |")
    print("|---" * 7 + "|")
    others = posteriors.normal_50, posteriors.banana, posteriors.two_modes, posteriors.student_t
    for make in (*posteriors.REAL, *others):
        reference = make()[1]
        judge, d = Judge(reference), reference.shape[1]
        for bits in (64, 32):
            log_p = make()[0]  # JAX remembers the precision of the NumPy data that it has seen.
            with jax.enable_x64(bits == 64):
                result = mdq.quantise(mdq.Density(log_p, np.zeros(d)), 100)
            x = np.asarray(result.points, float)
            sd = judge.sd_ratios(x)
            spread = f"{sd.min():.2f} to {sd.max():.2f}"
            figures = f"{judge.mean_error(x):.3f} | {spread} | {judge.energy(x):.2f}"
            print(
                f"| {make.__name__} | {d} | float{bits} | {figures} | {len(result.history) - 1} |",
                flush=True,
            )


def half_burn_in():
    """logmesquite, with a first half that drifts in from 30 standard deviations away."""
    log_p, reference = posteriors.logmesquite()
    chain, offset = reference.copy(), reference.std(axis=0) * [1, 1, 1, 1, 1, 1, 1, 0.3]
    chain[:5000] += np.geomspace(30, 1.5, 5000)[:, None] * offset
    return log_p, reference, chain


def thinning():
    jax.config.update("jax_enable_x64", True)
    print("| draws | mdq, with scores | mdq, without | stein-thinning | goodpoints | every 100th |")
    print("|---" * 6 + "|")
    for make in (*posteriors.REAL, posteriors.student_t, half_burn_in, posteriors.two_modes):
        log_p, reference, *chain = make()
        x, judge = chain[0] if chain else reference, Judge(reference)
        scores = np.asarray(jax.vmap(jax.grad(log_p))(x))
        picks = [mdq.thin(x, 100, scores=scores).indices, mdq.thin(x, 100).indices]
        picks += [*(peer_picks(name, x, scores) for name in PEERS), np.arange(0, len(x), 100)]
        energies = " | ".join(f"{judge.energy(x[np.asarray(rows)]):.2f}" for rows in picks)
        print(f"| {make.__name__} | {energies} |", flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the target has separate modes")
    thinning() if sys.argv[1:] == ["thin"] else quantising()
