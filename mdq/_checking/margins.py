"""One coordinate at a time, how points differ from draws. Arrays have a row for each coordinate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, Float

from mdq._statistics.ranks import UNSEEN, Ordered
from mdq.core._arrays import Columns, Scalar, Vector, Weights, matmul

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
