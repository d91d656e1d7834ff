"""Read Parquet and Feather files, and folders of Parquet parts."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import IO
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from mdq._files.arrays import table_of_variables
from mdq._files.folders import parts_of
from mdq._files.table import ColumnTable, check_shape, check_size
from mdq._inputs.bookkeeping import weight_role
from mdq._inputs.record import as_label

PARQUET = rb"PAR1[\0-\x08\x0e-\x1f]"


def read_parquet(file: IO[bytes], path: str) -> ColumnTable:
    """Read a Parquet file."""
    return _read(lambda: _parts([file], path)[0], path)


def read_feather(file: IO[bytes], path: str) -> ColumnTable:
    """Read a file in Arrow's own format, which is also called Feather."""
    return _read(lambda: pa.ipc.open_file(file).read_all(), path)


def read_folder(path: str) -> ColumnTable:
    """Read the parts of one table, as Spark, Dask and Arrow write them. chain=1/ is a column."""
    names = parts_of(path)
    if not names or not all(_is_parquet(path / name) for name in names):
        raise ValueError(f"{path} is a folder, but not of Parquet parts alone; name its files")
    if Path(path, "_delta_log").exists():
        raise ValueError(f"{path} is a Delta table, which keeps old parts; export it as Parquet")

    def joined() -> pa.Table:
        parts = _parts([path / name for name in names], path)
        keys = [dict(p.split("=", 1) for p in name.parts[:-1] if "=" in p) for name in names]
        if len({frozenset([*p.column_names, *k]) for p, k in zip(parts, keys, strict=True)}) > 1:
            raise ValueError("its parts have different columns")
        for i, own in enumerate(keys):
            for key in (key for key in own if key not in parts[i].column_names):
                labels = np.repeat(as_label(unquote(own[key])), len(parts[i]))
                parts[i] = parts[i].append_column(key, pa.array(labels))
        return pa.concat_tables(parts, promote_options="permissive")

    return _read(joined, path)


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(re.match(PARQUET, file.read(5)))


def _parts(sources: list, path: str) -> list:
    """Parquet files' tables, once their footers show that together they are within the limits."""
    from pyarrow import parquet  # only these files wait for it

    footers = [parquet.read_metadata(source) for source in sources]
    check_shape(path, sum(footer.num_rows for footer in footers), footers[0].num_columns)
    return [parquet.ParquetFile(source).read() for source in sources]


def _read(load: Callable[[], pa.Table], path: str) -> ColumnTable:
    try:
        table = load()
        check_size(path, table.nbytes)
        if not table.num_rows or len(set(table.column_names)) < table.num_columns:
            raise ValueError("it has no rows, or two columns of one name")
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
        arrays = {}
        for name, column in zip(table.column_names, table.columns, strict=True):
            own = _arrays(column.combine_chunks(), weight_role(name) if name in index else name)
            if twice := own.keys() & arrays.keys():
                raise ValueError(f"it has two columns named {twice.pop()!r}")
            arrays |= own
    except (pa.ArrowException, OSError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as a table: {error}") from error
    result = table_of_variables(arrays, path)
    result.index = {name for name in result.names if name in index}
    return result


def _arrays(column: pa.Array, name: str) -> dict[str, np.ndarray]:
    """Numbers, with NaN in each gap, or else text. Lists give axes, and a struct's fields names."""
    kind, n = column.type, len(column)
    if isinstance(kind, pa.FixedShapeTensorType):
        (flat,) = _arrays(column.storage, name).values()
        axes = [1 + axis for axis in kind.permutation or range(len(kind.shape))]
        return {name: flat.reshape(n, *kind.shape).transpose(0, *axes)}
    if isinstance(kind, pa.BaseExtensionType):
        return (
            _arrays(column.storage, name) if kind.storage_type.num_fields else _text(column, name)
        )
    if pa.types.is_struct(kind):
        fields = zip(kind, column.flatten(), strict=True)
        return {k: v for f, part in fields for k, v in _arrays(part, f"{name}.{f.name}").items()}
    if pa.types.is_map(kind) or pa.types.is_union(kind):
        raise ValueError(f"column {name!r} is of type {kind}; give each number a column")
    if kind.num_fields:  # a list of any kind
        if column.null_count or len(column.value_lengths().unique()) > 1:
            raise ValueError(f"the lists in column {name!r} differ in length")
        inner = _arrays(column.flatten(), name)
        return {k: v.reshape(n, len(v) // max(n, 1), *v.shape[1:]) for k, v in inner.items()}
    if pa.types.is_boolean(kind) or pa.types.is_decimal(kind):
        column = column.cast("float64")
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return {name: column.to_numpy(zero_copy_only=False)}
    return _text(column, name)


def _text(column: pa.Array, name: str) -> dict[str, np.ndarray]:
    return {name: np.array(["" if cell is None else str(cell) for cell in column.to_pylist()], str)}
