"""Mend sites along which a model's density never falls: a sampler may wander there, points not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import minimize

from mdq._defaults.models import ANGLE_STARTS, PROBE_SPREAD
from mdq._inputs.points import Layout
from mdq._models.model import Model, Sites
from mdq._targets.program import Program
from mdq._pairwise.arrays import compiled


def with_angles_cut(model: Model, names: list[str]) -> Model:
    """Keep one turn of each site whose density has the period 2π: angle = centre + π tanh(z/2).

    The centre is the likeliest angle, so that the cut does not part one mode into two.
    """
    if not names:
        return model
    centres = _likeliest(model, names)

    def turn(free: Sites) -> Sites:
        return free | {name: centres[name] + np.pi * jnp.tanh(free[name] / 2) for name in names}

    def log_p(free: Sites) -> Float[Array, ""]:
        slopes = [jax.nn.log_sigmoid(sign * free[name]).sum() for name in names for sign in (1, -1)]
        return model.log_p(turn(free)) + sum(slopes)

    def unconstrain(point: Sites) -> Sites:
        free = model.unconstrain(point)
        offsets = {name: _wrapped(free[name] - centres[name]) for name in names}
        return free | {name: 2 * jnp.arctanh(offsets[name] / np.pi) for name in names}

    return model._replace(
        log_p=log_p, constrain=lambda free: model.constrain(turn(free)), unconstrain=unconstrain
    )


def _wrapped(angle: Any) -> Any:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def _likeliest(model: Model, names: list[str]) -> Sites:
    """The angles of highest density, with the other sites at their start."""
    layout = Layout({name: model.start[name] for name in names})
    starts = [np.full(layout.size, angle) for angle in ANGLE_STARTS]
    energy = Program(lambda x: -model.log_p(model.start | layout.unflatten(x)), starts[0])

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _value_and_gradient(energy, x)
        return float(value), np.array(gradient, float)

    found = [minimize(value_and_gradient, x, jac=True, method="L-BFGS-B") for x in starts]
    best = min(found, key=lambda result: np.nan_to_num(result.fun, nan=np.inf))
    return layout.unflatten(_wrapped(np.nan_to_num(best.x)))


def without_observed_entries(model: Model, masked: dict[str, tuple[str, int]]) -> Model:
    """Keep only the missing entries of partly observed sites as coordinates.

    Args:
        model: The model. A latent site has an entry for each datum, missing or not.
        masked: For each such site, the site that takes the missing entries from it and the rest
            from the data, and the number of axes of one datum.
    """
    if not masked:
        return model
    rng = np.random.default_rng(0)
    anywhere = {name: rng.normal(0, PROBE_SPREAD, z.shape) for name, z in model.start.items()}
    constrain = Program(model.constrain, model.start)
    point, filler = (jax.device_get(_value(constrain, z)) for z in (anywhere, model.start))
    missing = {
        name: np.asarray((point[name] == point[merged]).all(axis=tuple(range(-axes, 0))))
        for name, (merged, axes) in masked.items()
    }

    def keep(free: Sites) -> Sites:
        return free | {name: free[name][where] for name, where in missing.items()}

    def fill(free: Sites) -> Sites:
        return free | {
            name: jnp.asarray(model.start[name]).at[where].set(free[name])
            for name, where in missing.items()
        }

    def unconstrain(point: Sites) -> Sites:
        # A sampler leaves anything in the other entries, even values that have overflowed.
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


@compiled
def _value(program: Program, x: Sites) -> Sites:
    return program(x)


@compiled
def _value_and_gradient(program: Program, x: np.ndarray) -> tuple[Array, Array]:
    return jax.value_and_grad(program)(x)
