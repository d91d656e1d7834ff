"""What the importers share: from functions of named sites to a checked Density."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdq._inputs.names import Labels
from mdq._inputs.points import Layout
from mdq._inputs.space import Space
from mdq._models.order import OrderedSpace
from mdq._runtime.compiling import compiled, compiled_hastily
from mdq._runtime.control import loop, when
from mdq._runtime.gradients import detach
from mdq._runtime.hardware import is_out_of_memory
from mdq._runtime.host import eager_only, to_host
from mdq._runtime.program import Program
from mdq._targets.density import Density
from mdq.core._arrays import Numbers, Scalar, Vector, stream

Sites: TypeAlias = dict[str, Any]

# Where the density is not finite at a model's own start, try as many points as NumPyro does. Half
# are in the box of its `init_to_uniform`, and the others come from the prior.
START_TRIES = 200
START_RANGE = 2

# A simplex or a Cholesky factor that was saved with four digits still meets its constraint.
CONSTRAINT_TOLERANCE = 1e-3

# The round trip is tried at a few random points, since the start itself is often symmetric. They
# are near enough for a long simplex or a large Cholesky factor to keep its digits in float32.
PROBES = 4
PROBE_SPREAD = 0.25
# Well above rounding in float32, and well below what a wrong transform does at that spread.
ROUND_TRIP_TOLERANCE = 0.01
# A site that moved by fewer floating-point steps than this, as one between 1e6 and 1e6 + 1 does in
# float32, cannot meet that tolerance whatever its transform.
RESOLVED_STEPS = 1000


class Model(NamedTuple):
    """A model as functions of dicts by site name.

    Attributes:
        log_p: The log-density of unconstrained values, with the Jacobian.
        constrain: From unconstrained values to those of the latent and deterministic sites.
        unconstrain: From the latent sites' values to unconstrained ones.
        start: An unconstrained value for each latent site.
        backward: The latent sites that the model's own sampler may return in reverse order.
        guess: From the number of a try to values of the latent sites that the prior makes likely.
    """

    log_p: Callable[[Sites], Scalar]
    constrain: Callable[[Sites], Sites]
    unconstrain: Callable[[Sites], Sites]
    start: dict[str, np.ndarray]
    backward: tuple[str, ...] = ()
    guess: Callable[[Array], Sites] | None = None


def refuse_discrete(names: list[str], reason: str) -> None:
    """Raise if there are discrete latent sites."""
    if names:
        listed = ", ".join(map(repr, names))
        raise ValueError(f"model has the discrete latent site(s) {listed}, {reason}")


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

    def flatten(free: Sites) -> Vector:
        return jnp.concatenate([jnp.ravel(free[name]) for name in sorted(names)]).astype(float)

    def latent(point: Sites) -> Sites:
        return {name: jnp.asarray(point[name], float) for name in names}

    origin = np.concatenate([np.ravel(model.start[name]) for name in sorted(names)]).astype(float)
    log_p = Program(lambda z: model.log_p(layout.unflatten(z)), origin)
    constrain = Program(lambda z: model.constrain(layout.unflatten(z)), origin)
    example = jax.eval_shape(lambda z: latent(constrain(z)), origin)
    unconstrain = Program(lambda point: flatten(model.unconstrain(point)), example)

    def guess(number: Array) -> Numbers:
        return (
            flatten(model.unconstrain(model.guess(number.astype(int)))) if model.guess else origin
        )

    programs = detach(_Programs(log_p, constrain, unconstrain))
    start = _finite_start(programs, origin, cache(lambda: detach(Program(guess, np.zeros(())))))
    _verify(programs, start, layout)
    maps = start.point, constrain, unconstrain
    if model.backward:
        return Density(log_p, OrderedSpace(*maps, named=True, log_p=log_p, backward=model.backward))
    return Density(log_p, Space(*maps, named=True, labels=name_entries(start.point)))


class _Programs(NamedTuple):
    log_p: Program
    constrain: Program
    unconstrain: Program


class _Probe(NamedTuple):
    """Coordinates; whether the density and score are finite; the point, or NaN; and z again."""

    z: Numbers
    finite: Numbers
    point: Sites
    back: Numbers


@compiled_hastily
def _probe(programs: _Programs, z: Vector) -> _Probe:
    value, score = jax.value_and_grad(programs.log_p)(z)
    sites = programs.constrain(z)
    point = {name: jnp.asarray(sites[name], float) for name in programs.unconstrain.code.example}
    finite = jnp.isfinite(value) & jnp.isfinite(score).all()
    shown = {name: jnp.where(finite, x, jnp.nan) for name, x in point.items()}
    return _Probe(z, finite, shown, programs.unconstrain(point))


def _attempt(programs: _Programs, z: Numbers, errors: list[Exception]) -> _Probe:
    """A probe. A solver that gives up, as one may far from the prior, means a density of zero."""
    try:
        return _probe(programs, z)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if is_out_of_memory(error):
            raise
        errors.append(error)
        return _unknown(programs, z)


def _unknown(programs: _Programs, z: Numbers) -> _Probe:
    example = programs.unconstrain.code.example
    point = {name: np.full(x.shape, np.nan, x.dtype) for name, x in example.items()}
    return _Probe(z, np.zeros((), bool), point, z)


@compiled
def _candidate(guess: Program, origin: Numbers, number: Numbers) -> Numbers:
    key = stream(np.zeros(2, np.uint32), number)
    near = origin + jax.random.uniform(key, origin.shape, float, -START_RANGE, START_RANGE)
    likely = guess(number // 2)
    return jnp.where((number % 2 == 1) & jnp.isfinite(likely), likely, near)


def _finite_start(programs: _Programs, origin: np.ndarray, guess: Callable[[], Program]) -> _Probe:
    """The origin, or else a point at which the density and its score are finite."""

    def step(state: tuple) -> tuple:
        z = when(state[0] > 0, lambda z: _candidate(guess(), z, state[0]), origin)
        return state[0] + 1, _attempt(programs, z, errors)

    def going(state: tuple) -> Numbers:
        return ~to_host(state[1].finite) & (state[0] <= START_TRIES)

    @eager_only
    def require_finite(found: _Probe) -> None:
        if not found.finite:
            raise ValueError(
                f"model's log-density or its gradient is not finite at any of {START_TRIES + 1} "
                "starting points; check that the data have no NaN and lie in the support of their "
                "distributions"
            ) from (errors[0] if errors else None)

    # Under jit this zero is traced, so even the first try is in the loop: the model compiles once.
    errors, first = [], to_host(jax.device_put(0))
    _, found = to_host(loop(going, step, (first, _unknown(programs, origin))))
    require_finite(found)
    return found


@eager_only
def _verify(programs: _Programs, start: _Probe, layout: Layout) -> None:
    """Require that unconstraining undoes constraining, at some points near the start."""
    shifts = np.random.default_rng(0).normal(0, PROBE_SPREAD, (PROBES, start.z.size))
    for z in start.z + shifts:
        if not (found := jax.device_get(_attempt(programs, z, []))).finite:
            continue
        errors = layout.unflatten(np.abs(found.back - found.z) / np.maximum(1, np.abs(found.z)))
        for name, error in errors.items():
            x = found.point[name]
            moved = np.abs(x - start.point[name]).max(initial=0)
            rounding = moved < RESOLVED_STEPS * np.spacing(np.abs(x).max(initial=0))
            if not rounding and not (error <= ROUND_TRIP_TOLERANCE).all():
                raise ValueError(
                    f"model's site {name!r} does not survive the round trip from unconstrained "
                    "values to constrained ones and back, so its points would be wrong; give it a "
                    "one-to-one transform, or write the log-density by hand for mdq.Density"
                )
