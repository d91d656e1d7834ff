"""Errors of 100 points on eight families of nonlinear functions, over scrambled Sobol points'.

`python -m benchmarks.families [normal | density | sample | more | columns] [float32]`

With u = a·x for a random unit a, x standard normal and b uniform on [−1, 1], each family's error is
the root mean square over its members, and its true means are known in closed form or by quadrature.
"""

import functools
import sys
import warnings

import jax
import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import mdq

MEMBERS, KEYS, N = 400, range(3), 100
RIDGES = {
    "cos u": lambda u, b: np.cos(u + np.pi * b),
    "cos 2u": lambda u, b: np.cos(2 * u + np.pi * b),
    "softplus": lambda u, b: np.logaddexp(0, u + b),
    "exp": lambda u, b: np.exp(u / 2),
    "square": lambda u, b: (u + b) ** 2,
    "cube": lambda u, b: u**3,
    "step": lambda u, b: 1.0 * (u < b),
}
# No default was tuned on these.
UNSEEN = {
    "kink": lambda u, b: abs(u - b),
    "peak": lambda u, b: 1 / (1 + (u - b) ** 2),
    "tanh": lambda u, b: np.tanh(2 * (u - b)),
}


def errors(x, ridges=RIDGES):
    """Each family's error for equally weighted points; last comes cos 2x on one coordinate."""
    x, rng = np.asarray(x, float), np.random.default_rng(1)
    a, b = rng.normal(size=(x.shape[1], MEMBERS)), rng.uniform(-1, 1, MEMBERS)
    u, one = x @ (a / np.linalg.norm(a, axis=0)), x[:, np.arange(MEMBERS) % x.shape[1]]
    pairs = [(f, u) for f in ridges.values()] + [(RIDGES["cos 2u"], one)] * (ridges is RIDGES)
    return np.array([np.sqrt(np.mean((f(t, b).mean(0) - _truth(f, *b)) ** 2)) for f, t in pairs])


@functools.cache
def _truth(f, *b):
    edges = np.linspace(-9, 9, 9001)
    return np.diff(ndtr(edges)) @ f((edges[1:, None] + edges[:-1, None]) / 2, np.array(b))


def pooled(sets, ridges=RIDGES):
    return np.sqrt(np.mean([errors(x, ridges) ** 2 for x in sets], axis=0))


@functools.cache
def sobol(d, n=N):
    with warnings.catch_warnings(action="ignore"):  # n is not a power of two.
        return [ndtri(qmc.Sobol(d, rng=seed).random(n)) for seed in range(40)]


def ratios(sets, ridges=RIDGES):
    """Each family's error over that of as many Sobol points."""
    n, d = np.shape(sets[0])
    return pooled(sets, ridges) / pooled(sobol(d, n), ridges)


def geometric_mean(values):
    return np.exp(np.mean(np.log(values)))


def _standard(x):
    return -(x @ x) / 2


TARGETS = {
    "normal": lambda d, key: mdq.Normal(np.zeros(d), 1.0),
    "density": lambda d, key: mdq.Density(_standard, np.zeros(d)),
    "sample": lambda d, key: mdq.Empirical(np.random.default_rng(key).normal(size=(10_000, d))),
}


def table(kind):
    print(f"| d | geometric mean | {' | '.join(RIDGES)} | one coordinate | unseen |")
    print("|---" * 11 + "|")
    for d in (3, 8, 20):
        sets = [mdq.quantise(TARGETS[kind](d, key), N, key=key).points for key in KEYS]
        found = ratios(sets)
        cells = geometric_mean(found), *found, geometric_mean(ratios(sets, UNSEEN))
        print(f"| {d} | {' | '.join(f'{cell:.2f}' for cell in cells)} |", flush=True)


def more():
    """The error with 50 more points, over that of the first 100."""
    print("| target | d | keep: geometric mean, worst | greedy: the same |\n|---|---|---|---|")
    for kind in ("normal", "density"):
        for d in (3, 8, 20):
            target = TARGETS[kind](d, 0)
            first = [mdq.quantise(target, N, key=key).points for key in KEYS]
            cells = []
            for verb, name in ((mdq.quantise, "keep"), (mdq.greedy, "init")):
                sets = [verb(target, 50, key=9 + k, **{name: first[k]}).points for k in KEYS]
                found = pooled(sets) / pooled(first)
                cells.append(f"{geometric_mean(found):.2f}, {found.max():.2f}")
            print(f"| {kind} | {d} | {' | '.join(cells)} |", flush=True)


def columns():
    """The error on three of 33 columns when all are fitted, over that when only they are."""
    target = TARGETS["density"](33, 0)
    whole = [mdq.quantise(target, N, key=key).points[:, :3] for key in KEYS]
    some = [mdq.quantise(target, N, key=key, columns=[0, 1, 2]).points for key in KEYS]
    found = pooled(whole) / pooled(some)
    print(f"geometric mean {geometric_mean(found):.1f}; each family {found.round(1)}")


if __name__ == "__main__":
    kind, *words = sys.argv[1:] or ["normal"]
    jax.config.update("jax_enable_x64", "float32" not in words)
    {"more": more, "columns": columns}.get(kind, functools.partial(table, kind))()
