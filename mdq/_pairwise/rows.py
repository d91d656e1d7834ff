"""Weighted rows on fixed shapes: resampling, quantiles and copies. A weight of zero is a mask."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mdq._pairwise.arrays import Mask, Points, Scalar, Weights

GOLDEN = (5**0.5 - 1) / 2  # Its multiples, modulo one, are as far from periodic as can be.


def subsample(n: int, most: int) -> np.ndarray:
    """min(n, most) increasing indices, spread over n rows with no period that chains share."""
    edges = np.arange(min(n, most) + 1) * n // max(min(n, most), 1)
    return edges[:-1] + (np.arange(len(edges) - 1) * 0.618034 % 1 * np.diff(edges)).astype(int)


def systematic(weights: Weights, n: int, offset: Scalar | float | None = None) -> Int[Array, " n"]:
    """Systematic resampling: the rows at which the weights' CDF passes (i + offset) / n.

    With no offset, each i has a fixed one of its own, which leaves no period for chains to share.
    """
    steps = np.arange(n, dtype=float)
    shift = (0.25 + steps * GOLDEN) % 1 if offset is None else offset
    # A parallel sum's rounding must not leave a step of the CDF at a row of no weight.
    edges = jax.lax.cummax(jax.lax.stop_gradient(jnp.where(weights > 0, jnp.cumsum(weights), 0)))
    places = (jnp.asarray(steps) + shift) / n * edges[-1]
    return jnp.searchsorted(edges, jnp.minimum(places, jnp.nextafter(edges[-1], 0)), "right")


def kish_size(weights: Weights) -> Scalar:
    """(Σw)² / Σw²: the number of equally weighted independent rows that would be worth as much."""
    return 1 / jnp.sum((weights / weights.sum()) ** 2)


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


def first_copy(x: Points, held: Mask | None = None) -> Int[Array, " n"]:
    """For each row, the first row that equals it and is held as it is, by a 64-bit hash."""
    x = jax.lax.stop_gradient(jnp.where(x == 0, 0, x))
    words = jax.lax.bitcast_convert_type(x, jnp.uint32).reshape(len(x), -1)
    salts = np.random.default_rng(0).integers(2**32, size=(2, 1, words.shape[1]), dtype=np.uint32)
    mixed = words[None] ^ salts
    for factor in (0x85EBCA6B, 0xC2B2AE35):  # MurmurHash3's finaliser.
        mixed = (mixed ^ (mixed >> 16)) * np.uint32(factor)
    high, low = (mixed ^ (mixed >> 16)).sum(axis=2, dtype=jnp.uint32)
    places = jnp.arange(len(x), dtype=jnp.int32)
    low = low if held is None else low + held.astype(jnp.uint32)
    high, low, order = jax.lax.sort((high, low, places), num_keys=2)
    new = (high != jnp.roll(high, 1)) | (low != jnp.roll(low, 1))
    return places.at[order].set(order[jax.lax.cummax(jnp.where(new, places, 0))])
