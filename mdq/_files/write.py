"""Turn a table of results into the bytes that a file's suffix calls for."""

import bz2
import csv
import gzip
import io
import lzma
import mimetypes
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import PurePath
from typing import TypeAlias

import numpy as np

from mdq._files import dialect
from mdq._files.table import FORMULA
from mdq._inputs.bookkeeping import bookkeeping

Cell: TypeAlias = str | float

_PACKINGS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": lambda content: gzip.compress(content, mtime=0),
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}
_ARROW = (".parquet", ".pq", ".feather", ".arrow")
_WRITTEN = (".csv", ".tsv", ".tab", ".npy", ".npz", *_ARROW)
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


def encode(path: str | None, header: Sequence[str] | None, rows: Iterable[Sequence[Cell]]) -> bytes:
    """The content of a file of that name. None stands for standard output, which gets CSV."""
    suffix, packing = format_of(path)
    if suffix in (".csv", ".tsv", ".tab"):
        content = _text(header, rows, "," if suffix == ".csv" else "\t")
    else:
        columns, file = [_typed(cells) for cells in zip(*rows, strict=True)], io.BytesIO()
        names = list(header or (f"x{j + 1}" for j in range(len(columns))))
        if suffix == ".npy":
            np.save(file, _array(names, columns))
        elif suffix == ".npz":
            np.savez(file, points=_array(names, columns))
        else:
            import pyarrow.parquet  # a twentieth of a second that other formats need not wait

            table = pyarrow.table(columns, names=names)
            opener = pyarrow.parquet.ParquetWriter if suffix in _ARROW[:2] else pyarrow.ipc.new_file
            with opener(file, table.schema) as writer:
                writer.write_table(table)
        content = file.getvalue()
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


def _typed(cells: Sequence[Cell]) -> np.ndarray:
    """Whole numbers, other numbers with NaN in each gap, or else text."""
    texts = list(map(str, cells))
    if all(re.fullmatch(r"-?(0|[1-9]\d{0,17})", cell) for cell in texts):
        return np.array(texts).astype(np.int64)
    filled = ["nan" if dialect.is_gap(cell) else cell for cell in texts]
    return (
        np.array(filled).astype(float) if all(map(dialect.is_number, filled)) else np.array(texts)
    )


def _array(names: list[str], columns: list[np.ndarray]) -> np.ndarray:
    """A matrix, unless a column would pass for a coordinate once it had lost its name."""
    numeric = all(column.dtype.kind != "U" for column in columns)
    if numeric and not bookkeeping(names, dict(zip(names, columns, strict=True)).__getitem__):
        return np.column_stack(columns).astype(float)
    return np.rec.fromarrays(columns, names=[name or "Unnamed: 0" for name in names])  # pyright: ignore
