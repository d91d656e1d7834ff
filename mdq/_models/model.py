"""What the importers share: from functions of named sites to a checked Density."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdq._defaults.models import (
    CONSTRAINT_TOLERANCE,
    PROBE_SPREAD,
    PROBES,
    RESOLVED_STEPS,
    ROUND_TRIP_TOLERANCE,
    START_RANGE,
    START_TRIES,
)
from mdq._inputs.names import Labels
from mdq._inputs.points import Layout
from mdq._inputs.space import Space
from mdq._models.order import OrderedSpace
from mdq._targets.program import Program
from mdq._pairwise.arrays import compiled
from mdq._targets.density import Density

Sites: TypeAlias = dict[str, Any]


class Model(NamedTuple):
    """A model as functions of dicts by site name.

    Attributes:
        log_p: The log-density of unconstrained values, with the Jacobian.
        constrain: From unconstrained values to those of the latent and deterministic sites.
        unconstrain: From the latent sites' values to unconstrained ones.
        start: An unconstrained value for each latent site.
        backward: The latent sites that the model's own sampler may return in reverse order.
    """

    log_p: Callable[[Sites], Float[Array, ""]]
    constrain: Callable[[Sites], Sites]
    unconstrain: Callable[[Sites], Sites]
    start: dict[str, np.ndarray]
    backward: tuple[str, ...] = ()


def refuse_discrete(names: list[str]) -> None:
    """Raise if there are discrete latent sites."""
    if names:
        raise ValueError(
            f"model has the discrete latent site(s) {', '.join(map(repr, names))}, which have no "
            "score; sum them out of the model, or observe them"
        )


def with_constraints_checked(model: Model) -> Model:
    """A transform that drops coordinates would project a value onto its support: give NaN."""

    def unconstrain(point: Sites) -> Sites:
        free = model.unconstrain(point)
        tied = [name for name in free if jnp.size(free[name]) < jnp.size(point[name])]
        back = model.constrain(free) if tied else {}
        for name in tied:
            error = jnp.abs(back[name] - point[name]).max()
            close = error <= CONSTRAINT_TOLERANCE * jnp.abs(point[name]).max()
            free[name] = jnp.where(close, free[name], jnp.nan)
        return free

    return model._replace(unconstrain=unconstrain)


def as_density(model: Model, name_entries: Callable[[Sites], Labels] = lambda _: ()) -> Density:
    """Flatten a model's coordinates, find a start, and verify its transforms there.

    `name_entries` gives the labels of a point's flat entries, if the model has any of its own.
    """
    layout, names = Layout(model.start), list(model.start)
    if layout.size == 0:
        raise ValueError("model has no latent sites, so there is nothing to place points in")

    def flatten(free: Sites) -> Float[Array, " d"]:
        return jnp.concatenate([jnp.ravel(free[name]) for name in sorted(names)]).astype(float)

    def latent(point: Sites) -> Sites:
        return {name: jnp.asarray(point[name], float) for name in names}

    origin = np.concatenate([np.ravel(model.start[name]) for name in sorted(names)]).astype(float)
    log_p = Program(lambda z: model.log_p(layout.unflatten(z)), origin)
    constrain = Program(lambda z: model.constrain(layout.unflatten(z)), origin)
    example = jax.eval_shape(lambda z: latent(constrain(z)), origin)
    unconstrain = Program(lambda point: flatten(model.unconstrain(point)), example)

    def probe(z: np.ndarray) -> _Probe:
        return jax.device_get(_probe(log_p, constrain, unconstrain, names, z))

    start = _finite_start(probe, origin)
    _verify_round_trip(probe, start, layout)
    maps = start.point, constrain, unconstrain
    if model.backward:
        return Density(log_p, OrderedSpace(*maps, named=True, log_p=log_p, backward=model.backward))
    return Density(log_p, Space(*maps, named=True, labels=name_entries(start.point)))


class _Probe(NamedTuple):
    """Coordinates, whether the density and score are finite there, their point, and its own."""

    z: Any
    finite: Any
    point: Sites
    back: Any


@compiled
def _probe(
    log_p: Program, constrain: Program, unconstrain: Program, names: list[str], z: Any
) -> _Probe:
    value, score = jax.value_and_grad(log_p)(z)
    sites = constrain(z)
    point = {name: jnp.asarray(sites[name], float) for name in names}
    return _Probe(z, jnp.isfinite(value) & jnp.isfinite(score).all(), point, unconstrain(point))


def _finite_start(probe: Callable[[np.ndarray], _Probe], origin: np.ndarray) -> _Probe:
    """The origin, or a point near it at which the density and its score are finite."""
    shifts = np.random.default_rng(0).uniform(-START_RANGE, START_RANGE, (START_TRIES, origin.size))
    for z in (origin, *(origin + shifts)):
        if (found := probe(z)).finite:
            return found
    raise ValueError(
        f"model's log-density or its gradient is not finite at any of {START_TRIES + 1} starting "
        "points; check that the data have no NaN and lie in the support of their distributions"
    )


def _verify_round_trip(
    probe: Callable[[np.ndarray], _Probe], start: _Probe, layout: Layout
) -> None:
    """Require that unconstraining undoes constraining, at some points near the start."""
    shifts = np.random.default_rng(0).normal(0, PROBE_SPREAD, (PROBES, start.z.size))
    for found in map(probe, start.z + shifts):
        errors = layout.unflatten(np.abs(found.back - found.z) / np.maximum(1, np.abs(found.z)))
        for name, error in errors.items():
            x = found.point[name]
            moved = np.abs(x - start.point[name]).max(initial=0)
            rounding = moved < RESOLVED_STEPS * np.spacing(np.abs(x).max(initial=0))
            if found.finite and not rounding and not (error <= ROUND_TRIP_TOLERANCE).all():
                raise ValueError(
                    f"model's site {name!r} does not survive the round trip from unconstrained "
                    "values to constrained ones and back, so its points would be wrong; give it a "
                    "one-to-one transform, or write the log-density by hand for mdq.Density"
                )
