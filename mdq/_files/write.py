"""Turn a table of results into the bytes that a file's suffix calls for."""

import bz2
import csv
import gzip
import io
import lzma
import mimetypes
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import PurePath
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from mdq._files import dialect
from mdq._files.exact import typed
from mdq._files.stored import without_views
from mdq._files.table import FORMULA
from mdq._inputs.bookkeeping import bookkeeping

Cell: TypeAlias = str | float

_PACKINGS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": lambda content: gzip.compress(content, mtime=0),
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}
_ARROW = (".parquet", ".pq", ".feather", ".arrow")
_TEXT = (".csv", ".tsv", ".tab")
_WRITTEN = (*_TEXT, ".npy", ".npz", *_ARROW)
# NumPy pads each text to the longest in its column. More bytes of padding than this are refused.
MAX_PADDING = 2**28
# Formats that Python's own table of suffixes may lack.
_FOREIGN = re.compile(
    r"\.(xls.?|f?ods|numbers|docx|nc4?|netcdf|h5|hdf5?|zarr|rds|rda|rdata|qs|fst|mat|jld2?|pkl"
    r"|pickle|pt|dta|sav|sas7bdat|orc|avro|ipc|jsonl|ndjson|ya?ml|toml|md|db|sqlite3?|duckdb|fits"
    r"|zst|lz4|7z|rar|tgz|webp|gz|bz2|xz)"
)


def format_of(path: str | None) -> tuple[str, str]:
    """The suffixes of a table's format and of its packing. One that names no format means CSV."""
    name = PurePath((path or "").lower())
    packing = name.suffix if name.suffix in _PACKINGS else ""
    suffix = PurePath(name.stem).suffix if packing else name.suffix
    if suffix in _WRITTEN:
        return suffix, packing
    known = mimetypes.MimeTypes().types_map[True].get(suffix, "text/plain")
    if known != "text/plain" or _FOREIGN.fullmatch(suffix):
        raise ValueError(
            f"cannot write {path}: {suffix} is not among the formats; end its name in .csv, .tsv, "
            ".npy, .npz, .parquet or .feather, and add .gz, .bz2 or .xz to compress it"
        )
    return ".csv", packing


def is_text(path: str | None) -> bool:
    """Whether a file of that name is CSV or TSV."""
    return format_of(path)[0] in _TEXT


def is_arrow(path: str | None) -> bool:
    """Whether a file of that name is Parquet or Feather."""
    return format_of(path)[0] in _ARROW


def encode(
    path: str | None,
    header: Sequence[str] | None,
    rows: Iterable[Sequence[Cell]],
    texts: Collection[str] = (),
) -> bytes:
    """The content of a file of that name. None stands for standard output, which gets CSV.

    Where the format has types, the columns named in `texts` are text, whatever they look like.
    """
    suffix, _ = format_of(path)
    if suffix in _TEXT:
        return _packed(path, _text(header, rows, "," if suffix == ".csv" else "\t"))
    cells = [list(map(str, column)) for column in zip(*rows, strict=True)]
    names = list(header or (f"x{j + 1}" for j in range(len(cells))))
    columns = [typed(own, name in texts) for name, own in zip(names, cells, strict=True)]
    if suffix in _ARROW:
        return encode_arrow(path, pa.table(columns, names=names))
    file = io.BytesIO()
    if suffix == ".npy":
        np.save(file, _array(names, columns))
    else:
        np.savez(file, points=_array(names, columns))
    return _packed(path, file.getvalue())


def encode_arrow(path: str | None, table: pa.Table) -> bytes:
    """The content of a Parquet or Feather file of that name."""
    from pyarrow import parquet  # a twentieth of a second that other formats need not wait

    file = io.BytesIO()
    if format_of(path)[0] in _ARROW[:2]:
        parquet.write_table(table.cast(without_views(table.schema)), file)
    else:
        with pa.ipc.new_file(file, table.schema) as writer:
            writer.write_table(table.unify_dictionaries())  # It allows one for each column.
    return _packed(path, file.getvalue())


def _packed(path: str | None, content: bytes) -> bytes:
    _, packing = format_of(path)
    return _PACKINGS[packing](content) if packing else content


def _text(header: Sequence[str] | None, rows: Iterable[Sequence[Cell]], delimiter: str) -> bytes:
    """UTF-8 in which no text is a spreadsheet's formula."""

    def escape(cell: Cell) -> Cell:
        risky = isinstance(cell, str) and re.match(FORMULA, cell) and not dialect.is_number(cell)
        return f"'{cell}" if risky else cell

    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    if header is not None:
        writer.writerow(map(escape, header))
    writer.writerows(map(escape, row) for row in rows)
    return text.getvalue().encode()


def _array(names: list[str], columns: list[np.ndarray]) -> np.ndarray:
    """A matrix, unless that would change a value, or let a label pass for a coordinate."""
    columns = [_unmasked(name, column) for name, column in zip(names, columns, strict=True)]
    by_name = dict(zip(names, columns, strict=True))
    if all(map(_fits_float, columns)) and not bookkeeping(names, by_name.__getitem__):
        return np.column_stack(columns).astype(float)
    return np.rec.fromarrays(columns, names=[name or "Unnamed: 0" for name in names])  # pyright: ignore


def _fits_float(column: np.ndarray) -> bool:
    if column.dtype.kind in "iu":
        return max(-int(column.min()), int(column.max())) <= 2**53
    return column.dtype.kind == "f"


def _unmasked(name: str, column: np.ndarray) -> np.ndarray:
    """A column in NumPy's own types. A gap is NaN, or empty text among integers past float64."""
    if column.dtype != object and not np.ma.is_masked(column):
        return np.asarray(column)
    if _fits_float(column):
        return np.ma.filled(column.astype(float), np.nan)
    cells = ["" if cell is None else str(cell) for cell in column.tolist()]
    longest = max(map(len, cells))
    if 4 * (longest * len(cells) - sum(map(len, cells))) > MAX_PADDING:
        raise ValueError(
            f"a NumPy file would pad all {len(cells)} cells of column {name!r} to {longest} "
            "characters; write .parquet or .csv"
        )
    return np.array(cells)
