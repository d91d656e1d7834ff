"""The squared discrepancy of a cube kernel, and the gradient of a smoothed form of it.

The general sums would give the same numbers, but the search needs tens of thousands of gradients
and these are written for that. Coordinates are stored as (d, n).
"""

import functools
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy import ndarray

from mdq.core._arrays import Columns, Scalar
from mdq.kernels._cube import Coefficients

# float32 halves the time and is enough for a direction, until products outgrow its range.
SINGLE_UP_TO = 20
# A share of the mean curvature, which holds back points near a face where the kernel vanishes.
LEAST_CURVATURE = 0.2

HostColumns: TypeAlias = Float[ndarray, "d n"]
Width: TypeAlias = Scalar | float
Each = TypeVar("Each", ndarray, Array)  # The formulas serve the host and compiled sums alike.


class Factor(Coefficients):
    """A cube kernel's factor for one coordinate, with its kinks rounded by Huber's function."""

    @property
    def periodic(self) -> bool:
        """Whether the factor depends only on the distance round a circle."""
        return self.slope == self.centre == 0 and self.curve == self.kink

    def pair(self, x: Each, y: Each, width: Width) -> tuple[Each, Each]:
        """The factor with its kinks rounded over a width, and its derivative in x."""
        gap = x - y
        if self.periodic:
            gap = gap - gap.round()
        size, sign = _rounded(gap, width)
        value = self.constant + self.slope * (x + y) - self.kink * size
        derivative = self.slope - self.kink * sign
        if self.curve:
            value, derivative = value + self.curve * gap**2, derivative + 2 * self.curve * gap
        if self.centre:
            size, sign = _rounded(x - 0.5, width)
            value = value + self.centre * (size + _rounded(y - 0.5, width)[0])
            derivative = derivative + self.centre * sign
        return value, derivative

    def embedding(self, x: HostColumns, width: float) -> tuple[HostColumns, HostColumns]:
        """The integrals of `pair` over y in [0, 1]."""
        if self.periodic:
            mean = self.constant + self.curve / 12 - 2 * self.kink * _area(0.5, width)
            return np.full_like(x, mean), np.zeros_like(x)
        value = self.constant + self.slope * (x + 0.5) + self.curve * (x * x - x + 1 / 3)
        value -= self.kink * (_area(x, width) + _area(1 - x, width))
        derivative = self.slope + self.curve * (2 * x - 1)
        derivative -= self.kink * (_rounded(x, width)[0] - _rounded(1 - x, width)[0])
        if self.centre:
            size, sign = _rounded(x - 0.5, width)
            value += self.centre * (size + 2 * _area(0.5, width))
            derivative += self.centre * sign
        return value, derivative


def squared_discrepancy(factor: Factor, x: HostColumns) -> float:
    """D² of equally weighted points, in float64 and without smoothing."""
    sharp = 1e-30
    pairs = np.asarray(_pair_means(factor, x, sharp))
    means = factor.embedding(x, sharp)[0].prod(axis=0)
    return max(float(np.mean(pairs - 2 * means + factor.mean ** len(x))), 0.0)


def gradient(factor: Factor, x: HostColumns, width: float) -> tuple[HostColumns, HostColumns]:
    """The gradient of n·D²/2 with rounded kinks, and a rough curvature for each entry."""
    d, n = x.shape
    dtype = np.float32 if d <= SINGLE_UP_TO else float
    pairs = np.asarray(_pair_slopes(factor, x.astype(dtype), width))
    mean, slope = factor.embedding(x, width)
    others = mean.prod(axis=0) / mean
    # In high dimension a point's term with itself outweighs the rest.
    own = factor.pair(x, x, width)[0]
    curvature = others + own.prod(axis=0) / own / n + LEAST_CURVATURE * factor.mean ** (d - 1)
    return pairs - others * slope, 2 * factor.kink * curvature


def _rounded(t: Each, width: Width) -> tuple[Each, Each]:
    """Huber's function, a parabola within the width and |t| − width/2 beyond, and its slope."""
    sign = (t * (1 / width)).clip(-1, 1)
    return sign * (t - width / 2 * sign), sign


def _area(t: ndarray | float, width: float) -> ndarray:
    """The integral of Huber's function from 0 to t ≥ 0."""
    inner = np.minimum(t, width)
    return inner * inner * inner / (6 * width) + t * (t - inner) / 2


# Both sums add one point's terms to all n totals at a time. That needs O(n d) memory, and XLA
# vectorises it far better than a reduction over a tile.
@functools.partial(jax.jit, static_argnums=0)
def _pair_means(factor: Factor, x: Columns, width: Width) -> Float[Array, " n"]:
    def add(total: Array, y: Array) -> tuple[Array, None]:
        return total + factor.pair(x, y[:, None], width)[0].prod(axis=0), None

    return jax.lax.scan(add, jnp.zeros_like(x[0]), x.T)[0] / x.shape[1]


@functools.partial(jax.jit, static_argnums=0)
def _pair_slopes(factor: Factor, x: Columns, width: Width) -> Columns:
    def add(total: Array, y: Array) -> tuple[Array, None]:
        values, slopes = factor.pair(x, y[:, None], width)
        return total + values.prod(axis=0) / values * slopes, None

    return jax.lax.scan(add, jnp.zeros_like(x), x.T)[0] / x.shape[1]
