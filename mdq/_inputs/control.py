"""Control flow between compiled stages: Python's in an eager call, and JAX's under a transform.

A method is written once, as stages joined by `loop` and `when`. An eager call then compiles only
the stages that it reaches, and hears Ctrl-C between them; under jit they are all one program.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from mdq._pairwise.arrays import HASTE, Numbers, is_traced
from mdq._pairwise.cache import weak_partial
from mdq._pairwise.room import make_room, note_trace

State = TypeVar("State")

SMALL = 2**18  # A stage whose arrays hold no more numbers is over before it could be optimised.
# The least optimisation compiles in 0.4 of the usual time, and the stages run no slower.
LEAN = HASTE | {"xla_backend_optimization_level": 1}


def stage(
    function: Callable[..., State], *, small: float = SMALL, donate: tuple[int, ...] = ()
) -> Callable[..., State]:
    """A compiled function of pytrees of arrays, which is quick to call. Its products are exact.

    On a CPU it is not optimised if its arguments are small. It may overwrite those donated.
    """

    @functools.wraps(function)
    def traced(*arguments: PyTree) -> State:
        note_trace()
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            result = function(*arguments)
        # A weakly typed result would make the next stage compile twice.
        return jax.tree.map(lambda a: jax.lax.convert_element_type(a, jnp.result_type(a)), result)

    plain, hasty, lean = (
        jax.jit(traced, donate_argnums=donate, compiler_options=options)
        for options in (None, HASTE, LEAN)
    )

    @functools.wraps(function)
    def call(*arguments: PyTree) -> State:
        make_room()
        if jax.default_backend() == "cpu":
            sizes = (getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments))
            try:
                return (hasty if small and max(sizes) <= small else lean)(*arguments)
            except ValueError as error:  # Within another program, it has no options of its own.
                if "compiler_options" not in str(error):
                    raise
        return plain(*arguments)

    return call


def model_stage(function: Callable[..., State]) -> Callable[[PyTree], Callable[..., State]]:
    """From a first argument that holds a user's functions, to a `stage` of the others."""
    return weak_partial(function, functools.partial(stage, small=0))


@contextmanager
def ahead_of_time(rehearse: Callable[[], object]) -> Iterator[None]:
    """Call later stages on stand-in values, on another thread, so that they compile meanwhile."""
    x64 = jax.enable_x64.value

    def work() -> None:
        # Whatever fails here fails again in its own turn, where it is reported.
        with jax.enable_x64(x64), suppress(Exception):
            rehearse()

    thread = threading.Thread(target=work, name="mdq-compile")
    thread.start()
    yield
    thread.join()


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
    start: tuple = (flag, state)
    if not is_traced(flag):
        return step(state) if flag else state
    return loop(lambda s: s[0], lambda s: (jnp.zeros((), bool), step(s[1])), start)[1]


def each(step: Callable[[PyTree], State], stack: PyTree) -> State:
    """The results of step on each slice along the first axis, stacked."""
    if not is_traced(stack):
        stack = jax.tree.map(np.asarray, stack)
        count = len(jax.tree.leaves(stack)[0])
        parts = (jax.tree.map(lambda a, i=i: a[i], stack) for i in range(count))
        if not is_traced(first := step(next(parts))):
            return jax.tree.map(lambda *a: np.stack(a), first, *map(step, parts))
    return jax.lax.map(step, stack)
