"""The MMD of random splits of pooled rows, on several scales (Schrab et al., 2023)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdq._checking.independence import Runs, random_signs
from mdq._inputs.digits import ROUNDING
from mdq._runtime.compiling import compiled, compiled_hastily
from mdq._statistics.ranks import sort
from mdq._statistics.rows import quantile
from mdq.core._arrays import Flag, Index, Key, Numbers, Points, matmul, stream
from mdq.core._geometry import separations
from mdq.core._kernel import Kernel
from mdq.core._tiles import WeightedRows, row_sums

# Each coordinate is measured by the range between these quantiles, which heavy tails do not sway.
SPREAD = (0.1, 0.9)
# Lengthscales run from half the distance that 1% of pairs are within, which sees fine structure,
# to 1.5 times the median distance, which sees a shift. So many rows give those distances.
SHARES, MULTIPLES, MEASURED_ROWS = (0.01, 0.5), (0.5, 1.5), 300
# Neighbours differ by at most this ratio, across which power changes little; each costs as much.
RATIO, MOST_SCALES = 2.5, 7
# So many resamples are weighed in one pass: enough to hide the cost of the kernel's values.
BATCH = 500
BATCH_WEIGHTS = 1e8  # Or fewer, if they would hold more weights than this.


@compiled_hastily
def lengthscales_of(pooled: Points, key: Key) -> tuple[Points, Float[Array, " k"], Index]:
    """Rows with each coordinate in its spread; lengthscales from fine to coarse; how many count.

    The lengthscales depend only on the pooled rows, so the permutation test keeps its exact level.
    """
    n, span = len(pooled), jnp.ptp(pooled, axis=0)
    varies = span > ROUNDING * jnp.finfo(span.dtype).eps * abs(pooled[0])
    ordered = sort(pooled.T)
    low, centre, high = (ordered[:, round(q * (n - 1))] for q in (SPREAD[0], 0.5, SPREAD[1]))
    size = jnp.where(varies, jnp.where(high > low, high - low, span), jnp.inf)
    z = (pooled - centre[None]) / size[None]
    some = z if n <= MEASURED_ROWS else jax.random.permutation(stream(key, 0), z)[:MEASURED_ROWS]
    (squares,) = separations(some.T, some.T, jnp.ones(()), exact=True)
    gaps = jnp.sqrt(squares[np.triu_indices(len(some), 1)])
    levels = jnp.asarray(SHARES, z.dtype)
    ends = quantile(jnp.stack([gaps, gaps], axis=1), (gaps > 0).astype(z.dtype), levels)
    first, last = jnp.log(jnp.where(ends > 0, ends, 1) * jnp.asarray(MULTIPLES, z.dtype))
    count = jnp.minimum(1 + jnp.ceil((last - first) / float(np.log(RATIO))), MOST_SCALES)
    steps = jnp.arange(MOST_SCALES, dtype=z.dtype) / (count - 1)
    return z, jnp.exp(first + (last - first) * steps), count.astype(int)


def _splits(key: Array, n: int, m: int, count: int) -> Array:
    """For each of n + m rows, whether each random split puts it in the n: Knuth's algorithm S."""

    def place(wanted: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        taken = row[0] * row[1] < wanted
        return wanted - taken.astype(wanted.dtype), taken

    chances = jax.random.uniform(key, (n + m, count), jnp.float32)
    left = n + m - jnp.arange(n + m, dtype=jnp.float32)
    return jax.lax.scan(place, jnp.full(count, n, jnp.float32), (chances, left))[1]


class Wild(NamedTuple):
    """Two samples whose rows cannot be exchanged, as they have weights or depend on each other."""

    needed: Numbers | np.bool
    shares: list[Numbers]
    runs: Sequence[Runs | None]

    def resampled(self, key: Array, count: int, given: Flag) -> Float[Array, "count rows"]:
        """Weights whose MMD has its null law: those of each sample, by centred random signs."""
        parts = []
        for side, (shares, runs) in enumerate(zip(self.shares, self.runs, strict=True)):
            signs = random_signs(jax.random.fold_in(key, side), len(shares), count, runs).T
            means = matmul(signs, shares)[:, None]
            signs = (signs - means) * jax.lax.rsqrt(jnp.maximum(1 - jnp.mean(means**2), 0.1))
            parts.append(signs.at[0].set(jnp.where(given, 1, signs[0])) * shares[None])
        return jnp.hstack([parts[0], -parts[1]])


@compiled
def permuted_squares(
    kernel: Kernel,
    z: Points,
    lengths: Array,
    count: Array,
    n: int,
    wild: Wild | None,
    resamples: int,
    key: Key,
) -> Float[Array, "k b"]:
    """MMD² of each split of the rows, on the first `count` scales. Split 0 is the given one."""
    batches, m = math.ceil((resamples + 1) / min(BATCH, BATCH_WEIGHTS // len(z))), len(z) - n
    size = -(-(resamples + 1) // batches)

    def visit(a: WeightedRows, b: WeightedRows) -> tuple:  # A tile stands for its mirror image too.
        block = kernel.tile(b.features, a.features)
        return 2 * matmul(b.weights.T, block).T, jnp.zeros_like(b.weights)

    def sums(rows: Points, weights: Array) -> Array:
        """Values s for which w·s is wᵀKw, for each column w. Tiles need only half of K w."""
        if kernel.is_near_linear():
            return kernel.matvec(rows, None, weights)
        features = kernel.features(rows)
        return row_sums(visit, WeightedRows(features, weights), None, kernel.tiling(features))

    def batch(number: Array) -> Array:
        taken = _splits(stream(key, number + 1), n, m, size).T
        taken = taken.at[0].set(jnp.where(number == 0, jnp.arange(n + m) < n, taken[0]))
        weights = jnp.where(taken, 1 / n, -1 / m).astype(z.dtype)
        if wild is not None:
            signed = wild.resampled(stream(key, number + 1), size, given=number == 0)
            weights = jnp.where(wild.needed, signed, weights)

        def on_scale(k: Array, squares: Array) -> Array:
            return squares.at[k].set(jnp.sum(weights * sums(z / lengths[k], weights.T).T, axis=1))

        return jax.lax.fori_loop(0, count, on_scale, jnp.zeros((len(lengths), size), z.dtype))

    squares = jnp.moveaxis(jax.lax.map(batch, jnp.arange(batches)), 0, 1).reshape(len(lengths), -1)
    return jnp.where((z == z[:1]).all(), 0, squares[:, : resamples + 1])


@compiled_hastily
def combine_scales(squares: Float[Array, "k b"], count: Array) -> Float[Array, " 2"]:
    """The most telling kernel's MMD², and how many splits have as large a Σ 1/p over kernels."""
    ordered, b = sort(squares), squares.shape[1]
    # Splits that are equal but for rounding must tie.
    slack = float(jnp.finfo(squares.dtype).eps) ** 0.5 / 8 * abs(ordered[:, b // 2, None])
    below = jax.vmap(jnp.searchsorted)(ordered, squares - slack).astype(squares.dtype)
    surprise = jnp.where(jnp.arange(len(squares))[:, None] < count, 1 / (b - below), 0)
    total = surprise.sum(axis=0)
    sizes = (squares[:, 0] - squares.mean(axis=1)) / (squares.std(axis=1) + 1e-30)
    best = jnp.where(surprise[:, 0] == surprise[:, 0].max(), sizes, -jnp.inf).argmax()
    larger = jnp.sum(total >= total[0] * (1 - 1e-6), dtype=squares.dtype)
    found = jnp.stack([jnp.maximum(squares[best, 0], 0), larger])
    return jnp.where(jnp.isfinite(squares).all(), found, jnp.nan)
