"""Points on the sphere, and a large fully symmetric rule: `python -m benchmarks.symmetry`."""

import time

import jax
import numpy as np
from scipy import special, stats

import mdq


def fisher(kappa, x):
    return kappa * x[0]


def sphere():
    """The length of the error of the mean: the worst of five keys, and that of random draws."""
    print("| d | κ | `quantise` | 100 random draws |\n|--:|--:|--:|--:|")
    for d, kappa in [(3, 1.0), (3, 6.0), (3, 500.0), (10, 20.0)]:
        target, pole = mdq.Sphere(d, jax.tree_util.Partial(fisher, kappa)), np.eye(d)[0]
        mean = pole * special.ive(d / 2, kappa) / special.ive(d / 2 - 1, kappa)
        ours = [mdq.quantise(target, 100, key=key).points.mean(axis=0) for key in range(5)]
        draws = stats.vonmises_fisher(pole, kappa).rvs((400, 100), random_state=0).mean(axis=1)
        worst, usual = (np.linalg.norm(np.array(means) - mean, axis=1) for means in (ours, draws))
        print(f"| {d} | {kappa:g} | {worst.max():.2g} | {np.median(usual):.2g} |", flush=True)
    twelve = mdq.quantise(mdq.Sphere(3), 12, kernel=mdq.kernels.Energy())
    print(f"\nMMD² of twelve uniform points: {twelve.discrepancy**2:.9f}")


def rule():
    heads = [[0], [1], [2], [1, 1], [2, 1], [1, 1, 1], [2, 1, 1], [1.5] * 4, [2, 1, 0.5, 0.25]]
    generators = [head + [0] * (10 - len(head)) for head in [*heads, [1] * 6]]
    for call in ("first", "later"):
        start = time.perf_counter()
        result = mdq.symmetric_rule(generators, mdq.Normal(np.zeros(10), 1.0))
        seconds, (equal, best) = time.perf_counter() - start, result.history
        print(
            f"{len(result.weights):,} nodes, {call} call: {seconds:.2f} s; MMD {best:.2g}", end=""
        )
        print(f", and {equal:.2g} with equal weights")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rule()
    sphere()
