"""What the importers of models share: from functions of named sites to a Density."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mdq._inputs.checks import Array
from mdq._inputs.space import Space
from mdq._targets.density import Density

Sites: TypeAlias = dict[str, Any]


def refuse_discrete(names: list[str]) -> None:
    """Raise if there are discrete latent sites."""
    if names:
        raise ValueError(
            f"model has the discrete latent site(s) {', '.join(map(repr, names))}, which have no "
            "score; sum them out of the model, or observe them"
        )


def as_density(
    log_p: Callable[[Sites], Array],
    constrain: Callable[[Sites], Sites],
    unconstrain: Callable[[Sites], Sites],
    start: Sites,
) -> Density:
    """Flatten a model's coordinates.

    Args:
        log_p: The log-density of unconstrained values, with the Jacobian.
        constrain: From unconstrained values to those of the latent and deterministic sites.
        unconstrain: From the latent sites' values to unconstrained ones.
        start: An unconstrained value for each latent site.
    """
    origin, unravel = ravel_pytree({name: jnp.asarray(z, float) for name, z in start.items()})
    if origin.size == 0:
        raise ValueError("model has no latent sites, so there is nothing to place points in")

    # Running a model is slow, and under jit it is traced once however often it is called.
    @jax.jit
    def flat_log_p(z: Array) -> Array:
        return log_p(unravel(z))

    @jax.jit
    def flat_constrain(z: Array) -> Sites:
        return constrain(unravel(z))

    def flat_unconstrain(point: Sites) -> Array:
        free = unconstrain({name: point[name] for name in start})
        # A transform that drops coordinates would silently project a value onto its support.
        tied = [name for name in start if jnp.size(free[name]) < jnp.size(point[name])]
        back = constrain(free) if tied else {}
        for name in tied:
            close = jnp.abs(back[name] - point[name]) <= 1e-3 * jnp.abs(point[name]).max()
            free[name] = jnp.where(close.all(), free[name], jnp.nan)
        return ravel_pytree(free)[0]

    point = flat_constrain(_finite_start(flat_log_p, np.asarray(origin)))
    position = {name: point[name] for name in start}
    space = Space(
        position=position, constrain=flat_constrain, unconstrain=flat_unconstrain, named=True
    )
    return Density(flat_log_p, space)


def _finite_start(log_p: Callable[[Array], Array], origin: np.ndarray) -> np.ndarray:
    """The origin, or a point near it at which the density and its score are finite."""
    evaluate = jax.jit(jax.value_and_grad(log_p))
    shifts = np.random.default_rng(0).uniform(-2, 2, (100, origin.size)).astype(origin.dtype)
    for z in (origin, *(origin + shifts)):
        value, score = evaluate(z)
        if np.isfinite(value) and np.isfinite(score).all():
            return z
    raise ValueError(
        "model's log-density or its gradient is not finite at any of 101 starting points; "
        "check that the data have no NaN and lie in the support of their distributions"
    )
