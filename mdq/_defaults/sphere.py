"""Starts and kernels on the sphere, and the check of what KSD cannot see there."""

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from mdq._defaults import directions as rules
from mdq._inputs.checks import require_concrete, warn
from mdq._pairwise.arrays import Key, Numbers
from mdq._sampling.exact import draw
from mdq._targets.density import scores_of
from mdq._targets.sphere import Sphere
from mdq.kernels import IMQ, Energy, Kernel


def _distances(x: Float[ndarray, "n d"], y: Float[ndarray, "m d"]) -> Float[ndarray, "n m"]:
    return np.sqrt((2 - 2 * x @ y.T).clip(0))


def _mean_distances(
    x: Float[ndarray, "n d"], y: Float[ndarray, "m d"], weights: Float[ndarray, " m"] | None = None
) -> Float[ndarray, " n"]:
    weights = np.full(len(y), 1 / len(y)) if weights is None else weights
    parts = np.array_split(x, 1 + len(x) * len(y) // 2**18)
    return np.concatenate([_distances(part, y) @ weights for part in parts])


def _herd(draws: Float[ndarray, "m d"], n: int) -> Float[ndarray, "n d"]:
    """n of the draws, each the one that lowers the energy distance most; so modes keep shares."""
    pull, push, picks = _mean_distances(draws, draws), np.zeros(len(draws)), []
    for done in range(1, n + 1):
        picks.append(np.argmin(done * pull - push))
        push += _distances(draws, draws[picks[-1:]])[:, 0]
    return draws[picks]


def _stein_kernel(sphere: Sphere, draws: Float[ndarray, "m d"], one_by_one: bool) -> Kernel:
    """A mode of width σ has E|s|² = (d − 1)/σ², and two of its draws lie √(2(d − 1)) σ apart."""
    bend, scores = sphere.d - 1, np.asarray(scores_of(sphere, draws), float)
    typical = bend * np.sqrt(2 / (np.nanmean(np.sum(scores**2, axis=1)) + bend**2))
    narrow, wide, multiplier = rules.ONE_BY_ONE if one_by_one else rules.TOGETHER
    return IMQ(narrow * typical) + multiplier * IMQ(wide * typical)


def for_placing(sphere: Sphere, n: int, key: Key, one_by_one: bool) -> tuple[Numbers, Kernel]:
    """n starting points, and a kernel for moving them."""
    if sphere.logdensity is None:
        return draw(sphere, n, key), Energy()
    require_concrete("a Sphere with a log-density needs init and kernel under jit", sphere, key)
    rng = np.random.default_rng(np.asarray(key))
    draws = sphere.sample(max(n, rules.PARTICLES), rng)
    start = _herd(draws, n) if 4 * n < len(draws) and not one_by_one else draws[:n]
    return start, _stein_kernel(sphere, draws, one_by_one)


def tolerance(target: object, usual: Numbers) -> Numbers:
    """The share by which a descent's discrepancy must keep falling."""
    uniform = isinstance(target, Sphere) and target.logdensity is None
    return usual * rules.PATIENCE if uniform else usual


def for_picking(sphere: Sphere, free: bool) -> Kernel:
    """A kernel for choosing among points, or for weights, whose sum may be free."""
    if sphere.logdensity is None:
        return IMQ(1.0) if free else Energy()
    return _stein_kernel(sphere, sphere.sample(rules.PARTICLES, np.random.default_rng(0)), False)


def check_shares(sphere: Sphere, x: Numbers, weights: Numbers) -> None:
    """Warn if points that KSD chose are far from tempered draws, which they have not seen."""
    x, weights = np.asarray(x, float), np.asarray(weights, float)
    draws = sphere.sample(rules.PARTICLES // 2, np.random.default_rng(1))
    within = _mean_distances(draws, draws).mean()
    across = 2 * _mean_distances(x, draws) - _mean_distances(x, x, weights)
    shares = abs(weights) / abs(weights).sum()
    ratio = (weights @ across - within) / within / (np.sum(shares**2) + 1 / rules.EFFECTIVE_DRAWS)
    if ratio > rules.WORST_ENERGY:
        warn(
            f"the points are {ratio:.0f} times as far from the target, in energy distance, as "
            "random draws would be: KSD cannot see the shares of separate modes, nor mass that "
            "no point is near. Pass draws that cover the target, and thin them with no target"
        )
