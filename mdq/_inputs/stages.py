"""Compiled stages that are optimised as far as their size repays, and long ones run in chunks."""

import time
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._inputs.progress import progress
from mdq._pairwise.arrays import Result, compiled, compiled_hastily, is_traced

# Arguments of fewer numbers than this are dealt with sooner than the optimiser would finish.
SMALL_ARGUMENTS = 500_000
CHUNK_SECONDS = 0.3  # How long compiled code runs between chances for Ctrl-C and the progress bar.
SHARED_CHUNK = 50  # In steps, for processes that share a mesh and so cannot time their own.


def is_small(arguments: PyTree) -> bool:
    """Whether their arrays hold too few numbers to repay any optimisation."""
    return sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(arguments)) < SMALL_ARGUMENTS


def staged(function: Callable[..., Result], *, fully: bool = False) -> Callable[..., Result]:
    """The function, compiled with the least optimisation, or fully; with none for a small job.

    A job is small if its arguments are, unless the caller knows better and passes `small`.
    """
    hasty = compiled_hastily(function)
    optimised = compiled(function) if fully else compiled_hastily(function, 1)

    def call(*arguments: PyTree, small: bool | None = None) -> Result:
        small = is_small(arguments) if small is None else small
        return (hasty if small else optimised)(*arguments)

    return call


def in_chunks(advance: Callable, step: PyTree, state: PyTree, steps: int, label: str) -> PyTree:
    """advance(step, state, steps), which ends early once state.status is not zero.

    An eager call returns to Python a few times a second, for the progress bar and for Ctrl-C.
    """
    if not is_traced(step, state):  # The first step compiles, which would spoil the bar's estimate.
        state = advance(step, state, np.asarray(1))
    if is_traced(step, state):  # Also if the step turned out to close over a tracer.
        return advance(step, state, np.asarray(steps))
    done, chunk = 1, 10
    with progress(steps, label) as bar:
        while done < steps and not state.status.item():
            began, stop = time.perf_counter(), min(steps, done + chunk)
            state = jax.block_until_ready(advance(step, state, np.asarray(stop)))
            bar.update(stop - bar.n)
            timed = max(1, int(chunk * CHUNK_SECONDS / (time.perf_counter() - began)))
            done, chunk = stop, timed if jax.process_count() == 1 else SHARED_CHUNK
    return state
