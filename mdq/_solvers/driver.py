"""The one loop that runs every method, and the descent step that moves points."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from optax import tree_utils

from mdq._inputs.checks import Array, is_traced
from mdq._inputs.progress import progress

RUNNING, CONVERGED, FAILED = 0, 1, 2
_LBFGS = optax.scale_by_lbfgs(memory_size=10)


@eqx.filter_jit
def _advance(step: Callable, state: Any, stop: Array) -> Any:
    def going(state: Any) -> Array:
        return (state.count < stop) & (state.status == RUNNING)

    return jax.lax.while_loop(going, lambda state: step(state), state)


def run(step: Callable, state: Any, steps: int, label: str) -> Any:
    """Apply step, a pytree, until state.count reaches steps or state.status says to stop.

    Outside jit the compiled loop returns to Python a few times a second, for the progress bar and
    for Ctrl-C. Processes that share a mesh must make the same calls, so they do not time theirs.
    """
    if not is_traced(step, state):  # The first step compiles, which would spoil the bar's estimate.
        state = _advance(step, state, jax.device_put(1))
    if is_traced(step, state):
        return _advance(step, state, jax.device_put(steps))
    done, chunk = 1, 10
    with progress(steps, label) as bar:
        while done < steps and state.status.item() == RUNNING:
            began, stop = time.perf_counter(), min(steps, done + chunk)
            state = jax.block_until_ready(_advance(step, state, jax.device_put(stop)))
            bar.update(stop - bar.n)
            timed = int(chunk * 0.3 / (time.perf_counter() - began))
            done, chunk = stop, max(1, timed) if jax.process_count() == 1 else 50
    return state


class Descent(NamedTuple):
    """What a descent carries. Its first step has no direction, and only evaluates the start."""

    count: Array
    status: Array
    params: Any
    value: Array
    gradient: Any
    direction: Any
    memory: Any
    first: tuple  # The size of the first value and of the first gradient.
    best: Any
    history: Array


class _Trial(NamedTuple):
    tries: Array
    accepted: Array
    size: Array
    low: Array
    high: Array
    params: Any
    value: Array
    gradient: Any


def _choose(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), a, b)


def _dot(a: Any, b: Any) -> Array:
    return sum(jnp.sum(x * y) for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))


class Step(eqx.Module):
    """One step downhill, by L-BFGS or by an Optax optimiser.

    The objective appears once in the compiled code, which compiles several times sooner than
    Optax's own line search.
    """

    objective: Any  # A function of the params; None if a subclass has its own evaluate.
    optimiser: Any  # None for L-BFGS.
    tolerance: Array

    def start(self, params: Any, records: int) -> Descent:
        # The history's room is rounded up, so that another step limit seldom compiles again.
        return self._start(params, max(1024, 1 << records.bit_length()))

    @eqx.filter_jit
    def _start(self, params: Any, room: int) -> Descent:
        zero, zeros = jnp.zeros(()), jax.tree.map(jnp.zeros_like, params)
        memory = jax.tree.map(
            lambda a: jnp.asarray(a, jnp.result_type(a)), (self.optimiser or _LBFGS).init(params)
        )
        count = status = jnp.zeros((), jnp.int32)
        history = jnp.full(room, jnp.inf, float)
        return Descent(
            count, status, params, zero, zeros, zeros, memory, (zero, zero), params, history
        )

    def evaluate(self, params: Any) -> tuple[Array, Any]:
        return jax.value_and_grad(self.objective)(params)

    def _search(self, state: Descent) -> _Trial:
        """Bisect for a finite value; for L-BFGS, one that meets the weak Wolfe conditions."""
        slope, starting = _dot(state.gradient, state.direction), state.count == 0

        def attempt(last: _Trial) -> _Trial:
            params = tree_utils.tree_add_scale(state.params, last.size, state.direction)
            value, gradient = self.evaluate(params)
            new_slope = _dot(gradient, state.direction)
            low_enough = far_enough = jnp.isfinite(value) & jnp.isfinite(new_slope)
            if self.optimiser is None:
                low_enough &= starting | (value < state.value + 1e-4 * last.size * slope)
                far_enough = starting | (new_slope >= 0.9 * slope) | (last.tries >= 12)
            low, high = _choose(low_enough, (last.size, last.high), (last.low, last.size))
            size = jnp.where(jnp.isinf(high), 4 * low, low + 0.3 * (high - low))
            accepted = low_enough & far_enough
            return _Trial(last.tries + 1, accepted, size, low, high, params, value, gradient)

        one, no = jnp.ones(()), jnp.zeros((), bool)
        first = _Trial(
            0, no, one, 0 * one, jnp.inf * one, state.params, state.value, state.gradient
        )
        limit = jnp.where(starting, 1, 24)
        return jax.lax.while_loop(lambda t: ~t.accepted & (t.tries < limit), attempt, first)

    def propose(self, state: Descent) -> tuple[Any, Any]:
        """The next direction, and the optimiser's new memory."""
        if self.optimiser is not None:
            extra = {"value": state.value, "grad": state.gradient, "value_fn": self.objective}
            update = optax.with_extra_args_support(self.optimiser).update
            return update(state.gradient, state.memory, state.params, **extra)
        gradient = tree_utils.tree_scale(1 / state.first[0], state.gradient)
        uphill, memory = _LBFGS.update(gradient, state.memory, state.params)
        # With no curvature to go by, move each coordinate a little, and let the search stretch it.
        lost = ~(_dot(uphill, gradient) > 0)
        size = 0.02 * jnp.sqrt(tree_utils.tree_size(gradient) / _dot(gradient, gradient))
        uphill = _choose(lost | (state.count == 0), tree_utils.tree_scale(size, gradient), uphill)
        return tree_utils.tree_scale(-1, uphill), _choose(lost, _LBFGS.init(gradient), memory)

    def record(self, state: Descent) -> tuple[Descent, Array]:
        """Keep the best point so far; and say whether progress has stopped."""
        before = state.history[jnp.maximum(state.count - 1, 0)]
        least = jnp.minimum(before, state.value)
        window = 10 if self.optimiser is None else 50
        gain = state.history[jnp.maximum(state.count - window, 0)] - least
        settled = (state.count >= window) & (gain <= 2 * self.tolerance * abs(least))
        if self.optimiser is not None:  # Slow progress may only mean a small learning rate.
            settled &= _dot(state.gradient, state.gradient) <= 1e-4 * state.first[1]
        best = _choose(state.value < before, state.params, state.best)
        return state._replace(best=best, history=state.history.at[state.count].set(least)), settled

    def __call__(self, state: Descent) -> Descent:
        trial = self._search(state)
        found = trial.params, trial.value, trial.gradient
        params, value, gradient = _choose(trial.accepted, found, state[2:5])
        sizes = jnp.where(value == 0, 1, abs(value)), _dot(gradient, gradient)
        first = _choose(state.count == 0, sizes, state.first)
        value = jnp.where(trial.accepted | (state.count > 0), value, jnp.nan)
        state = state._replace(params=params, value=value, gradient=gradient, first=first)
        state, settled = self.record(state)
        direction, memory = self.propose(state)
        # A search that finds finite values, but no lower one, has reached the rounding floor.
        floor = (state.count > 0) & jnp.isfinite(trial.value) & (self.optimiser is None)
        ended = jnp.where(floor, CONVERGED, FAILED)
        status = jnp.where(trial.accepted, (settled | (sizes[1] == 0)) * CONVERGED, ended)
        return state._replace(
            count=state.count + 1,
            status=status.astype(jnp.int32),
            direction=direction,
            memory=memory,
        )


def as_optimiser(optimiser: Any) -> Any:
    """An Optax transformation, or None."""
    if optimiser is not None and not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise TypeError(
            f"optimiser must be an Optax one, such as optax.adam(0.05); got {optimiser!r}"
        )
    return optimiser
