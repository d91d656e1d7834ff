"""Standard errors of a rule Σ wᵢ f(xᵢ), and what widens them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import stdtrit

from mdq._statistics.diagnostics import autocorrelation_time
from mdq._statistics.rows import quantile
from mdq._study.controls import Regression
from mdq.core._arrays import Scalar, Values, Weights, matmul

PerIntegrand = Float[Array, " m"]

# Two errors should span as much of Student's law as they do of the normal.
STUDENT = np.r_[np.inf, stdtrit(np.arange(1, 400), 0.97725) / 2]
# Hill's index is ½ where the variance ends, and near it for the square of a normal among hundreds.
# Past it the error grows at this rate, which makes that of x² under Student's t₃ honest.
LIGHT, WIDENING, WIDEST = 0.5, 20.0, 10.0
RARE = 5  # So few rows that differ from the rest say little of how often that happens.
# An event that none of n runs showed may still have a chance of 3/n: the "rule of three". That is
# two errors, so one is this over n.
UNSEEN = 1.5


def student(freedom: Array) -> Scalar:
    """How much wider an error must be for having so few degrees of freedom."""
    return jnp.asarray(STUDENT, float)[jnp.clip(freedom, 0, len(STUDENT) - 1)]


def standard_error(fit: Regression, shares: Weights, ordered: Array, bias: Scalar) -> PerIntegrand:
    """The spread of the estimate, by the jackknife, together with its bias.

    Leaving out row i moves the estimate by wᵢ rᵢ. And since the fit's integral is the estimate, the
    mean of a new draw's residual r is the estimate's error. If the draws are biased, by so many sds
    in the controls, the residuals' mean may be off by as many of theirs.
    """
    terms = jnp.hstack([w[:, None] * fit.residuals for w in (fit.weights, shares)])
    variance = jnp.sum(terms**2, axis=0) * autocorrelation_time(terms, ordered)
    squared = variance.reshape(2, -1).max(axis=0) + matmul(shares, fit.residuals) ** 2
    squared += bias**2 * matmul(shares, fit.residuals**2)
    error = jnp.sqrt(squared) * student(fit.freedom)
    return jnp.where((fit.freedom > 0) & (squared >= 0), error, jnp.inf)


def heavy_tails(values: Values, residuals: Values, shares: Weights) -> tuple[PerIntegrand, Array]:
    """How much wider an error must be for the tail that no row shows; and if that has no mean.

    By Hill's index of values less their median. Only the tail's part of the error is widened.
    """
    count = jnp.sum(shares > 0)
    rows, sizes = jnp.minimum(1.5 * jnp.sqrt(count), count / 5), abs(values)
    start = quantile(sizes, shares, 1 - rows / count)
    beyond = jnp.where(sizes > start, shares[:, None], 0)
    logs = jnp.log(jnp.where((beyond > 0) & (start > 0), sizes / start, 1))
    index = jnp.sum(beyond * logs, axis=0) * count / jnp.maximum(rows, 8)
    total = matmul(shares, residuals**2)
    part = jnp.where(total > 0, jnp.sum(beyond * residuals**2, axis=0) / total, 0)
    factor = 1 + part * jnp.clip(WIDENING * (index - LIGHT), 0, WIDEST - 1)
    return factor, index * (1 - 2 / jnp.sqrt(rows)) > 1


def unseen_events(values: Values, median: PerIntegrand, shares: Weights) -> PerIntegrand:
    """The least error of values that seldom leave their median.

    Values that are all 0, or all 1, are taken for an event's indicator.
    """
    gaps = jnp.where(shares[:, None] > 0, abs(values - median), 0)
    size = jnp.where(gaps.any(axis=0), gaps.max(axis=0), (median == 0) | (median == 1))
    rare = jnp.sum(gaps > 0, axis=0) <= jnp.minimum(RARE, jnp.sum(shares > 0) / 3)
    return jnp.where(rare, UNSEEN * size * jnp.sum(shares**2), 0)
