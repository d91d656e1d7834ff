"""One coordinate at a time, how points differ from draws. Arrays have a row for each coordinate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, Float

from mdq._pairwise.arrays import Columns, Scalar, Vector, Weights, matmul

Ordered = Float[Array, "d k"]  # Each coordinate of some equally weighted draws, sorted.

UNSEEN = 3.3  # The normal score of any other value of a constant: about one draw in 2,000.
CUTS = np.linspace(-2.4, 2.4, 14)  # Normal scores that end intervals. None is a likely tie's, as 0.
TAIL = 0.05  # The share of the draws from which a tail's index is estimated.


class Moments(NamedTuple):
    """Of each coordinate."""

    mean: Vector
    sd: Vector
    skewness: Vector
    kurtosis: Vector


def central_moments(y: Float[Array, "... m"], v: Weights) -> Float[Array, "4 ..."]:
    """The weighted mean, and the second to fourth moments about it."""
    mean = matmul(y, v)
    gaps = y - mean[..., None]
    return jnp.stack([mean, *(matmul(gaps**k, v) for k in (2, 3, 4))])


def standardised(central: Float[Array, "4 d"], unseen: Vector | float = 0.0) -> Moments:
    """From central moments, with a further mass `unseen` at a distance of UNSEEN from the mean."""
    mean, second, third, fourth = central
    second = second + unseen * UNSEEN**2 + 1e-12
    third = third + jnp.where(third < 0, -unseen, unseen) * UNSEEN**3
    sd = jnp.sqrt(second)
    return Moments(mean, sd, third / second / sd, (fourth + unseen * UNSEEN**4) / second**2)


def normal_scores(x: Columns, table: Ordered) -> Columns:
    """Φ⁻¹ of the table's CDF, which is linear between the middles of its values' masses."""
    k = table.shape[1]

    def one(x: Array, values: Array) -> Array:
        just_below = jnp.nextafter(values - 1e-30, -jnp.inf)
        ranks = jnp.searchsorted(values, jnp.concatenate([just_below, values, x]), "right")
        levels = (ranks[:k] + ranks[k : 2 * k]).astype(x.dtype) / k - 1  # From −1 to 1.
        ends = jnp.clip(ranks[2 * k :] - np.array([[1], [0]]), 0, k - 1)
        (low, high), (first, last) = (
            a.at[ends].get(mode="promise_in_bounds") for a in (values, levels)
        )
        level = first + (last - first) * jnp.where(high > low, (x - low) / (high - low), 0)
        # The middle of a large last tie is far from the end, so what lies past it needs a score.
        past = (high == low) & (abs(x - low) > 1e-5) & (jnp.sign(x - low) * level < 0.9)
        return jnp.where(past, jnp.sign(x - low) * UNSEEN, 2**0.5 * jax.lax.erf_inv(level))

    return jax.vmap(one)(x, table)


def worst_interval(
    x: Columns, w: Weights, y: Columns, v: Weights, n: Scalar, n_eff: Vector
) -> tuple[Vector, Float[Array, "2 d"]]:
    """The largest root of a G statistic between the samples' shares of an interval; those shares.

    x and y are normal scores, worth n and n_eff independent draws.
    """

    def below(cut: Array) -> Array:
        return jnp.stack([matmul((z < cut).astype(z.dtype), u) for z, u in ((x, w), (y, v))])

    cdf = jax.lax.map(below, jnp.asarray(np.r_[-np.inf, CUTS], x.dtype))
    low, high = np.triu_indices(len(cdf), 1)
    shares = jnp.clip(cdf[high] - cdf[low], 0, 1)
    counts = jnp.stack([jnp.broadcast_to(n, n_eff.shape), n_eff])
    pooled = (counts * shares).sum(axis=1, keepdims=True) / counts.sum(axis=0)
    pooled = jnp.clip(pooled, 1e-6, 1 - 1e-6)
    entropy = xlogy(shares, shares / pooled) + xlogy(1 - shares, (1 - shares) / (1 - pooled))
    g = 2 * (counts * entropy).sum(axis=1)
    worst = jnp.take_along_axis(shares, g.argmax(axis=0)[None, None], axis=0)[0]
    return jnp.sqrt(jnp.maximum(g.max(axis=0), 0)), worst


class ParetoTails(NamedTuple):
    """Pareto laws for the upper and the lower tail, as seen from the median outward."""

    start: Float[Array, "2 d"]
    scale: Float[Array, "2 d"]
    power: Float[Array, "2 d"]  # Hill's estimate: 1 for a Cauchy law, and about 0.2 for a normal.
    beyond: Float[Array, "2 d"]  # The draws past the start.

    def bound(self, chance: Scalar, rows: int) -> Float[Array, "2 d"]:
        """What a new draw exceeds with this chance, allowing for the error of the estimate."""
        count = jnp.maximum(self.beyond, 6)
        steps = count * jnp.expm1(jnp.log(count / rows / chance) / count)
        return self.start + self.scale * jnp.expm1(jnp.minimum(self.power * steps, 40))


def tails(table: Ordered) -> ParetoTails:
    """Hill's (1975) estimates. The lower tail is that of −x."""
    rows = table.shape[1]
    k = min(max(int(TAIL * rows), 16), (rows - 1) // 3)
    outer = jnp.stack([table[:, rows - k - 1 :], -table[:, k::-1]])
    start, excess = outer[..., 0], outer - outer[..., :1]
    count = (excess > 0).sum(axis=-1).astype(table.dtype)
    scale = start - jnp.stack([table[:, rows // 2], -table[:, rows // 2]])
    scale = jnp.where(scale > 0, scale, excess.sum(axis=-1) / jnp.maximum(count, 1)) + 1e-30
    power = jnp.log1p(excess / scale[..., None]).sum(axis=-1) / jnp.maximum(count, 1)
    return ParetoTails(start, scale, power, count)
