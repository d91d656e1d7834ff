"""Summaries of draws that points are fitted to: moments, marginals and distances, in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from mdq._defaults import sampling
from mdq._discrepancy.judging import mid_cdf
from mdq._sampling.evaluator import Rows, Values
from mdq._sampling.whitening import subsample

LEVELS = np.linspace(-sampling.REACH, sampling.REACH, sampling.QUANTILES)


class Moments(NamedTuple):
    """The means and variances of some columns, and what it costs to miss them."""

    mean: Values
    sd: Values
    noise: Values  # The variance of a standardised column's square: heavy tails make it large.

    @staticmethod
    def of(columns: Rows, shares: Values) -> "Moments":
        mean = shares @ columns
        squares = (columns - mean) ** 2
        variance = shares @ squares + 1e-300
        noise = shares @ (squares / variance) ** 2 - 1
        return Moments(mean, np.sqrt(variance), np.maximum(noise, 2))

    def cost(self, columns: Rows, w: Values) -> tuple[float, Rows, Values]:
        """The mean squared miss, and its gradients in the columns and in weights that sum to 1."""
        f = (columns - self.mean) / self.sd
        shift = w @ f
        f -= shift
        stretch = (w @ f**2 - 1) / self.noise
        value = float(np.mean(shift**2 + stretch**2 * self.noise))
        in_columns = 2 * w[:, None] * (shift + 2 * stretch * f) / (self.sd * len(shift))
        return value, in_columns, 2 * (f @ shift + f**2 @ stretch) / len(shift)


def _smooth(quantiles: Values) -> Values:
    """A line or cubic through them, if one fits. Their noise would swamp a strong correlation."""
    mass = np.exp(-(LEVELS**2) / 2) / np.exp(-(LEVELS**2) / 2).sum()
    for degree in (1, 3):
        powers = np.vander(LEVELS, degree + 1)
        root = np.sqrt(mass)
        curve = powers @ np.linalg.lstsq(root[:, None] * powers, root * quantiles)[0]
        slopes = np.gradient(curve, LEVELS)
        miss = mass @ ((curve - quantiles) / slopes) ** 2
        if (np.diff(curve) > 0).all() and miss < sampling.QUANTILE_NOISE**2:
            return curve
    return quantiles


def _quantiles(column: Values, shares: Values) -> Values:
    """At LEVELS. A repeated value stands at the middle of its mass, so that it makes no step."""
    values, cdf, _ = mid_cdf(column, shares)
    return _smooth(np.interp(ndtr(LEVELS), cdf, values))


def _with_ends(knots: Rows, x: Rows) -> tuple[Rows, Values]:
    """The knots and their levels, and one more at each end that no draw lies beyond.

    The outer cells rest on a few draws and may have next to no width. To carry their slope on
    would give one far draw a normal score that swamps all the others.
    """
    back = sampling.END_CELLS
    low = np.minimum(2 * knots[0] - knots[back], x.min(axis=0))
    high = np.maximum(2 * knots[-1] - knots[-1 - back], x.max(axis=0))
    reach = 2 * LEVELS[-1] - LEVELS[-1 - back]
    return np.vstack([low, knots, high]), np.r_[-reach, LEVELS, reach]


class Tables:
    """Piecewise linear functions of single coordinates: normal scores, and the user's own."""

    def __init__(self, x: Rows, shares: Values, decode: Callable[[Rows], Rows] | None) -> None:
        d, some = x.shape[1], subsample(len(x), 2 * sampling.ENERGY_ROWS)
        shares = shares[some] / shares[some].sum()
        knots, levels = _with_ends(np.transpose([_quantiles(c, shares) for c in x[some].T]), x)
        # Ties would leave no room between knots.
        knots += levels[:, None] * (1e-9 * np.ptp(knots, axis=0) + 1e-13 * abs(knots[-1]) + 1e-100)
        self.knots, self.owners, own = knots, np.arange(d), knots
        if decode is not None:
            # A decoded column is of use if it follows one coordinate when the others are shuffled.
            orders = np.random.default_rng(0).random(knots.shape).argsort(axis=0)
            shuffled = np.take_along_axis(knots, orders, 0)
            own, mixed = np.split(decode(np.vstack([knots, shuffled])), 2)
            follows = np.array([(own[order] == mixed).all(axis=0) for order in orders.T])
            useful = (follows.sum(axis=0) == 1) & np.isfinite(own).all(axis=0)
            if useful.any():
                self.owners, own = follows.argmax(axis=0)[useful], own[:, useful]
            else:
                own = knots
        self.owners = np.r_[np.arange(d), self.owners]
        self.values = np.hstack([np.repeat(levels[:, None], d, axis=1), own])
        self.slopes = np.diff(self.values, axis=0) / np.diff(knots, axis=0)[:, self.owners]

    def __call__(self, x: Rows) -> tuple[Rows, Rows]:
        """The d normal scores and then the user's columns; and the slope of each in its owner."""
        cells = list(map(np.searchsorted, self.knots[1:-1].T, x.T))
        cells, columns = np.transpose(cells)[:, self.owners], np.arange(len(self.owners))
        slopes = self.slopes[cells, columns]
        past = x[:, self.owners] - self.knots[cells, self.owners]
        return self.values[cells, columns] + slopes * past, slopes


class Cloud:
    """Weighted rows, laid out once for summing distances from them in single precision."""

    def __init__(self, y: Rows, v: Values) -> None:
        squares = np.sum(y**2, axis=1) + sampling.SMOOTH**2
        self.right = np.vstack([y.T, np.ones(len(y)), squares]).astype(np.float32)
        self.weighted = (v[:, None] * self.right.T).astype(np.float32)

    def pull(self, z: Rows) -> tuple[Values, Rows]:
        """Σ_j v_j |z_i − y_j| for each i, and its gradient in z_i."""
        left = np.column_stack([-2 * z, np.sum(z**2, axis=1), np.ones(len(z))])
        single, totals = left.astype(np.float32), np.zeros(left.shape)
        size = max(sampling.CACHED // len(z), 64)
        for start in range(0, len(self.weighted), size):
            block = single @ self.right[:, start : start + size]
            np.sqrt(np.maximum(block, sampling.SMOOTH**2, out=block), out=block)
            totals += np.divide(1, block, out=block) @ self.weighted[start : start + size]
        # A distance is its square over itself, so the same sums give it too.
        return np.sum(left * totals, axis=1), z * totals[:, -2:-1] - totals[:, :-2]
