"""Kernels made from another kernel: by a change of variables, and by Stein's operator."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from mdq._inputs.checks import as_finite, as_function, call_traced, require
from mdq._statistics.frame import Frame
from mdq.core._arrays import Numbers, Scalar, Vector
from mdq.kernels._base import Kernel, as_kernel, as_part, as_vectors, parts_of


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


class Stein(Kernel):
    """k₀(x, y) = ∇x·∇y k + ∇x k·s(y) + ∇y k·s(x) + k s(x)·s(y), with s = ∇ log p.

    It has mean zero under p. Use it to look at k₀ itself; `ksd` takes the base kernel, and is
    much faster, because it computes each score once.

    Args:
        base: A kernel that is differentiable at equal points.
        logdensity: log p, up to a constant: a JAX function of one point.

    Example:
        >>> k0 = kernels.Stein(kernels.Matern(1.0), lambda x: -(x**2) / 2)
        >>> float(k0(0.0, 0.0))
        3.0
    """

    base: Kernel
    logdensity: Callable

    def __init__(self, base: Callable, logdensity: Callable) -> None:
        self.base, self.logdensity = as_kernel(base), as_function(logdensity, "logdensity")
        require_differentiable(self.base.base if isinstance(self.base, Whitened) else self.base)

    def __call__(self, x: PyTree, y: PyTree) -> Scalar:
        base, s, r = self.base, self._score(x), self._score(y)
        x, y = as_vectors(x, y)
        if isinstance(base, Whitened):
            base, frame = base.base, base.frame(len(x))
            x, y = frame.whiten(x), frame.whiten(y)
            s, r = frame.whiten_scores(s), frame.whiten_scores(r)
        return stein_pair(base, x, s, y, r)

    def _score(self, point: PyTree) -> Vector:
        point = jax.tree.map(
            lambda a: jnp.asarray(a, float), point, is_leaf=lambda a: isinstance(a, list)
        )
        gradient = jax.grad(lambda x: call_traced(self.logdensity, "logdensity", x))(point)
        return ravel_pytree(gradient)[0]


def require_differentiable(kernel: Kernel) -> None:
    """Refuse a kernel that has no Stein kernel."""
    for part in parts_of(kernel):
        if not part.is_differentiable():
            raise ValueError(
                f"kernel: this {type(part).__name__} is not differentiable at equal points, so it "
                "has no Stein kernel; use IMQ, Matern with nu ≥ 1.5 or Wendland with smoothness ≥ 2"
            )


def stein_pair(kernel: Kernel, x: Array, s: Array, y: Array, r: Array) -> Scalar:
    """k₀ at two points with scores s and r, by autodiff."""

    def applied_in_x(y: Array) -> Array:
        value, gradient = jax.value_and_grad(kernel.__call__)(x, y)
        return gradient + value * s

    return jnp.trace(jax.jacfwd(applied_in_x)(y)) + jnp.sum(applied_in_x(y) * r)
