"""Stein variational gradient descent."""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from mdq._defaults.placement import count_points, place
from mdq._discrepancy.blocks import drift_block
from mdq._discrepancy.problem import pose, require_score
from mdq._discrepancy.zero_mean import ZeroMean, root
from mdq._inputs.checks import Array, as_count, is_traced
from mdq._methods.result import PointSet
from mdq._pairwise.tiles import Side, row_sums
from mdq._solvers.driver import CONVERGED, Descent, Step, as_optimiser, run

STEPS, RECORD_EVERY = 1000, 50
_ADAM = optax.adam(0.05)


def _median_length(z: Array) -> Array:
    """The median distance over √(log n), from about 1,000 pairs: sorting all would be slow."""
    n = len(z)
    if n <= 45:
        left, right = np.triu_indices(n, 1)
    else:  # Using each point equally often makes the estimate much steadier.
        rng, places = np.random.default_rng(0), np.arange(1024)
        order = rng.permutation(n)
        left, right = order[places % n], order[(places + 1 + places // n) % n]
    squares = jnp.sum((z[left] - z[right]) ** 2, axis=1)
    middle = jnp.sort(squares)[len(squares) // 2] if n > 1 else 0.0
    return jnp.sqrt(jnp.where(middle > 0, middle, 1) / math.log(max(n, 2)))


class _Flow(Step):
    """The driver's step, with minus the Stein field in place of a gradient."""

    k0: ZeroMean
    median_rule: bool = eqx.field(static=True)

    def evaluate(self, params: Array) -> tuple[Array, Array]:
        z, k0 = params, self.k0
        length = _median_length(z) if self.median_rule else 1.0
        side = Side(k0.features(z / length, k0.local(z) * length), jnp.full(len(z), 1 / len(z)))
        field = row_sums(partial(drift_block, k0.kernel), side, None, k0.tiling).T / length
        return jnp.sum(field**2), -field

    def propose(self, state: Descent) -> tuple[Any, Any]:
        try:
            return self.optimiser.update(state.gradient, state.memory, state.params)
        except TypeError as error:
            raise ValueError(
                "optimiser asks for an objective, as a line search does, but svgd has none; "
                "use one such as optax.adam, or use quantise"
            ) from error

    def record(self, state: Descent) -> tuple[Descent, Array]:
        z, slot, due = state.params, state.count // RECORD_EVERY, state.count % RECORD_EVERY == 0
        weights = jnp.full(len(z), 1 / len(z))
        value = jax.lax.cond(due, lambda: self.k0.squared(z, weights), lambda: state.history[slot])
        value += 0 * state.value
        steady = abs(value - state.history[jnp.maximum(slot - 1, 0)]) <= 2 * self.tolerance * value
        settled = due & (slot > 0) & steady & (state.value <= 1e-2 * state.first[0])
        return state._replace(best=z, history=state.history.at[slot].set(value)), settled


def svgd(
    target: Any,
    n: int | None = None,
    *,
    init: Any = None,
    kernel: Any = None,
    optimiser: Any = None,
    steps: int | None = None,
    key: Any = None,
    median_rule: bool = False,
    mesh: Any = None,
) -> PointSet:
    """Move points along the field (1/n) Σ_j [k(x, x_j) s(x_j) + ∇ k(x, x_j)].

    Each step costs n scores and O(n² d), and needs no second derivative of the log-density. With
    `init`, `kernel` and `steps` given, it works under `jit` and `vmap`.

    Args:
        target: A `Density`, a `Normal` or a mixture of them; or a bare log-density, with `init`.
        n: The number of points, if there is no `init`.
        init: Starting points; the default is draws from the target.
        kernel: The default is fitted to the target's shape, and is returned in the result.
        optimiser: An Optax optimiser with no line search; the default is `optax.adam(0.05)`. It
            acts in the kernel's whitened coordinates.
        steps: The most steps to take; the default is 1,000. It stops sooner once the field has
            died down and the KSD is steady.
        key: A JAX key or a seed; None is a fixed seed.
        median_rule: At each step, multiply the kernel's lengthscales by the median distance between
            the points over √(log n). `Gaussian(0.5**0.5)` then gives the usual form of SVGD. The
            reported KSD uses the kernel as given.
        mesh: A `jax.sharding.Mesh`, or a list of devices, that shares the work.

    Returns:
        The last points. `history` is their KSD at the start, every 50 steps, and at the end.

    Example:
        >>> result = mdq.svgd(mdq.Normal(3.0, 1.0), 30)
        >>> round(float(result.points.mean()), 1)
        3.0
    """
    problem = pose(init, target, name="init")
    require_score(problem, "svgd")
    n, optimiser = count_points(problem, n), as_optimiser(optimiser) or _ADAM
    steps = STEPS if steps is None else as_count(steps, "steps", least=0)
    placement = place(problem, n, kernel, key, mesh, stein=True)
    records = 1 + math.ceil(steps / RECORD_EVERY)
    step = _Flow(None, optimiser, np.asarray(1e-2), placement.k0, bool(median_rule))
    end = run(step, step.start(placement.start(), records), steps + 1, "svgd")
    if is_traced(end):
        history, converged = root(end.history[:records]), end.status == CONVERGED
    else:
        recorded = np.asarray(end.history)[: 1 + math.ceil((int(end.count) - 1) / RECORD_EVERY)]
        history, converged = np.sqrt(np.maximum(recorded, 0)), int(end.status) == CONVERGED
    result = placement.finish(placement.restore(end.best), np.full(n, 1 / n), history, converged)
    history = jnp.where(jnp.isinf(result.history), result.discrepancy, result.history)
    return eqx.tree_at(lambda result: result.history, result, history)
