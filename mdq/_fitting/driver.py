"""The one loop that runs every method, and the way into and out of a descent."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import PyTree

from mdq._fitting.descent import CONVERGED, FAILED, RUNNING, Minimum, Step
from mdq._inputs.checks import as_floats
from mdq._runtime.compiling import Effort, compiled, compiled_hastily
from mdq._runtime.control import in_chunks
from mdq._runtime.host import filled, to_host
from mdq._targets.zero_mean import root
from mdq.core._arrays import Flag, Index, Numbers, Scalar

HISTORY_ROOM = 1024  # Room is rounded up from here, so that a new step limit seldom compiles.


def advance(step: Callable[[PyTree], PyTree], state: PyTree, stop: Index | int) -> PyTree:
    """Apply step, a pytree, until state.count reaches stop or state.status says to stop."""

    def going(state: PyTree) -> Flag:
        return (state.count < stop) & (state.status == RUNNING)

    return jax.lax.while_loop(going, lambda state: step(state), state)


_advance, _start = compiled(advance), compiled_hastily(Step.start)


def run(
    step: Callable, state: PyTree, steps: int, label: str, *, effort: Effort = "full"
) -> PyTree:
    """`advance`, compiled with so much effort, and with a progress bar."""
    return in_chunks(partial(_advance, effort=effort), step, state, steps, label)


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


def descend(
    step: Step, params: PyTree, steps: int, records: int, label: str, *, effort: Effort = "full"
) -> Outcome:
    """Take at most so many steps, in which the goal makes at most so many records."""
    room = max(HISTORY_ROOM, 1 << records.bit_length())
    end = run(step, _start(step, params, room), steps + 1, label, effort=effort)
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
    return descend(Step(goal, optimiser, rounding), params, steps, steps + 1, label, effort=effort)
