"""Split lines into cells, and cells into numbers, with Arrow's kernels.

The cells of many rows are one flat array of strings, so the cost does not grow with the width.
"""

from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute

Strings: TypeAlias = Any  # An Arrow array. Neither it nor Arrow's kernels have type annotations.
pc: Any = pyarrow.compute


# Arrow's own ways to and from NumPy import pandas, which takes longer than most files do.
def to_numpy(array: pa.Array) -> np.ndarray:
    """Numbers or truth values with no nulls."""
    if array.type == pa.bool_():
        return to_numpy(array.cast(pa.uint8())).view(bool)
    return np.from_dlpack(array) if len(array) else np.empty(0, array.type.to_pandas_dtype())


def strings_at(strings: Strings, places: np.ndarray) -> Strings:
    """The strings at these places."""
    places = np.ascontiguousarray(places, np.int64).ravel()
    return strings.take(
        pa.Array.from_buffers(pa.int64(), len(places), [None, pa.py_buffer(places)])
    )


def between(data: bytes, offsets: np.ndarray) -> Strings:
    """The pieces of UTF-8 text from each offset to the next, with no copy."""
    buffers = [None, pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers)


def compact(strings: Strings) -> Strings:
    """A copy to keep. Among Arrow's own passing arrays it would hold half as much memory again."""
    _, offsets, data = strings.buffers()
    ends = np.frombuffer(offsets, np.int32, len(strings) + 1, 4 * strings.offset)
    return between(data[: int(ends[-1])].to_pybytes(), ends)


def surely_rows(lines: Strings) -> np.ndarray:
    """Whether each line can be neither blank nor a comment."""
    lines = pc.utf8_ltrim_whitespace(pc.ascii_ltrim(lines, ",;|\t "))
    comments = to_numpy(pc.starts_with(lines, "#")) | to_numpy(pc.starts_with(lines, '"#'))
    return (to_numpy(pc.binary_length(lines)) > 0) & ~comments


def count_quotes(strings: Strings) -> int:
    """How many quotation marks there are."""
    return int(to_numpy(pc.count_substring(strings, '"')).sum())


def columns(cells: Strings, width: int, wanted: list[int]) -> Strings:
    """Some columns of whole rows of cells, still row by row."""
    if wanted == list(range(width)):
        return cells
    return strings_at(cells, np.add.outer(np.arange(0, len(cells), width), wanted))


def split_regular(lines: Strings, delimiter: str, width: int, plain: bool) -> Strings | None:
    """The cells of lines that are each a whole row, without padding or quotes; else None."""
    if delimiter == " ":
        rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    else:
        rows = pc.split_pattern(lines, delimiter)
    counts, cells = np.diff(to_numpy(rows.offsets)), rows.values
    if np.ptp(counts) or counts[0] < width:
        return None
    cells = cells if plain else pc.utf8_trim_whitespace(cells)
    if quotes := 0 if plain else count_quotes(lines):
        whole = to_numpy(pc.starts_with(cells, '"')) & to_numpy(pc.ends_with(cells, '"'))
        if 2 * (whole & (to_numpy(pc.binary_length(cells)) > 1)).sum() != quotes:
            return None
        cells = pc.utf8_trim_whitespace(pc.ascii_trim(cells, '"'))
    filled = to_numpy(pc.binary_length(cells)).reshape(len(lines), -1) > 0
    if filled[:, width:].any() or (quotes and not filled.any(axis=1).all()):
        return None
    return columns(cells, counts[0], list(range(width)))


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
