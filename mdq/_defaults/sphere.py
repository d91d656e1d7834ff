"""Starts and kernels on the sphere, and the check of what KSD cannot see there."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy import ndarray

from mdq._defaults import directions as rules
from mdq._inputs.checks import as_floats, as_key, namespace, warn
from mdq._pairwise.arrays import Key, Numbers, Points, compiled_hastily, matmul
from mdq._sampling.diagnostics import spread_indices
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


@partial(compiled_hastily, level=1)
def _herd(draws: Points, n: int) -> Points:
    """n of the draws, each the one that lowers the energy distance most; so modes keep shares."""

    def distances(x: Array) -> Array:
        return jnp.sqrt(jnp.maximum(2 - 2 * matmul(draws, x), 0))

    def pick(cost: Array, _: None) -> tuple[Array, Array]:
        x = draws[jnp.argmin(cost)]
        return cost + pull - distances(x), x

    pull = jax.lax.map(lambda x: distances(x).mean(), draws)
    return jax.lax.scan(pick, pull, length=n)[1]


def _stein_kernel(sphere: Sphere, draws: Numbers, one_by_one: bool) -> Kernel:
    """A mode of width σ has E|s|² = (d − 1)/σ², and two of its draws lie √(2(d − 1)) σ apart."""
    bend, scores = sphere.d - 1, as_floats(scores_of(sphere, draws), "scores")
    typical = bend * (2 / (namespace(scores).nanmean((scores**2).sum(axis=1)) + bend**2)) ** 0.5
    narrow, wide, multiplier = rules.ONE_BY_ONE if one_by_one else rules.TOGETHER
    return IMQ(narrow * typical) + multiplier * IMQ(wide * typical)


def for_placing(sphere: Sphere, n: int, key: Key, one_by_one: bool) -> tuple[Numbers, Kernel]:
    """n starting points, and a kernel for moving them."""
    if sphere.logdensity is None:
        return draw(sphere, n, key), Energy()
    draws = sphere.tempered(max(n, rules.PARTICLES), key)
    few = 4 * n < len(draws) and not one_by_one
    start = as_floats(_herd(draws, n), "draws") if few else draws[spread_indices(len(draws), n)]
    return start, _stein_kernel(sphere, draws, one_by_one)


def tolerance(target: object, usual: Numbers) -> Numbers:
    """The share by which a descent's discrepancy must keep falling."""
    uniform = isinstance(target, Sphere) and target.logdensity is None
    return usual * rules.PATIENCE if uniform else usual


def for_picking(sphere: Sphere, free: bool) -> Kernel:
    """A kernel for choosing among points, or for weights, whose sum may be free."""
    if sphere.logdensity is None:
        return IMQ(1.0) if free else Energy()
    return _stein_kernel(sphere, sphere.tempered(rules.PARTICLES, as_key(0)), False)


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
