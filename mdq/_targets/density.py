"""Targets that are known by an unnormalised log-density."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from mdq._inputs.checks import Array, as_function, call_traced
from mdq._inputs.points import as_position
from mdq._inputs.space import Bounds, Space
from mdq._stored import Stored


class Density(eqx.Module, Stored):
    """A distribution known by its log-density, up to a constant. It is measured by KSD.

    Args:
        logdensity: A JAX function of one point that returns a scalar. To pass new data without
            compiling again, hold it in a `jax.tree_util.Partial` or an Equinox module.
        position: One example point, an array or any pytree, where the density is positive. It may
            be far from the mass.
        bounds: `(low, high)`, each a scalar or shaped like `position`, with ±inf for none.
            Kernels then act on log or logit coordinates, and mdq adds the Jacobian.

    Example:
        >>> gamma = mdq.Density(lambda x: 2 * jnp.log(x) - x, 1.0, bounds=(0, jnp.inf))
        >>> round(float(mdq.quantise(gamma, 50).points.mean()), 1)
        3.0
    """

    logdensity: Any
    space: Space

    def __init__(self, logdensity: Any, position: Any, *, bounds: Any = None) -> None:
        self.logdensity = as_function(logdensity, "logdensity")
        if isinstance(position, Space):  # From an importer, with a log-density of flat coordinates.
            self.space = position
        else:
            position = as_position(position)
            self.space = Space(
                position, bounds=None if bounds is None else Bounds(bounds, position)
            )

    @property
    def position(self) -> Any:
        """The example point."""
        return self.space.position

    def log_p(self, z: Array) -> Array:
        """The log-density of flat, unconstrained coordinates. An imported model has its own."""
        space = self.space
        if space.constrain is not None:
            return call_traced(self.logdensity, "logdensity", z)
        x, log_jacobian = space.bounds.constrain(z) if space.bounds else (z, 0.0)
        return call_traced(self.logdensity, "logdensity", space.layout.unflatten(x)) + log_jacobian


def value_and_score(log_p: Any, x: Array) -> tuple[Array, Array]:
    """log p and its gradient. Where p is zero the gradient means nothing, and is NaN."""
    value, score = jax.value_and_grad(log_p)(x)
    return value, jnp.where(jnp.isfinite(value), score, jnp.nan)
