"""Users' meshes, and rows that are spread over devices."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding

from mdq.core._arguments import is_spread, is_traced
from mdq.core._arrays import ROWS, WHOLE, Numbers, pad_rows


def scatter(rows: Any, mesh: Mesh) -> Any:
    """Give each device an equal share of the rows, if any, padded with copies of the last."""
    if rows is None:
        return rows
    sharding, multiple = NamedSharding(mesh, ROWS), mesh.size
    if is_spread(rows):
        return jax.jit(pad_rows, static_argnums=1, out_shardings=sharding)(rows, multiple)
    if is_traced(rows):
        return pad_rows(jnp.asarray(rows), multiple)
    padded = np.concatenate([rows, np.repeat(np.asarray(rows)[-1:], -len(rows) % multiple, axis=0)])
    return jax.make_array_from_callback(padded.shape, sharding, lambda index: padded[index])


def gather(array: Numbers, rows: Numbers) -> Numbers:
    """array[rows]; of a sharded array, on the host of every process."""
    if is_traced(rows):
        return jnp.asarray(array)[rows]
    if not is_spread(array):
        return array[rows]
    whole = NamedSharding(array.sharding.mesh, WHOLE)  # pyright: ignore
    return np.asarray(jax.jit(operator.getitem, out_shardings=whole)(array, rows))
