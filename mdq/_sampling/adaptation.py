"""Learning a transport from draws and their scores, a layer at a time.

Each part minimises the Fisher divergence from N(0, I). A poor map makes the sampler slower, never
wrong. Rows come in order of their chains, and the last quarter judges what the rest have taught.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from optax.tree_utils import tree_where

from mdq._runtime.compiling import stage
from mdq._runtime.control import loop, when
from mdq._sampling.affine import DENSE, TINY, Affine, fit_affine, principal_axes, winsorising
from mdq._sampling.atlas import MOST_LAYERS, TERMS, Layer, Transport, basis_at
from mdq.core._arrays import (
    Flag,
    Index,
    Numbers,
    Points,
    Scalar,
    Square,
    Vector,
    Weights,
    with_member,
)

ROUNDS = 5  # Of the alternation between a layer's shifts, scales and axes.
BEYOND = (1.0, 2.5)  # How far past the draws a layer must behave, in the driver's sds.
NEARLY_NORMAL = 0.8  # A misfit with less variance along every axis costs less than a layer would.
FEW, RIVALS = 24, 3  # Among so few coordinates a driver may not stand out, so several are tried.
WORTH_A_LAYER = 0.06  # The least fall in the log misfit, on draws that the layer has not seen.
TURNING = 0.03  # What turned axes must gain besides, as they may mix a later driver with others.
CURVED, RIDGE, EXACT = 0.75, 0.85, 0.95  # Correlations with minus the score, which is 1 if normal.
WORTH_AN_AXIS = 0.03  # An axis whose misfit falls by a smaller share is left straight.


def learning_rows(d: int) -> int:
    """The rows to learn from. More hardly improve the fit."""
    return 2048 if d <= DENSE else 1024


class ScoredRows(NamedTuple):
    """Draws to learn from, of which so many differ."""

    x: Points
    scores: Points
    distinct: Index


def fisher_divergence(u: Points, g: Points) -> Scalar:
    """The log of E|u + score(u)|, plus one, on the last quarter of the rows. Infinite for NaN."""
    miss = (u + g)[3 * len(u) // 4 :]
    value = 2 * jnp.log(jnp.sqrt(1 + jnp.sum(miss**2, axis=1)).mean())
    return jnp.where(jnp.isfinite(u + g).all(), value, jnp.inf)


def _winsorised(rows: Points) -> Points:
    return rows * winsorising(jnp.sum(rows**2, axis=1), jnp.ones(len(rows)))


def largest_variance(u: Points) -> Scalar:
    """The variance along the widest direction, with outliers pulled in."""
    u = _winsorised(u - u.mean(axis=0))
    return jnp.max(jnp.mean((u @ principal_axes(u, min(2, u.shape[1])).T) ** 2, axis=0))


def _turn(r: Points, g: Points, scales: Points) -> Square:
    """A Gauss–Newton step for the axes: the residuals become r (I + E), the scores g (I − Eᵀ).

    An axis that shrinks must be known to within its narrowest width, which no covariance gives.
    """
    miss = scales * g + r / scales
    slope = r.T @ (miss / scales) - (scales * miss).T @ g
    curvature = ((r**2).T @ scales**-2 + (scales**2).T @ g**2) / len(r) + TINY
    both = 1.9  # E_jk and E_kj interact by 2; at 2 exactly, equal axes are singular.
    curvature = jnp.maximum(curvature, 2 * jnp.sqrt(curvature) / jnp.sqrt(curvature.T))
    step = -(slope - both * slope.T / curvature.T) / (curvature - both**2 / curvature.T) / len(r)
    step *= 1 - jnp.eye(len(step))
    change = r @ step / scales - scales * (g @ step.T)
    return -step * jnp.sum(change * miss) / (jnp.sum(change**2) + TINY)


def _normality(w: Points, g: Points) -> Vector:
    """Each column's correlation with minus its score."""
    return -jnp.mean((w - w.mean(axis=0)) * g, axis=0) / (w.std(axis=0) * g.std(axis=0))


def _fit_curves(
    t: Weights, w: Points, g: Points, turning: Square | None, turned: Flag
) -> tuple[Float[Array, "2 terms d"], Square | None, Float[Array, "2 d"]]:
    """Shifts m(t) and log-scales log σ(t) that minimise Σ (σ g + (w − m)/σ)² in each column.

    If turned, the axes that turning marks are refined too, by the matrix that is returned.
    Last come the columns' correlations with minus their scores, before and after.
    """
    basis, eye, eps = basis_at(t), jnp.eye(TERMS), float(jnp.finfo(t.dtype).eps)
    ends = jnp.concatenate([t.min() - np.array(BEYOND), t.max() + np.array(BEYOND)])
    beyond, slopes = jax.jvp(basis_at, (ends,), (jnp.ones_like(ends),))
    pairs, steep = ((a[:, :, None] * a[:, None]).reshape(len(a), -1) for a in (basis, slopes))
    short, quadratic = (np.arange(TERMS) < TERMS - k for k in (2, 1))
    straightness = _normality(w, g)
    curved = straightness < CURVED

    def regress(
        weights: Points, right: Points, terms: Numbers, ridge: float, extra: Array | int = 0
    ) -> Array:
        """For each column, the c with (Φᵀ diag(weights) Φ + ridge) c = Φᵀ right."""
        typical = jnp.exp(jnp.log(weights[:: len(t) // 32] + TINY).mean(axis=0))[:, None]
        grams = ((weights.T @ pairs + extra) / typical).reshape(-1, TERMS, TERMS)
        grams *= terms[..., None] & terms[..., None, :]
        grams += eye * (ridge + max(1e-13, 2 * eps) * grams)
        return jnp.linalg.solve(grams, (right.T @ basis * terms / typical)[..., None])[..., 0].T

    def scales_of(logs: Array, basis: Array = basis) -> Points:
        return jnp.exp((basis @ logs).clip(-18, 18))

    def alternate(done: Index, state: tuple) -> tuple:
        (w, g, turn), (_, logs), (_, normality) = state
        # A cubic follows a thin ridge further, but goes wild where the driver explains only part.
        terms = quadratic | (curved & (normality > RIDGE))[:, None]
        variances = scales_of(logs) ** 2
        # Where the scale goes on shrinking beyond the draws, the shift must level off.
        necks = (scales_of(logs, beyond) ** -2 - 4 / variances.min(axis=0)).clip(0)
        shifts = regress(1 / variances, w / variances + g, terms, 1e-3, necks.T @ steep)
        r = w - basis @ shifts
        wide, narrow = variances * g**2, r**2 / variances
        logs -= regress(wide + narrow, (wide - narrow) / 2, short, 0.1)  # A Newton step.

        def refine(mask: Square) -> tuple:
            step = jnp.eye(len(turn)) + jnp.where(mask, _turn(r, g, scales_of(logs)), 0)
            return w @ step, g @ jnp.linalg.inv(step).T, turn @ step

        frame = w, g, turn
        if turning is not None:
            frame = jax.lax.cond(
                turned & (done < ROUNDS - 1), refine, lambda _: (w, g, turn), turning
            )
        after = jnp.sqrt(wide.mean(axis=0) * narrow.mean(axis=0))
        return frame, (shifts, logs), (after, -jnp.mean(r * g, axis=0) / after)

    # For a normal law, E log|g| = −log σ − 0.635, wherever its mean is.
    logs = regress(jnp.ones((len(t), 1)), -jnp.log(abs(g) + 1e-12) - 0.635, short, 1.0)
    start = (w, g, None if turning is None else jnp.eye(w.shape[1])), (logs, logs), (w[0], 0 * w[0])
    (w, g, turn), (shifts, logs), (after, normality) = jax.lax.fori_loop(
        0, ROUNDS, alternate, start
    )
    logs = logs.at[0].add(-basis_at(jnp.zeros(1))[0] @ logs)  # No scale changes at the centre.
    before = w.std(axis=0) * g.std(axis=0)
    curves = jnp.where(after < (1 - WORTH_AN_AXIS) * before, jnp.stack([shifts, logs]), 0)
    return curves, turn, jnp.stack([straightness, normality])


class _LayerSearch(NamedTuple):
    """The state of the search for layers. The rows have been through those found so far."""

    rows: ScoredRows
    transport: Transport
    misfit: Scalar
    spared: Bool[Array, " d"]  # Drivers, which would be lost if turned axes mixed them with others.
    drivers: Int[Array, " rivals"]
    going: Flag


class _Trials(NamedTuple):
    """The trials of one more layer: the next one's number and kind, and the best so far."""

    number: Index
    turned: Flag
    going: Flag
    best: _LayerSearch


def _driver(search: _LayerSearch, number: Index) -> tuple[Index, Weights, Bool[Array, " d"]]:
    """A trial's driver, its standardised values, and the coordinates that its layer moves."""
    d, x = len(search.spared), search.rows.x
    driver, turned = search.drivers[number % len(search.drivers)], number >= len(search.drivers)
    others, t = jnp.arange(d) != driver, x[:, driver]
    free = others & ~search.spared
    return driver, (t - t.mean()) / t.std(), jnp.where(turned & free.any(), free, others)


@stage
def _thirds(search: _LayerSearch, number: Index) -> list[tuple[Points, Points, Weights, Index]]:
    """The rows where the driver is low, and where it is high, less their trends in it.

    Normal noise stands in for the coordinates that stay.
    """
    (x, scores, distinct), (_, t, moved) = search.rows, _driver(search, number)
    noise = jnp.asarray(np.random.default_rng(0).normal(size=len(x) + len(moved)), x.dtype)
    noise = noise[jnp.arange(len(x))[:, None] + jnp.arange(len(moved))]
    weights = jnp.stack([t < -0.43, t > 0.43]) + 1e-6
    weights /= weights.sum(axis=1, keepdims=True)
    line = t - (weights @ t)[:, None]
    slope = weights * line / jnp.sum(weights * line**2, axis=1, keepdims=True)
    x, scores = (x - x.mean(axis=0)) / x.std(axis=0), scores * x.std(axis=0)
    x, scores = (
        jnp.where(moved, a - line[:, :, None] * (slope @ a)[:, None], b)
        for a, b in ((x, noise), (scores, -noise))
    )
    return [(x[i], scores[i], weights[i], distinct // 3) for i in range(2)]


@stage
def _shared_axes(search: _LayerSearch, number: Index, low: Affine, high: Affine) -> Square:
    """Axes along which the rows are uncorrelated at both low and high values of the driver."""
    moved = _driver(search, number)[2]
    block, eye = moved[:, None] & moved, jnp.eye(len(moved))
    below, above = (jnp.where(block, a.core * a.scale, eye) for a in (low, high))
    ratio = jax.scipy.linalg.solve_triangular(above, below.T, trans=1)
    vectors = jnp.linalg.eigh(jnp.where(block, ratio @ ratio.T, -eye))[1].T
    # The eigenvectors of the coordinates that stay come first, and are passed over.
    return jnp.where(block, vectors[jnp.cumsum(moved) - 1 + jnp.sum(~moved)] @ above, eye)


@stage
def _fit_layer(
    search: _LayerSearch, number: Index, axes: Square | None
) -> tuple[Layer, ScoredRows, Flag]:
    """A layer that is fitted to the first three quarters of the rows; and all rows through it.

    If it leaves some coordinate an independent normal, it is exact, and moves only such ones.
    Any others are better left to later layers, as along a ridge of several links.
    """
    (x, scores, distinct), (driver, t, moved) = search.rows, _driver(search, number)
    centre, sd, seen, turning = x.mean(axis=0), x.std(axis=0), 3 * len(x) // 4, None
    w, g, inverse = (x[:seen] - centre) / sd, scores[:seen] * sd, None
    if axes is not None:
        inverse, turning = jnp.linalg.inv(axes), moved[:, None] & moved
        w, g = w @ inverse, g @ axes.T
    curves, turn, (before, after) = _fit_curves(
        t[:seen], w, g, turning, number >= len(search.drivers)
    )
    if inverse is not None and turn is not None:
        inverse = inverse @ turn
        axes = jnp.linalg.inv(inverse)
    exact = (moved & (before < CURVED) & (after > EXACT)).any() & (number < len(search.drivers))
    moved &= ~exact | (after > CURVED)
    layer = Layer(driver, centre, sd, axes, inverse, jnp.where(moved, curves, 0))
    return layer, ScoredRows(*layer.straighten(x, scores, 1.0)[:2], distinct), exact


@stage
def _compare(
    search: _LayerSearch,
    trials: _Trials,
    layer: Layer,
    rows: ScoredRows,
    affine: Affine,
    exact: Flag,
) -> _Trials:
    """The trials after one more."""
    (_, layers, count), d, number = search.transport, len(search.spared), trials.number + 1
    value = fisher_divergence(affine.pull(rows.x), affine.pull_scores(rows.scores))
    value += jnp.where(trials.turned, TURNING, 0)
    better = value < jnp.minimum(trials.best.misfit, search.misfit - WORTH_A_LAYER)
    better |= (exact := exact & (value < search.misfit + WORTH_A_LAYER))
    transport = Transport(affine, with_member(layers, count, layer), count + 1)
    new = _LayerSearch(
        rows, transport, value, search.spared.at[layer.driver].set(True), *search[4:]
    )
    best = tree_where(better, new, trials.best)
    rivals = len(search.drivers)
    return _Trials(
        number, number >= rivals, ~exact & (number < rivals * (1 + (2 < d <= DENSE))), best
    )


@stage
def _review(
    rows: ScoredRows, transport: Transport, spared: Array, going: Flag
) -> tuple[_LayerSearch, _Trials]:
    """Whether to try a layer, and by which drivers: those with most effect on the curvature.

    That is |E t (u + g) uᵀ|², estimated from pairs of rows of different chains.
    """
    (n, d), affine = rows.x.shape, transport.affine
    u, g = affine.pull(rows.x), affine.pull_scores(rows.scores)
    value, some = fisher_divergence(u, g), slice(None, None, n // 1024)
    x, miss, u = rows.x[some], (u + g)[some], _winsorised(u[some])
    t = jnp.tanh((x - x.mean(axis=0)) / (2 * x.std(axis=0)))
    t = (t - t.mean(axis=0)) / t.std(axis=0)
    (t, later), (a, b), (u, v) = (jnp.split(part, 2) for part in (t, _winsorised(miss), u))
    effects = jnp.sum(t * (((a @ b.T) * (u @ v.T)) @ later), axis=0)
    drivers = jax.lax.top_k(effects, min(d, RIVALS) if d < FEW else 1)[1].astype(int)
    going &= (transport.count < MOST_LAYERS) & (largest_variance(miss) > NEARLY_NORMAL) & (d > 1)
    going &= rows.distinct >= 200 + 6 * min(d, DENSE // 2)
    search = _LayerSearch(rows, transport, value, spared, drivers, going)
    stopped = search._replace(going=going & False)
    return search, _Trials(jnp.zeros((), int), going & False, going, stopped)


def _affine_of(rows: ScoredRows) -> Affine:
    return fit_affine(rows.x, rows.scores, np.ones(len(rows.x)), rows.distinct)


def _add_layer(state: tuple[_LayerSearch, _Trials]) -> tuple[_LayerSearch, _Trials]:
    """Try each driver along the coordinates, and then along turned axes; keep the best."""
    search, trials = state
    d = len(search.spared)

    def attempt(trials: _Trials) -> _Trials:
        def turn(_: Square) -> Square:
            thirds = (fit_affine(*third) for third in _thirds(search, trials.number))
            return _shared_axes(search, trials.number, *thirds)

        axes = np.eye(d) if d <= DENSE else None
        axes = when(trials.turned, turn, axes) if 2 < d <= DENSE else axes  # pyright: ignore
        layer, rows, exact = _fit_layer(search, trials.number, axes)
        return _compare(search, trials, layer, rows, _affine_of(rows), exact)

    best = loop(lambda trials: trials.going, attempt, trials).best
    return _review(best.rows, best.transport, best.spared, best.going)


def learn_transport(
    rows: ScoredRows,
    blank: Transport,
    spared: Bool[Array, " d"],
    layered: Numbers | np.bool_ = np.True_,
) -> Transport:
    """Fit a transport that has no layers; and, if they are allowed, add them while they help."""
    start = _review(rows, blank._replace(affine=_affine_of(rows)), spared, layered)
    return loop(lambda state: state[0].going, _add_layer, start)[0].transport
