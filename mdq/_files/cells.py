"""Split lines into cells, and cells into numbers, with Arrow.

The cells of many rows are one flat array of strings, so the cost does not grow with the width.
"""

import re
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv

Strings: TypeAlias = Any  # An Arrow array. Neither it nor Arrow's kernels have type annotations.
pc: Any = pyarrow.compute
arrow_csv: Any = pyarrow.csv

# With more columns than this for each row, Arrow's reader is slower than the csv module.
MAX_COLUMNS_PER_ROW = 2000


def to_numpy(array: pa.Array) -> np.ndarray:
    """Numbers or truth values. Arrow packs the latter into bits, so they need a copy."""
    return array.to_numpy(zero_copy_only=False)


def between(data: bytes, offsets: np.ndarray) -> Strings:
    """The pieces of UTF-8 text from each offset to the next, with no copy."""
    buffers = [None, pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers)


def _buffers(strings: Strings) -> tuple[pa.Buffer, np.ndarray]:
    """The text of all the strings, and where in it each begins and the last ends."""
    _, offsets, data = strings.buffers()
    ends = np.frombuffer(offsets, np.int32, len(strings) + 1, 4 * strings.offset)
    return data[int(ends[0]) : int(ends[-1])], ends - ends[0]


def compact(strings: Strings) -> Strings:
    """A copy to keep. Among Arrow's own passing arrays it would hold half as much memory again."""
    data, offsets = _buffers(strings)
    return between(data.to_pybytes(), offsets)


def surely_rows(lines: Strings) -> np.ndarray:
    """Whether each line can be neither blank nor a comment."""
    lines = pc.utf8_ltrim_whitespace(pc.ascii_ltrim(lines, ",;|\t "))
    comments = to_numpy(pc.starts_with(lines, "#")) | to_numpy(pc.starts_with(lines, '"#'))
    return (to_numpy(pc.binary_length(lines)) > 0) & ~comments


def count_quotes(strings: Strings) -> np.ndarray:
    """How many quotation marks each string has."""
    return to_numpy(pc.count_substring(strings, '"'))


def columns(cells: Strings, width: int, wanted: list[int]) -> Strings:
    """Some columns of whole rows of cells, still row by row."""
    if len(wanted) == width and wanted == list(range(width)):
        return cells
    return cells.take(np.add.outer(np.arange(0, len(cells), width), wanted).ravel())


def split_unquoted(lines: Strings, delimiter: str, width: int, plain: bool) -> Strings | None:
    """The cells of lines with no quotation marks, if each is one whole row; or else None.

    Arrow's CSV reader cannot take a run of blanks as one, and is slower, the more so if wide.
    """
    if delimiter == " ":
        rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    else:
        rows = pc.split_pattern(pc.ascii_rtrim(lines, "\n"), delimiter)
    counts = np.diff(to_numpy(rows.offsets))
    if np.ptp(counts) or counts[0] < width:
        return None
    cells = rows.values if plain else pc.utf8_trim_whitespace(rows.values)
    if _filled(cells, len(lines))[:, width:].any():
        return None
    return columns(cells, counts[0], list(range(width)))


def split_quoted(lines: Strings, delimiter: str, width: int) -> Strings | None:
    """The cells of lines with quotation marks, if each is one whole row; or else None."""
    if width > MAX_COLUMNS_PER_ROW * len(lines) or not _are_well_quoted(lines, delimiter):
        return None
    data, _ = _buffers(lines)
    as_text = {f"f{j}": pa.string() for j in range(width)}
    try:
        found = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(
                autogenerate_column_names=True, block_size=len(data), use_threads=False
            ),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(column_types=as_text, null_values=[""], check_utf8=False),
        ).columns
    except pa.ArrowInvalid:
        return None
    if len(found) < width or any(column.type != pa.null() for column in found[width:]):
        return None
    by_column = pa.concat_arrays([chunk for column in found[:width] for chunk in column.chunks])
    by_row = by_column.take(np.arange(len(by_column)).reshape(width, len(lines)).T.ravel())
    cells = pc.utf8_trim_whitespace(by_row)
    has_blank_row = not _filled(cells, len(lines)).any(axis=1).all()  # such as "",""
    return None if has_blank_row else cells


def _are_well_quoted(lines: Strings, delimiter: str) -> bool:
    """Whether quotation marks only enclose whole cells. Arrow would read "1.5"2 as 1.52."""
    mark = re.escape(delimiter)
    bare = r'[^"\s]+' if delimiter == " " else f'[^"{mark}]*'
    cell = f'(?:"(?:[^"]|"")*"|{bare})'
    return pc.all(pc.match_substring_regex(lines, f"^{cell}(?:{mark}{cell})*\n$")).as_py()


def _filled(cells: Strings, rows: int) -> np.ndarray:
    return to_numpy(pc.binary_length(cells)).reshape(rows, -1) > 0


def as_numbers(cells: Strings, decimal: str) -> np.ndarray | None:
    """Each cell as the nearest float64; or None if one is not a number with this decimal mark."""
    if decimal == ",":
        if to_numpy(pc.match_substring(cells, ".")).any():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    for _ in range(2):
        try:
            return to_numpy(cells.cast(pa.float64()))
        except pa.ArrowInvalid:
            cells = pc.replace_substring(cells, "−", "-")
    return None
