"""Weights that take burn-in and bias out of given draws, found from their scores.

Under the target, Δf + s·∇f has mean zero for every smooth f, and so it has within each separate
mode. Where the draws' means of these functions are far from zero, the weights are tilted, as
little as may be, until they are not. Scores say nothing of a mode's share, so each keeps its own.

The same tilt turns signed weights into positive ones with the same means.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdq._runtime.compiling import compiled_by_size
from mdq._runtime.control import loop
from mdq._statistics.clusters import SMALLEST_MODE, Pilot, label_modes, pilot_of
from mdq._statistics.polynomials import monomials, stein_polynomials
from mdq._statistics.rows import distinct_size, systematic
from mdq._statistics.whitening import FULL_DIMENSIONS, sample_frame
from mdq.core._arrays import (
    Flag,
    Index,
    Mask,
    Numbers,
    Points,
    Scalar,
    Values,
    Weights,
    matmul,
    subsample,
)
from mdq.core._geometry import squared_distances

REACH = 2.5  # Rows beyond so many radii of a mode's bulk are too far out for a tilt to judge.
OUTWARD = 0.25  # The reach doubles while this share of the scores there point outward.
SIGNIFICANT = 3.0  # Far rows are too many if they take Σ (d + z·s) so many standard errors below 0.
ONE_WAY = 0.7  # Far rows lie to one side if the mean of their directions is so long.
# The test functions: so many cones, and the first two powers, which count half as much.
CONES, POWERS = 200, 0.5
CROSSED_DIMENSIONS = 16  # Up to here the powers include products of two, which see correlations.
# Draws are left as they are if their squared error is below this share of that of n random draws.
NEGLIGIBLE = 0.03
# The price of uneven weights: about the squared error of well-placed points over that of random.
UNEVEN = 0.1
# The most tilts, each in a better unit than the last; and the most Newton steps in each.
TILTS, NEWTON_STEPS = 5, 30
STRIP = 512  # Rows in each product of Newton's matrix, which skips the rows of no weight.
# N draws are expected to be corrected as far as the error of N over this many random ones.
ROWS_PER_EXACT_DRAW = 10
# The tilt has failed if the squared error left is over so many times that of n random draws: over
# all test functions, where draws that cover the target leave a quarter of it; or in the worst one.
MOST_LEFT, MOST_LEFT_IN_ONE = 0.15, 3.0
FEW_EXACT_DRAWS = 20  # With fewer to go by, those limits widen in step: so few are always coarse.


class Tilted(NamedTuple):
    """Weights under which some draws stand for their target, and what was found on the way."""

    weights: Numbers
    modes: Numbers  # Each row's mode, or −1 if it is out of reach of all.
    count: Numbers  # Of modes. # pyright: ignore[reportIncompatibleMethodOverride]
    changed: Numbers
    misfit: Numbers  # The error that is left, over its limit.


class Window(NamedTuple):
    """A function h ≥ 0 that is zero at the edges of some rows.

    Where a density ends abruptly, Stein's identity has a boundary term. That of the field h ∇f
    vanishes, so h (Δf + (s + ∇ log h)·∇f) has mean zero all the same.
    """

    height: Numbers
    log_slope: Numbers


class _Tilt(NamedTuple):
    """The work on one mode, whose weights sum to one."""

    h: Values
    prior: Weights  # Zero for a row that is dropped.
    weights: Weights
    unit: Scalar  # The squared error of one draw, which each tilt shows better.
    expected: Scalar  # The number of random draws whose error the weights should match.
    left: Index  # The most tilts still to come.


def _within_reach(z: Points, s: Points, held: Mask, pilot: Pilot) -> Mask:
    """The rows that are neither far from the bulk nor on a far steeper slope."""
    radii, slopes, bulk = jnp.linalg.norm(z, axis=1), jnp.sum(z * s, axis=1), pilot.bulk > 0
    reach = REACH * jnp.max(radii[pilot.rows], where=bulk, initial=z.shape[1] ** 0.5)
    steepest = jnp.maximum(reach**2, REACH**2 * jnp.max(-slopes[pilot.rows], where=bulk, initial=0))

    def is_ridge(reach: Scalar) -> Flag:
        """In a burn-in the scores all point back to the bulk; along a ridge, many do not."""
        shell = held & (radii > reach / 2) & (radii <= 2 * reach)
        outward = jnp.sum(shell & (slopes > 0))
        return (outward >= SMALLEST_MODE) & (outward >= OUTWARD * shell.sum())

    reach = jax.lax.while_loop(is_ridge, lambda reach: 2 * reach, reach)
    return held & (radii <= reach) & (slopes > -steepest)


def _with_tail(virial: Weights, weights: Weights, near: Mask) -> Mask:
    """The near rows, and as many far ones as make d + z·s sum to zero, as it does in the target."""
    terms = weights * virial
    order = jnp.argsort(jnp.where(near, -jnp.inf, -virial))
    balanced = jnp.zeros_like(near).at[order].set(jnp.cumsum(terms[order]) > 0)
    too_many = terms.sum() < -SIGNIFICANT * jnp.linalg.norm(jnp.where(near, terms, 0))
    return near | (weights > 0) & (balanced | ~too_many)


def _test_functions(z: Points, s: Points, tips: Float[Array, "m d"], free: Array) -> Values:
    """Δf + s·∇f, for the cones f = √(d/4 + |z − tip|²), for f = z_j and for f = z_j z_k / 2.

    Coordinates that are not free have no part in the Laplacian.
    """
    d, some = jnp.maximum(free.sum(), 1.0), subsample(z.shape[1], FULL_DIMENSIONS)
    inverse = 1 / (d / 4 + squared_distances(z, tips))
    cones = jnp.sum(s * z, axis=1)[:, None] - matmul(s, tips.T) + d - 1 + d / 4 * inverse
    powers = stein_polynomials(
        z[:, some], s[:, some], 2, free[some], len(some) <= CROSSED_DIMENSIONS
    )
    powers *= jnp.where(np.arange(powers.shape[1]) < len(some), d**-0.5, 0.5 / d)[None]
    return jnp.hstack([cones * jnp.sqrt(inverse / len(tips)), POWERS * powers])


def _error(h: Values, weights: Weights) -> Scalar:
    return jnp.sum(matmul(weights / weights.sum(), h) ** 2)


def _worst(h: Values, weights: Weights) -> Scalar:
    return jnp.max(matmul(weights, h) ** 2 / (matmul(weights, h * h) + 1e-30))


@compiled_by_size
def _begin(
    x: Points, scores: Points, weights: Weights, pilot: Pilot, n: Scalar, window: Window | None
) -> _Tilt:
    """Drop the burn-in of a mode that is to give n picks, and see whether the rest needs a tilt."""
    held = weights > 0
    z, s = (
        jnp.where(held[:, None], rows, 0)
        for rows in (pilot.frame.whiten(x), pilot.frame.whiten_scores(scores))
    )
    free = (jnp.ptp(pilot.x, axis=0) > 0) | (pilot.scores != 0).any(axis=0)
    near, radii = _within_reach(z, s, held, pilot), jnp.linalg.norm(z, axis=1)
    height = jnp.ones(len(x)) if window is None else jnp.asarray(window.height)
    s = s if window is None else s + pilot.frame.whiten_scores(window.log_slope)
    kept = _with_tail(height * (free.sum() + jnp.sum(z * s, axis=1)), weights, near)
    order = jnp.argsort(radii)  # So that the order of the rows does not matter.
    tips = z[order[systematic((weights * near)[order], CONES)]]
    h = jnp.where(kept[:, None], height[:, None] * _test_functions(z, s, tips, free), 0)

    # A short burn-in can pass for a heavy tail, but it pulls the means to its own side.
    far = kept & ~near
    one_way = jnp.linalg.norm(matmul(jnp.where(far, 1 / radii, 0), z)) > ONE_WAY * far.sum()
    kept &= near | ~(one_way & (_error(h, weights * kept) > 2 * _error(h, weights * near)))

    prior = weights * kept / jnp.sum(weights * kept)
    unit = matmul(prior, jnp.sum(h * h, axis=1)) + 1e-30
    n_eff = distinct_size(x, prior)
    expected = jnp.minimum(n, n_eff / ROWS_PER_EXACT_DRAW)
    needed = (n * _error(h, prior) > NEGLIGIBLE * unit) | (expected * _worst(h, prior) > 1)
    return _Tilt(h, prior, prior, unit, expected, jnp.int32(TILTS) * needed)


def _gram(h: Values, active: Mask) -> Float[Array, "functions functions"]:
    """hᵀh over the active rows, at a cost in step with their number."""
    rows = jnp.flatnonzero(active, size=len(h) + -len(h) % STRIP, fill_value=len(h))

    def add(i: Array, total: Array) -> Array:
        strip = h.at[rows.reshape(-1, STRIP)[i]].get(mode="fill", fill_value=0)
        return total + matmul(strip.T, strip)

    return jax.lax.fori_loop(0, -(-active.sum() // STRIP), add, jnp.zeros(h.shape[1:] * 2))


@compiled_by_size
def _tilt(state: _Tilt) -> _Tilt:
    """The w ≥ 0, of sum one, that minimises |wᵀh|² + price Σ w²/prior, by Newton on the dual."""
    roots = jnp.sqrt(state.prior)
    h = jnp.column_stack([state.h * jax.lax.rsqrt(state.unit), jnp.ones_like(roots)])
    h, last = h * roots[:, None], jnp.zeros(h.shape[1]).at[-1].set(1)
    ridge, strides = UNEVEN / jnp.sum(roots > 0) * (1 - last), np.r_[0, 0.25 ** np.arange(5)]

    def newton(carry: tuple) -> tuple:
        theta, count, _ = carry
        curvature = _gram(h, matmul(h, theta) > 0)
        curvature += jnp.diag(ridge + 4 * jnp.finfo(h.dtype).eps * curvature.diagonal())
        trials = theta[None] + jnp.outer(strides, jnp.linalg.solve(curvature, last) - theta)
        duals = jnp.sum(jnp.maximum(matmul(trials, h.T), 0) ** 2, axis=1)
        duals += matmul(trials**2, ridge) - 2 * trials[:, -1]
        gained = duals.min() < duals[0] - 1e-4 * abs(duals[0])
        theta = jnp.where(duals.min() < duals[0], trials[jnp.argmin(duals)], theta)
        return theta, count + 1, gained & (count + 1 < NEWTON_STEPS)

    theta = jax.lax.while_loop(lambda carry: carry[2], newton, (last, 0, True))[0]
    weights = roots * jnp.maximum(matmul(h, theta), 0)
    weights /= weights.sum()
    unit = matmul(weights, jnp.sum(state.h**2, axis=1)) + 1e-30
    left = (state.left - 1) * (unit < state.unit / 2)
    return state._replace(weights=weights, unit=unit, left=left)


@compiled_by_size
def _record(found: Tilted, given: Weights, end: _Tilt) -> Tilted:
    """Add a mode, whose rows had the given weights."""
    kept = end.prior > 0
    overall = _error(end.h, end.weights) / end.unit / MOST_LEFT
    left = end.expected * jnp.maximum(overall, _worst(end.h, end.weights) / MOST_LEFT_IN_ONE)
    return Tilted(
        found.weights + end.weights * jnp.sum(given * kept),
        jnp.where(kept, found.count, found.modes),
        found.count + 1,
        found.changed | (end.weights != end.prior).any() | (kept != (given > 0)).any(),
        found.misfit + given.sum() * left * jnp.minimum(1, end.expected / FEW_EXACT_DRAWS),
    )


def tilt(
    x: Numbers, scores: Numbers, weights: Numbers, pilot: Pilot, n: float, window: Window | None
) -> Tilted:
    """Weights under which centred rows stand for the target, as closely as n picks need."""
    labels, count = label_modes(x, pilot)

    def add_mode(found: Tilted) -> Tilted:
        given = weights * (labels == found.count)
        own_pilot, picks = pilot_of(x, scores, given), np.asarray(n) * given.sum()
        start = _begin(x, scores, given, own_pilot, picks, window)
        end = loop(lambda state: jax.device_get(state.left) > 0, _tilt, start)
        return jax.device_get(_record(found, given, end))

    nothing = np.zeros(len(x)), np.full(len(x), -1, np.int32), np.zeros((), np.int32)
    start = Tilted(*nothing, np.zeros((), bool), np.zeros(()))
    found = loop(lambda found: found.count < count, add_mode, start)
    return found._replace(weights=found.weights / found.weights.sum())


@compiled_by_size
def _begin_from_signed(x: Points, signed: Weights) -> _Tilt:
    """The test functions are cones, coordinates and their products, less their signed means."""
    positive, some = jnp.maximum(signed, 0), subsample(x.shape[1], FULL_DIMENSIONS)
    z = sample_frame(x, positive).whiten(x)
    d, order = z.shape[1], jnp.argsort(jnp.linalg.norm(z, axis=1))
    tips = z[order[systematic(positive[order], CONES)]]
    pairs = np.transpose(monomials(len(some), 2, len(some) <= CROSSED_DIMENSIONS))
    cones, linear = jnp.sqrt((d / 4 + squared_distances(z, tips)) / CONES), z[:, some]
    products = linear[:, pairs[0]] * linear[:, pairs[1]]
    h = jnp.hstack([cones, linear / d**0.5, products * (POWERS / len(pairs[0]) ** 0.5)])
    h -= matmul(signed, h)[None]
    prior = (signed != 0) / jnp.sum(signed != 0)
    unit = matmul(positive / positive.sum(), jnp.sum(h * h, axis=1)) + 1e-30
    return _Tilt(h, prior, prior, unit, jnp.zeros(()), jnp.int32(1))


def positive_weights(x: Numbers, signed: Numbers) -> Numbers:
    """Weights of zero or more, as even as may be, with the means that the signed ones give."""
    return _tilt(_begin_from_signed(x, signed)).weights
