"""What all compiled code is written with: its types, its precision and its way to be compiled."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import TypeAlias, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, UInt32

from mdq._pairwise.cache import weak_jit

Scalar: TypeAlias = Float[Array, ""]
Points: TypeAlias = Float[Array, "n d"]
Columns: TypeAlias = Float[Array, "d n"]  # Points on the last axis, as tiles hold them.
Weights: TypeAlias = Float[Array, " n"]
Block: TypeAlias = Float[Array, "n m"]  # A number for each pair.
# What the door holds: float64 on the host, unless the user's array is traced or sharded.
Numbers: TypeAlias = np.ndarray | Array
Key: TypeAlias = UInt32[np.ndarray | Array, " 2"]  # The words of a Threefry key.

Result = TypeVar("Result")

HASTE = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
if jax.__version__.startswith("0.10."):  # Its older code generator, which later versions may drop.
    HASTE["xla_cpu_use_fusion_emitters"] = False


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """A way into the core. Arrays of either kind become JAX's, and all else is static."""
    return weak_jit(function)


def compiled_hastily(function: Callable[..., Result], level: int = 0) -> Callable[..., Result]:
    """`compiled`, for so little work that optimising it would take far longer than doing it.

    On a CPU it compiles about five times sooner, and runs about five times slower. Under a user's
    jit it is part of their program, and is optimised with it. At level 1, both factors are two.
    """
    plain = compiled(function)
    hasty = weak_jit(function, compiler_options=HASTE | {"xla_backend_optimization_level": level})

    def call(*arguments: PyTree) -> Result:
        nested = is_traced(arguments, jax.device_put(0))
        return (plain if nested or jax.default_backend() != "cpu" else hasty)(*arguments)

    return call


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, whose values cannot be read. Only the door asks."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def matmul(a: Numbers, b: Numbers) -> Array:
    """a @ b in full precision, which is not the default on a GPU or TPU. NumPy stays NumPy."""
    on_host = not isinstance(a, jax.Array) and not isinstance(b, jax.Array)
    return a @ b if on_host else jnp.matmul(a, b, precision="highest")  # pyright: ignore


def add_up(terms: Iterable[Numbers]) -> Array:
    """The sum of one or more arrays."""
    return jnp.asarray(functools.reduce(operator.add, terms))


def precision() -> np.finfo:
    """The limits of the floating-point type that JAX is set to."""
    return np.finfo(jax.dtypes.canonicalize_dtype(float))


def stream(key: Key, number: Numbers | int) -> Array:
    """A JAX key for one numbered use of a key, whatever generator JAX is set to."""
    words = jnp.asarray(key)
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), number)
