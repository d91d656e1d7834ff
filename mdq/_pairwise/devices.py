"""Spreading work over the devices of a mesh."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

AXIS = "points"
WHOLE, ROWS = PartitionSpec(), PartitionSpec(AXIS)


def on_each_device(f: Callable, mesh: Mesh, given: PyTree, returned: PyTree) -> Callable:
    """Run f on each device's part of its arguments."""
    return jax.shard_map(f, mesh=mesh, in_specs=given, out_specs=returned, check_vma=False)


def pad_rows(rows: Array, multiple: int) -> Array:
    """Repeat the last row until the number of rows is a multiple."""
    extra = -len(rows) % multiple
    return jnp.concatenate([rows, jnp.repeat(rows[-1:], extra, axis=0)]) if extra else rows


def by_platform(sizes: dict[str, int]) -> int:
    """A block size for the platform that JAX computes on by default."""
    return sizes["cpu" if jax.default_backend() == "cpu" else "accelerator"]
