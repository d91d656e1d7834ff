"""The names of coordinates, and how those of two things that the user gave are matched."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

_NANOSECONDS = {"nanoseconds": 1, "microseconds": 10**3, "milliseconds": 10**6, "seconds": 10**9}
_DURATION = re.compile(rf"(-?\d+) ({'|'.join(_NANOSECONDS)})")
_DATE = re.compile(r"(\d{4}-\d\d-\d\d)(?:[T ](\d\d(?::\d\d){0,2}(?:\.\d+)?))?")


class Label(NamedTuple):
    """What one coordinate is called.

    Attributes:
        name: As the user would write it, such as "theta[2]", "theta.3" or "theta[Choate]".
        variable: The name without its subscripts.
        subscripts: What stands in the brackets.
        source: "column" of a table; "labels" along xarray's axes; or "place" in an array, from 0.
        axes: The names of xarray's axes.
    """

    name: str
    variable: str
    subscripts: tuple[str, ...]
    source: str
    axes: tuple[str, ...] = ()


Labels: TypeAlias = tuple[Label, ...]


class Labelled(np.ndarray):
    """Rows that know what their coordinates are called. Only picking rows keeps the labels."""

    labels: Labels = ()

    def __getitem__(self, index: Any) -> Any:
        part = np.asarray(self)[index]
        rows = not isinstance(index, tuple) and np.ndim(part) == self.ndim
        return labelled(part, self.labels) if rows else part

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> tuple:
        return labelled, (np.asarray(self), self.labels)


def labelled(rows: np.ndarray, labels: Labels) -> Labelled:
    """A view of the rows, with a label for each element of one row."""
    rows = rows.view(Labelled)
    rows.labels = labels
    return rows


def is_labelled(rows: PyTree) -> bool:
    """Whether any leaf knows what its coordinates are called."""
    return any(isinstance(leaf, Labelled) and leaf.labels for leaf in jax.tree.leaves(rows))


def unlabelled(rows: PyTree) -> PyTree:
    """The rows as plain arrays."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, Labelled) else x, rows)


def listed(names: Sequence[str | int], most: int = 8) -> str:
    """A few names, for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def column_label(name: str) -> Label:
    """Stan's files write z.1.2, and R writes z.1.2., for what users call z[1,2]."""
    if found := re.fullmatch(r"(.+?)(?:\[(.+)\]|\.(\d+(?:\.\d+)*)\.?)", name):
        index = found[2].split(",") if found[2] else found[3].split(".")
        return Label(name, found[1], tuple(map(str.strip, index)), "column")
    return Label(name, name, (), "column")


def element_label(variable: str, index: Sequence, source: str, axes: tuple = ()) -> Label:
    """The label of one element of an array."""
    index = tuple(map(str, index))
    name = f"{variable}[{','.join(index)}]" if index else variable
    return Label(name, variable, index, source, axes)


def labels_of(rows: PyTree, known: Labels = (), batch_axes: int = 1) -> Labels:
    """A label for each flat coordinate: the rows' own, or a known one, or else its place."""
    labels, groups = [], _groups(known)
    for path, leaf in jax.tree.leaves_with_path(rows):
        variable = jax.tree_util.keystr(path, simple=True, separator=".")
        indices = list(np.ndindex(np.shape(leaf)[batch_axes:]))
        given = [known[j] for j in groups.get(variable, [])] if path else known
        if is_labelled(leaf):
            labels += leaf.labels
        elif len(given) == len(indices):
            labels += given
        elif variable and indices == [()]:
            labels.append(column_label(variable))
        else:
            labels += [element_label(variable or "x", index, "place") for index in indices]
    return tuple(labels)


def has_names(rows: PyTree) -> bool:
    """Whether the user named the coordinates, as in a dict or a table, but not in a tuple."""
    keys = (key for path, _ in jax.tree.leaves_with_path(rows) for key in path)
    unnamed = jax.tree_util.SequenceKey | jax.tree_util.FlattenedIndexKey
    return is_labelled(rows) or not all(isinstance(key, unnamed) for key in keys)


def match(
    mine: Labels, theirs: Labels, name: str, other: str, extra: bool = False
) -> list[int] | None:
    """Where each of their coordinates is among mine, of which with extra there may be more.

    None means that one side's names are mere numbers, so that only position can match them.
    """
    if not {a.name for a in mine} & {b.name for b in theirs} and (
        _are_numbered(mine) or _are_numbered(theirs)
    ):
        return None
    shown = mine, theirs
    mine, theirs = (tuple(map(_without_units, side)) for side in shown)
    mine, theirs = _respell(mine, theirs), _respell(theirs, mine)
    groups, order = _groups(mine), {}
    for variable, places in _groups(theirs).items():
        own = groups.get(variable, [])
        keys = _keys([mine[i] for i in own], [theirs[j] for j in places])
        where = dict(zip(keys[0], own, strict=True))
        order |= {j: where[key] for j, key in zip(places, keys[1], strict=True) if key in where}
    used = set(order.values())
    lacking = [b.name for j, b in enumerate(shown[1]) if j not in order]
    spare = [a.name for i, a in enumerate(shown[0]) if i not in used]
    if lacking or (spare and not extra):
        faults = [f"only {other} has {listed(lacking)}"] * bool(lacking)
        faults += [f"only {name} has {listed(spare)}"] * bool(spare)
        raise ValueError(
            f"{name} and {other} are matched by name, but {', and '.join(faults)}; pass them in "
            "the same form with the same names, or pass a plain array to match by position"
        )
    return [order[j] for j in range(len(theirs))]


def without_affix(scores: Sequence[str], names: Sequence[str]) -> list[str] | None:
    """For each name its score's, if all are the same but for one addition, as in grad_mu."""
    known, first = set(scores), names[0]
    affixes = [("", first, ""), *(name.rpartition(first) for name in scores if first in name)]
    for before, _, after in affixes:
        found = [before + name + after for name in names]
        if not after[:1].isdigit() and known.issuperset(found):
            return found
    return None


def _groups(labels: Labels) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for j, label in enumerate(labels):
        groups[label.variable].append(j)
    return groups


def _are_numbered(labels: Labels) -> bool:
    """Whether these are only what pandas, Polars or mdq calls columns that have no names."""
    numbered = all(re.fullmatch(r"(column_)?\d+|x|x\[[\d,]+\]", label.name) for label in labels)
    return numbered and not any(label.source == "labels" for label in labels)


def _without_units(label: Label) -> Label:
    """One spelling for a date or a duration, in whatever unit NumPy or pandas held it."""

    def plain(subscript: str) -> str:
        if found := _DATE.fullmatch(subscript):
            return f"{found[1]}T{found[2] or ''}".rstrip("0:.")
        found = _DURATION.fullmatch(subscript)
        return f"{int(found[1]) * _NANOSECONDS[found[2]]} ns" if found else subscript

    if all(map(str.isalnum, label.subscripts)):
        return label
    return label._replace(subscripts=tuple(map(plain, label.subscripts)))


def _respell(mine: Labels, theirs: Labels) -> Labels:
    """The labels along one variable's one axis may be what the other calls its variables."""
    variables = {label.variable for label in theirs}
    lone = len({label.variable for label in mine}) == 1 and mine[0].variable not in variables
    if lone and mine[0].source == "labels" and len(mine[0].subscripts) == 1:
        return tuple(column_label(label.subscripts[0]) for label in mine)
    return mine


def _keys(mine: list[Label], theirs: list[Label]) -> tuple[list, list]:
    """For the elements of one variable on each side, keys that are equal where they match."""
    both = mine, theirs
    sources = {side[0].source for side in both if side}
    if not mine or (
        len(mine) == len(theirs) == 1 and not (mine[0].subscripts and theirs[0].subscripts)
    ):
        return [()] * len(mine), [()] * len(theirs)
    if mine[0].axes and sorted(mine[0].axes) == sorted(theirs[0].axes):
        named = [[frozenset(zip(a.axes, a.subscripts, strict=True)) for a in side] for side in both]
        if "place" not in sources or set(named[0]) == set(named[1]):
            return named[0], named[1]
        mine = [a._replace(subscripts=_along(a, theirs[0].axes)) for a in mine]
    if "place" in sources:
        return _places(mine), _places(theirs)
    return [",".join(a.subscripts) for a in mine], [",".join(b.subscripts) for b in theirs]


def _along(label: Label, axes: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(label.subscripts[label.axes.index(axis)] for axis in axes)


def _places(labels: list[Label]) -> list[tuple[int, ...]]:
    """Subscripts from 0. Columns may count from 1, in any order; labels count as they come."""
    ranks = []
    for axis in zip(*(label.subscripts for label in labels), strict=False):
        order = list(dict.fromkeys(axis))
        for start in (0, 1):
            counting = [str(start + i) for i in range(len(order))]
            if labels[0].source == "column" and set(order) == set(counting):
                order = counting
        ranks.append({subscript: i for i, subscript in enumerate(order)})
    return [tuple(r[s] for r, s in zip(ranks, a.subscripts, strict=False)) for a in labels]
