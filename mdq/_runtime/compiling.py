"""The ways into compiled code, which optimise it only as far as its work repays.

`compiled` takes any arguments, and has derivatives. `stage` takes only pytrees of arrays, and is
several times quicker to call, as the sampler's loops need. Under a user's jit, either is a part of
their program, and is optimised with it.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from mdq._inputs.checks import is_traced
from mdq._runtime.cache import weak_jit, weak_partial
from mdq._runtime.room import make_room, note_trace
from mdq.core._arrays import Result

Effort: TypeAlias = Literal["none", "least", "full"]

# On a CPU, no optimisation compiles about five times sooner than the full one, and runs about five
# times slower. With the least, both factors are two.
_HASTE: dict[str, int] = {"xla_cpu_parallel_codegen_split_count": 1}
if jax.__version__.startswith("0.10."):  # Its older code generator, which later versions may drop.
    _HASTE["xla_cpu_use_fusion_emitters"] = False
OPTIONS = {
    "none": _HASTE | {"xla_backend_optimization_level": 0},
    "least": _HASTE | {"xla_backend_optimization_level": 1},
    "full": {},
}
# So few numbers are dealt with sooner than the optimiser would finish: in all of a function's
# arguments, and in the largest of a stage's.
SMALL_ARGUMENTS, SMALL_STAGE = 500_000, 2**18


def _sizes(arguments: PyTree) -> Iterator[int]:
    return (getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments))


def effort_for(arguments: PyTree) -> Effort:
    """For work that is in step with the size of these arguments."""
    return "none" if sum(_sizes(arguments)) < SMALL_ARGUMENTS else "least"


def compiled(
    function: Callable[..., Result], effort: Effort | None = "full"
) -> Callable[..., Result]:
    """The function under jit. Arrays of either kind become JAX's, and all else is static.

    An effort of None goes by the arguments' size. A caller who knows the work may pass its own.
    """
    programs = {name: weak_jit(function, options) for name, options in OPTIONS.items()}

    @functools.wraps(function)
    def call(*arguments: PyTree, effort: Effort | None = effort) -> Result:
        effort = effort or effort_for(arguments)
        if effort != "full" and (not _on_cpu() or is_traced(arguments, jax.device_put(0))):
            effort = "full"
        return programs[effort](*arguments)

    return call


compiled_hastily = functools.partial(compiled, effort="none")
compiled_by_size = functools.partial(compiled, effort=None)


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def stage(
    function: Callable[..., Result], *, small: float = SMALL_STAGE, donate: tuple[int, ...] = ()
) -> Callable[..., Result]:
    """A step of a longer job, with products in full precision. It may overwrite donated arrays."""

    @functools.wraps(function)
    def traced(*arguments: PyTree) -> Result:
        note_trace()
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            result = function(*arguments)
        # A weakly typed result would make the next stage compile twice.
        return jax.tree.map(lambda a: jax.lax.convert_element_type(a, jnp.result_type(a)), result)

    programs = {
        name: jax.jit(traced, donate_argnums=donate, compiler_options=options)
        for name, options in OPTIONS.items()
    }

    @functools.wraps(function)
    def call(*arguments: PyTree) -> Result:
        make_room()
        if _on_cpu():
            effort = "none" if small and max(_sizes(arguments)) <= small else "least"
            try:
                return programs[effort](*arguments)
            except ValueError as error:  # Within another program, it has no options of its own.
                if "compiler_options" not in str(error):
                    raise
        return programs["full"](*arguments)

    return call


def model_stage(function: Callable[..., Result]) -> Callable[[PyTree], Callable[..., Result]]:
    """From a first argument that holds a user's functions, to a `stage` of the others."""
    return weak_partial(function, functools.partial(stage, small=0))
