"""The steps of a descent: an optimiser proposes, a search shortens, and a goal keeps the log."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree
from optax import tree_utils
from optax.tree_utils import tree_where

from mdq.core._arrays import Flag, Index, Numbers, Scalar
from mdq.core._loops import either, some_steps

LBFGS_MEMORY = 10
ARMIJO, CURVATURE = 1e-4, 0.9  # The usual constants of the weak Wolfe conditions.
STRETCH, SHRINK = 4.0, 0.3  # A trial step grows fourfold, or moves this far into its bracket.
TRIALS = 24  # Enough to shrink a step by 1e-12. After half of them, any decrease will do.
FIRST_MOVE = 0.02  # In whitened units: well below the spacing of points, as the search can stretch.
PATIENCE = {"L-BFGS": 10, "Optax": 50}  # The steps over which progress is judged.
FLAT_GRADIENT = 1e-4  # Of the first squared gradient. Above it, slow progress may be a small rate.
RUNNING, CONVERGED, FAILED = 0, 1, 2
_LBFGS = optax.scale_by_lbfgs(memory_size=LBFGS_MEMORY)


class Log(NamedTuple):
    """What a descent hands back: its answer, and the first `length` records of D²."""

    params: PyTree
    history: Float[Array, " room"]
    length: Index
    notes: Float[Array, " 2"]  # The goal's own.


class _Search(NamedTuple):
    """How far a search along one direction has come."""

    tries: Index
    size: Scalar  # Of the next trial.
    bracket: tuple[Scalar, Scalar]

    @staticmethod
    def fresh() -> "_Search":
        low, size, high = jnp.array([0, 1, jnp.inf], float)
        return _Search(jnp.zeros((), jnp.int32), size, (low, high))


class Descent(NamedTuple):
    """What a descent carries. Its first step has no direction, and only evaluates the start."""

    count: Index  # pyright: ignore[reportIncompatibleMethodOverride]
    status: Index
    params: PyTree
    value: Scalar
    gradient: PyTree
    direction: PyTree
    memory: PyTree
    first: tuple[Scalar, Scalar]  # The size of the first value and of the first gradient.
    log: Log
    search: _Search

    def running(self, stop: Index | int) -> Flag:
        return (self.count < stop) & (self.status == RUNNING)


class Goal(Protocol):
    """What a descent is after."""

    def slope(self, params: PyTree) -> tuple[Scalar, PyTree]:
        """A value that is finite where params may go, and the direction uphill."""
        ...

    def offer(self, state: Descent) -> dict:
        """The extra arguments that an Optax optimiser may ask for."""
        ...

    def record(self, state: Descent) -> tuple[Log, Flag]:
        """The log after a step, and whether the descent has settled."""
        ...

    def next_record(self, log: Log) -> Index | None:
        """The count of steps at which a costly record is due; None if each step gets one."""
        ...


class Region(Protocol):
    """Where points may go. A descent moves them freely, and they are folded into it."""

    def fold(self, z: Array) -> Array: ...


class _Trial(NamedTuple):
    accepted: Flag
    params: PyTree
    value: Scalar
    gradient: PyTree


def _dot(a: PyTree, b: PyTree) -> Scalar:
    return jax.tree.reduce(jnp.add, jax.tree.map(lambda x, y: jnp.sum(x * y), a, b))


class Minimum(eqx.Module):
    """The goal of lowering an objective. The log holds the best point and value so far."""

    objective: Callable[[PyTree], Scalar]
    tolerance: Numbers
    fixed_rate: bool = eqx.field(static=True, default=False)

    def slope(self, params: PyTree) -> tuple[Scalar, PyTree]:
        return jax.value_and_grad(self.objective)(params)

    def offer(self, state: Descent) -> dict:
        return {"value": state.value, "grad": state.gradient, "value_fn": self.objective}

    def record(self, state: Descent) -> tuple[Log, Flag]:
        best, history, count, notes = state.log
        before = history[jnp.maximum(count - 1, 0)]
        least = jnp.minimum(before, state.value)
        window = PATIENCE["Optax" if self.fixed_rate else "L-BFGS"]
        gain = history[jnp.maximum(count - window, 0)] - least
        settled = (count >= window) & (gain <= abs(least) * 2 * self.tolerance)
        if self.fixed_rate:
            steepness = _dot(state.gradient, state.gradient)
            settled &= steepness <= FLAT_GRADIENT * state.first[1]
        best = tree_where(state.value < before, state.params, best)
        return Log(best, history.at[count].set(least), count + 1, notes), settled

    def next_record(self, log: Log) -> None:
        return None


class Step(eqx.Module):
    """Steps toward a goal, by an Optax optimiser or, with None, by L-BFGS.

    Each turn of the one loop tries one point, and ends the step if that will do. So the search has
    no loop of its own, and the goal's slope appears once in the compiled code, which compiles
    several times sooner than Optax's own line search. A change in value that is lost in its
    rounding is found from the slopes instead, as in Hager and Zhang's approximate Wolfe conditions.
    """

    goal: Goal
    optimiser: optax.GradientTransformation | None = None
    rounding: float = 0.0  # How far off a value may be.

    def start(self, params: PyTree, room: int) -> Descent:
        zero, zeros = jnp.zeros(()), jax.tree.map(jnp.zeros_like, params)
        memory = (self.optimiser or _LBFGS).init(params)
        memory = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), memory)
        count = jnp.zeros((), jnp.int32)
        log = Log(params, jnp.full(room, jnp.inf, float), count, jnp.zeros(2))
        return Descent(
            count, count, params, zero, zeros, zeros, memory, (zero, zero), log, _Search.fresh()
        )

    def advance(self, state: Descent, stop: Index | int) -> Descent:
        """Take steps until their count reaches stop, or the status ends them."""
        # A step costs about n² d, for the pairs of n points.
        work = sum(a.size * len(jnp.atleast_1d(a)) for a in jax.tree.leaves(state.params))

        def onward(state: Descent) -> Descent:
            due = self.goal.next_record(state.log)
            pause = stop if due is None else jnp.minimum(stop, due)
            state = some_steps(lambda at: at.running(pause), lambda at: self._turn(at), state, work)
            if due is None:
                return state
            return jax.lax.cond(state.running(due), lambda: state, lambda: self._recorded(state))

        return jax.lax.while_loop(lambda at: at.running(stop), onward, state)

    def _turn(self, state: Descent) -> Descent:
        trial, search = self._attempt(state)
        ended = trial.accepted | (search.tries >= jnp.where(state.count == 0, 1, TRIALS))
        return either(ended, lambda: self._end_step(state, trial), state._replace(search=search))

    def _attempt(self, state: Descent) -> tuple[_Trial, _Search]:
        """Bisect for a finite value; for L-BFGS, one that meets the weak Wolfe conditions."""
        slope, starting = _dot(state.gradient, state.direction), state.count == 0
        tries, size, (low, high) = state.search
        params = tree_utils.tree_add_scale(state.params, size, state.direction)
        value, gradient = self.goal.slope(params)
        new_slope = _dot(gradient, state.direction)
        if self.rounding:
            expected = state.value + size * (slope + new_slope) / 2
            value = jnp.where(abs(value - expected) < self.rounding, expected, value)
        low_enough = far_enough = jnp.isfinite(value) & jnp.isfinite(new_slope)
        if self.optimiser is None:
            low_enough &= starting | (value < state.value + ARMIJO * size * slope)
            far_enough = starting | (tries >= TRIALS // 2) | (new_slope >= CURVATURE * slope)
        low, high = tree_where(low_enough, (size, high), (low, size))
        size = jnp.where(jnp.isinf(high), STRETCH * low, low + SHRINK * (high - low))
        trial = _Trial(low_enough & far_enough, params, value, gradient)
        return trial, _Search(tries + 1, size, (low, high))

    def _propose(self, state: Descent) -> tuple[PyTree, PyTree]:
        """The next direction, and the optimiser's new memory."""
        if self.optimiser is not None:
            update = optax.with_extra_args_support(self.optimiser).update
            return update(state.gradient, state.memory, state.params, **self.goal.offer(state))
        gradient = tree_utils.tree_scale(1 / state.first[0], state.gradient)
        uphill, memory = _LBFGS.update(gradient, state.memory, state.params)
        # With no curvature to go by, move each coordinate a little, and let the search stretch it.
        lost = ~(_dot(uphill, gradient) > 0)
        size = FIRST_MOVE * jnp.sqrt(tree_utils.tree_size(gradient) / _dot(gradient, gradient))
        uphill = tree_where(
            lost | (state.count == 0), tree_utils.tree_scale(size, gradient), uphill
        )
        return tree_utils.tree_scale(-1, uphill), tree_where(lost, _LBFGS.init(gradient), memory)

    def _end_step(self, state: Descent, trial: _Trial) -> Descent:
        starting, old = state.count == 0, (state.params, state.value, state.gradient)
        params, value, gradient = tree_where(trial.accepted, trial[1:], old)
        sizes = jnp.where(value == 0, 1, abs(value)), _dot(gradient, gradient)
        # A search that finds finite values, but no lower one, has reached the rounding floor.
        floor = ~starting & jnp.isfinite(trial.value) & (self.optimiser is None)
        status = jnp.where(trial.accepted, sizes[1] == 0, jnp.where(floor, CONVERGED, FAILED))
        state = state._replace(
            status=status.astype(jnp.int32),
            params=params,
            value=jnp.where(starting & ~trial.accepted, jnp.nan, value),
            gradient=gradient,
            first=tree_where(starting, sizes, state.first),
        )
        direction, memory = self._propose(state)
        # An accelerator may try a few more points after the end. They must be ones that exist.
        direction = jax.tree.map(lambda a: jnp.where(status == RUNNING, a, 0), direction)
        state = state._replace(
            count=state.count + 1, direction=direction, memory=memory, search=_Search.fresh()
        )
        return self._recorded(state) if self.goal.next_record(state.log) is None else state

    def _recorded(self, state: Descent) -> Descent:
        log, settled = self.goal.record(state)
        status = jnp.where(settled & (state.status == RUNNING), CONVERGED, state.status)
        return state._replace(log=log, status=status)
