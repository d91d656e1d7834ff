"""The one loop that runs every method, and the way into and out of a descent."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import optax
from jaxtyping import PyTree

from mdq._fitting.descent import CONVERGED, FAILED, Descent, Minimum, Step
from mdq._fitting.framed import root
from mdq._runtime.compiling import Effort, compiled, compiled_hastily
from mdq._runtime.control import in_chunks
from mdq._runtime.host import filled, to_host
from mdq.core._arguments import as_floats, is_traced
from mdq.core._arrays import Index, Numbers, Scalar, namespace

# A history starts with room for so many records, and grows by this factor when it is full.
HISTORY_ROOM, GROWTH = 1024, 16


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


def _with_room(state: Descent, room: int) -> Descent:
    history = to_host(state.log.history)
    if room <= len(history):
        return state
    history = namespace(history).pad(history, (0, room - len(history)), constant_values=np.inf)
    return state._replace(log=state.log._replace(history=history))


def descend(
    step: Step, params: PyTree, steps: int, label: str, *, every: int = 1, effort: Effort = "full"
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

    end = in_chunks(onward, step, _start(step, params, HISTORY_ROOM), steps + 1, label)
    status, log = to_host((end.status, end.log))
    history = history_from(filled(log.history, log.length, records))
    return Outcome(log.params, history, status == CONVERGED, status == FAILED, log.notes)


def minimise(
    objective: Callable[[PyTree], Scalar],
    params: PyTree,
    steps: int,
    label: str,
    optimiser: optax.GradientTransformation | None = None,
    tolerance: Numbers | float = 0.0,
    effort: Effort = "full",
    rounding: float = 0.0,
) -> Outcome:
    """The best params met on the way down an objective: a pytree that gives a squared distance."""
    goal = Minimum(objective, as_floats(tolerance, "tolerance"), optimiser is not None)
    return descend(Step(goal, optimiser, rounding), params, steps, label, effort=effort)
