"""The labels that sort rows into groups: an array of them, or a column of the rows themselves."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int
from numpy.lib.recfunctions import drop_fields

from mdq._inputs.companions import paired
from mdq._inputs.containers import Given
from mdq._inputs.names import listed
from mdq._inputs.record import Draws
from mdq.core._arguments import require_concrete


class Groups(NamedTuple):
    """The distinct labels, in the order of their first rows; and which of them each row has."""

    labels: tuple
    codes: Int[np.ndarray, " rows"]


def without_column(points: Any, by: Any) -> tuple[Any, Any]:
    """The points and their labels. If `by` names a column, that is taken out of the points."""
    if not isinstance(by, str):
        return points, by
    import narwhals.stable.v2 as nw

    table = nw.from_native(points, pass_through=True)
    table = table.collect() if isinstance(table, nw.LazyFrame) else table
    if isinstance(table, nw.DataFrame):
        _require_column(by, table.columns)
        return table.drop(by).to_native(), table[by].to_list()
    if isinstance(points, Mapping):
        _require_column(by, list(points))
        return {name: column for name, column in points.items() if name != by}, points[by]
    if isinstance(points, Draws):
        _require_column(by, points.names)
        others = [j for j, name in enumerate(points.names) if name != by]
        rest = {"points": points.points[:, others], "scores": None}
        rest["names"] = tuple(points.names[j] for j in others)
        return dataclasses.replace(points, **rest), points.points[:, points.names.index(by)]
    _require_column(by, (isinstance(points, np.ndarray) and points.dtype.names) or ())
    return drop_fields(points, by), points[by]


def _require_column(by: str, names: Any) -> None:
    if by not in names:
        found = f"there are only {listed(list(map(str, names)), 20)}"
        found = found if len(names) else "the points are no table or dict; pass the labels"
        raise ValueError(f"by names the column {by!r}, but {found}")


def _is_missing(label: Any) -> bool:
    same = label == label  # It is False for NaN, and no truth value for pandas' NA.
    blank = isinstance(label, str) and not label.strip()
    return label is None or blank or not isinstance(same, bool | np.bool) or not same


def read_groups(by: Any, points: Given) -> Groups:
    """One label for each of the points: numbers, words, dates and the like."""
    require_concrete("by fixes the groups' sizes, so it cannot be traced; close over it", by)
    labels = np.ma.asarray(by.to_list() if hasattr(by, "to_list") else by, object)
    if labels.shape not in ((points.n,), (points.n, 1), points.batch):
        raise ValueError(
            f"by has shape {labels.shape} but there are {points.n} rows; pass one label for each "
            "row, or the name of one column as text"
        )
    numbers: dict[Any, int] = {}
    codes = np.array([numbers.setdefault(each, len(numbers)) for each in labels.ravel().tolist()])
    for label, code in numbers.items():
        if _is_missing(label):
            raise ValueError(
                f"by has no label at row {np.argmax(codes == code)}; give that row one, or drop it"
            )
    return Groups(
        tuple(each.item() if isinstance(each, np.generic) else each for each in numbers),
        np.asarray(paired(codes, by, points, "by")),
    )
