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
from jaxtyping import PyTree

from mdq.core._arguments import is_list_of_numbers, is_traced, outside_any_trace
from mdq.core._arrays import WHOLE, Result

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


def _on_automatic_axes(array: jax.Array) -> jax.Array:
    mesh = _mesh_of(array)
    automatic = mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))
    return _moved(array, automatic, jax.typeof(array).sharding.spec)


def leaves_where(test: Callable[[Any], object], tree: PyTree) -> list:
    """Some leaves of a user's arguments. A list of numbers counts as one."""
    return list(filter(test, jax.tree.leaves(tree, is_leaf=is_list_of_numbers)))


def changed_where(test: Callable[[Any], object], change: Callable, tree: PyTree) -> PyTree:
    """The tree, with a change to each leaf that passes the test."""
    if not leaves_where(test, tree):  # It then keeps its identity, and the order of its keys.
        return tree
    return jax.tree.map(lambda leaf: change(leaf) if test(leaf) else leaf, tree)


def change_arguments(
    test: Callable[[Any], object], change: Callable, args: tuple, kwargs: dict
) -> tuple[tuple, dict]:
    """A call's arguments, with a change to each leaf that passes the test."""
    changed = functools.partial(changed_where, test, change)
    return tuple(map(changed, args)), {name: changed(value) for name, value in kwargs.items()}


def call_on_automatic_axes(function: Callable[..., Result], args: tuple, kwargs: dict) -> Result:
    """Call a function outside any `jax.set_mesh`, with no Explicit axis in its arguments."""
    explicit, context = leaves_where(_is_explicit, (args, kwargs)), jax.sharding.get_abstract_mesh()
    if context.manual_axes or (context.empty and not explicit):
        return function(*args, **kwargs)
    with outside_any_trace():  # Only there may a mesh be read or set.
        theirs, no_mesh = jax.sharding.get_mesh(), jax.set_mesh(None)
    with no_mesh:
        args, kwargs = change_arguments(_is_explicit, _on_automatic_axes, args, kwargs)
        try:
            result = function(*args, **kwargs)
        except ValueError as error:
            if "Mesh for all inputs" in str(error):
                error.add_note(_READS_A_MESH)
            raise
        if theirs.empty:
            if is_traced(result) and not is_traced(jax.device_put(0)):
                return result  # With no mesh set, an eager grad cannot start on Explicit axes.
            theirs = _mesh_of(explicit[0]) if explicit else context
        return changed_where(_mesh_of, lambda array: _moved(array, theirs, WHOLE), result)


def is_shared(args: tuple, kwargs: dict) -> bool:
    """Whether a call has a mesh, or an array that is split along an Explicit axis."""
    specs = (jax.typeof(a).sharding.spec for a in leaves_where(_is_explicit, (args, kwargs)))
    return kwargs.get("mesh") is not None or any(map(any, specs))


def takes_any_mesh(function: Public) -> Public:
    """For the core's functions. Whole arrays need nothing, unless the work is shared."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if is_shared(args, kwargs):
            return call_on_automatic_axes(function, args, kwargs)
        return function(*args, **kwargs)

    return cast(Public, call)
