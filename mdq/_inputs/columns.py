"""Some of a point's coordinates, chosen by name or by place."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._inputs.checks import namespace
from mdq._inputs.names import Labels, labels_of, listed
from mdq._inputs.points import Layout


class Columns(NamedTuple):
    """A choice of flat columns. Of a flat array it is an array, and of anything else a dict.

    Attributes:
        entries: For a dict: each name, its columns and its shape. A whole leaf keeps its shape.
        labels: For an array: what its columns were called.
    """

    indices: list[int]
    entries: dict[str, tuple[list[int], tuple[int, ...]]] | None
    labels: Labels

    def of(self, rows: PyTree) -> PyTree:
        """The chosen columns of points."""
        leaves = jax.tree.leaves(rows)
        x = namespace(leaves).hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])
        if self.entries is None:
            return x[:, np.array(self.indices)]
        return {
            name: x[:, np.array(places)].reshape(len(x), *shape)
            for name, (places, shape) in self.entries.items()
        }


def _find(wanted: Any, labels: Labels) -> list[int]:
    if isinstance(wanted, bool | np.bool) or not isinstance(wanted, str | int | np.integer):
        raise TypeError(f"columns must hold names or whole numbers; got {wanted!r}")
    if not isinstance(wanted, str):
        if not -len(labels) <= wanted < len(labels):
            raise ValueError(f"columns holds {wanted}, but a point has {len(labels)} coordinates")
        return [int(wanted) % len(labels)]
    found = [j for j, label in enumerate(labels) if label.name == wanted] or [
        j for j, label in enumerate(labels) if label.name.startswith((f"{wanted}[", f"{wanted}."))
    ]
    if not found:
        names = listed([label.name for label in labels], 20)
        raise ValueError(f"columns holds {wanted!r}, but the points have only {names}")
    return found


def choose(columns: Any, rows: PyTree, known: Labels = ()) -> Columns:
    """The columns that the user asked for, of points that are like these rows."""
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    wanted = np.asarray(columns).tolist() if hasattr(columns, "shape") else columns
    wanted, labels = list(wanted) if several else [wanted], labels_of(rows, known)
    groups = [_find(one, labels) for one in wanted]
    indices = [j for group in groups for j in group]
    if not indices or len(set(indices)) < len(indices):
        raise ValueError(f"columns must name one or more coordinates, each once; got {wanted}")
    if Layout(rows, 1).is_flat:
        return Columns(indices, None, tuple(labels[j] for j in indices))
    entries = {}
    for one, group in zip(wanted, groups, strict=True):
        leaf = rows.get(one) if isinstance(rows, Mapping) else None
        if leaf is not None and hasattr(leaf, "shape") and math.prod(leaf.shape[1:]) == len(group):
            entries[one] = group, leaf.shape[1:]
        else:
            entries |= {labels[j].name: ([j], ()) for j in group}
    return Columns(indices, entries, ())
