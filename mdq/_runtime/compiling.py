"""The ways into compiled code, which optimise it only as far as its work repays.

To `compiled`, Python's numbers are static. To a `stage`, which is a step of the sampler, they are
data. Under a user's jit, either is a part of their program, and is optimised with it.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from mdq._runtime.gradients import under_transform
from mdq._runtime.host import is_staged
from mdq.core._arrays import Result
from mdq.core._platforms import Platform, known_platform, on_cpu, platform, tracing_for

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
# On a GPU, much of the compiler's time goes to timing rival kernels, which only large work repays.
_UNTUNED = {"xla_gpu_autotune_level": 0}
ACCELERATOR_OPTIONS = {"none": _UNTUNED, "least": _UNTUNED, "full": {}}
# So few numbers are dealt with sooner than the optimiser would finish: in all of a function's
# arguments, and in the largest of a stage's.
SMALL_ARGUMENTS, SMALL_STAGE = 500_000, 2**18


# A program holds megabytes, and dozens of the 65,000 memory maps that Linux allows a process. So
# only the latest are kept: enough for the default job on some six shapes.
MOST_PROGRAMS = 400


@contextmanager
def standard_rules() -> Iterator[None]:
    """Trace with products in full precision and NumPy's promotion, whatever the user has set."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@jax.tree_util.register_static
class _Static(tuple):
    """A pytree's structure, and its leaves with None in place of each array."""

    def join(self, arrays: list) -> PyTree:
        (structure, leaves), rest = self, iter(arrays)
        return structure.unflatten([next(rest) if leaf is None else leaf for leaf in leaves])


def _part(tree: PyTree, is_array: Callable[[object], bool] = eqx.is_array) -> tuple[list, _Static]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if is_array(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return arrays, _Static((structure, others))


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _program(
    function: Callable,
    effort: Effort,
    kind: Platform | None,
    donate: tuple[int, ...],
    statics: tuple,
    shapes: tuple,
) -> Callable:
    """A jitted function for one set of shapes. JAX frees its code when it leaves this cache."""

    def run(*arrays: list) -> tuple[list, _Static]:
        with standard_rules(), tracing_for(kind):
            return _part(function(*map(_Static.join, statics, arrays)))

    options = (OPTIONS if kind == "cpu" else ACCELERATOR_OPTIONS)[effort]
    run.__name__ = run.__qualname__ = getattr(function, "__name__", "run")
    return jax.jit(run, donate_argnums=donate, compiler_options=options)


def _may_be_nested(arrays: tuple, statics: tuple) -> bool:
    """Whether a call may be part of a user's program, and so can have no options of its own."""
    if not under_transform():
        return False
    closures = any(callable(leaf) for _, leaves in statics for leaf in leaves)
    return closures or is_staged(arrays)


def _run(
    function: Callable[..., Result], parts: list, effort: Effort, donate: tuple[int, ...] = ()
) -> Result:
    arrays, statics = tuple(part[0] for part in parts), tuple(part[1] for part in parts)
    effort, kind = (
        ("full", known_platform()) if _may_be_nested(arrays, statics) else (effort, platform())
    )
    shapes = tuple(getattr(leaf, "shape", ()) for leaves in arrays for leaf in leaves)
    results, static = _program(function, effort, kind, donate, statics, shapes)(*arrays)
    return static.join(results)


def effort_for(arguments: PyTree) -> Effort:
    """For work that is in step with the size of these arguments."""
    size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments))
    return "none" if size < SMALL_ARGUMENTS else "least"


def compiled(
    function: Callable[..., Result], effort: Effort | None = "full"
) -> Callable[..., Result]:
    """The function under jit. Arrays of either kind become JAX's, and all else is static.

    An effort of None goes by the arguments' size. A caller who knows the work may pass its own.
    """

    @functools.wraps(function)
    def call(*arguments: PyTree, effort: Effort | None = effort) -> Result:
        result = _run(function, list(map(_part, arguments)), effort or effort_for(arguments))
        # Waiting makes errors and Ctrl-C come where the work is. It would idle an accelerator.
        return jax.block_until_ready(result) if on_cpu() and not under_transform() else result

    return call


compiled_hastily = functools.partial(compiled, effort="none")
compiled_by_size = functools.partial(compiled, effort=None)


def stage(
    function: Callable[..., Result], *, small: float = SMALL_STAGE, donate: tuple[int, ...] = ()
) -> Callable[..., Result]:
    """A step of a longer job, which is not waited for. It may overwrite donated arrays."""

    @functools.wraps(function)
    def strongly_typed(*arguments: PyTree) -> Result:
        # A weakly typed result would make the next stage compile twice.
        result = function(*arguments)
        return jax.tree.map(lambda a: jax.lax.convert_element_type(a, jnp.result_type(a)), result)

    @functools.wraps(function)
    def call(*arguments: PyTree) -> Result:
        parts = [_part(argument, eqx.is_array_like) for argument in arguments]
        size = max(getattr(leaf, "size", 1) for leaves, _ in parts for leaf in leaves)
        return _run(strongly_typed, parts, "none" if size <= small else "least", donate)

    return call
