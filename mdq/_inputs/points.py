"""Users' points, in any form, as rows; and rows as a flat matrix."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from mdq._inputs.devices import as_finite_in_place
from mdq._inputs.names import Labelled, Labels, labels_of
from mdq._stored import Stored
from mdq.core._arguments import as_finite, as_floats
from mdq.core._arrays import Numbers, namespace


def _is_array(node: PyTree) -> bool:
    """Lists of numbers or of equal arrays, and tuples of numbers, are arrays and not pytrees."""
    if type(node) not in (list, tuple):
        return False
    if all(np.isscalar(item) or _is_array(item) for item in node):
        return True
    shapes = {getattr(item, "shape", None) for item in node}
    return type(node) is list and None not in shapes and len(shapes) == 1


def as_position(position: Any) -> PyTree:
    """One example point, with finite arrays as leaves."""

    def is_numbers(node: PyTree) -> bool:
        return type(node) is list and all(np.isscalar(x) or is_numbers(x) for x in node)

    position = jax.tree.map(lambda x: as_finite(x, "position"), position, is_leaf=is_numbers)
    if not Layout(position).size:
        raise ValueError("position is empty; pass one example point")
    return position


class Layout(eqx.Module, Stored):
    """The structure of one point. Leaves are flattened in the order of `ravel_pytree`."""

    structure: PyTree = eqx.field(static=True)
    shapes: tuple = eqx.field(static=True)

    def __init__(self, point: PyTree, batch_axes: int = 0) -> None:
        leaves, self.structure = jax.tree.flatten(point)
        self.shapes = tuple(np.shape(leaf)[batch_axes:] for leaf in leaves)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_array(self) -> bool:
        return self.structure.num_nodes == 1

    @property
    def is_flat(self) -> bool:
        return self.is_array and len(self.shapes[0]) < 2

    def unflatten(self, flat: Numbers) -> PyTree:
        """Points in this structure, from coordinates on the last axis."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape((*flat.shape[:-1], *shape)))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)


def _as_leaf(leaf: Any, name: str) -> Numbers:
    """An array of real numbers that keeps its own type where it has one."""
    if type(leaf) in (np.ndarray, Labelled) and leaf.dtype.kind in "biuf":
        return leaf
    return leaf if isinstance(leaf, jax.Array) else as_floats(leaf, name)


def as_arrays(points: Any, name: str) -> PyTree:
    """A pytree whose leaves are arrays of real numbers."""
    return jax.tree.map(lambda leaf: _as_leaf(leaf, name), points, is_leaf=_is_array)


def _select(points: Any, position: PyTree, name: str) -> dict:
    """The entries of a dict of draws that a model's position has."""
    if not isinstance(points, Mapping):
        raise TypeError(f"{name} must be a dict of draws by name, with {sorted(position)}")
    if missing := sorted(set(position) - set(points)):
        raise ValueError(f"{name} lacks {missing}; pass draws of every latent variable")
    return {key: points[key] for key in position}


def _batch_shape(points: PyTree, position: PyTree, name: str) -> tuple:
    """The axes that stand before one point's shape, which must be the same on every leaf."""
    if jax.tree.structure(points) != jax.tree.structure(position):
        raise ValueError(
            f"{name} has the structure {jax.tree.structure(points)} but the target's points have "
            f"{jax.tree.structure(position)}; pass them in the same form"
        )
    batches = set()
    examples = jax.tree.leaves(position)
    for (path, leaf), example in zip(jax.tree.leaves_with_path(points), examples, strict=True):
        axes = leaf.ndim - example.ndim
        if axes >= 0 and leaf.shape[axes:] == example.shape:
            batches.add(leaf.shape[:axes])
        elif leaf.ndim == 1 and example.size == 1:
            batches.add(leaf.shape)
        else:
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} has shape {leaf.shape} but one point has "
                f"shape {example.shape}; put the points on the first axis"
            )
    if len(batches) > 1:
        raise ValueError(f"{name} has leaves with different numbers of points: {sorted(batches)}")
    batch = batches.pop()
    on_a_line = len(examples) == 1 and examples[0].shape == () and batch[1:] == (1,)
    return batch[:1] if on_a_line else batch


def _leading_shape(points: PyTree, chains: bool, name: str) -> tuple:
    """The batch axes of points that come with no example."""
    axes, leaves = 1 + chains, jax.tree.leaves(points)
    batches = {leaf.shape[:axes] for leaf in leaves}
    if len(batches) != 1 or any(leaf.ndim < axes for leaf in leaves):
        wanted = "(chains, draws, …)" if chains else "(n, …), with one n throughout"
        found = f"got {[x.shape for x in leaves]}"
        listed = type(points) is list and ". If each item is a chain, pass chains=True"
        raise ValueError(f"{name} must have shape {wanted}; {found}{listed or ''}")
    if leaves[0] is points and points.ndim > axes + 1:
        raise ValueError(
            f"{name} must have shape (n, d) or (n,); got {points.shape}. Pass chains=True for "
            "(chains, draws, d), or a Density whose position shows one point's shape"
        )
    return batches.pop()


def as_rows(
    points: Any, name: str, position: PyTree = None, *, chains: bool = False, named: bool = False
) -> tuple[PyTree, tuple[int, ...]]:
    """A pytree of points with one batch axis; and the shape of the batch axes that it had."""
    if position is not None and not named and jax.tree.structure(position).num_nodes > 1:
        # The position decides whether a list is an array or a part of the structure.
        def is_leaf(node: PyTree) -> bool:
            return _is_array(node) and node is not points and not hasattr(node[0], "shape")
    else:
        is_leaf = _is_array
    points = jax.tree.map(lambda leaf: _as_leaf(leaf, name), points, is_leaf=is_leaf)
    if position is None:
        batch = _leading_shape(points, chains, name)
    else:
        batch = _batch_shape(_select(points, position, name) if named else points, position, name)
    if not (n := math.prod(batch)) or not sum(leaf.size for leaf in jax.tree.leaves(points)):
        raise ValueError(f"{name} is empty; pass at least one point with at least one coordinate")

    def merge(leaf: Numbers) -> Numbers:
        if leaf.shape[: len(batch)] != batch:
            raise ValueError(f"{name} has an entry of shape {leaf.shape} among {batch} points")
        return leaf if len(batch) == 1 else leaf.reshape(n, *leaf.shape[len(batch) :])

    return jax.tree.map(merge, points), batch


def flatten(rows: PyTree, name: str) -> Numbers:
    """Rows as a finite (n, d) matrix."""
    columns = [
        as_finite_in_place(leaf, name + jax.tree_util.keystr(path)).reshape(
            len(leaf), leaf.size // len(leaf)
        )
        for path, leaf in jax.tree.leaves_with_path(rows)
    ]
    return columns[0] if len(columns) == 1 else namespace(columns).concatenate(columns, axis=1)


def column_names(rows: PyTree, known: Labels = ()) -> list[str]:
    """A name for each flat coordinate, such as "mu" or "theta[2]"."""
    return [label.name for label in labels_of(rows, known)]
