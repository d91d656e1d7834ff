"""What all compiled code is written with: types, precision, rows of pytrees, and devices."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Index: TypeAlias = Int[Array, ""]  # Or a count.
Vector: TypeAlias = Float[Array, " d"]
Square: TypeAlias = Float[Array, "d d"]
Mask: TypeAlias = Bool[Array, " n"]
Values: TypeAlias = Float[Array, "n m"]  # Of m functions at each point.
Points: TypeAlias = Float[Array, "n d"]
Columns: TypeAlias = Float[Array, "d n"]  # Points on the last axis, as tiles hold them.
Weights: TypeAlias = Float[Array, " n"]
Block: TypeAlias = Float[Array, "n m"]  # A number for each pair.
# What the door holds: float64 on the host, unless the user's array is traced or sharded.
Numbers: TypeAlias = np.ndarray | Array
Key: TypeAlias = UInt32[np.ndarray | Array, " 2"]  # The words of a Threefry key.

Result = TypeVar("Result")


def namespace(*trees: PyTree) -> ModuleType:
    """NumPy if all leaves are on the host, and jax.numpy otherwise."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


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


def as_jax_key(key: Key) -> Array:
    """A JAX key from its words, whatever generator JAX is set to."""
    return jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")


def stream(key: Key, number: Numbers | int) -> Array:
    """A JAX key for one numbered use of a key."""
    return jax.random.fold_in(as_jax_key(key), number)


def member(stack: PyTree, index: Index) -> PyTree:
    """One of a stack of like pytrees."""
    return jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, index, 0, False), stack)


def with_member(stack: PyTree, index: Index, new: PyTree) -> PyTree:
    """The stack with one member replaced."""
    return jax.tree.map(
        lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, index, 0), stack, new
    )


def stack_of(one: PyTree, count: int) -> PyTree:
    """So many copies of a pytree."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *jnp.shape(a))), one)


def where_rows(mask: Mask, new: PyTree, old: PyTree) -> PyTree:
    """In each leaf, the new rows where the mask is set, and otherwise the old."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a.T, b.T).T, new, old)


def count_rows(rows: PyTree) -> int:
    """The length of the leaves' first axis."""
    return len(jax.tree.leaves(rows)[0])


def count_coordinates(rows: PyTree) -> int:
    """How many numbers each row holds."""
    return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(rows))


def take(rows: PyTree, indices: Numbers | slice | int | None) -> PyTree:
    """Each leaf at these indices. With None, one point becomes a batch of one."""
    return jax.tree.map(lambda leaf: leaf[indices], rows)


def to_columns(rows: PyTree) -> PyTree:
    """With the points on the last axis, along which a CPU vectorises.

    XLA cancels this against `to_rows`, so loops can store columns and still give kernels rows.
    """
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), rows)


def to_rows(columns: PyTree) -> PyTree:
    """With the points on the first axis."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), columns)


def flat_rows(rows: PyTree) -> Points:
    """Points of any form as a matrix of real numbers, in the order of `ravel_pytree`."""
    leaves = [jnp.asarray(a, float).reshape(len(a), -1) for a in jax.tree.leaves(rows)]
    return leaves[0] if len(leaves) == 1 else jnp.concatenate(leaves, axis=1)


def subsample(n: int, most: int) -> np.ndarray:
    """min(n, most) increasing indices, spread over n rows with no period that chains share."""
    edges = np.arange(min(n, most) + 1) * n // max(min(n, most), 1)
    return edges[:-1] + (np.arange(len(edges) - 1) * 0.618034 % 1 * np.diff(edges)).astype(int)


AXIS = "points"
WHOLE, ROWS = PartitionSpec(), PartitionSpec(AXIS)


def on_each_device(f: Callable, mesh: Mesh, given: PyTree, returned: PyTree) -> Callable:
    """Run f on each device's part of its arguments."""
    return jax.shard_map(f, mesh=mesh, in_specs=given, out_specs=returned, check_vma=False)


def pad_rows(rows: PyTree, multiple: int) -> PyTree:
    """Repeat the last row until the number of rows is a multiple."""
    if not (extra := -count_rows(rows) % multiple):
        return rows
    return jax.tree.map(lambda a: jnp.concatenate([a, jnp.repeat(a[-1:], extra, axis=0)]), rows)


# It is called in a loop with the number of steps taken, and ends the loop by returning False.
Progress: TypeAlias = Callable[[Index], Flag]
