"""What comes with the points, one for each row: scores, and the values of integrands."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._inputs import labelled as xr
from mdq._inputs.checks import warn
from mdq._inputs.containers import Given, is_list_of_chains, read_points
from mdq._inputs.names import (
    Labelled,
    unlabelled,
    without_affix,
)
from mdq._inputs.points import as_arrays, column_names, flatten
from mdq._inputs.space import Space
from mdq._inputs.tables import columns_of, is_pandas, read_column
from mdq._pairwise.arrays import Numbers


def read_scores(scores: Any, points: Given, space: Space, chains: bool) -> Numbers:
    """Scores as a matrix whose rows and columns are those of the points."""
    given = read_points(scores, "scores", chains=chains, size=space.layout.size)
    if given.n != points.n:
        raise ValueError(
            f"scores has {given.n} rows but points has {points.n}; pass one score for each point"
        )
    if len(given.batch) == len(points.batch) and given.batch != points.batch:
        raise ValueError(
            f"scores has (chains, draws) = {given.batch} but points has {points.batch}; "
            "put their axes in the same order"
        )
    rows = given.rows
    if isinstance(rows, Labelled) and rows.labels and rows.labels[0].source == "column":
        names, own = column_names(points.rows), column_names(rows)
        if len(names) == len(own) and (found := without_affix(own, names)):
            return flatten(rows, "scores")[:, [own.index(name) for name in found]]
    return space.conform(rows, "scores", "points")


def read_values(values: Any, n: int, chains: int) -> PyTree:
    """Integrands as one row for each of n points. All the columns of a table count."""
    if (columns := columns_of(values)) is not None:
        values = np.column_stack([read_column(columns[key], key, "values") for key in columns])
    elif xr.draws_of(values) is not None or xr.posterior_of(values, "values") is not None:
        values = unlabelled(read_points(values, "values").rows)
    elif is_list_of_chains(values, True):
        values = unlabelled(read_points(values, "values", chains=True).rows)

    def merge(leaf: Numbers) -> Numbers:
        if leaf.shape[:1] == (n,):
            return leaf
        if leaf.shape[:2] == (chains, n // chains):
            return leaf.reshape(n, *leaf.shape[2:])
        raise ValueError(
            f"values has shape {leaf.shape} but there are {n} points; pass one value, or one row "
            "of values, for each point"
        )

    return jax.tree.map(merge, as_arrays(values, "values"))


def in_step(value: Any, points: Any, name: str) -> Any:
    """Scores, weights or values, with their rows in the points' order where labels show it."""
    theirs = xr.draws_of(points)
    if theirs is not None and (own := xr.draws_of(value)) is not None:
        shared = {"chain", "draw"} & {*own.indexes} & {*theirs.indexes} & {*own.dims}
        moved = [axis for axis in shared if _is_shuffled(own.indexes[axis], theirs.indexes[axis])]
        return own.sel({axis: theirs[axis].values for axis in moved}) if moved else value
    # A table that was built from bare values has a new index, so there is no knowing.
    if is_pandas(value) and is_pandas(points) and _is_shuffled(value.index, points.index):
        warn(
            f"{name} has the index of points in another order, but rows are matched by position; "
            f"pass {name}.loc[points.index], or give both one index if their rows are in step"
        )
    return value


def _is_shuffled(index: Any, other: Any) -> bool:
    alike = len(index) == len(other) and not index.equals(other) and index.is_unique
    return alike and index.isin(other).all()
