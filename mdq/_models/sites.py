"""Make a density proper where it is periodic in a site, or constant in some of its entries."""

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdq._inputs.points import Layout
from mdq._models.model import PROBE_SPREAD, Model, Sites
from mdq._runtime.compiling import compiled
from mdq._runtime.gradients import detach
from mdq._runtime.program import Program
from mdq.core._arguments import outside_any_trace, require_concrete
from mdq.core._arrays import Points, Scalar, Vector

# The searches for the likeliest value of each angle start this far round the circle. None is a
# quarter turn, where a symmetric density may be flat.
ANGLE_STARTS = np.array([1.0, 3.0, -1.0])
ANGLE_STEPS = 40


def with_angles_cut(model: Model, names: list[str]) -> Model:
    """Keep one turn of each site whose density has the period 2π: angle = centre + π tanh(z/2).

    The centre is the likeliest angle, so that the cut does not part one mode into two.
    """
    if not names:
        return model
    centres = _likeliest(model, names)

    def turn(free: Sites) -> Sites:
        return free | {name: centres[name] + np.pi * jnp.tanh(free[name] / 2) for name in names}

    def log_p(free: Sites) -> Scalar:
        slopes = [jax.nn.log_sigmoid(sign * free[name]).sum() for name in names for sign in (1, -1)]
        return model.log_p(turn(free)) + sum(slopes)

    def unconstrain(point: Sites) -> Sites:
        free = model.unconstrain(point)
        offsets = {name: _wrapped(free[name] - centres[name]) for name in names}
        return free | {name: 2 * jnp.arctanh(offsets[name] / np.pi) for name in names}

    return model._replace(
        log_p=log_p, constrain=lambda free: model.constrain(turn(free)), unconstrain=unconstrain
    )


def _wrapped(angle: Array) -> Array:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def _likeliest(model: Model, names: list[str]) -> Sites:
    """The angles of highest density, with the other sites at their start."""
    layout = Layout({name: model.start[name] for name in names})
    log_p = Program(lambda x: model.log_p(model.start | layout.unflatten(x)), np.zeros(layout.size))
    return layout.unflatten(_climb(detach(log_p), ANGLE_STARTS[:, None] + np.zeros(layout.size)))


@compiled
def _climb(log_p: Program, starts: Points) -> Vector:
    """The best end of several ascents by Rprop: a step is halved when its slope changes sign."""

    def step(_: Array, state: tuple) -> tuple:
        x, steps, _ = state
        height, slopes = jax.value_and_grad(log_p)(x)
        steps = jnp.where(steps * slopes < 0, -steps / 2, steps)
        return x + steps, steps, jnp.nan_to_num(height, nan=-jnp.inf).astype(x.dtype)

    def ascend(x: Vector) -> tuple:
        return jax.lax.fori_loop(0, ANGLE_STEPS, step, (x, jnp.ones_like(x), jnp.zeros(())))

    ends, _, heights = jax.lax.map(ascend, starts)
    return _wrapped(ends[heights.argmax()])


def without_observed_entries(model: Model, masked: dict[str, tuple[str, int]]) -> Model:
    """Keep only the missing entries of partly observed sites as coordinates.

    Args:
        model: The model. A latent site has an entry for each datum, missing or not.
        masked: For each such site, the site that takes the missing entries from it and the rest
            from the data, and the number of axes of one datum.
    """
    if not masked:
        return model
    missing = _missing(model, masked)

    def keep(free: Sites) -> Sites:
        return free | {name: free[name][where] for name, where in missing.items()}

    def fill(free: Sites) -> Sites:
        return free | {
            name: jnp.asarray(model.start[name]).at[where].set(free[name])
            for name, where in missing.items()
        }

    def unconstrain(point: Sites) -> Sites:
        # A sampler leaves anything in the other entries, even values that have overflowed.
        filler = model.constrain(model.start)
        tidy = {
            name: jnp.asarray(filler[name], float).at[where].set(point[name][where])
            for name, where in missing.items()
        }
        return keep(model.unconstrain(point | tidy))

    return model._replace(
        log_p=lambda free: model.log_p(fill(free)),
        constrain=lambda free: model.constrain(fill(free)),
        unconstrain=unconstrain,
        start=keep(model.start),
    )


def _missing(model: Model, masked: dict[str, tuple[str, int]]) -> dict[str, np.ndarray]:
    """Which entries of the completed data move with their latent site. The data may be traced."""
    rng = np.random.default_rng(0)

    def moving(free: Sites) -> Sites:
        def of(name: str, merged: str, axes: int) -> Array:
            direction = jnp.asarray(rng.normal(0, PROBE_SPREAD, free[name].shape))
            completed = lambda z: model.constrain(free | {name: z})[merged]  # noqa: E731
            slopes = jax.jvp(completed, (free[name],), (direction,))[1]
            return (slopes != 0).any(axis=tuple(range(-axes, 0)))

        return {name: of(name, *parts) for name, parts in masked.items()}

    program = detach(Program(moving, model.start))
    require_concrete(
        "model's obs_mask fixes the number of coordinates, so it cannot be traced; compute it "
        "with NumPy, outside jit and vmap",
        program,
    )
    with outside_any_trace():
        return jax.device_get(_value(program, model.start))


@compiled
def _value(program: Program, x: Sites) -> Sites:
    return program(x)
