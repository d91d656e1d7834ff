"""Tables of pandas, Polars and Arrow, to and from rows."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._inputs.bookkeeping import (
    COLUMN_SAMPLE,
    LOG_WEIGHT,
    WEIGHT,
    bookkeeping,
    doubt_repeats,
    doubts,
    holds_weights,
    is_reserved,
    label_role,
    record_of_columns,
    weight_role,
)
from mdq._inputs.checks import import_extra
from mdq._inputs.names import Labelled, Labels, column_label, labelled, labels_of, listed, match
from mdq._inputs.record import Record
from mdq._inputs.summary_rows import LAST_ROWS, doubt_summary, rows_of_draws
from mdq._inputs.xarrays import is_xarray
from mdq.core._arguments import as_floats
from mdq.kernels._warning import warn


def is_pandas(value: object) -> bool:
    """Whether a value is a pandas DataFrame or Series."""
    return type(value).__module__.startswith("pandas") and hasattr(value, "axes")


def table_of_rows(value: Any) -> Any:
    """A list of pandas rows, each indexed by name, as a table; anything else as it is."""
    rows = type(value) is list and value and all(is_pandas(x) and x.ndim == 1 for x in value)
    if not rows or not all(isinstance(name, str) for name in value[0].index):
        return value
    return import_extra("pandas").DataFrame(value)


def columns_of(value: Any) -> dict[str, Any] | None:
    """The columns of a table or a structured array; None for anything else."""
    if type(value) in (np.ndarray, np.recarray) and value.dtype.names and value.ndim == 1:
        return {name: value[name] for name in value.dtype.names}
    if not hasattr(type(value), "columns"):
        return None
    import narwhals.stable.v2 as nw

    try:
        table = nw.from_native(value, pass_through=True)
    except nw.exceptions.DuplicateError:
        return None  # names that repeat say nothing, so the table is an array
    if table is value and hasattr(value, "column_names"):  # Arrow's RecordBatch
        table = nw.from_arrow(value, backend="pyarrow")
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if not isinstance(table, nw.DataFrame):
        return None
    return {str(column.name): _values(column) for column in table.iter_columns()}


def _values(column: Any) -> np.ndarray:
    """A narwhals column in NumPy, with NaN in each gap."""
    import narwhals.stable.v2 as nw

    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return column.cast(nw.Float64).to_numpy()
    return np.fromiter(column.to_list(), object, len(column))


def plain_index(index: Any) -> Sequence:
    """A pandas index, if there is one, in a form that can be hashed."""
    if index is None:
        return ()
    return range(index.start, index.stop, index.step) if hasattr(index, "step") else tuple(index)


def pandas_index(labels: Sequence) -> Any:
    """The inverse of `plain_index`."""
    return import_extra("pandas").Index(labels) if labels else None


def record_of_table(table: Any, n: int, columns: dict[str, Any], name: str) -> Record:
    """What a table's index, and these columns that are not coordinates, say of its n rows."""
    index = table.index if is_pandas(table) else None
    # The named levels of an index label the rows, and are never coordinates.
    names = () if index is None else index.names
    levels = {
        str(key): np.asarray(table.index.get_level_values(j)) for j, key in enumerate(names) if key
    }
    columns = levels | {weight_role(key): levels[key] for key in levels} | columns
    weights = None
    if WEIGHT in columns:
        weights = read_column(columns[WEIGHT], WEIGHT, name)
    elif LOG_WEIGHT in columns:
        logs = np.asarray(as_floats(columns[LOG_WEIGHT].tolist(), f"{name}[{LOG_WEIGHT!r}]"))
        # A weight may be zero, so −inf is no fault here.
        logs = read_column(logs.clip(np.finfo(float).min / 2), LOG_WEIGHT, name)
        weights = np.exp(logs - logs.max())
    return record_of_columns(n, columns, columns.__getitem__)._replace(weights=weights, index=index)


def read_table(table: Any, columns: dict[str, Any], name: str) -> tuple[Labelled, Record]:
    """A table's coordinates as a matrix, and what else it says of its rows."""
    if not columns or not len(next(iter(columns.values()))):
        raise ValueError(f"{name} is empty; pass at least one point with at least one coordinate")

    def start_of(key: str) -> np.ndarray:
        start = columns[key][:COLUMN_SAMPLE]
        return start if start.dtype.kind in "iuf" and start.ndim == 1 else np.full(1, np.nan)

    def numbers(key: str) -> np.ndarray:
        return columns[key] if np.isfinite(start_of(key)).all() else start_of(key)

    if not columns.keys() & {WEIGHT, LOG_WEIGHT} and len(columns) > 1:
        for key in [key for key in columns if holds_weights(key, numbers)][:1]:
            role = LOG_WEIGHT if weight_role(key) == LOG_WEIGHT else WEIGHT
            columns = {role if other == key else other: c for other, c in columns.items()}
    known = bookkeeping(list(columns), start_of)
    guessed = (key for key in columns if key in known and not is_reserved(key))
    if left := [key for key in guessed if label_role(key) not in ("chain", "draw", "iteration")]:
        warn(
            f"{name}: the column(s) {listed(left)} were taken for a sampler's bookkeeping, and "
            "left out; drop them, or rename any that is a coordinate"
        )
    blocks = {key: read_column(columns[key], key, name) for key in columns if key not in known}
    if not blocks:
        raise ValueError(f"{name} has no coordinates, only {listed(list(columns))}")
    x = np.column_stack([block.reshape(len(block), -1) for block in blocks.values()])
    labels = tuple(label for key, block in blocks.items() for label in labels_of({key: block}))
    for j, role in doubts([label.name for label in labels], x, by_stan="lp__" in columns):
        if not labels[j].name.isdigit():
            warn(
                f"{name}: the column {labels[j].name!r} seems to {role}, but is used as a "
                "coordinate; drop it, or pass a plain array if it is one"
            )
    last = [[label] for label in (table.index[-LAST_ROWS:] if is_pandas(table) else ())]
    # Without a first row, `indices` would no longer count the user's own.
    if (rows := rows_of_draws(x, last)).start == 0 and rows.stop < len(x):
        kept = {key: column[rows] for key, column in columns.items()}
        return read_table(table.iloc[rows] if is_pandas(table) else None, kept, name)
    record = record_of_table(table, len(x), {k: columns[k] for k in columns if k in known}, name)
    if doubt := doubt_repeats(record, x):
        warn(f"{name} {doubt}")
    if summary := doubt_summary(x, last):
        warn(f"{name}: row {summary[0]} {summary[1]}, but is used as a draw; drop it")
    return labelled(x, labels), record


def read_column(column: np.ndarray, key: str, name: str) -> np.ndarray:
    """A column of numbers, or of equal lists of them."""
    if column.dtype == object:
        column = [np.nan if cell is None else cell for cell in column]  # pyright: ignore
    values = np.asarray(as_floats(column, f"{name}[{key!r}]"))
    if not (good := np.isfinite(values).reshape(len(values), -1).all(axis=1)).all():
        raise ValueError(
            f"{name}[{key!r}] must be finite, but row {good.argmin()} is missing or holds "
            f"{values[good.argmin()]}; fill it, or drop the row"
        )
    return values


def align_series(**values: Any) -> tuple[Labels, list]:
    """The names that vectors and square tables over the coordinates have; and all in one order."""
    labels, first, aligned = (), "", []
    for name, value in values.items():
        for axis, own in enumerate(_axis_labels(value)):
            labels, first = labels or own, first or name
            if (order := match(own, labels, name, first)) is not None:
                value = np.take(np.asarray(value), order, axis)
        aligned.append(value)
    return labels, aligned


def _axis_labels(value: Any) -> list[Labels]:
    """The labels along each axis of a pandas or xarray object, if all have distinct ones."""
    axes = value.axes if is_pandas(value) else []
    if is_xarray(value, "DataArray"):
        axes = [value.indexes.get(axis, ()) for axis in value.dims]
    if not all(0 < len(set(axis)) == len(axis) == len(axes[0]) for axis in axes):
        return []
    if len(axes) == 2 and set(axes[0]) != set(axes[1]):  # rows that are only numbered
        axes = [axes[1], axes[1]]
    return [tuple(column_label(str(name)) for name in axis) for axis in axes]


def to_frame(points: PyTree, weights: np.ndarray, labels: Labels) -> Any:
    """A pandas table with a column for each coordinate, and the weights."""
    pandas = import_extra("pandas")
    names = [label.name for label in labels_of(points, labels)] + [WEIGHT]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"the table would have two columns named {twice!r}; rename a variable")
    blocks = [np.asarray(leaf).reshape(len(weights), -1) for leaf in jax.tree.leaves(points)]
    columns = [column for block in blocks for column in block.T] + [weights]
    return pandas.DataFrame(dict(zip(names, columns, strict=True)))
