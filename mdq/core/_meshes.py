"""Meshes with Explicit axes, as `jax.make_mesh` makes them.

On such a mesh an array's sharding is part of its type, and each slice or sum must name that of its
result. mdq leaves that to the compiler. So arrays move to Auto axes on the way in, with no change
to their shards, and answers come out whole on every device of the user's mesh.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.sharding import AxisType, NamedSharding

from mdq.core._arguments import is_list_of_numbers, is_traced, outside_any_trace
from mdq.core._arrays import WHOLE

Public = TypeVar("Public", bound=Callable)

_READS_A_MESH = (
    "If a log-density, score or kernel reads an array that is on a mesh, as all are that were made "
    "inside jax.set_mesh, let it read a NumPy copy, from jax.device_get."
)


def _mesh_of(leaf: Any) -> Any:
    """The mesh in an array's type, or None. A tracer's is abstract."""
    if not isinstance(leaf, jax.Array) or (mesh := jax.typeof(leaf).sharding.mesh).empty:
        return None
    return mesh if is_traced(leaf) else cast(NamedSharding, leaf.sharding).mesh


def _is_explicit(leaf: Any) -> bool:
    return (mesh := _mesh_of(leaf)) is not None and bool(mesh.explicit_axes)


def _moved(array: jax.Array, mesh: Any, spec: jax.P) -> jax.Array:
    if is_traced(array):
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
            return jax.reshard(array, WHOLE)
    with outside_any_trace():
        return jax.device_put(array, NamedSharding(mesh, spec))


def on_automatic_axes(leaf: Any) -> Any:
    """The same shards, with no Explicit axis in their type."""
    if not _is_explicit(leaf):
        return leaf
    mesh = _mesh_of(leaf)
    automatic = mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))
    return _moved(leaf, automatic, jax.typeof(leaf).sharding.spec)


def takes_any_mesh(function: Public) -> Public:
    """Let a public function take arrays on Explicit axes, and work inside `jax.set_mesh`."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        leaves = jax.tree.leaves((args, kwargs), is_leaf=is_list_of_numbers)
        explicit, context = list(filter(_is_explicit, leaves)), jax.sharding.get_abstract_mesh()
        is_split = any(any(jax.typeof(leaf).sharding.spec) for leaf in explicit)
        # Whole arrays need nothing unless the work is shared; nor does the inside of a shard_map.
        as_it_is = not is_split and kwargs.get("mesh") is None if explicit else context.empty
        if as_it_is or context.manual_axes:
            return function(*args, **kwargs)

        with outside_any_trace():  # Only there may a mesh be read or set.
            theirs, no_mesh = jax.sharding.get_mesh(), jax.set_mesh(None)
        with no_mesh:
            args, kwargs = jax.tree.map(
                on_automatic_axes, (args, kwargs), is_leaf=is_list_of_numbers
            )
            try:
                result = function(*args, **kwargs)
            except ValueError as error:
                if "Mesh for all inputs" in str(error):
                    error.add_note(_READS_A_MESH)
                raise
            if theirs.empty:
                theirs = _mesh_of(explicit[0]) if explicit else context
                if is_traced(result) and not is_traced(jax.device_put(0)):
                    return result  # With no mesh set, an eager grad cannot start on Explicit axes.
            return jax.tree.map(
                lambda leaf: leaf if _mesh_of(leaf) is None else _moved(leaf, theirs, WHOLE), result
            )

    return cast(Public, call)
