"""Control flow between compiled stages: Python's in an eager call, and JAX's under a transform.

A method is written once, as stages joined by `loop` and `when`. An eager call then compiles only
the stages that it reaches, and hears Ctrl-C between them; under jit they are all one program.
"""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from mdq._runtime.host import to_host
from mdq._runtime.progress import progress
from mdq.core._arguments import is_traced
from mdq.core._arrays import Numbers
from mdq.core._loops import STEPS_PER_READING
from mdq.core._platforms import on_cpu

State = TypeVar("State")

CHUNK_SECONDS = 0.3  # How long compiled code runs between chances for Ctrl-C and the progress bar.
SHARED_CHUNK = 50  # In steps, for processes that share a mesh and so cannot time their own.


@contextmanager
def ahead_of_time(calls: Callable[[], object]) -> Iterator[None]:
    """Call later stages on stand-in values, on another thread, so that they compile meanwhile."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def work() -> None:
        # Whatever fails here fails again in its own turn, where it is reported.
        with jax.enable_x64(x64), jax.default_device(device), suppress(Exception):
            calls()

    with ThreadPoolExecutor(1, "mdq-compile") as thread:
        thread.submit(work)
        yield


def loop(
    going: Callable[[State], Numbers | bool], step: Callable[[State], State], state: State
) -> State:
    """Apply step while going(state). A going that only reads a field compiles nothing."""
    traced = is_traced(state)
    while not is_traced(flag := going(state)):
        if not flag:
            return state
        if traced:  # A first turn outside the loop would be compiled twice.
            break
        state = step(state)
    return jax.lax.while_loop(going, lambda state: step(state), state)


def when(flag: Numbers | bool, step: Callable[[State], State], state: State) -> State:
    """step(state) if the flag is set, and otherwise state.

    It is a loop of one turn or none, which vmap skips if no member needs it, as it cannot a cond.
    """
    start: tuple = (flag, state)
    if not is_traced(flag):
        return step(state) if flag else state
    return loop(lambda s: s[0], lambda s: (jnp.zeros((), bool), step(s[1])), start)[1]


def in_chunks(advance: Callable, step: PyTree, state: PyTree, steps: int, label: str) -> PyTree:
    """advance(step, state, steps), which counts in state.count, and may end early.

    The run is over once state.status is not zero. An eager call returns to Python a few times a
    second, for the progress bar and for Ctrl-C; but not from an accelerator, if no bar is drawn.
    """
    with progress(steps, label) as bar:
        whole = bar.disable and not on_cpu()
        if not is_traced(step, state):  # The first call compiles, and is kept short for the bar.
            state = advance(step, state, np.asarray(steps if whole else 1))
        if is_traced(step, state):  # Also if the step turned out to close over a tracer.
            return advance(step, state, np.asarray(steps))
        bar.unpause()
        (done, status), chunk = to_host((state.count, state.status)), 10
        while done < steps and not status:
            began, before = time.perf_counter(), int(done)
            state = advance(step, state, np.asarray(steps if whole else min(steps, before + chunk)))
            done, status = to_host((state.count, state.status))
            bar.update(int(done) - bar.n)
            timed = max(1, int((done - before) * CHUNK_SECONDS / (time.perf_counter() - began)))
            timed += 0 if on_cpu() else -timed % STEPS_PER_READING  # It pays for them all.
            chunk = timed if jax.process_count() == 1 else SHARED_CHUNK
    return state


def in_batches(f: Callable[[Numbers], PyTree], x: Numbers, size: int) -> PyTree:
    """f of any number of rows, in batches of one size, so that it compiles once."""
    rows = np.arange(len(x) + -len(x) % size).clip(max=len(x) - 1)
    batches = to_host(x)[rows.reshape(-1, size)]
    if is_traced(batches) or is_traced(first := f(batches[0])):  # f may close over a tracer.
        found = jax.lax.map(f, batches)
    else:
        found = jax.tree.map(lambda *a: np.stack(a), first, *map(f, batches[1:]))
    return jax.tree.map(lambda a: a.reshape(len(rows), *a.shape[2:])[: len(x)], found)
