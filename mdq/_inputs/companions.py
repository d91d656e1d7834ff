"""What comes with the points, one for each row: scores, weights, and the values of integrands."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._inputs import xarrays as xr
from mdq._inputs.bookkeeping import label_role
from mdq._inputs.containers import Given, is_list_of_chains, read_points
from mdq._inputs.devices import stays_on_device
from mdq._inputs.names import Labelled, unlabelled, without_affix
from mdq._inputs.points import as_arrays, column_names, flatten
from mdq._inputs.record import Record
from mdq._inputs.space import Space
from mdq._inputs.tables import columns_of, is_pandas, read_column, record_of_table
from mdq.core._arguments import as_floats
from mdq.core._arrays import Numbers


def read_scores(scores: Any, points: Given, space: Space, chains: bool) -> Numbers:
    """Scores as a matrix whose rows and columns are those of the points."""
    given = read_points(scores, "scores", chains=chains, size=space.layout.size)
    if given.n != points.n:
        raise ValueError(
            f"scores has {given.n} rows but points has {points.n}; pass one score for each point"
        )
    by_label = given.record.labels.keys() & points.record.labels.keys()
    if len(given.batch) == len(points.batch) and given.batch != points.batch and not by_label:
        raise ValueError(
            f"scores has (chains, draws) = {given.batch} but points has {points.batch}; "
            "put their axes in the same order"
        )
    own_rows = points.record.rows_in(given.record, "scores")
    rows = _take(given.rows, own_rows)
    if isinstance(rows, Labelled) and rows.labels and rows.labels[0].source == "column":
        names, own = column_names(points.rows), column_names(rows)
        if len(names) == len(own) and (found := without_affix(own, names)):
            return flatten(rows, "scores")[:, [own.index(name) for name in found]]
    return space.conform(rows, "scores", "points")


def read_weights(weights: Any, points: Given) -> Numbers:
    """The weights that a user passed, as a vector or as (chains, draws), in the points' order."""
    given = weights
    if xr.is_xarray(weights, "DataArray"):
        weights = weights.transpose(*xr.draw_axes(weights), ...)
    weights = weights if stays_on_device(weights) else as_floats(weights, "weights")
    if weights.shape not in ((points.n,), points.batch, (1, *points.batch)):
        return weights  # `as_weights` says what is wrong
    return paired(weights.reshape(-1), given, points, "weights")


def paired(flat: Numbers, source: Any, points: Given, name: str) -> Numbers:
    """A vector in the order of the points' rows, by any labels or index that its source has."""
    return _take(flat, points.record.rows_in(_record_of(source), name))


def read_values(values: Any, points: Record, n: int) -> PyTree:
    """Integrands as one row for each of n points. All the columns of a table count."""
    record = _record_of(values)
    if (columns := columns_of(values)) is not None:
        # Only a label that the points have too is surely no integrand.
        labels = {key: columns[key] for key in columns if label_role(key) in points.labels}
        record = record_of_table(values, n, labels, "values")
        values = [read_column(columns[key], key, "values") for key in columns if key not in labels]
        values = np.column_stack(values or list(labels.values()))
    elif (
        xr.draws_of(values) is not None
        or xr.posterior_variables(values, "values") is not None
        or is_list_of_chains(values, True)
    ):
        given = read_points(values, "values", chains=type(values) in (list, tuple))
        values, record = unlabelled(given.rows), given.record
    chains = len(points.chains(n)[1])

    def merge(leaf: Numbers) -> Numbers:
        if leaf.shape[:1] == (n,):
            return leaf
        if leaf.shape[:2] == (chains, n / chains) and len(points.lengths) == chains:
            return leaf.reshape(n, *leaf.shape[2:])
        raise ValueError(
            f"values has shape {leaf.shape} but there are {n} points; pass one value, or one row "
            "of values, for each point"
        )

    rows = jax.tree.map(merge, as_arrays(values, "values"))
    return _take(rows, points.rows_in(record, "values"))


def _record_of(value: Any) -> Record:
    """The labels of a vector that has any."""
    if xr.is_xarray(value, "DataArray") and (axes := xr.draw_axes(value)):
        return xr.record_of(value, axes)
    return record_of_table(value, len(value), {}, "the index") if is_pandas(value) else Record()


def _take(rows: PyTree, places: np.ndarray | slice) -> PyTree:
    return rows if isinstance(places, slice) else jax.tree.map(lambda leaf: leaf[places], rows)
