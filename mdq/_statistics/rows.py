"""Weighted rows on fixed shapes: resampling, quantiles and copies. A weight of zero is a mask."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mdq.core._arrays import Mask, Numbers, Points, Scalar, Weights, matmul, namespace

GOLDEN = (5**0.5 - 1) / 2  # Its multiples, modulo one, are as far from periodic as can be.


def inverse_cdf(weights: Numbers, levels: Numbers) -> Numbers:
    """The row at which the weights' CDF passes each level. NumPy stays NumPy, compiling nothing."""
    xp = namespace(weights, levels)
    edges = xp.cumsum(weights)
    if xp is jnp:  # A parallel sum's rounding must not leave a step at a row of no weight.
        edges = jax.lax.cummax(jax.lax.stop_gradient(jnp.where(weights > 0, edges, 0)))
    places = xp.minimum(xp.asarray(levels) * edges[-1], xp.nextafter(edges[-1], 0))
    return xp.searchsorted(edges, places, "right")


def systematic(weights: Numbers, n: int, offset: float | None = None) -> Int[Array, " n"]:
    """Systematic resampling: the rows at the levels (i + offset) / n.

    With no offset, each i has a fixed one of its own, which leaves no period for chains to share.
    """
    steps = np.arange(n, dtype=float)
    shift = (0.25 + steps * GOLDEN) % 1 if offset is None else offset
    return inverse_cdf(weights, (steps + shift) / n)  # pyright: ignore


def kish_size(weights: Numbers) -> Scalar:
    """(Σw)² / Σw²: the number of equally weighted independent rows that would be worth as much."""
    return 1 / ((weights / weights.sum()) ** 2).sum()  # pyright: ignore


def distinct_size(x: Points, weights: Weights) -> Scalar:
    """Kish's size, once the weights of equal rows are added up."""
    return kish_size(jax.ops.segment_sum(weights, first_copy(x), len(x)))


def mean_and_sd(values: Float[Array, "*stack n k"], weights: Weights) -> tuple[Array, Array]:
    """Of each column, or of a vector, under weights that sum to one."""
    mean = matmul(weights, values)
    squares = (values - jnp.expand_dims(mean, max(values.ndim - 2, 0))) ** 2
    return mean, jnp.sqrt(jnp.maximum(matmul(weights, squares), 0))


def standardised(values: Float[Array, "n k"], weights: Weights, least: float = 0.0) -> Array:
    """Each column less its mean, over its sd or `least` if that is more. A constant gives zeros."""
    mean, sd = mean_and_sd(values, weights)
    return (values - mean[None]) / jnp.where(sd > 0, jnp.maximum(sd, least), jnp.inf)[None]


def quantile(values: Float[Array, "n *m"], weights: Weights, q: Scalar | float) -> Array:
    """The least value along the first axis at which the weights' CDF reaches q, for 0 < q ≤ 1.

    It is found bit by bit, which on a CPU is several times faster than a sort.
    """
    bits = 8 * values.dtype.itemsize
    unsigned = np.dtype(f"uint{bits}").type
    sign = unsigned(1 << bits - 1)
    raw = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(values), unsigned)
    keys = jnp.where(raw >= sign, ~raw, raw | sign)  # They are in the order of the values.
    weights = jax.lax.stop_gradient(weights).reshape((-1,) + (1,) * (values.ndim - 1))
    # Where the CDF is exactly q, the rounding of a sum must not make the order of the rows matter.
    needed = q * weights.sum() * (1 - float(jnp.finfo(values.dtype).eps) ** 0.75)

    def refine(i: Array, found: Array) -> Array:
        trial = found | (sign >> i.astype(unsigned))
        return jnp.where(jnp.where(keys < trial[None], weights, 0).sum(0) < needed, trial, found)

    found = jax.lax.fori_loop(jnp.int32(0), bits, refine, jnp.zeros(values.shape[1:], unsigned))
    return jnp.where((keys <= found[None]) & (weights > 0), values, -jnp.inf).max(axis=0)


def murmur(words: Numbers) -> Numbers:
    """MurmurHash3's finaliser, which makes 32-bit words look random with little to compile."""
    for factor in (0x85EBCA6B, 0xC2B2AE35, 0x9E3779B1):
        words = (words ^ (words >> 16)) * np.uint32(factor)
    return words


def first_copy(x: Points, held: Mask | None = None) -> Int[Array, " n"]:
    """For each row, the first row that equals it and is held as it is, by a 64-bit hash."""
    x = jax.lax.stop_gradient(jnp.where(x == 0, 0, x))
    words = jax.lax.bitcast_convert_type(x, jnp.uint32).reshape(len(x), -1)
    salts = np.random.default_rng(0).integers(2**32, size=(2, 1, words.shape[1]), dtype=np.uint32)
    mixed = jnp.asarray(murmur(words[None] ^ salts))
    high, low = (mixed ^ (mixed >> 16)).sum(axis=2, dtype=jnp.uint32)
    places = jnp.arange(len(x), dtype=jnp.int32)
    low = low if held is None else low + held.astype(jnp.uint32)
    high, low, order = jax.lax.sort((high, low, places), num_keys=2)
    new = (high != jnp.roll(high, 1)) | (low != jnp.roll(low, 1))
    return places.at[order].set(order[jax.lax.cummax(jnp.where(new, places, 0))])
