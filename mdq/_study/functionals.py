"""The control functionals that `estimate` tries, and which of them it believes."""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mdq._statistics.diagnostics import autocorrelation_time, is_sorted
from mdq._statistics.polynomials import stein_polynomials
from mdq._statistics.rows import first_copy, quantile
from mdq._statistics.whitening import sample_frame
from mdq._study import controls, errors
from mdq._study.controls import Regression
from mdq._study.errors import PerIntegrand
from mdq.core._arrays import Flag, Points, Scalar, Values, Weights, matmul, subsample
from mdq.kernels import Gaussian, Kernel
from mdq.kernels._frame import Frame

# Up to so many distinct rows a kernel is fitted too; its eigendecompositions then take seconds.
KERNEL_ROWS = 2000
# Gaussian lengthscales, in units of √d after whitening: from steps and kinks to entire functions.
LENGTHS = (0.5, 1.0, 2.0, 4.0)
# As shares of the Gram matrix's trace: from just above its rounding, to smoothing noisy values.
RIDGES = {64: (1e-14, 1e-12, 1e-9, 1e-6, 1e-4, 1e-2), 32: (2e-6, 1e-4, 1e-2)}
# A polynomial costs rows × terms² operations, and folds × terms² numbers of memory.
MOST_TERMS, MOST_OPERATIONS = 1500, 1e11
# Independent draws seldom show a longer autocorrelation time than this by chance.
CHANCE_MEMORY = 2.0
# The least of many estimated errors is too low, and no held-out row shows what a fit does beyond
# the last point. So the error includes the disagreement among fits, each counted by this power of
# its precision. On five test laws, a higher power covered too seldom and a lower one was too wide.
PRECISION_POWER = 3
# A kernel fit with less than NEAR_EXACT of the mean's error errs only at the outermost draws, and
# far more when they are held out than when not. So its own error counts at this share. Placed
# points reach less far, and get no such allowance.
NEAR_EXACT, NEAR_EXACT_SHARE = 1e-3, 0.6
# A plain fit that lies more than this many errors from a richer one is biased by the excess. And
# placed points keep their own weights unless a fit is so far from them, as it may then only help.
CONSISTENT = 3.0
# A PointSet's weights only say which rows count most in a fit, so none may be zero or less.
LEAST_WEIGHT = 0.01
# No error is below this share of the largest value: an exact fit is exact only to rounding.
ROUNDING = {64: 1e-15, 32: 2e-6}


class DistinctRows(NamedTuple):
    """Distinct rows in their first order, with each one's share of the whole; then masked rows."""

    x: Points
    scores: Points
    values: Values
    shares: Weights
    own: Weights  # The weights that the rows came with.


class RegressionPlan(NamedTuple):
    """What is static about the fits."""

    sizes: tuple[int, ...]  # The number of controls at each order, from 0 up.
    partner: int | None  # The size to which kernels are added, if they are.
    widest: int  # The most neighbouring rows that are held out together; 0 for a long sample.
    rows: int  # With the masked ones.


class Answer(NamedTuple):
    value: PerIntegrand
    error: PerIntegrand
    memory: Scalar  # The longest autocorrelation time of a coordinate.
    no_mean: Bool[Array, " m"]  # Whether the values' tail is surely too heavy to have one.
    finite: Flag  # Whether a given kernel's fit is.


class Slopes(NamedTuple):
    """For each integrand, the rule's weights, and the fitted function h(x, s) of mean zero."""

    weights: Float[Array, "m n"]
    residuals: Float[Array, "m n"]
    by_x: Float[Array, "m n d"]  # ∂h/∂x at each row.
    by_scores: Float[Array, "m n d"]


def merge(
    x: Points, scores: Points, values: Values, weights: Weights, placed: bool
) -> tuple[DistinctRows, Int[Array, " n"], Weights]:
    """The sample; each row's place in it; and each row's part of that place's share."""
    chex.assert_equal_shape_prefix([x, scores, values, weights], 1)
    n, weights = len(x), weights / weights.sum()
    counted = jnp.maximum(weights, LEAST_WEIGHT / n) if placed else weights
    first = first_copy(x, counted > 0)
    new = (first == jnp.arange(n)) & (counted > 0)
    group = jnp.where(counted > 0, jnp.cumsum(new)[first] - 1, n - 1)
    shares, own = jax.ops.segment_sum(jnp.stack([counted, weights], axis=1), group, n).T
    part = jnp.where(counted > 0, counted / shares[group], 0)
    rows = jnp.full(n, new.argmax()).at[jnp.where(new, group, n)].set(jnp.arange(n), mode="drop")
    values = values[rows] + jax.ops.segment_sum(part[:, None] * (values - values[first]), group, n)
    return DistinctRows(x[rows], scores[rows], values, shares / shares.sum(), own), group, part


def _sizes(d: int, order: int, most: float) -> tuple[int, ...]:
    sizes = (math.comb(d + degree, d) - 1 for degree in range(min(order, MOST_TERMS) + 1))
    return tuple(size for size in sizes if size <= max(most, 0))


def plan_for(n: int, d: int, order: int) -> RegressionPlan:
    """For n distinct rows. Their number is rounded up, so that like samples share a program."""
    if n > KERNEL_ROWS:
        most = min(MOST_TERMS, 0.8 * n, max(d, (MOST_OPERATIONS / n) ** 0.5))
        return RegressionPlan(_sizes(d, order, most), None, 0, n + -n % 2 ** (n.bit_length() - 4))
    sizes, widest = _sizes(d, order, n - 2), 2 ** max((n // controls.FOLDS).bit_length() - 1, 0)
    # A polynomial that uses up most of the rows leaves a kernel nothing to fit.
    partner = max(size for size in sizes if size <= n / 2) if n - 2 > d else None
    return RegressionPlan(sizes, partner, widest, n + -n % max(widest, 4))


def _choose(
    values: Float[Array, "k m"], error: Float[Array, "k m"], plain: int, drawn: Array
) -> tuple[Int[Array, " m"], PerIntegrand, Float[Array, "k m"]]:
    """The fit of least error, and that error; and each fit's vote. The first few have no kernel."""
    k, each = len(values), jnp.arange(values.shape[1])
    excess = abs(values[None] - values[:plain, None]) - CONSISTENT * error[None]
    richer = (np.arange(k) > np.arange(plain)[:, None])[..., None]
    error = error.at[:plain].max(jnp.where(richer, excess, 0).max(axis=1))
    error += jnp.finfo(error.dtype).tiny
    best, least = error.argmin(axis=0), error.min(axis=0)
    votes = jnp.where(error == least, 1, least / error) ** PRECISION_POWER
    votes /= votes.sum(axis=0)
    spread = jnp.sqrt(jnp.sum(votes * (values - values[best, each]) ** 2, axis=0))
    near_exact = (best >= plain) & drawn & (least < NEAR_EXACT * error[0])
    total = jnp.hypot(jnp.where(near_exact, NEAR_EXACT_SHARE, 1) * least, spread)
    # Kernel fits that disagree, as they do on the shares of far modes, lose to a polynomial.
    simple, its_error = error[:plain].argmin(axis=0), error[:plain].min(axis=0)
    worse = (best >= plain) & (total > its_error)
    return jnp.where(worse, simple, best), jnp.where(worse, its_error, total), votes


def control_functionals(
    sample: DistinctRows,
    plan: RegressionPlan,
    given: tuple[Kernel, Frame] | None,
    broken: Flag,
    bias: Scalar,
    placed: bool,
    slopes: bool,
) -> tuple[Answer, Slopes | None]:
    """Each integrand's estimate by the fit that does best on held-out rows, or by a given kernel.

    If the scores are broken it is the plain mean. bias is the draws', as `standard_error` takes it.
    """
    x, s, f, shares, own = sample
    chex.assert_axis_dimension(x, 0, plan.rows)
    (n, d), bits, held = x.shape, jnp.finfo(x.dtype).bits, shares > 0
    median = quantile(f, shares, 0.5)
    size = abs(f).max(axis=0) + jnp.finfo(f.dtype).tiny
    values, each = f / size - median / size, jnp.arange(f.shape[1])

    some = subsample(n, KERNEL_ROWS + 20 * d)
    frame = sample_frame(x[some], jnp.where(held[some], 1.0, 0))
    varies = jnp.ptp(x, axis=0) > 0
    z, g = frame.whiten(x) * varies, frame.whiten_scores(s * varies)
    # A chain that was only given weights is still a chain, but sorted rows are not one.
    last = jnp.minimum(jnp.arange(n), held.sum() - 1)
    ordered = ~is_sorted(x[last]) & (jnp.ptp(own[last]) > 0 if placed else True)
    memory = autocorrelation_time(jnp.where(held[:, None], z, 0), ordered).max()
    block = jnp.where(memory < CHANCE_MEMORY, 1, 2 ** jnp.ceil(jnp.log2(1.5 * memory)))
    blocks = jnp.minimum(block, plan.widest).astype(int), plan.widest

    def polynomials(z: Points, g: Points) -> Array:
        return stein_polynomials(z, g, len(plan.sizes) - 1, varies)

    def gram(length: Scalar, rows: Points, scores: Points) -> Array:
        lengths = jnp.where(varies, length * jnp.sqrt(jnp.maximum(varies.sum(), 1)), 1e9)
        return controls.stein_gram(Gaussian(lengths), rows, scores, (z, g))

    def estimated(fit: Regression) -> tuple[PerIntegrand, PerIntegrand]:
        error = errors.standard_error(fit, shares, ordered, jnp.where(broken, 0, bias))
        value = matmul(fit.weights, values)
        sound = jnp.isfinite(value) & (fit.freedom >= 2 * blocks[0] - 1)
        return jnp.where(sound, value, 0), jnp.where(sound, error, jnp.inf)

    def on_first(count: Array | int) -> controls.Projection:
        return controls.project(polynomials(z, g) * (jnp.arange(plan.sizes[-1]) < count), shares)

    lengths = jnp.asarray(LENGTHS if plan.partner is not None else (), x.dtype)
    ridges = jnp.asarray(RIDGES[bits], x.dtype)
    if plan.widest:
        fits = jax.lax.map(
            lambda count: controls.polynomial_fit(values, on_first(count), *blocks),
            jnp.asarray(plan.sizes),
        )
    else:
        fits = controls.long_fits(values, shares, polynomials, (z, g), plan.sizes)
    if plan.partner is not None:
        on = on_first(plan.partner)
        more = jax.lax.map(
            lambda length: controls.kernel_fits(values, on, gram(length, z, g), ridges, blocks),
            lengths,
        )
        fits = jax.tree.map(
            lambda a, b: jnp.concatenate([a, jax.lax.collapse(b, 0, 2)]), fits, more
        )

    estimates, candidates = jax.lax.map(estimated, fits)
    plain, allowed = len(plan.sizes), ~broken | (jnp.arange(len(estimates)) == 0)
    candidates = jnp.where(allowed[:, None], candidates, jnp.inf)
    best, error, votes = _choose(estimates, candidates, plain, ordered)
    value, mean = estimates[best, each], matmul(own, values)
    keep = (best == 0) | (placed & (abs(value - mean) < CONSISTENT * error))
    if given:
        value = _textbook(x, s, values, shares, len(plan.sizes) - 1, *given)
        spread = jnp.sum(votes * (estimates - value) ** 2, axis=0)
        error = jnp.sqrt(candidates.min(axis=0) ** 2 + spread)
    else:
        error = jnp.where(keep, jnp.hypot(error, value - mean), error)
        value = jnp.where(keep, mean, value)

    widening, no_mean = errors.heavy_tails(values, fits.residuals[best, :, each].T, shares)
    single = (jax.lax.reduce_precision(s, 8, 23) == s).all()  # Scores that came from float32.
    rounding = jnp.maximum(ROUNDING[bits], single * float(np.finfo(np.float32).eps))
    no_mean &= error > 100 * rounding
    error = size * (error * widening + rounding)
    error = jnp.maximum(error, memory * errors.unseen_events(f, median, shares))
    answer = Answer(median + size * value, error, memory, no_mean, jnp.isfinite(value).all())
    if not slopes:
        return answer, None

    def of_integrand(j: Array) -> Slopes:
        fit = jax.tree.map(lambda a: a[best[j]], fits)

        def h(x: Points, s: Points) -> Scalar:
            rows = frame.whiten(x) * varies, frame.whiten_scores(s * varies)
            total = matmul(polynomials(*rows), fit.slopes[:, j]).sum()
            if plan.partner is None:
                return total
            length = lengths[jnp.maximum(best[j] - plain, 0) // len(ridges)]
            return total + matmul(gram(length, *rows), fit.loads[:, j]).sum()

        by_x, by_scores = (jnp.where(keep[j], 0, size[j] * a) for a in jax.grad(h, (0, 1))(x, s))
        residuals = jnp.where(keep[j], values[:, j], fit.residuals[:, j])
        residuals = size[j] * (residuals - matmul(shares, residuals))
        return Slopes(jnp.where(keep[j], own, fit.weights), residuals, by_x, by_scores)

    return answer, jax.lax.map(of_integrand, each)


def _textbook(
    x: Points, s: Points, values: Values, shares: Weights, order: int, kernel: Kernel, frame: Frame
) -> PerIntegrand:
    """The semi-exact control functional of one kernel, in its own coordinates."""
    z, g, varies = frame.whiten(x), frame.whiten_scores(s), jnp.ones(x.shape[1], bool)
    columns = stein_polynomials(z - matmul(shares, z), g, order, varies)
    on, gram = controls.project(columns, shares), controls.stein_gram(kernel, z, g, (z, g))
    ridge, singly = jnp.full(1, jnp.finfo(x.dtype).eps), (jnp.ones((), int), 1)
    return matmul(controls.kernel_fits(values, on, gram, ridge, singly).weights[0], values)
