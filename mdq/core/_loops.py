"""Loops and choices that an accelerator can follow without the host.

To end a `while_loop` or take a `cond`, a GPU must hand a flag to the host, and idle until the next
work arrives. So there a choice computes both sides, and a loop asks only every so many steps.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from mdq.core._arrays import Flag, Progress, Result
from mdq.core._platforms import choose

STEPS_PER_READING = 5  # An accelerator takes so many between two readings of a stopping rule.
# Those after the end are wasted, so steps of more operations than this, which take far longer than
# a reading, are taken singly.
LONG_STEP = 2**30


def _select(flag: Flag, yes: Result, no: Result) -> Result:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)


def either(flag: Flag, cheap: Callable[[], Result], otherwise: Result) -> Result:
    """cheap() if the flag is set. An accelerator computes it in any case."""
    cheap = jax.jit(cheap)  # So that both platforms share one trace.
    return choose(
        lambda: jax.lax.cond(flag, cheap, lambda: otherwise),
        lambda: _select(flag, cheap(), otherwise),
    )


def some_steps(
    going: Callable[[Result], Flag], step: Callable[[Result], Result], state: Result, work: float
) -> Result:
    """One step; or on an accelerator several, of which only those count that begin while going.

    The work is a rough count of one step's operations.
    """
    if work > LONG_STEP:
        return step(state)
    step = jax.jit(step)

    def masked(_: int, state: Result) -> Result:
        return _select(going(state), step(state), state)

    return choose(
        lambda: step(state), lambda: jax.lax.fori_loop(0, STEPS_PER_READING, masked, state)
    )


def repeat(
    going: Callable[[Result], Flag],
    step: Callable[[Result], Result],
    state: Result,
    progress: Progress | None,
) -> Result:
    """`lax.while_loop` on a state that has a `count`, with a report after each step."""
    if progress is None:
        return jax.lax.while_loop(lambda state: going(state), lambda state: step(state), state)

    def reported(carry: tuple) -> tuple:
        state: PyTree = step(carry[0])
        return state, progress(state.count)

    start = state, jnp.ones((), bool)
    return jax.lax.while_loop(lambda carry: going(carry[0]) & carry[1], reported, start)[0]
