"""Kernels made from another kernel: by a change of variables, and by Stein's operator."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from mdq.core._arguments import as_finite, as_function, call_traced, require
from mdq.core._arrays import (
    Block,
    Numbers,
    Points,
    Scalar,
    Weights,
    count_coordinates,
    flat_rows,
)
from mdq.core._kernel import Kernel, as_kernel, as_part, parts_of
from mdq.core._tiles import Tiling, WeightedRows
from mdq.core._zero_mean import SteinKernel, require_differentiable
from mdq.kernels._base import as_vectors
from mdq.kernels._frame import Frame


class Whitened(Kernel):
    """The base kernel in the coordinates z = factor⁻¹(x − mean).

    This is a change of variables: KSD then uses the scores of z, factorᵀ s. A lengthscale changes
    the distance alone. It must be the outermost kernel.

    Args:
        base: Another kernel.
        mean: A scalar, or shape (d,).
        factor: An invertible (d, d) matrix, such as the Cholesky factor of a covariance; or a
            positive diagonal, as a scalar or shape (d,).

    Example:
        >>> k = kernels.Whitened(kernels.Energy(), 0.0, [1.0, 100.0])
        >>> float(k([0, 0], [3, 400]))
        -5.0
    """

    base: Kernel
    mean: Numbers
    factor: Numbers
    must_be_outermost = True

    def __init__(self, base: Callable, mean: ArrayLike, factor: ArrayLike) -> None:
        self.base = as_part(base)
        self.mean, factor = as_finite(mean, "mean"), as_finite(factor, "factor")
        if self.mean.ndim > 1 or factor.ndim > 2 or len({*self.mean.shape, *factor.shape}) > 1:
            raise ValueError(
                f"mean has shape {self.mean.shape} and factor {factor.shape}; "
                "pass shapes (d,) and (d, d), or a diagonal as shape (d,), or scalars"
            )
        if factor.ndim < 2:
            factor = require(factor > 0, factor, "factor", "positive")
        elif isinstance(factor, np.ndarray):
            size = abs(factor).max(axis=1, keepdims=True)
            if not size.all() or np.linalg.matrix_rank(factor / size) < len(factor):
                raise ValueError("factor is singular; pass an invertible matrix")
        self.factor = factor

    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        x, y = as_vectors(x, y)
        frame = self.frame(len(x))
        return self.base(frame.whiten(x), frame.whiten(y))

    def features(self, x: PyTree) -> PyTree:
        return self.base.features(self._whitened(x))

    def tile(self, a: PyTree, b: PyTree) -> Block:
        return self.base.tile(a, b)

    def pair_sum(
        self,
        x: PyTree,
        v: Weights,
        y: PyTree = None,
        w: Weights | None = None,
        *,
        mesh: Mesh | None = None,
    ) -> Scalar:
        return self.base.pair_sum(self._whitened(x), v, self._whitened(y), w, mesh=mesh)

    def matvec(self, x: PyTree, y: PyTree, v: Array, *, mesh: Mesh | None = None) -> Array:
        return self.base.matvec(self._whitened(x), self._whitened(y), v, mesh=mesh)

    def tiling(self, a: PyTree) -> Tiling:
        return self.base.tiling(a)

    def stein_features(self, x: PyTree, scores: PyTree) -> tuple:
        frame = self.frame(count_coordinates(x))
        return frame.whiten(flat_rows(x)), frame.whiten_scores(flat_rows(scores))

    def stein_tiling(self, x: PyTree) -> Tiling:
        return self.base.stein_tiling(x)

    def stein_tile(self, a: tuple, b: tuple) -> Block:
        return self.base.stein_tile(a, b)

    def svgd_tile(self, a: WeightedRows, b: WeightedRows) -> tuple[Points, Points]:
        frame = self.frame(count_coordinates(a.features[0]))
        sides = (WeightedRows(self.stein_features(*side.features), side.weights) for side in (a, b))
        on_a, on_b = self.base.svgd_tile(*sides)
        return frame.restore_scores(on_a), frame.restore_scores(on_b)

    def is_differentiable(self) -> bool:
        return all(part.is_differentiable() for part in parts_of(self.base))

    def is_near_linear(self) -> bool:
        return self.base.is_near_linear()

    def _whitened(self, x: PyTree) -> Points | None:
        return None if x is None else self.frame(count_coordinates(x)).whiten(flat_rows(x))

    def frame(self, d: int) -> Frame:
        factor = self.factor
        if sizes := {*np.shape(self.mean), *np.shape(factor)} - {d}:
            raise ValueError(
                f"kernel is whitened in {sizes.pop()} dimensions but the points have {d}; "
                "use a kernel made for this target"
            )
        # A diagonal keeps a box a box, and so keeps a Uniform's closed forms.
        on_host = isinstance(factor, np.ndarray) and factor.ndim == 2
        if on_host and np.array_equal(factor, np.diag(abs(factor.diagonal()))):
            factor = factor.diagonal()
        return Frame(self.mean, factor, d)


class _Gradient(eqx.Module):
    """The score of a log-density."""

    logdensity: Callable

    def __call__(self, x: PyTree) -> PyTree:
        return jax.grad(lambda x: call_traced(self.logdensity, "logdensity", x))(x)


class Stein(SteinKernel):
    """`core.stein(base, jax.grad(logdensity))`: the Stein kernel k₀, from a log-density.

    Args:
        base: A kernel that is differentiable at equal points.
        logdensity: log p, up to a constant: a JAX function of one point.

    Example:
        >>> k0 = kernels.Stein(kernels.Matern(1.0), lambda x: -(x**2) / 2)
        >>> float(k0(0.0, 0.0))
        3.0
    """

    def __init__(self, base: Callable, logdensity: Callable) -> None:
        self.kernel, self.score = as_kernel(base), _Gradient(as_function(logdensity, "logdensity"))
        require_differentiable(self.kernel)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "logdensity" in state:  # As pickles of formats 1 to 3 have it.
            state = {"kernel": state["base"], "score": _Gradient(state["logdensity"])}
        vars(self).update(state)
