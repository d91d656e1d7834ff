"""Spreading work over the devices of a mesh."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mdq._inputs.checks import Array, is_traced

AXIS = "points"
WHOLE, ROWS = PartitionSpec(), PartitionSpec(AXIS)


def as_mesh(mesh: Any) -> Mesh | None:
    """One axis over all devices of a mesh or a list of devices."""
    if mesh is None:
        return None
    devices = np.ravel(mesh.devices if isinstance(mesh, Mesh) else mesh)
    if not devices.size or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"mesh must be a Mesh or a list such as jax.devices(); got {mesh!r}")
    return Mesh(devices, (AXIS,))


def on_each_device(f: Callable, mesh: Mesh, given: Any, returned: Any) -> Callable:
    """Run f on each device's part of its arguments."""
    return jax.shard_map(f, mesh=mesh, in_specs=given, out_specs=returned, check_vma=False)


def pad_rows(rows: Array, multiple: int) -> Array:
    """Repeat the last row until the number of rows is a multiple."""
    extra = -len(rows) % multiple
    xp = np if isinstance(rows, np.ndarray) else jnp
    return xp.concatenate([rows, xp.repeat(rows[-1:], extra, axis=0)]) if extra else rows


def _is_spread(array: Array) -> bool:
    return isinstance(array, jax.Array) and not is_traced(array) and len(array.devices()) > 1


def with_automatic_sharding(array: Array) -> Array:
    """The same shards, without the explicit sharding types that `jax.make_mesh` gives them."""
    if not _is_spread(array) or not isinstance(sharding := array.sharding, NamedSharding):
        return array
    mesh = Mesh(sharding.mesh.devices, sharding.mesh.axis_names)  # pyright: ignore
    return jax.device_put(array, NamedSharding(mesh, sharding.spec))


def scatter(rows: Array, mesh: Mesh | None, multiple: int) -> Array:
    """Give each device an equal share of the rows, padded to a multiple."""
    if mesh is None or rows is None:
        return rows
    sharding = NamedSharding(mesh, ROWS)
    if _is_spread(rows):
        return jax.jit(pad_rows, static_argnums=1, out_shardings=sharding)(rows, multiple)
    if is_traced(rows):
        return pad_rows(rows, multiple)
    rows = pad_rows(np.asarray(rows), multiple)
    return jax.make_array_from_callback(rows.shape, sharding, lambda index: rows[index])


def gather(array: Array, rows: Array) -> Array:
    """array[rows]; of a sharded array, on the host of every process."""
    if is_traced(rows):
        return jnp.asarray(array)[rows]
    if not _is_spread(array):
        return array[rows]
    whole = NamedSharding(array.sharding.mesh, WHOLE)
    return np.asarray(jax.jit(operator.getitem, out_shardings=whole)(array, rows))


def by_platform(*, cpu: int, accelerator: int) -> int:
    """A block size for the platform that JAX computes on by default."""
    return cpu if jax.default_backend() == "cpu" else accelerator
