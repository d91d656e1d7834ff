"""What every kind of file is read into, and the limits on its size."""

import copy
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from mdq._files import dialect
from mdq._inputs.checks import require_at_most
from mdq._inputs.record import Record, as_label

MAX_BYTES = 8 * 2**30
# For one file. Text is counted against them while it is split into cells.
MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 50_000_000, 1_000_000, 500_000_000
# A spreadsheet takes text that begins so for a formula, and a reader takes # for a comment.
FORMULA = r"\s*[-=+@#]"
ALL = slice(None)


def check_size(path: str, size: int) -> None:
    """Refuse a file that is past the limit."""
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} holds more than the limit of {MAX_BYTES // 2**30} GiB; "
            "keep fewer rows or columns"
        )


def check_shape(path: str, rows: int, columns: int) -> None:
    """Refuse a table that is past the limits. Of text, only the start may have been counted."""
    sizes = {"rows": rows, "columns": columns, "cells": rows * columns}
    for (what, size), most in zip(sizes.items(), (MAX_ROWS, MAX_COLUMNS, MAX_CELLS), strict=True):
        way_out = "keep fewer rows or columns, with one row for each draw"
        require_at_most("the reader", f"{path}: the number of {what}", size, most, way_out)


class CellError(ValueError):
    """A bad cell in a column that could be left out. Its argument is the place, fault and cure."""

    def advising(self, option: str) -> str:
        """The message, for a caller whose columns are chosen by this option."""
        return f"{self.args[0]}, or leave the column out of {option}"

    def __str__(self) -> str:
        return self.advising("columns=[...]")


def unescape(name: str) -> str:
    """A name without the apostrophe that kept it from being a formula."""
    return re.sub(f"^'(?={FORMULA})", "", name)


class Table(ABC):
    """The rows of one file. Cells become numbers on request, so other columns may hold anything.

    Attributes:
        path: The file, as the user wrote it.
        header: The names as the file has them, or None if it has none.
        names: A distinct name for each column; x1, x2, … stand in for missing ones.
        notes: What was left out or assumed, for the user to read.
        settings: How Stan was run, if its comments are in the file.
        scores: The table of scores that was saved in the same file, if any.
        index: The columns that the file marks as labels of its rows.
        record: What the file says of its rows other than in columns, such as an array's chains.
        stored: For Parquet and Feather, a function from row numbers to rows in the file's types.
        weights: The column that weighs the rows although its name is not reserved, if any.
    """

    def __init__(self, path: str, header: list[str] | None, width: int) -> None:
        self.path, self.header = path, header
        self.names = [name or f"x{j + 1}" for j, name in enumerate(header or [""] * width)]
        self.notes: list[str] = []
        self.settings: dict[str, str] = {}
        self.scores: Table | None = None
        self.index: set[str] = set()
        self.record = Record()
        self.stored: Callable[[np.ndarray], pa.Table] | None = None
        self.weights: str | None = None
        if header and not header[0] and width > 1:
            self.names[0] = ""  # R and pandas leave the column of row names without a name
        name, count = Counter(self.names).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{path} has {count} columns named {name!r}; rename them")
        if len(set(plain := list(map(unescape, self.names)))) == width:
            self.names = plain
        self._positions = {name: j for j, name in enumerate(self.names)}

    def positions(self, names: Sequence[str]) -> list[int]:
        """Where the named columns are, from 0."""
        return [self._positions[name] for name in names]

    def place(self, row: int, name: str) -> str:
        """A cell's address, for a message."""
        return f"{self.path}, {self.row_name(row)}, {self.column_name(name)}"

    def column_name(self, name: str) -> str:
        """A column as the user would count it."""
        return f"column {self._positions[name] + 1}" + (f" ({name!r})" if self.header else "")

    def row_name(self, row: int) -> str:
        """A row as the user would count it."""
        return f"row {row + 1}"

    def try_numbers(self, name: str, gaps: bool = False) -> np.ndarray | None:
        """One column in float64, or None if it holds other things than numbers."""
        try:  # The copy settles its own decimal mark, which one column may not show.
            return copy.copy(self).numbers([name], gaps)[:, 0]
        except ValueError:
            return None

    def label(self, name: str) -> np.ndarray:
        """A column as numbers if it can be, or else as text."""
        numbers = self.try_numbers(name)
        return as_label(self.column(name)) if numbers is None else numbers

    def settle_decimal(self, names: Sequence[str]) -> None:  # noqa: B027  # Only text has one.
        """Find the decimal mark from the named columns, unless it is known."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def keep(self, start: int, stop: int) -> None:
        """Leave out all rows but these. A shallow copy of the table is not affected."""

    @abstractmethod
    def text_columns(self) -> set[str]:
        """The columns that must be written as text, though some cells may look like numbers."""

    @abstractmethod
    def word_columns(self) -> set[str]:
        """The columns that hold words, such as remarks, and never a number."""

    @abstractmethod
    def numbers(self, names: Sequence[str], gaps: bool = False) -> np.ndarray:
        """The named columns in float64, with shape (rows, names). Gaps, if allowed, are NaN."""

    @abstractmethod
    def cells(self, row: int) -> list[str]:
        """One row as text, with every digit that the file has and with decimal points."""

    @abstractmethod
    def column(self, name: str, rows: slice = ALL) -> list[str]:
        """Some adjacent rows of one column, as `cells` gives them."""


class ColumnTable(Table):
    """A table whose columns are arrays: of numbers, with any nulls masked, or of text.

    Attributes:
        texts: The columns that hold text, and not only numbers that are kept as their digits.
    """

    def __init__(self, path: str, header: list[str] | None, columns: list[np.ndarray]) -> None:
        if not columns or not len(columns[0]):
            raise ValueError(f"{path} has no rows; save one for each draw")
        super().__init__(path, header, len(columns))
        self._columns = dict(zip(self.names, columns, strict=True))
        self.texts = {name for name, column in self._columns.items() if _is_text(column)}

    def __len__(self) -> int:
        return len(self._columns[self.names[0]])

    def keep(self, start: int, stop: int) -> None:
        self._columns = {name: column[start:stop] for name, column in self._columns.items()}
        if stored := self.stored:
            self.stored = lambda rows: stored(rows + start)

    def text_columns(self) -> set[str]:
        return self.texts

    def word_columns(self) -> set[str]:
        return {n for n in self.texts if not any(map(dialect.is_number, set(self.column(n))))}

    def numbers(self, names: Sequence[str], gaps: bool = False) -> np.ndarray:
        values = np.empty((len(self), len(names)))
        for j, name in enumerate(names):
            column = self._columns[name]
            if gaps and _is_text(column):
                column = np.array(dialect.with_nan(self.column(name)), object)
            elif _is_text(column):
                column = np.ma.filled(column, "nan")
            try:
                values[:, j] = np.ma.filled(column.astype(float), np.nan)
            except ValueError:
                cells = column.tolist()
                row = np.argmin([dialect.is_number(cell) and "," not in cell for cell in cells])
                raise CellError(
                    f"{self.place(int(row), name)} holds {cells[row][:40]!r}, which is not a "
                    "number; mend it"
                ) from None
        return values

    def cells(self, row: int) -> list[str]:
        return [_text(column[row : row + 1].tolist()[0]) for column in self._columns.values()]

    def column(self, name: str, rows: slice = ALL) -> list[str]:
        return list(map(_text, self._columns[name][rows].tolist()))


def _is_text(column: np.ndarray) -> bool:
    return column.dtype.kind in "UO"


def _text(value: str | float | None) -> str:
    if value is None:
        return ""
    return str(int(value) if isinstance(value, bool) else value)
