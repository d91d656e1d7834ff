"""Control flow between compiled stages: Python's in an eager call, and JAX's under a transform.

A method is written once, as stages joined by `loop` and `when`. An eager call then compiles only
the stages that it reaches, and hears Ctrl-C between them; under jit they are all one program.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from mdq._pairwise.arrays import Numbers, is_traced

State = TypeVar("State")


def loop(
    going: Callable[[State], Numbers | bool], step: Callable[[State], State], state: State
) -> State:
    """Apply step while going(state). A going that only reads a field compiles nothing."""
    while not is_traced(flag := going(state)):
        if not flag:
            return state
        state = step(state)
    return jax.lax.while_loop(going, lambda state: step(state), state)


def when(flag: Numbers | bool, step: Callable[[State], State], state: State) -> State:
    """step(state) if the flag is set, and otherwise state.

    It is a loop of one turn or none, which vmap skips if no member needs it, as it cannot a cond.
    """
    start = (flag, state)
    if not is_traced(flag):
        return step(state) if flag else state
    return loop(lambda s: s[0], lambda s: (jnp.zeros((), bool), step(s[1])), start)[1]
