"""Build a table from the cells of another, such as one with a row for each element of a draw."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mdq._files.table import ColumnTable, Table
from mdq._inputs.bookkeeping import CHAIN, DRAW, ROW_NAMES, is_reserved
from mdq._inputs.names import listed


class Source(NamedTuple):
    """A new column's name, and the old column and rows that it comes from."""

    name: str
    column: str
    rows: np.ndarray


def gather(table: Table, sources: list[Source], numeric: list[str]) -> Table:
    """A table of these columns. A cell of a numeric one that is no number is an error."""
    floats = dict(zip(numeric, table.numbers(numeric).T, strict=True))
    # Past 2^53 a whole number needs its digits.
    old = {name: column for name, column in floats.items() if not (abs(column) >= 2**53).any()}
    for name in {source.column for source in sources} - old.keys():
        old[name] = np.array(table.column(name), object)
    wide = ColumnTable(
        table.path, [s.name for s in sources], [old[s.column][s.rows] for s in sources]
    )
    texts = table.text_columns() - floats.keys()
    wide.texts = {name for name, s in zip(wide.names, sources, strict=True) if s.column in texts}
    wide.index = table.index.intersection(wide.names)
    wide.notes += table.notes
    if (stored := table.stored) and old.keys() <= set(stored(np.zeros(0, int)).column_names):

        def stored_rows(rows: np.ndarray) -> pa.Table:
            # Many columns may share their rows, and each set of rows is taken once.
            distinct = {source.rows[0]: source.rows for source in sources}
            taken = {first: stored(own[rows]) for first, own in distinct.items()}
            return pa.table([taken[s.rows[0]][s.column] for s in sources], names=wide.names)

        wide.stored = stored_rows
    return wide


def unstack(table: Table) -> Table:
    """A table from xarray's to_dataframe() with one row for each draw; any other as it is.

    Such a table has each draw's rows together, and columns of subscripts that go through the same
    values in every draw.
    """
    labels = [name for name in table.names if CHAIN.fullmatch(name) or DRAW.fullmatch(name)]
    if not any(map(CHAIN.fullmatch, labels)) or not any(map(DRAW.fullmatch, labels)):
        return table
    if len(table) < 4 or any(len(set(table.column(name, slice(2)))) > 1 for name in labels):
        return table
    keys = list(zip(*map(table.column, labels), strict=True))
    size = keys.count(keys[0])
    draws = keys[::size]
    if len(set(draws)) < max(len(draws), 2) or keys != [key for key in draws for _ in range(size)]:
        return table
    names = [name for name in table.names if not ROW_NAMES.fullmatch(name)]
    cells = {name: np.array(table.column(name), object).reshape(-1, size) for name in names}
    if not (axes := _subscripts(table, cells)):
        return table
    firsts, words = size * np.arange(len(draws)), table.word_columns()
    sources, numeric = [], []
    for name in (name for name in names if name not in axes):
        own = [axis for axis in axes if _varies_along(cells, name, axis, axes)]
        if name not in words and not is_reserved(name) and name not in labels:
            numeric.append(name)
        places = {tuple(cells[axis][0, j] for axis in own): j for j in range(size)}
        for index, j in places.items():
            sources.append(Source(f"{name}[{','.join(index)}]" if own else name, name, firsts + j))
    wide = gather(table, sources, numeric)
    wide.notes.append(f"long format: a column for each {listed(axes)}")
    return wide


def _subscripts(table: Table, cells: dict[str, np.ndarray]) -> list[str]:
    """The first columns that are alike in every draw and tell its rows apart; else none."""
    axes, distinct = [], 1
    for name in sorted(cells, key=lambda name: name not in table.index):
        if (cells[name] == cells[name][0]).all():
            count = len(set(zip(*(cells[axis][0] for axis in [*axes, name]), strict=True)))
            if count > distinct:
                axes, distinct = [*axes, name], count
            if distinct == cells[name].shape[1]:
                return axes
    return []


def _varies_along(cells: dict[str, np.ndarray], name: str, axis: str, axes: list[str]) -> bool:
    """Whether a column differs between rows of a draw that differ only in one subscript."""
    first: dict[tuple, int] = {}
    size = cells[name].shape[1]
    keys = (tuple(cells[other][0, j] for other in axes if other != axis) for j in range(size))
    twins = [first.setdefault(key, j) for j, key in enumerate(keys)]
    return bool((cells[name] != cells[name][:, twins]).any())
