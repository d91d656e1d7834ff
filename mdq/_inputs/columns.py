"""Some of a point's coordinates, chosen by name or by place."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._inputs.names import Labels, labels_of, listed
from mdq._inputs.points import Layout
from mdq._inputs.space import Space
from mdq.core._arrays import namespace


class ChosenColumns(NamedTuple):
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


def find_columns(
    wanted: Any, names: Sequence[str], argument: str, most: int, aliases: Sequence[str] = ()
) -> dict[str | int, list[int]]:
    """The coordinates that each of a user's names or numbers stands for, at most so many in all.

    A variable's name stands for all its elements. Each coordinate may have an alias too.
    """

    def places(one: object) -> list[int]:
        if isinstance(one, bool | np.bool) or not isinstance(one, str | int | np.integer):
            raise TypeError(f"{argument} must hold names or whole numbers; got {one!r}")
        if not isinstance(one, str):
            if not -d <= one < d:
                raise ValueError(f"{argument} holds {one}, but a point has {d} coordinates")
            return [int(one) % d]
        exact = [j % d for j, name in enumerate([*names, *aliases]) if name == one][:1]
        elements = [j for j, name in enumerate(names) if name.startswith((f"{one}[", f"{one}."))]
        if not (exact or elements):
            raise ValueError(f"{argument} holds {one!r}, but there are only {listed(names, 20)}")
        return exact or elements

    wanted, d = np.asarray(wanted).tolist() if hasattr(wanted, "shape") else wanted, len(names)
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    wanted = list(wanted) if several else [wanted]
    groups = list(map(places, wanted))
    if not 0 < sum(map(len, groups)) == len(set().union(*groups)) <= most:
        raise ValueError(f"{argument} must name 1 to {most} coordinates, each once; got {wanted}")
    return dict(zip(wanted, groups, strict=True))


def choose_in_space(columns: Any, space: Space) -> ChosenColumns:
    """The columns that the user asked for. A space's points may hold more than its position."""
    rows = jax.eval_shape(space.decode, np.zeros((1, len(space.origin()))))
    labels = labels_of(rows, space.labels)
    groups = find_columns(columns, [label.name for label in labels], "columns", len(labels))
    indices = [j for group in groups.values() for j in group]
    if Layout(rows, 1).is_flat:
        return ChosenColumns(indices, None, tuple(labels[j] for j in indices))
    entries = {}
    for one, group in groups.items():
        leaf = rows.get(one) if isinstance(rows, Mapping) else None
        if leaf is not None and hasattr(leaf, "shape") and math.prod(leaf.shape[1:]) == len(group):
            entries[one] = group, leaf.shape[1:]
        else:
            entries |= {labels[j].name: ([j], ()) for j in group}
    return ChosenColumns(indices, entries, ())
