"""Read CSV, TSV and other tables of text."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import TypeVar

import numpy as np
import pyarrow as pa

from mdq._files import cells, dialect, exact
from mdq._files.cells import Strings, pc
from mdq._files.lines import MAX_LINE, Lines
from mdq._files.table import ALL, CellError, Table, check_shape
from mdq._inputs.names import listed
from mdq.kernels._warning import warn

# A spreadsheet's #N/A or #DIV/0! at the start of a row is not a comment.
_COMMENT = re.compile(r'\s*(?:#(?!N/A|[A-Z/0]+[!?])|"# )')
_OPENS_CELL = re.compile(r'(?:^|[,;|\t ])"')
_Text = TypeVar("_Text", str, list[str])


class TextTable(Table):
    """A table of text, which knows the line that each row came from.

    Attributes:
        comments: The comment lines, by line number.
        lines: The line number of each row.
    """

    def __init__(
        self,
        source: Iterable[Lines],
        path: str,
        header: bool | None,
        decimal: str | None,
        ragged: bool,
    ) -> None:
        self.path, self._decimal, self._ragged = path, decimal, ragged
        self.comments: dict[int, str] = {}
        self._unended, self._blanks = 0, 0
        content, head = self._content(source), []

        def first_lines() -> Iterator[tuple[int, str]]:
            for block in content:
                head.append(block)
                yield from block.each()

        if not (first := _take_sample(lines := first_lines())):
            raise ValueError(f"{path} has no rows: it is empty, or holds only comments")
        check_shape(path, 1, 1 + max(map(first[-1][1].count, ",;|\t")))
        self._delimiter = dialect.find_delimiter([line for _, line in first], path, decimal)
        sample = _take_sample(self._records(chain(first, lines)))
        rows = [dialect.trim(row) for _, row in sample]
        skipped = []
        if header is not False and (at := dialect.find_units(rows, path, self._delimiter)):
            skipped.append(f"skipped line {sample.pop(at)[0]}, the units: {rows.pop(at)[:8]}")
        start, names = dialect.find_header(rows, path, header)
        titles = sample[: start - (names is not None)]
        width = len(names or max(rows[start:][:2], key=len))
        if names is None and header is None:
            names = self._commented_header(sample[start][0], width)
        check_shape(path, 1, width)
        super().__init__(path, names, width)
        self.notes += [
            f"skipped line {n}, a title: {' '.join(c).strip()[:60]!r}" for n, c in titles
        ] + skipped
        if header is None and names and all(map(str.isdecimal, names)):
            self.notes.append("took the first row, which numbers the columns, for a header")
        # Comments above the header, or above a first row that has none, cannot be rows.
        self._top = sample[max(start - 1, 0)][0]
        body = sample[start][0] if start < len(sample) else np.inf
        self._store(block.where(block.numbers >= body) for block in chain(head, content))
        if self._blanks:
            self.notes.append(f"skipped {self._blanks} blank line(s)")

    def _content(self, source: Iterable[Lines]) -> Iterator[Lines]:
        """Set aside comments and blank rows. No block ends inside quotation marks."""
        held, in_cell = None, False
        for block in source:
            kept = cells.surely_rows(block.text)
            odd = np.zeros_like(kept) if block.plain else cells.count_quotes(block.text) % 2 == 1
            special = ~kept | odd
            for i, (number, line) in zip(
                np.flatnonzero(special), block.where(special).each(), strict=True
            ):
                if in_cell or kept[i]:  # A quoted cell keeps its blank lines and its #.
                    kept[i] = True
                    if odd[i]:
                        in_cell = not in_cell and bool(_OPENS_CELL.search(line))
                elif _COMMENT.match(line):
                    self.comments[number] = line.strip()
                elif line.strip().strip(",;|\t "):
                    kept[i] = True
                else:
                    self._blanks += 1
            if not (block := block.where(kept)).ended:
                self._unended = block.numbers[-1]
            if held:
                text = pa.concat_arrays([held.text, block.text])
                block = Lines(text, np.r_[held.numbers, block.numbers], False, block.ended)
            quotes = 0 if block.plain else cells.count_quotes(block.text).sum()
            if not (held := block if quotes % 2 and block.text.nbytes < MAX_LINE else None):
                yield block
        if held:
            yield held

    def _records(self, content: Iterable[tuple[int, str]]) -> Iterator[tuple[int, list[str]]]:
        """Split lines into cells; a quoted cell may run over several lines."""
        pending: list[int] = []

        def lines() -> Iterator[str]:
            for number, line in content:
                pending.append(number)
                yield line

        try:
            for row in dialect.split(lines(), self._delimiter):
                if any(row) or len(row) == 1:  # a lone "" is how pandas writes a gap
                    yield pending[0], row
                pending.clear()
        except csv.Error as error:
            raise ValueError(
                f"{self.path}, line {pending[0]} cannot be split into cells ({error}); "
                "check its quotation marks"
            ) from None

    def _commented_header(self, first_line: int, width: int) -> list[str] | None:
        """The names in a comment just above the data, where numpy.savetxt puts them."""
        above = [self.comments.get(first_line - i, "#")[1:].replace('"', "") for i in (2, 1)]
        upper, lower = map(dialect.trim, dialect.split(above, self._delimiter))
        rows = [upper, lower, ["0"] * width]
        has_units = width > 1 and dialect.find_units(rows, self.path, self._delimiter)
        names = upper if has_units else lower
        fits = len(set(names)) == len(names) == width > 1
        return names if fits and not any(map(dialect.is_number, names)) else None

    def _store(self, blocks: Iterable[Lines]) -> None:
        width, chunks, lines, count = len(self.names), [], [np.empty(0, int)], 0
        for block in filter(lambda block: len(block.numbers), blocks):
            if block.plain or not cells.count_quotes(block.text).any():
                chunk = cells.split_unquoted(block.text, self._delimiter, width, block.plain)
            else:
                chunk = cells.split_quoted(block.text, self._delimiter, width)
            numbers = block.numbers
            if chunk is None:
                chunk, numbers = self._split_irregular(block, count)
            chunks.append(cells.compact(chunk))
            lines.append(numbers)
            check_shape(self.path, count := count + len(numbers), width)
        self._cells, self.lines = pa.chunked_array(chunks, pa.string()), np.concatenate(lines)

    def _split_irregular(self, block: Lines, above: int) -> tuple[Strings, np.ndarray]:
        """Split with the csv module, which can read a row over several lines and name a bad one."""
        width, found, numbers = len(self.names), [], []
        for number, row in self._records(block.each()):
            row += [""] * (width - len(row)) * self._ragged
            if len(row) < width and number == self._unended and above + len(numbers):
                self._warn_cut()
            elif len(row) < width or any(cell.strip() for cell in row[width:]):
                raise ValueError(
                    f"{self.path}, line {number} has {len(row)} cell(s), but the table has "
                    f"{width} column(s); mend or remove that line"
                )
            else:
                found += map(str.strip, row[:width])
                numbers.append(number)
        return pa.array(found, pa.string()), np.array(numbers, int)

    def _warn_cut(self) -> None:
        warn(
            f"{self.path}, line {self._unended} is cut short and was left out; did the run finish?"
        )

    def keep(self, start: int, stop: int) -> None:
        width = len(self.names)
        self._cells, self.lines = self._cells[start * width : stop * width], self.lines[start:stop]

    def note_comments(self) -> None:
        """Note the comments that stand among the rows, as one may have been meant for a row."""
        if among := [number for number in self.comments if number > self._top]:
            self.notes.append(
                f"left out {len(among)} comment(s), on line(s) {listed(among, most=20)}; "
                "if one is a row, put a ' before its #"
            )

    def drop_unended_row(self) -> None:
        """Leave out a last row with no line end, in a file whose writer ends every line."""
        if len(self) and self.lines[-1] == self._unended:
            self.keep(0, len(self) - 1)
            self._warn_cut()

    def drop_first(self, count: int, reason: str) -> None:
        """Leave out the first rows, and note why."""
        self.notes.append(f"left out {min(count, len(self))} row(s) of {reason}")
        self.keep(count, len(self))

    def __len__(self) -> int:
        return len(self.lines)

    def row_name(self, row: int) -> str:
        return f"line {self.lines[row]}"

    def _blocks(self, names: Sequence[str], rows: slice = ALL) -> Iterator[Strings]:
        """The cells of the named columns, row by row, some rows at a time."""
        width, wanted = len(self.names), self.positions(names)
        start, stop, _ = rows.indices(len(self))
        for chunk in filter(len, self._cells[start * width : stop * width].chunks):
            yield cells.columns(chunk, width, wanted)

    def text_columns(self) -> set[str]:
        number = exact.NUMBER.replace(r"\.", re.escape(self._decimal or "."))
        pattern = f"^(|{number.replace('[-+]', '[-+−]')}|{dialect.MISSING.pattern})$"
        numeric = np.ones(len(self.names), bool)
        for block in self._blocks(self.names):
            fits = cells.to_numpy(pc.match_substring_regex(block, pattern))
            numeric &= fits.reshape(-1, len(self.names)).all(axis=0)
        return {self.names[j] for j in np.flatnonzero(~numeric)}

    def word_columns(self) -> set[str]:
        def holds_words(name: str) -> bool:
            distinct = (
                cell for block in self._blocks([name]) for cell in block.unique().to_pylist()
            )
            filled = (cell for cell in distinct if not dialect.is_gap(cell))
            return dialect.is_word(next(filled, "")) and all(map(dialect.is_word, filled))

        # Cells such as 12% or $3 are damaged numbers, and must be an error.
        first = zip(self.names, self.cells(0), strict=True)
        return {name for name, cell in first if not dialect.is_number(cell) and holds_words(name)}

    def cells(self, row: int) -> list[str]:
        width = len(self.names)
        return list(map(self._plain, self._cells.slice(row * width, width).to_pylist()))

    def column(self, name: str, rows: slice = ALL) -> list[str]:
        return [self._plain(c) for block in self._blocks([name], rows) for c in block.to_pylist()]

    def _plain(self, cell: str) -> str:
        """A cell in which a number has a decimal point and a plain minus."""
        if ("−" in cell or ("," in cell and self._decimal != ".")) and dialect.is_number(cell):
            return dialect.with_point(cell)
        return cell

    def settle_decimal(self, names: Sequence[str]) -> None:
        if self._decimal is None:
            marked = (b.filter(pc.match_substring_regex(b, "[.,]")) for b in self._blocks(names))
            found = (cell.as_py() for block in marked for cell in block)
            self._decimal = dialect.find_decimal(found, self.path, self._delimiter)

    def numbers(self, names: Sequence[str], gaps: bool = False) -> np.ndarray:
        self.settle_decimal(names)
        values, done = np.empty(len(self) * len(names)), 0
        for block in self._blocks(names):
            if gaps:
                block = pa.array(dialect.with_nan(block.to_pylist()), pa.string())
            if (numbers := cells.as_numbers(block, self._decimal or ".")) is None:
                other = "," if self._decimal == "." else "."
                texts = enumerate(block.to_pylist(), done)
                at, cell = next((i, c) for i, c in texts if other in c or not dialect.is_number(c))
                row, name = at // len(names), names[at % len(names)]
                raise self._fault(cell, row, name)
            values[done : done + len(block)] = numbers
            done += len(block)
        return values.reshape(len(self), len(names))

    def _fault(self, cell: str, row: int, name: str) -> ValueError:
        place = self.place(row, name)
        if dialect.is_gap(cell):
            found = f"holds {cell!r}, a missing value" if cell else "is empty"
            return CellError(f"{place} {found}; fill it or remove the row")
        if cell == name:
            return ValueError(f"{place} repeats the header; pass each chain as a file of its own")
        if re.fullmatch(r"[-+−]?\d[\d.,'\s]*\d", cell):
            return ValueError(
                f"{place} holds {cell[:40]!r}, but the file's decimal mark is {self._decimal!r}; "
                "use one decimal mark throughout, and no marks of thousands"
            )
        return CellError(f"{place} holds {cell[:40]!r}, which is not a number; mend it")


def _take_sample(items: Iterator[tuple[int, _Text]]) -> list[tuple[int, _Text]]:
    """The first lines or rows: enough to see past a title, and few if they are very long."""
    sample = []
    for item in items:
        sample.append(item)
        if len(sample) >= (100 if len(item[1]) < 10_000 else 6):
            break
    return sample
