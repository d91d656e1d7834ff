"""Centring the matched k₀ on weighted draws: their whitening, their moments and their margins."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int
from scipy.special import ndtri

from mdq import core
from mdq._fitting.many import SlicedDraws
from mdq._fitting.matched import (
    CENTRES,
    NORMAL_BUMPS,
    Amplitudes,
    Coordinates,
    Curved,
    GroupMoments,
    MatchedK0,
    bump,
)
from mdq._statistics.quantiles import LEVELS, Margins, QuantileTable
from mdq._statistics.rows import systematic
from mdq._statistics.whitening import FULL_DIMENSIONS, normal_score_frame
from mdq._targets.embeddings import Embedding
from mdq._targets.known import Empirical
from mdq.core._arrays import Key, Weights, matmul

# Fitted to the eight families of benchmarks/families.py and the targets of benchmarks/hard.py.
FOR_NORMAL = Amplitudes((900.0, 30.0, 1.0), (0.1, 1.0), (10.0,), gaussian=True)
# A few new points cannot fill the gaps among kept ones and keep the balance too. Balance wins.
BESIDE_KEPT = Amplitudes((15_000.0, 200.0, 1.0), (0.1, 10.0), (200.0,), gaussian=True)
FOR_DRAWS = Amplitudes((90.0, 15.0, 6.0, 3.0, 1.5), (0.1, 0.6), (25.0, 20.0, 5.0))
FLOOR = 40.0  # Over their number, about the draws' own D² from the target: no fit need go below it.
# The radial terms see so many draws, and so many for each point, within so many pairs for a step.
DRAWS, DRAWS_PER_POINT, PAIRS_PER_STEP = 2048, 20, 8e6
SAMPLE_ROWS = 10_000  # A sample is itself the target, with no noise for a subsample to hide in.
WIDE_DRAWS = 1024  # In many dimensions, nearly all pairs are equally far apart.
# Plain values are cut off past the quantile that n points reach, by so many times its distance
# from the quantile with ten times the tail. A lognormal or Student tail is then all but whole,
# while a chain's one excursion counts for no more than its share of the draws.
TAIL_REACH = 5.0


def cut_off(table: QuantileTable, margins: Margins, n: int) -> tuple[QuantileTable, Array]:
    """A table of plain values with its tails cut off; and the least and most x that are left."""
    outer, inner = -ndtri(1 / max(n, 100)), -ndtri(10 / max(n, 100))
    levels = np.array([-outer, -inner, inner, outer])
    reading = np.transpose([np.interp(levels, LEVELS, row) for row in np.eye(len(LEVELS))])
    table = table - table[:, len(LEVELS) // 2, None]
    table *= jnp.sign(table[:, -1:] - table[:, :1])  # A user's value may fall as x rises.
    a, b, c, e = matmul(reading, table.T)[:, :, None]
    low, high = a - TAIL_REACH * (b - a), e + TAIL_REACH * (e - c)
    limits = jax.vmap(jnp.interp)(jnp.hstack([low, high]), table, margins.knots)
    limits = limits.clip(margins.ordered[:, :1], margins.ordered[:, -1:])
    return table.clip(low, high) / jnp.where(high > low, high - low, 1), limits.T


def centre_on_slices(at: Coordinates, weights: Weights, key: Key) -> MatchedK0:
    """k₀ for very many points. They would show any short cut, so each term sees all the rows."""
    count, d = at.z.shape
    amplitudes, centres = FOR_DRAWS.in_dimension(d), jnp.array(CENTRES.tolist())
    draws = SlicedDraws.of(at.z, weights, amplitudes.gaussians(d), FLOOR / count, key)
    bumps = jax.lax.map(lambda centre: matmul(weights, bump(at.scores, centre)), centres)
    moments = [GroupMoments.of(x, weights, None, 1) for x, _ in at.each()]
    return MatchedK0(amplitudes, draws, bumps, moments)


def centre_on(
    at: Coordinates, weights: Weights, groups: int, margins: Array, n: int, mesh: Mesh | None
) -> tuple[MatchedK0, Weights, Int[Array, " m"]]:
    """k₀ for weighted draws; the means that herding needs; and the rows that its radial terms see.

    margins holds equally likely normal scores of each coordinate, or NaN if they are normal.
    """
    (count, d), rows = at.z.shape, jnp.arange(len(weights))
    fewest = SAMPLE_ROWS if at.local is None else DRAWS
    fewest = fewest if d <= FULL_DIMENSIONS else WIDE_DRAWS
    most = int(np.clip(DRAWS_PER_POINT * n, fewest, max(PAIRS_PER_STEP // n, 4 * n)))
    z, shares = at.z, weights
    if most < count:  # Some rows stand for all once they are given their mean and covariance.
        order = jnp.argsort(z[:, 0]) if d == 1 else rows  # On a line they can be exact quantiles.
        rows, shares = order[systematic(weights[order], most)], jnp.full(most, 1 / most)
        z = normal_score_frame(at.scores[rows], shares).whiten(at.scores[rows])
    bumps = jax.lax.map(
        lambda centre: bump(margins, centre).mean(axis=0), jnp.array(CENTRES.tolist())
    )
    bumps = jnp.where(jnp.isnan(bumps), NORMAL_BUMPS[:, None], bumps)
    moments = [GroupMoments.of(x, weights, modes, groups) for x, modes in at.each()]
    curved = Curved(FOR_DRAWS.in_dimension(d))
    means = core.matvec(curved, z, None, shares, mesh=mesh)
    total = matmul(shares, means) + FLOOR / max(len(z), fewest)
    embedding = Embedding(curved, Empirical.of_flat(z, shares), total)
    return MatchedK0(curved.amplitudes, embedding, bumps, moments), means, rows


def spread_scores(scores: Callable, margins: Margins) -> Array:
    """Equally likely normal scores of each coordinate, or NaN where they are simply normal."""
    count = margins.ordered.shape[1]
    values = margins.ordered[:, ((np.arange(512) + 0.5) * count / 512).astype(int)].T
    return jnp.where(margins.smooth[None], jnp.nan, scores(values))
