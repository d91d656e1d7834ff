"""The distribution of one output, from its values at weighted points and draws of the inputs.

There are two estimates. The plain one is that of the weighted values. The other is that of a
surrogate's predictions at the draws, whose errors come from a wild bootstrap of the leave-one-out
residuals. It is used when those residuals are small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from mdq._statistics.ranks import sort
from mdq._statistics.rows import first_copy, kish_size, mean_and_sd, quantile, systematic
from mdq._study.errors import RARE, UNSEEN, WIDEST, heavy_tails, student, unseen_events
from mdq._study.surrogate import Inputs, Kriging, as_inputs, tune
from mdq._targets.tabulating import TABLE_ERROR
from mdq.core._arrays import Flag, Points, Scalar, Weights, matmul, precision, subsample

FITTED_ROWS = 1024  # The most runs that the surrogate passes through; it is judged by the others.
USEFUL = 0.25  # The largest held-out error, in sds of the output, at which the surrogate is used.
FEWEST_RUNS = 12  # Fewer held-out errors than this can all be small by luck.
REPLICATES, REPLICATE_ROWS = 32, 4096  # They give each error to about 15%.
SAFETY = 1.5  # Residuals flatter a kernel that was tuned on them, and say little of the far tails.
TAILS = 3.0  # Past the runs, the process's own sd is too small by about this factor.
BLOCKS = 8  # Quasi-random draws are cut into so many, whose spread gives their own error.


class Runs(NamedTuple):
    """Where the function was run, and draws from the inputs' distribution."""

    points: Inputs
    weights: Weights
    copy_of: Array  # For each row, the first that equals it.
    draws: Inputs
    draw_weights: Weights
    ess: Scalar  # Of the draws: infinite if they are quasi-random, and zero if they are the points.
    picked: Flag  # Whether the points are some of the draws, and so can be no better than they are.
    sound: Flag  # Whether they stand for the draws as well as random ones would.


def as_runs(
    x: Points,
    weights: Weights,
    draws: Points,
    shares: Weights,
    ess: Scalar,
    picked: Flag,
    sound: Flag,
) -> Runs:
    """What all outputs share."""
    points, inputs = as_inputs(x, jnp.where(shares[:, None] > 0, draws, x[:1]), shares)
    weights, shares = weights / weights.sum(), shares / shares.sum()
    return Runs(points, weights, first_copy(x), inputs, shares, ess, picked, sound)


class Output(NamedTuple):
    """What is kept of one output, in standard units. A pair is a value and its error."""

    by_surrogate: Flag
    held_out_error: Scalar
    mean: Float[Array, " 2"]
    sd: Float[Array, " 2"]
    quantiles: Float[Array, "2 levels"]
    values: Weights  # With the surrogate's in place of failed ones.
    doubts: Weights  # How far those may be out.
    weights: Weights  # Repeats of a run are added to its first row.
    held_out: Weights
    draws: Scalar  # How many independent draws the surrogate's quantiles are worth.


def _scores() -> Float[Array, " levels"]:
    """The normal scores of the levels at which quantiles are kept."""
    return jnp.linspace(-4.0, 4.0, 321)


def _at_levels(values: Float[Array, " m"]) -> Float[Array, " levels"]:
    """The kept quantiles, from values of equal weight."""
    return jnp.interp(ndtr(_scores()), (jnp.arange(len(values)) + 0.5) / len(values), sort(values))


def _sampling_error(g: Weights, weights: Weights) -> Scalar:
    """The standard error of Σ w g if the rows were independent, with each left out of its mean."""
    return jnp.linalg.norm(weights * (g - matmul(weights, g)) / jnp.maximum(1 - weights, 0.5))


def _plain_error(
    g: Weights, held_out: Weights, imbalance: Scalar, weights: Weights, sound: Flag | bool = True
) -> Scalar:
    """The error of Σ w g: the points' known error on the surrogate, and chance in the rest.

    Sound points are no worse than random ones. Others may be worse by any amount.
    """
    explained = jnp.hypot(imbalance, SAFETY * _sampling_error(g - held_out, weights))
    random = _sampling_error(g, weights)
    return jnp.where(sound, jnp.fmin(random, explained), jnp.hypot(random, SAFETY * explained))


def _for_tail(g: Weights, weights: Weights) -> Scalar:
    """How much wider the error of g's mean must be for its tail; infinite, if it has no mean."""
    gaps = (g - quantile(g, weights, 0.5))[:, None]
    factor, no_mean = heavy_tails(gaps, gaps, weights)
    return jnp.where(no_mean[0], jnp.inf, factor[0])


def _draws_error(g: Weights, runs: Runs) -> Scalar:
    """The error of the mean of g over the draws."""
    blocks = g[: len(g) // BLOCKS * BLOCKS].reshape(BLOCKS, -1).mean(axis=1)
    mean, sd = mean_and_sd(g, runs.draw_weights)
    # Blocks of even draws all lack the tail beyond the farthest, which holds about as much as it.
    even = jnp.hypot(blocks.std() / np.sqrt(BLOCKS - 1), abs(g - mean).max() / len(g))
    even = jnp.hypot(even, TABLE_ERROR * sd)
    return jnp.where(jnp.isinf(runs.ess), even, sd / jnp.sqrt(jnp.maximum(runs.ess, 1)))


def _level_error(z: Array, n: Scalar) -> Array:
    """The standard error, as a normal score, of the level of a quantile of n draws."""
    error = jnp.sqrt(ndtr(z) * ndtr(-z) / n * 2 * np.pi) * jnp.exp(z**2 / 2)
    return jnp.minimum(error, 1.0)


class _Predictions(NamedTuple):
    values: Weights
    doubts: Weights
    held_out: Weights
    at_points: Weights
    at_draws: Weights
    replicates: Float[Array, "b rows"]  # The first is the surrogate itself.


def _predict(runs: Runs, y: Weights, finished: Array, distinct: Array) -> _Predictions:
    """The surrogate's predictions, and replicates of them that differ as it may from the truth."""
    rows = subsample(len(y), FITTED_ROWS)
    x, used, known = runs.points.take(rows), (finished & distinct)[rows], y[rows]
    kernel = tune(x, known, used)
    kriging, cross = Kriging.of(kernel, x, used), kernel(runs.points, x)
    at_points = kriging.predict(cross, known[:, None])[:, 0]
    residuals, sharpness = kriging.leave_out(known)
    held_out = at_points.at[rows].set(jnp.where(used, known - residuals, at_points[rows]))

    # Runs seldom fail at random, so the failed ones are taken to be out together, and by twice
    # what the process expects.
    variance = jnp.sum(residuals**2 * sharpness) / used.sum()
    prior = kernel.diagonal(runs.points) + kernel.noise(runs.points)
    doubts = 2 * jnp.sqrt(variance * kriging.variance(cross, prior))
    doubts = jnp.where(finished, 0, doubts + 2 * jnp.linalg.norm(residuals) / used.sum() ** 0.5)
    values = jnp.where(finished, y, at_points)

    few = systematic(runs.draw_weights, REPLICATE_ROWS)
    at_draws = kriging.predict(kernel(runs.draws, x), known[:, None])[:, 0]
    some, cross = at_draws[few], kernel(runs.draws.take(few), x)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(rows) + 3, REPLICATES + 1))
    signs[:, 0] = 0
    shifts = residuals[:, None] * signs[3:] + doubts[rows, None] * signs[:1]
    replicates = some[None] + Kriging.of(kernel, x, distinct[rows]).predict(cross, shifts).T

    # No residual shows how each tail goes on past the finished runs, so all of it may be out.
    unsure = jnp.sqrt(variance * kriging.variance(cross, kernel.diagonal(runs.draws.take(few))))
    low, high = jnp.where(finished, y, jnp.inf).min(), jnp.where(finished, y, -jnp.inf).max()
    outside = jnp.stack([some < low, some > high])
    # Where runs have failed, the output is likelier still to do what the others do not show.
    tails = outside * (TAILS * (1 + 2 * (~finished).any()) * unsure)[None]
    replicates += matmul(signs[1:3].T, tails)
    return _Predictions(values, doubts, held_out, at_points, at_draws, replicates)


def _rms_change(replicates: Array) -> Array:
    return jnp.sqrt(jnp.mean((replicates[1:] - replicates[:1]) ** 2, axis=0))


def _for_far_tail(error: Scalar, sd: Scalar) -> Scalar:
    """An sd's error, widened: what misses the far tail understates both the sd and its error."""
    return error * jnp.minimum(1 + 8 * error / sd, 2)


def _by_surrogate(
    runs: Runs, fit: _Predictions, plain: Scalar, unexplained: Scalar, draws: Scalar
) -> tuple:
    """The mean, the sd and the quantiles of the predictions, each with its error."""
    mean, sd = mean_and_sd(fit.at_draws, runs.draw_weights)
    means, sds = mean_and_sd(fit.replicates.T, jnp.full(REPLICATE_ROWS, 1 / REPLICATE_ROWS))
    misfit, chance = _rms_change(means), _draws_error(fit.at_draws, runs)
    # The points may be exact where the draws are not, so their plain mean is corrected only as far
    # as the surrogate can tell: the positive-part James–Stein rule.
    trust = 1 - (chance**2 + (misfit / 4) ** 2) / ((mean - plain) ** 2 + 1e-30)
    trust = jnp.where(runs.picked, 1, jnp.maximum(trust, 0))
    corrected = jnp.stack([plain + (mean - plain) * trust, jnp.hypot(misfit, chance)])
    # Predictions lack the variance that the surrogate does not explain, so they are stretched.
    stretch = jnp.hypot(sd, unexplained) / sd - 1
    sd_errors = _rms_change(sds), _draws_error((fit.at_draws - mean) ** 2, runs) / (2 * sd)
    sd_error = _for_far_tail(jnp.linalg.norm(jnp.stack([*sd_errors, stretch * sd / 2])), sd)

    table = _at_levels(fit.at_draws[systematic(runs.draw_weights, len(fit.at_draws), 0.5)])
    step = _level_error(_scores(), draws)
    chance = (
        jnp.interp(_scores() + step, _scores(), table)
        - jnp.interp(_scores() - step, _scores(), table)
    ) / 2
    errors = [
        SAFETY * _rms_change(jax.vmap(_at_levels)(fit.replicates)),
        chance,
        stretch * (table - mean),
    ]
    errors = jnp.linalg.norm(jnp.stack(errors), axis=0)
    quantiles = jnp.stack([table + stretch * (table - mean), errors])
    return corrected, jnp.stack([sd * (1 + stretch), sd_error]), quantiles


def _by_values(runs: Runs, fit: _Predictions, weights: Weights) -> tuple[Array, Array]:
    """The mean and the sd of the weighted values, each with its error."""
    mean, sd = mean_and_sd(fit.values, weights)

    def error(g: Float[Array, "3 n"], at_draws: Weights, doubts: Weights) -> Scalar:
        imbalance = matmul(weights, g[2]) - matmul(runs.draw_weights, at_draws)
        # With no draws the imbalance is unknown, and the error is that of random ones.
        imbalance = jnp.where(runs.ess > 0, jnp.hypot(imbalance, _draws_error(at_draws, runs)), 1e9)
        return jnp.hypot(
            _plain_error(g[0], g[1], imbalance, weights, runs.sound), matmul(abs(weights), doubts)
        )

    gaps, at_draws = (
        jnp.stack([fit.values, fit.held_out, fit.at_points]) - mean,
        fit.at_draws - mean,
    )
    shares, few = abs(weights) / abs(weights).sum(), student(jnp.sum(weights != 0) - 1)
    mean_error = error(gaps, at_draws, fit.doubts) * few
    rare = unseen_events(fit.values[:, None], quantile(fit.values[:, None], shares, 0.5), shares)
    mean_error = jnp.maximum(
        mean_error * jnp.minimum(_for_tail(fit.values, shares), WIDEST), rare[0]
    )
    spread = error(gaps**2, at_draws**2, fit.doubts * (2 * abs(gaps[0]) + fit.doubts))
    spread = 2 * sd * _for_far_tail(spread / (2 * sd), sd) + 2 * mean_error**2
    sd = jnp.hypot(sd, mean_error)
    return jnp.stack([mean, mean_error]), jnp.stack([sd, spread / (2 * sd)])


def describe(runs: Runs, y: Weights) -> Output:
    """One output, from values in standard units with NaN for each failed run."""
    n, finished = len(y), ~jnp.isnan(y)
    # A row that repeats a point and its value tells nothing new. Another value shows noise.
    repeat = (y == y[runs.copy_of]) | (~finished & ~finished[runs.copy_of])
    first = jnp.where(repeat, runs.copy_of, jnp.arange(n))
    distinct, weights = first == jnp.arange(n), jnp.zeros(n).at[first].add(runs.weights)
    fit = _predict(runs, jnp.where(finished, y, 0), finished, distinct)

    judged = finished & distinct
    shares = jnp.where(judged, abs(weights), 0) + judged / judged.sum()
    shares = shares / shares.sum()
    unexplained = jnp.sqrt(matmul(shares, (fit.values - fit.held_out) ** 2))
    error = unexplained / mean_and_sd(fit.values, shares)[1]
    ordered = sort(jnp.where(judged, y, jnp.inf))
    ties = jnp.sum((ordered[1:] == ordered[:-1]) & (ordered[1:] < jnp.inf))
    # A smooth surrogate would smear the atoms of a count, a flag or an output that is cut off.
    useful = (error < USEFUL * min(1, FITTED_ROWS / n) ** 0.5) & (ties <= judged.sum() / 10)
    useful &= (judged.sum() >= FEWEST_RUNS) & (runs.ess > judged.sum())

    # Runs that leave part of the target out cannot vouch for a surrogate, however well it fits.
    draws = jnp.where(runs.sound, 4 * kish_size(runs.draw_weights), kish_size(weights))
    draws = jnp.minimum(runs.ess, draws)
    plain_mean, plain_sd = _by_values(runs, fit, weights)
    mean, sd, quantiles = _by_surrogate(runs, fit, plain_mean[0], unexplained, draws)
    unsound = jnp.where(runs.sound, 0, sd[0] / jnp.sqrt(draws))
    mean, sd = (pair.at[1].set(jnp.hypot(pair[1], unsound)) for pair in (mean, sd))
    floor = jnp.array([0, 10 * precision().eps])
    mean, sd = (jnp.where(useful, a, b) + floor for a, b in ((mean, plain_mean), (sd, plain_sd)))
    # Many draws show a tail that has no mean, where the runs cannot.
    endless = jnp.isinf(_for_tail(fit.at_draws, runs.draw_weights)) & (runs.ess > 0)
    mean, sd = (a + jnp.where(endless, jnp.array([0, jnp.inf]), 0) for a in (mean, sd))
    kept = fit.values, fit.doubts, weights, fit.held_out
    return Output(useful, error, mean, sd, quantiles, *kept, draws)


def _plain_quantiles(values: Weights, weights: Weights, z: Array) -> tuple[Array, Array]:
    """Quantiles at normal scores z; and the same, carried on in a line past the extreme values."""
    order, weights = jnp.argsort(values), jnp.maximum(weights, 0)
    values, weights = values[order], weights[order] / weights.sum()
    rows = systematic(1.0 * (weights > 0), len(values), 0.5)  # Rows of no weight are left out.
    values, levels = values[rows], (weights.cumsum() - weights / 2)[rows]
    scores = ndtri(levels.clip(1e-7, 1 - 1e-7))
    inside = jnp.interp(ndtr(z), levels, values)
    low, high = jnp.interp(jnp.stack([scores[0] + 1, scores[-1] - 1]), scores, values)
    below, above = jnp.minimum(z - scores[0], 0), jnp.maximum(z - scores[-1], 0)
    return inside, inside + below * (low - values[0]) + above * (values[-1] - high)


def output_quantile(output: Output, q: Float[Array, " k"]) -> Float[Array, "2 k"]:
    """Quantiles and their errors. A plain one's is from Woodruff's (1952) interval."""
    z = ndtri(q)
    step = 2 * _level_error(z, kish_size(output.weights))
    grid = jnp.stack([z, z - step, z + step])
    inside, carried = _plain_quantiles(output.values, output.weights, grid)
    doubted = [
        _plain_quantiles(output.values + sign * output.doubts, output.weights, z)[0] - inside[0]
        for sign in (-1, 1)
    ]
    error = abs(carried[1:] - inside[:1]).max(axis=0) / 2
    plain = jnp.stack([inside[0], jnp.hypot(error, jnp.maximum(-doubted[0], doubted[1]))])

    value, error = (jnp.interp(z, _scores(), row) for row in output.quantiles)
    # Past the last draws, the table says nothing.
    past = jnp.maximum(abs(z) + ndtri(8 / jnp.maximum(output.draws, 16)), 0)
    slope = abs(value - jnp.interp(z.clip(-4, 4) - 2 * jnp.sign(z), _scores(), output.quantiles[0]))
    return jnp.where(output.by_surrogate, jnp.stack([value, error + past * slope / 2]), plain)


def beyond(output: Output, t: Scalar, side: Scalar) -> Float[Array, " 2"]:
    """The probability of a value above t, or with a side of −1 below it; and its error."""
    table, errors = output.quantiles

    def tail(t: Scalar) -> Scalar:
        return ndtr(-side * jnp.interp(t, table, _scores(), left=-jnp.inf, right=jnp.inf))

    step = 2 * jnp.interp(t, table, errors)
    error = jnp.maximum(abs(tail(t - step) - tail(t)), abs(tail(t + step) - tail(t))) / 2
    smooth = jnp.stack([tail(t), jnp.hypot(error, 4 / output.draws)])

    weights, n = output.weights, kish_size(output.weights)
    over, held_out = (1.0 * (side * (y - t) > 0) for y in (output.values, output.held_out))
    p = matmul(weights, over).clip(0, 1)
    error = _plain_error(over, held_out, matmul(weights, held_out) - tail(t), weights)
    error = jnp.where(output.draws > 0, error, _sampling_error(over, weights))
    doubted = matmul(abs(weights), 1.0 * (abs(output.values - t) < 2 * output.doubts)) / 2
    rare = jnp.where(jnp.minimum(p, 1 - p) * n < RARE, UNSEEN, 0.5) / n
    plain = jnp.stack([p, jnp.linalg.norm(jnp.stack([error, doubted, rare]))])
    return jnp.where(output.by_surrogate, smooth, plain)
