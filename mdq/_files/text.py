"""Read CSV, TSV and other tables of text."""

import csv
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import TypeVar

import numpy as np

from mdq._files import layout
from mdq._files.table import Table
from mdq._files.units import find_units
from mdq._inputs.checks import warn
from mdq._inputs.progress import progress

# A row is held as one string, which takes a quarter of the memory of a list of cells.
# This character cannot be in a cell: lines with control characters are refused.
_JOIN = "\x1f"
# A spreadsheet's #N/A or #DIV/0! at the start of a row is not a comment.
_COMMENT = re.compile(r'\s*(?:#(?!N/A|[A-Z/0]+[!?])|"# )')
_SWAP_MARKS = str.maketrans(",.", ".,")
_Text = TypeVar("_Text", str, list[str])


class TextTable(Table):
    """A table of text, which knows the line that each row came from.

    Attributes:
        comments: The comment lines, by line number.
        lines: The line number of each row.
    """

    def __init__(
        self, source: Iterable[str], path: str, header: bool | None, decimal: str | None
    ) -> None:
        self.path, self._decimal = path, decimal
        self.comments: dict[int, str] = {}
        self.lines, self._rows = array("q"), list[str]()
        self._ended, self._blanks = True, 0

        content = self._content(source)
        first = _take_sample(content)
        if not first:
            raise ValueError(f"{path} has no rows: it is empty, or holds only comments")
        self._delimiter = layout.find_delimiter([line for _, line in first], path, decimal)
        records = self._records(chain(first, content))
        sample = _take_sample(records)
        rows = [layout.trim(cells) for _, cells in sample]
        skipped = []
        if header is not False and (at := find_units(rows, path, self._delimiter)):
            skipped.append(f"skipped line {sample.pop(at)[0]}, the units: {rows.pop(at)[:8]}")
        start, names = layout.find_header(rows, path, header)
        titles = sample[: start - (names is not None)]
        width = len(names or max(rows[start:][:2], key=len))
        if names is None and header is None:
            names = self._commented_header(sample[start][0], width)
        super().__init__(path, names, width)
        self.notes += [
            f"skipped line {n}, a title: {' '.join(c).strip()[:60]!r}" for n, c in titles
        ] + skipped
        self._store(chain(sample[start:], records))
        if self._blanks:
            self.notes.append(f"skipped {self._blanks} blank line(s)")

    def _content(self, source: Iterable[str]) -> Iterator[tuple[int, str]]:
        """Number the lines, and set aside comments and blank rows."""
        for number, line in enumerate(source, 1):
            if _COMMENT.match(line):
                self.comments[number] = line.strip()
            elif not line.strip().strip(",;|\t "):
                self._blanks += 1
            else:
                self._ended = line.endswith("\n")
                yield number, line

    def _records(self, content: Iterable[tuple[int, str]]) -> Iterator[tuple[int, list[str]]]:
        """Split lines into cells; a quoted cell may run over several lines."""
        pending: list[int] = []

        def lines() -> Iterator[str]:
            for number, line in content:
                pending.append(number)
                yield line

        try:
            for cells in layout.split(lines(), self._delimiter):
                if any(cells) or len(cells) == 1:  # a lone "" is how pandas writes a gap
                    yield pending[0], cells
                else:
                    self._blanks += 1
                pending.clear()
        except csv.Error as error:
            raise ValueError(
                f"{self.path}, line {pending[0]} cannot be split into cells ({error}); "
                "check its quotation marks"
            ) from None

    def _commented_header(self, first_line: int, width: int) -> list[str] | None:
        """The names in a comment just above the data, where numpy.savetxt puts them."""
        above = [self.comments.get(first_line - i, "#")[1:].replace('"', "") for i in (2, 1)]
        upper, lower = map(layout.trim, layout.split(above, self._delimiter))
        rows = [upper, lower, ["0"] * width]
        has_units = width > 1 and find_units(rows, self.path, self._delimiter)
        names = upper if has_units else lower
        fits = len(set(names)) == len(names) == width > 1
        return names if fits and not any(map(layout.is_number, names)) else None

    def _store(self, records: Iterator[tuple[int, list[str]]]) -> None:
        width = len(self.names)
        for number, cells in records:
            if (
                len(cells) < width
                and self._rows
                and next(records, None) is None
                and not self._ended
            ):
                self._ended = True
                self._warn_cut(number)
            elif len(cells) < width or any(cell.strip() for cell in cells[width:]):
                raise ValueError(
                    f"{self.path}, line {number} has {len(cells)} cell(s), but the table has "
                    f"{width} column(s); mend or remove that line"
                )
            else:
                self._rows.append(_JOIN.join(cells[:width]))
                self.lines.append(number)

    def _warn_cut(self, line: int) -> None:
        warn(f"{self.path}, line {line} is cut short and was left out; did the run finish?")

    def drop_unended_row(self) -> None:
        """Leave out a last row with no line end, in a file whose writer ends every line."""
        if not self._ended and self._rows:
            self._rows.pop()
            self._warn_cut(self.lines.pop())

    def drop_first(self, count: int, reason: str) -> None:
        """Leave out the first rows, and note why."""
        self.notes.append(f"left out {min(count, len(self))} row(s) of {reason}")
        del self._rows[:count], self.lines[:count]

    def __len__(self) -> int:
        return len(self._rows)

    def row_name(self, row: int) -> str:
        return f"line {self.lines[row]}"

    def word_columns(self) -> set[str]:
        # Cells such as 12% or $3 are damaged numbers, and must be an error.
        candidates, seen = set(range(len(self.names))), set[int]()
        for row in self._rows:
            cells = [cell.strip() for cell in row.split(_JOIN)]
            gaps = {j for j in candidates if not cells[j] or layout.is_missing(cells[j])}
            words = {j for j in candidates if layout.is_word(cells[j])} - gaps
            candidates, seen = gaps | words, seen | words
            if not candidates:
                break
        return {self.names[j] for j in seen.intersection(candidates)}

    def cells(self, row: int) -> list[str]:
        return list(map(self._plain, self._rows[row].split(_JOIN)))

    def column(self, name: str, rows: int | None = None) -> list[str]:
        (j,) = self.positions([name])
        return [self._plain(row.split(_JOIN, j + 1)[j]) for row in self._rows[:rows]]

    def _plain(self, cell: str) -> str:
        """A cell without padding, in which a number has a decimal point and a plain minus."""
        cell = cell.strip()
        if ("−" in cell or ("," in cell and self._decimal != ".")) and layout.is_number(cell):
            return cell.replace(",", ".").replace("−", "-")
        return cell

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        columns = self.positions(names)
        if self._decimal is None:
            rows = (row.split(_JOIN) for row in self._rows if "." in row or "," in row)
            marked = (cells[j] for cells in rows for j in columns)
            self._decimal = layout.find_decimal(marked, self.path, self._delimiter)
        values = np.empty((len(self), len(columns)))
        step = 1 + 100_000 // len(self.names)
        with progress(len(self), "parsing") as bar:
            for start in range(0, len(self), step):
                rows = self._rows[start : start + step]
                try:
                    block = self._parse_block(rows, columns)
                except ValueError:
                    block = [self._parse_row(start + i, names) for i in range(len(rows))]
                values[start : start + step] = block
                bar.update(len(rows))
        return values

    def _parse_block(self, rows: list[str], columns: list[int]) -> np.ndarray:
        if self._decimal == ",":
            rows = [row.translate(_SWAP_MARKS) for row in rows]
        if not all(row.strip() for row in rows):
            raise ValueError("NumPy would skip an empty row")
        return np.loadtxt(rows, delimiter=_JOIN, comments=None, usecols=columns, ndmin=2)

    def _parse_row(self, row: int, names: Sequence[str]) -> list[float]:
        """The slow way, which takes typographic minus signs and can say which cell is at fault."""
        cells = self._rows[row].split(_JOIN)
        values = []
        for name, j in zip(names, self.positions(names), strict=True):
            cell = cells[j].strip()
            if not layout.is_number(cell) or ("," if self._decimal == "." else ".") in cell:
                raise ValueError(f"{self.place(row, name)} {self._fault(cell, name)}")
            values.append(float(cell.replace(",", ".").replace("−", "-")))
        return values

    def _fault(self, cell: str, name: str) -> str:
        if not cell or layout.is_missing(cell):
            found = f"holds {cell!r}, a missing value" if cell else "is empty"
            return f"{found}; fill it, remove the row, or leave the column out of columns=[...]"
        if cell == name:
            return "repeats the header; pass each chain as a file of its own"
        if re.fullmatch(r"[-+−]?\d[\d.,'\s]*\d", cell):
            return (
                f"holds {cell[:40]!r}, but the file's decimal mark is {self._decimal!r}; "
                "use one decimal mark throughout, and no marks of thousands"
            )
        return (
            f"holds {cell[:40]!r}, which is not a number; "
            "mend it, or leave the column out of columns=[...]"
        )


def _take_sample(items: Iterator[tuple[int, _Text]]) -> list[tuple[int, _Text]]:
    """The first lines or rows: enough to see past a title, and few if they are very long."""
    sample = []
    for item in items:
        sample.append(item)
        if len(sample) >= (100 if len(item[1]) < 10_000 else 6):
            break
    return sample
