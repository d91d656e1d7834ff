"""Targets that are known by an unnormalised log-density."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from mdq._inputs.space import Space
from mdq._runtime.compiling import compiled
from mdq._runtime.sequential import can_batch, in_turn
from mdq._stored import Stored
from mdq._targets import foreign
from mdq.core._arguments import as_function, call_traced
from mdq.core._arrays import Points, Scalar, Vector, precision
from mdq.core._batches import map_rows


class Smooth(Protocol):
    """A target that Stein's operator can use."""

    def log_p(self, z: Vector, /) -> Scalar: ...


class Density(eqx.Module, Stored):
    """A distribution known by its log-density, up to a constant. It is measured by KSD.

    Args:
        logdensity: A JAX function of one point that returns a scalar. Each call reads its data as
            they are then, and new data of the same shapes compile nothing.
        position: One example point, an array or any pytree, where the density is positive. It may
            be far from the mass.
        bounds: `(low, high)`, each a scalar or shaped like `position`, with ±inf for none.
            Kernels then act on log or logit coordinates, and mdq adds the Jacobian.
        score: For a model outside JAX: the gradient of `logdensity`, in the form of `position`.
            Both are then plain Python functions of float64 NumPy input, and are never traced.

    Example:
        >>> gamma = mdq.Density(lambda x: 2 * jnp.log(x) - x, 1.0, bounds=(0, jnp.inf))
        >>> round(float(mdq.quantise(gamma, 50).points.mean()), 1)
        3.0
    """

    logdensity: Callable
    space: Space
    score: Callable | None = None

    def __init__(
        self,
        logdensity: Callable,
        position: PyTree,
        *,
        bounds: Sequence[PyTree] | None = None,
        score: Callable | None = None,
    ) -> None:
        self.logdensity = as_function(logdensity, "logdensity")
        if score is not None:
            as_function(score, "score")
            self.logdensity, score = foreign.Opaque(logdensity), foreign.Opaque(score)
        self.score = score
        # A Space comes from an importer, with a log-density of flat coordinates.
        imported = isinstance(position, Space)
        self.space = position if imported else Space.of_position(position, bounds)

    @property
    def position(self) -> PyTree:
        """The example point."""
        return self.space.position

    def log_p(self, z: Vector) -> Scalar:
        """The log-density of flat, unconstrained coordinates. An imported model has its own."""
        plain = eqx.Partial(_log_p, self)
        return plain(z) if self.score is not None or can_batch(plain, z) else in_turn(plain, z)

    def on_host(self, failed: Callable) -> Callable[[np.ndarray], np.ndarray]:
        """For a model outside JAX: from rows to log p and then the score, all in float64."""
        assert self.score is not None
        parts, bounds = (self.logdensity, self.score, self.space.layout), self.space.bounds
        call = partial(foreign.call_on_host, *parts, failed=failed)
        return call if bounds is None else partial(foreign.bounded, call, bounds)


def _log_p(target: Density, z: Vector) -> Scalar:
    space = target.space
    if space.constrain is not None:
        return call_traced(target.logdensity, "logdensity", z)
    x, log_jacobian = space.bounds.constrain(z) if space.bounds else (z, 0.0)
    if target.score is not None:
        return foreign.log_p(target.logdensity, target.score, space.layout, x) + log_jacobian
    return call_traced(target.logdensity, "logdensity", space.layout.unflatten(x)) + log_jacobian


class Differenced(eqx.Module):
    """A Density whose second derivatives come from differences of its score."""

    target: Density

    def log_p(self, z: Vector) -> Scalar:
        return foreign.by_differences(eqx.Partial(value_and_score, self.target.log_p), z)


@compiled
def _curvature(target: Density, z: Vector) -> Vector:
    return jax.grad(lambda z: jax.grad(target.log_p)(z).sum())(z)


def twice_differentiable(target: Density, d: int) -> Smooth:
    """The target, or a stand-in if JAX cannot take a second derivative, as of an ODE solver."""
    try:  # It is only traced, and a later call finds the trace kept.
        example = jax.ShapeDtypeStruct((d,), precision().dtype)
        jax.eval_shape(lambda z: _curvature(target, z), example)
    except (NotImplementedError, RuntimeError, TypeError, ValueError):
        return Differenced(target)
    return target


def value_and_score(log_p: Callable, x: Vector) -> tuple[Scalar, Vector]:
    """log p and its gradient. Where p is zero the gradient means nothing, and is NaN."""
    value, score = jax.value_and_grad(log_p)(x)
    return value, jnp.where(jnp.isfinite(value), score, jnp.nan)


@compiled
def scores_of(target: Smooth, x: Points, mesh: Mesh | None = None) -> Points:
    """∇ log p at each row."""
    return map_rows(lambda row: value_and_score(target.log_p, row)[1], x, mesh)


def is_costly(target: object) -> bool:
    """Whether a target is a model outside JAX, which must not be run on rows that only pad."""
    return isinstance(target, Density) and target.score is not None
