"""The one loop that runs every method, and the way into and out of a descent."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import PyTree

from mdq._fitting.descent import CONVERGED, FAILED, Descent, Minimum, Step
from mdq._fitting.framed import root
from mdq._runtime.compiling import Effort, compiled, compiled_hastily
from mdq._runtime.control import in_chunks, loop
from mdq._runtime.host import filled, to_host
from mdq._runtime.progress import progress
from mdq.core._arguments import as_floats, is_traced
from mdq.core._arrays import Index, Numbers, Scalar, namespace

# A history starts with room for so many records, and grows by this factor when it is full.
HISTORY_ROOM, GROWTH = 1024, 16
ROUND_STEPS = 10  # Taken along one set of random directions.
WHOLE_ROUNDS = 6  # Round r then keeps only 6/r of its move, which averages out their noise.
ROUND_PATIENCE = 4  # The rounds over which progress is judged.


@compiled
def _advance(method: PyTree, state: PyTree, stop: Index) -> PyTree:
    return method.advance(state, stop)


_start = compiled_hastily(Step.start)


def run(method: PyTree, state: PyTree, steps: int, label: str) -> PyTree:
    """method.advance(state, steps), compiled, and with a progress bar."""
    return in_chunks(_advance, method, state, steps, label)


def history_from(squares: Numbers) -> Numbers:
    """D from D². On the host it compiles nothing."""
    return np.sqrt(np.maximum(squares, 0)) if isinstance(squares, np.ndarray) else root(squares)


class Outcome(NamedTuple):
    """Where a descent ended. Under jit the history has its full length, and repeats its end."""

    params: PyTree
    history: Numbers  # Of D.
    converged: Numbers | bool
    failed: Numbers | bool = False
    notes: Numbers | None = None
    memory: PyTree = None  # The optimiser's.


def _with_room(state: Descent, room: int) -> Descent:
    history = to_host(state.log.history)
    if room <= len(history):
        return state
    history = namespace(history).pad(history, (0, room - len(history)), constant_values=np.inf)
    return state._replace(log=state.log._replace(history=history))


def descend(
    step: Step,
    params: PyTree,
    steps: int,
    label: str,
    *,
    every: int = 1,
    effort: Effort = "full",
    memory: PyTree = None,
) -> Outcome:
    """Take at most so many steps. The goal makes a record every so many, and at the end."""
    records = 1 + math.ceil(steps / every)

    def onward(step: Step, state: Descent, stop: Numbers) -> Descent:
        room = len(state.log.history)
        if is_traced(step, state):
            return _advance(step, _with_room(state, records), stop, effort=effort)
        if records > room and state.count.item() >= (room - 1) * every:
            state = _with_room(state, room := GROWTH * room)
        pause = stop if records <= room else min(stop, (room - 1) * every)
        return _advance(step, state, np.asarray(pause), effort=effort)

    start = _start(step, params, HISTORY_ROOM)
    start = start if memory is None else start._replace(memory=memory)
    end = in_chunks(onward, step, start, steps + 1, label)
    status, log = to_host((end.status, end.log))
    history = history_from(filled(log.history, log.length, records))
    return Outcome(
        log.params, history, status == CONVERGED, status == FAILED, log.notes, end.memory
    )


def minimise(
    objective: Callable[[PyTree], Scalar],
    params: PyTree,
    steps: int,
    label: str,
    optimiser: optax.GradientTransformation | None = None,
    tolerance: Numbers | float = 0.0,
    effort: Effort = "full",
    rounding: float = 0.0,
    *,
    redraw: bool = False,
) -> Outcome:
    """The best params met on the way down an objective: a pytree that gives a squared distance.

    With redraw, any parts of it that have random directions get new ones as the descent goes.
    """
    goal = Minimum(objective, as_floats(tolerance, "tolerance"), optimiser is not None)
    step = Step(goal, optimiser, rounding)
    if redraw and steps and any(map(_is_random, jax.tree.leaves(objective, is_leaf=_is_random))):
        return _descend_in_rounds(step, goal.tolerance, params, steps, label)
    return descend(step, params, steps, label, effort=effort)


def _is_random(node: object) -> bool:
    """Whether it has random directions, as `Sliced` and the default fit's `SlicedDraws` do."""
    return hasattr(node, "redrawn")


@compiled
def _redrawn(step: Step, number: Index) -> Step:
    def redrawn(node: PyTree) -> PyTree:
        return node.redrawn(number) if _is_random(node) else node

    return jax.tree.map(redrawn, step, is_leaf=_is_random)


class _Rounds(NamedTuple):
    done: Numbers
    params: PyTree
    memory: PyTree  # A user's optimiser keeps its own. That of L-BFGS is of other directions.
    history: Numbers
    settled: Numbers


def _descend_in_rounds(
    step: Step, tolerance: Numbers, params: PyTree, steps: int, label: str
) -> Outcome:
    """A few steps along each set of directions; more would fit those, and not the target.

    The history is of the least value at a round's start, under directions that were not fitted.
    """
    rounds = np.arange(math.ceil(steps / ROUND_STEPS))
    length, keeps_memory = steps // len(rounds), step.optimiser is not None

    def one_round(at: _Rounds) -> _Rounds:
        end = descend(_redrawn(step, at.done), at.params, length, label, memory=at.memory)
        xp, memory = namespace(at.history, end.history), end.memory if keeps_memory else None
        history = xp.where(rounds >= at.done, xp.minimum(at.history, end.history[0]), at.history)
        before = history[xp.maximum(at.done - ROUND_PATIENCE, 0)]
        settled = (at.done >= ROUND_PATIENCE) & (before - history[-1] <= tolerance * history[-1])
        bar.update(length)
        share = xp.minimum(1, WHOLE_ROUNDS / (at.done + 1))
        params = jax.tree.map(
            lambda old, new: old + share * (new - old), at.params, to_host(end.params)
        )
        return _Rounds(at.done + 1, params, memory, history, settled)

    def going(at: _Rounds) -> Numbers:
        return (at.done < len(rounds)) & ~at.settled & ~namespace(at.history).isnan(at.history[0])

    memory = _start(step, params, 1).memory if keeps_memory else None
    start = _Rounds(np.array(0), params, memory, np.full(len(rounds), np.inf), np.array(False))
    with progress(steps, label) as bar:
        end = loop(going, one_round, start)
    return Outcome(end.params, filled(end.history, end.done, len(rounds)), end.settled)
