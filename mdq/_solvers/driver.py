"""The one loop that runs every method, and the way into and out of a descent."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Int, PyTree

from mdq._defaults import constants
from mdq._discrepancy.zero_mean import root
from mdq._inputs.checks import as_floats
from mdq._inputs.progress import progress
from mdq._pairwise.arrays import Numbers, Scalar, compiled, compiled_hastily, is_traced
from mdq._solvers.descent import CONVERGED, FAILED, RUNNING, Minimum, Step


def advance(step: Callable[[PyTree], PyTree], state: PyTree, stop: Int[Array, ""] | int) -> PyTree:
    """Apply step, a pytree, until state.count reaches stop or state.status says to stop."""

    def going(state: PyTree) -> Bool[Array, ""]:
        return (state.count < stop) & (state.status == RUNNING)

    return jax.lax.while_loop(going, lambda state: step(state), state)


# Compiling is most of a small job's time, so the caller says how much work is to come.
_ADVANCE = compiled_hastily(advance), compiled_hastily(advance, 1), compiled(advance)
SMALL, MODERATE, LARGE = range(3)
_start = compiled_hastily(Step.start)


def run(
    step: Callable[[PyTree], PyTree],
    state: PyTree,
    steps: int,
    label: str,
    *,
    small: bool = False,
    work: int = LARGE,
) -> PyTree:
    """`advance`, returning to Python a few times a second for the progress bar and for Ctrl-C."""
    onward = _ADVANCE[SMALL if small else work]
    if not is_traced(step, state):  # The first step compiles, which would spoil the bar's estimate.
        state = onward(step, state, np.asarray(1))
    if is_traced(step, state):  # Also if the step turned out to close over a tracer.
        return onward(step, state, np.asarray(steps))
    done, chunk = 1, 10
    with progress(steps, label) as bar:
        while done < steps and state.status.item() == RUNNING:
            began, stop = time.perf_counter(), min(steps, done + chunk)
            state = jax.block_until_ready(onward(step, state, np.asarray(stop)))
            bar.update(stop - bar.n)
            timed = max(1, int(chunk * constants.CHUNK_SECONDS / (time.perf_counter() - began)))
            done, chunk = stop, timed if jax.process_count() == 1 else constants.SHARED_CHUNK
    return state


class Outcome(NamedTuple):
    """Where a descent ended. Under jit the history has its full length, and repeats its end."""

    params: PyTree
    history: Numbers  # Of D.
    converged: Numbers | bool
    failed: Numbers | bool = False
    notes: Numbers | None = None


def descend(
    step: Step, params: PyTree, steps: int, records: int, label: str, *, work: int = LARGE
) -> Outcome:
    """Take at most so many steps, in which the goal makes at most so many records."""
    room = max(constants.HISTORY_ROOM, 1 << records.bit_length())
    end = run(step, _start(step, params, room), steps + 1, label, work=work)
    if is_traced(end):
        status, log = end.status, end.log
        history = root(
            log.history[jnp.minimum(jnp.arange(records, dtype=jnp.int32), log.length - 1)]
        )
    else:
        status, log = jax.device_get((end.status, end.log))
        history = np.sqrt(np.maximum(log.history[: log.length], 0))
    return Outcome(log.params, history, status == CONVERGED, status == FAILED, log.notes)


def minimise(
    objective: Callable[[PyTree], Scalar],
    params: PyTree,
    steps: int,
    label: str,
    optimiser: optax.GradientTransformation | None = None,
    tolerance: Numbers | float = 0.0,
    work: int = LARGE,
    rounding: float = 0.0,
) -> Outcome:
    """The best params met on the way down an objective: a pytree that gives a squared distance."""
    goal = Minimum(objective, as_floats(tolerance, "tolerance"), optimiser is not None)
    return descend(Step(goal, optimiser, rounding), params, steps, steps + 1, label, work=work)
