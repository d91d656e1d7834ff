"""Kernels on the unit cube, whose MMDs are the classical L2 discrepancies."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from mdq.core._arrays import Numbers, Scalar
from mdq.core._kernel import Kernel
from mdq.kernels._base import as_vectors


class Coefficients(NamedTuple):
    """constant + slope·(x + y) + centre·(|x − ½| + |y − ½|) − kink·|x − y| + curve·(x − y)²."""

    constant: float
    slope: float
    centre: float
    kink: float
    curve: float

    def combine(self, total: Numbers, off_centre: Array, gap: Array, square: Numbers) -> Scalar:
        """The product over coordinates, given the four terms or their expectations."""
        linear = self.constant + self.slope * total + self.centre * off_centre
        return jnp.prod(linear - self.kink * gap + self.curve * square)

    @property
    def mean(self) -> float:
        """Of one factor, over two uniform coordinates."""
        return self.constant + self.slope + self.centre / 2 - self.kink / 3 + self.curve / 6


class CubeKernel(Kernel):
    """A product over coordinates of one factor, positive definite on [0, 1]."""

    coefficients: ClassVar[Coefficients]

    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        x, y = as_vectors(x, y)
        gap = (x - y) * jnp.sign(x - y)  # Unlike abs, it has slope zero at equal points.
        return self.coefficients.combine(x + y, abs(x - 0.5) + abs(y - 0.5), gap, gap * gap)

    def is_differentiable(self) -> bool:
        return False


class Rescaled(CubeKernel):
    """A cube kernel with each factor times a gain, which keeps a long product within range."""

    base: CubeKernel
    gain: Scalar

    @property
    def coefficients(self) -> Coefficients:  # pyright: ignore[reportIncompatibleVariableOverride]
        return Coefficients(*(self.gain * c for c in self.base.coefficients))  # pyright: ignore


class Anchored(CubeKernel):
    """Π (1 + min(1 − x, 1 − y)): the L2-star discrepancies of all projections together."""

    coefficients = Coefficients(2.0, -0.5, 0.0, 0.5, 0.0)


class L2Star(CubeKernel):
    """Π min(1 − x, 1 − y): the root mean square of the local discrepancy.

    Example:
        >>> value = mdq.mmd([0.5], mdq.Uniform(0, 1), kernel=kernels.L2Star(), squared=True)
        >>> round(1 / float(value))
        12
    """

    coefficients = Coefficients(1.0, -0.5, 0.0, 0.5, 0.0)


class CentredL2(CubeKernel):
    """Π (1 + |x − ½|/2 + |y − ½|/2 − |x − y|/2), which treats all corners alike."""

    coefficients = Coefficients(1.0, 0.0, 0.5, 0.5, 0.0)


class WrapAround(CubeKernel):
    """Π (3/2 − |x − y| (1 − |x − y|)), which is unchanged by shifts modulo one."""

    coefficients = Coefficients(1.5, 0.0, 0.0, 1.0, 1.0)


class Periodic(CubeKernel):
    """Π (1/3 + B₂(|x − y|)), with B₂(t) = t² − t + 1/6: the periodic L2 discrepancy."""

    coefficients = Coefficients(0.5, 0.0, 0.0, 1.0, 1.0)
