"""How points differ from draws across coordinates, in centred normal scores."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mdq._checking.margins import Moments
from mdq.core._arrays import Block, Points, Scalar, Weights, matmul, pad_rows
from mdq.core._geometry import distances
from mdq.core._tiles import Tiling, WeightedRows, bilinear_form
from mdq.kernels import Energy, Sliced

SLICED_POINTS = 20_000  # Past so many, the energy does not take all their pairs.
WIDEST = 256  # No matrix has more coordinates on a side.
TILE = 512


def energy(x: Points, w: Weights, y: Points, v: Weights) -> tuple[Scalar, Scalar]:
    """2E|X−Y| − E|X−X′| − E|Y−Y′|, and its last term.

    Among many draws the last term takes the pairs within random blocks. Each draw still counts
    equally, so its error is far below the energy of n random draws.
    """
    (n, d), m = x.shape, len(y)
    pairs = np.clip(4000 * n**2 / max(d, 4), min(4e6, 1e10 / d), min(1e8, 3e10 / d))
    order = np.random.default_rng(0).permutation(m)
    count = math.ceil(m / int(np.clip(pairs / m, 64, 4 * TILE)))
    rows, shares = pad_rows(y[order], count), jnp.pad(v[order], (0, -m % count))
    blocks = rows.reshape(count, -1, d), shares.reshape(count, -1)

    def inside(block: tuple[Array, Array]) -> Array:
        rows, u = block
        apart = distances(rows, rows) * ~jnp.eye(len(u), dtype=bool)
        return jnp.stack([matmul(u, matmul(apart, u)), u.sum() ** 2 - jnp.sum(u**2)])

    total, mass = jax.lax.map(inside, blocks).sum(axis=0)
    within = total / jnp.maximum(mass, 1e-30) * (1 - jnp.sum(v**2))

    if n > SLICED_POINTS:
        return Sliced(Energy()).pair_sum(jnp.vstack([x, y]), jnp.concatenate([w, -v])), within

    def tile(a: Points, b: Points) -> Block:
        return distances(a, b) - within

    both = WeightedRows(jnp.concatenate([y, x]), jnp.concatenate([2 * v, -w]))
    return jnp.maximum(bilinear_form(tile, WeightedRows(x, w), both, Tiling(TILE)), 0), within


def null_quantile(gram: Float[Array, "k k"], n: float, z: float) -> Scalar:
    """The value, z normal sds up, of n wᵀKw for n random draws; K is centred, and E K(x, x) = 1.

    Three cumulants come from the Gram matrix of some draws, and the quantile from the gamma law
    that has them, by Wilson and Hilferty's cube.
    """
    k, own = len(gram), gram.diagonal() - gram.diagonal().mean()
    off = gram * ~jnp.eye(k, dtype=bool)
    second = 2 * jnp.sum(off**2) / (k * (k - 1)) + jnp.mean(own**2) / n + 1e-12
    third = 8 * jnp.sum(matmul(off, off) * off) / (k * (k - 1) * max(k - 2, 1))
    third += (12 * jnp.mean(own * off**2) + 4 * jnp.mean(off**3)) / n + jnp.mean(own**3) / n**2
    skewness = jnp.clip(third / second**1.5, jnp.minimum(2 * jnp.sqrt(second), 2.8) + 0.01, 4)
    cube = (1 + skewness * z / 6 - skewness**2 / 36) ** 3
    return 1 + jnp.sqrt(second) * 2 / skewness * (cube - 1)


def pairs_compared(d: int) -> int:
    """All pairs, or those within blocks of neighbouring coordinates."""
    return max(d * (min(d, WIDEST) - 1) // 2, 1)


def worst_pair(
    x: Points, w: Weights, y: Points, v: Weights, law: Moments, counts: Array, z: float
) -> tuple[Scalar, Int[Array, " 2"], Float[Array, " 2"]]:
    """The largest gap between the samples' correlations, over its limit; where; and the two.

    The samples are worth `counts` independent draws. The gap is in Fisher's z, and its limit is z
    standard errors by the draws' fourth moments, with Cornish and Fisher's term for skewness.
    """
    d, n = x.shape[1], counts[0]
    width, noise = min(d, WIDEST), jnp.sum(1 / jnp.maximum(counts - 3, 1e-3))

    def standard(rows: Array, u: Weights) -> Array:
        rows = rows - matmul(u, rows)
        return rows / jnp.sqrt(jnp.maximum(matmul(u, rows**2), 1e-6))

    def block(start: Array) -> tuple[Scalar, Array, Array]:
        a, b, skewness, kurtosis = (
            jax.lax.dynamic_slice_in_dim(part, start, width, -1)
            for part in (x, y, law.skewness, law.kurtosis)
        )
        a, b = standard(a, w), standard(b, v)
        mine, rho = matmul(a.T * w, a), matmul(b.T * v, b)
        even, odd = matmul(b.T**2 * v, b**2), matmul(b.T**3 * v, b)
        fourth = even.diagonal()
        variance = even - rho * (odd + odd.T) + rho**2 * (fourth + fourth[:, None] + 2 * even) / 4
        inflation = jnp.maximum(variance / jnp.maximum(1 - rho**2, 1e-2) ** 2, 1)
        limit = z * jnp.sqrt(inflation * noise) + abs(skewness * skewness[:, None]) * z**2 / (6 * n)
        both = jnp.stack([mine, rho])
        fisher = jnp.arctanh(jnp.clip(both, -0.999, 0.999))
        # A few rare values show no correlation, and a small gap near ±1 is the energy's to judge.
        shown = (n > 4 * jnp.maximum(kurtosis, kurtosis[:, None])) & (abs(mine - rho) > 0.15)
        gap = jnp.where(shown & ~jnp.tri(width, dtype=bool), abs(fisher[0] - fisher[1]) / limit, 0)
        at = gap.argmax()
        return gap.max(), start + jnp.stack(divmod(at, width)), both.reshape(2, -1)[:, at]

    found = jax.lax.map(block, np.minimum(np.arange(0, d, width), d - width))
    return jax.tree.map(lambda part: part[found[0].argmax()], found)
