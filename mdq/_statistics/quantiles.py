"""Each coordinate's quantile function, as a table between its values and its normal scores."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import ndtr

from mdq._statistics.ranks import sort
from mdq._statistics.rows import systematic
from mdq.core._arrays import Points, Weights, matmul

INNER = np.linspace(-3.4, 3.4, 41)  # The normal scores at which some thousands of draws reach.
END_CELLS = 6  # The outer cells rest on a few draws, so the slope beyond is that across so many.
LEVELS = np.r_[2 * INNER[0] - INNER[END_CELLS], INNER, 2 * INNER[-1] - INNER[-1 - END_CELLS]]
QUANTILE_NOISE = 0.035  # That of a few thousand draws, in normal scores.
RANKED = (4096, 32_768)  # The fewest and the most rows that weighted draws are resampled to.
MASS = np.exp(-(INNER**2) / 2) / np.exp(-(INNER**2) / 2).sum()

QuantileTable = Float[Array, "d levels"]  # A value of each coordinate at each of LEVELS.


class Margins(NamedTuple):
    """What weighted draws show of each coordinate alone."""

    ordered: Float[Array, "d rows"]  # Equally weighted values, in increasing order.
    knots: QuantileTable  # They increase strictly.
    smooth: Bool[Array, " d"]  # Whether the knots lie on a line or a cubic.


def _smoothed(quantiles: Array) -> tuple[Array, Bool[Array, " d"]]:
    """A line or cubic through them, if one fits. Their noise would swamp a strong correlation."""
    curve, smooth, root = quantiles, jnp.zeros(len(quantiles), bool), np.sqrt(MASS)
    for degree in (3, 1):
        powers = np.vander(INNER, degree + 1)
        projection = powers @ np.linalg.pinv(root[:, None] * powers) * root
        fitted = matmul(quantiles, projection.T)
        slopes = matmul(quantiles, np.gradient(projection, INNER, axis=0).T)
        miss = matmul(((fitted - quantiles) / slopes) ** 2, MASS.copy())
        fits = (slopes.min(axis=1) > 0) & (miss < QUANTILE_NOISE**2)
        curve, smooth = jnp.where(fits[:, None], fitted, curve), smooth | fits
    return curve, smooth


def margins_of(x: Points, weights: Weights) -> Margins:
    """The margins of weighted draws."""
    count = min(max(len(x), RANKED[0] if x.shape[1] < 1000 else 0), RANKED[1])
    ordered = sort(x[systematic(weights, count)].T)
    quantiles, middle = ordered[:, (ndtr(INNER) * count).astype(int)], ordered[:, count // 2, None]
    inner, smooth = _smoothed(quantiles - middle)
    low = jnp.minimum(2 * inner[:, :1] - inner[:, END_CELLS, None], ordered[:, :1] - middle)
    high = jnp.maximum(2 * inner[:, -1:] - inner[:, -1 - END_CELLS, None], ordered[:, -1:] - middle)
    # Ties would leave no room between knots.
    limits = jnp.finfo(x.dtype)
    room = 1e-4 * (inner[:, 26, None] - inner[:, 14, None]) + 8 * limits.eps * abs(middle)
    knots = jnp.hstack([low, inner, high]) + LEVELS[None] * (room + limits.tiny**0.5)
    return Margins(ordered, knots + middle, smooth)


def _at(table: Array, cells: Array) -> Array:
    """Each coordinate's entry of a table, for cells of shape (n, d)."""
    return jnp.take_along_axis(table.T, cells, axis=0, mode="promise_in_bounds")


def to_scores(knots: QuantileTable, x: Points) -> Points:
    """Normal scores: piecewise linear in x, and linear past the ends."""
    cells = jax.vmap(jnp.searchsorted, (0, 1), 1)(knots[:, 1:-1], jax.lax.stop_gradient(x))
    slopes = np.diff(LEVELS)[None] / jnp.maximum(jnp.diff(knots), jnp.finfo(x.dtype).tiny ** 0.5)
    return jnp.array(LEVELS.tolist())[cells] + (x - _at(knots, cells)) * _at(slopes, cells)


def from_scores(table: QuantileTable, scores: Points) -> Points:
    """A table's values at normal scores. For the knots, this inverts `to_scores`."""
    cells = jnp.floor((scores - INNER[0]) / (INNER[1] - INNER[0])).astype(jnp.int32) + 1
    cells = cells.clip(0, len(INNER))
    slopes = jnp.diff(table) / np.diff(LEVELS)[None]
    return _at(table, cells) + (scores - jnp.array(LEVELS.tolist())[cells]) * _at(slopes, cells)


def ranked_values(ordered: Float[Array, "d rows"], scores: Points) -> Points:
    """The values that stand at these normal scores: always ones that the draws hold."""
    count = ordered.shape[1]
    places = (jax.scipy.special.ndtr(scores) * count).astype(jnp.int32)
    return _at(ordered, places.clip(0, count - 1))
