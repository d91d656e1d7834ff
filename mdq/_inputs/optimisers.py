"""Users' Optax optimisers, in the one form that a descent runs."""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from mdq.core._arrays import Numbers


def _looks_ahead(node: object) -> bool:
    return isinstance(node, optax.LookaheadState)


@functools.lru_cache(maxsize=64)  # Compiled code is keyed by the identity of these functions.
def _adapt(init: Callable, update: Callable, takes_extra: bool) -> optax.GradientTransformation:
    """The optimiser, with the slow copy of the params that `optax.lookahead` needs in its state."""

    def start(params: PyTree) -> tuple:
        paired = getattr(init, "__qualname__", "").startswith("lookahead.")
        state = init(optax.LookaheadParams.init_synced(params) if paired else params)
        nodes = jax.tree.leaves(state, is_leaf=_looks_ahead)
        return state, params if any(map(_looks_ahead, nodes)) else None

    def step(gradient: PyTree, memory: tuple, params: PyTree = None, **extra: Any) -> tuple:
        state, slow = memory
        params = params if slow is None else optax.LookaheadParams(params, slow)
        change, state = update(gradient, state, params, **(extra if takes_extra else {}))
        if slow is None:
            return change, (state, None)
        return change.fast, (state, optax.apply_updates(slow, change.slow))

    return optax.GradientTransformationExtraArgs(start, step)  # pyright: ignore


def as_optimiser(optimiser: Any) -> optax.GradientTransformation | None:
    """An Optax transformation, or None."""
    if optimiser is None:
        return None
    if not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise TypeError(
            f"optimiser must be an Optax one, such as optax.adam(0.05); got {optimiser!r}"
        )
    takes_extra = isinstance(optimiser, optax.GradientTransformationExtraArgs)
    return _adapt(optimiser.init, optimiser.update, takes_extra)


def require_no_objective(optimiser: optax.GradientTransformation, like: Numbers) -> None:
    """Refuse an optimiser that works only if it is given an objective, as a line search is."""

    def update(offered: bool, z: Array) -> PyTree:
        extra = {"value": z.sum(), "grad": z, "value_fn": jnp.sum} if offered else {}
        return optimiser.update(z, optimiser.init(z), z, **extra)

    try:
        jax.eval_shape(partial(update, False), like)
    except TypeError as error:
        jax.eval_shape(partial(update, True), like)  # Any other fault is raised again here.
        raise ValueError(
            "optimiser asks for an objective, as a line search does, but svgd has none; "
            "use one such as optax.adam, or use quantise"
        ) from error
