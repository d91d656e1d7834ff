"""What every kind of file is read into."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence

import numpy as np


class Table(ABC):
    """The rows of one file. Cells become numbers on request, so other columns may hold anything.

    Attributes:
        path: The file, as the user wrote it.
        header: The names as the file has them, or None if it has none.
        names: A distinct name for each column; x1, x2, … stand in for missing ones.
        notes: What was left out or assumed, for the user to read.
    """

    def __init__(self, path: str, header: list[str] | None, width: int) -> None:
        self.path, self.header = path, header
        self.names = [name or f"x{j + 1}" for j, name in enumerate(header or [""] * width)]
        self.notes: list[str] = []
        if header and not header[0] and width > 1:
            self.names[0] = ""  # R and pandas leave the column of row names without a name
        name, count = Counter(self.names).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{path} has {count} columns named {name!r}; rename them")
        self._positions = {name: j for j, name in enumerate(self.names)}

    def positions(self, names: Sequence[str]) -> list[int]:
        """Where the named columns are, from 0."""
        return [self._positions[name] for name in names]

    def place(self, row: int, name: str) -> str:
        """A cell's address, for a message."""
        column = f"{self._positions[name] + 1}" + (f" ({name!r})" if self.header else "")
        return f"{self.path}, {self.row_name(row)}, column {column}"

    def row_name(self, row: int) -> str:
        """A row as the user would count it."""
        return f"row {row + 1}"

    def word_columns(self) -> set[str]:
        """The columns that hold words, such as remarks, and never a number."""
        return set()

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """The named columns in float64, with shape (rows, names)."""

    @abstractmethod
    def cells(self, row: int) -> list[str]:
        """One row as text, with every digit that the file has and with decimal points."""
