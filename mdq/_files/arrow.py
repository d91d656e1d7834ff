"""Read Parquet and Feather files, and folders of Parquet parts."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import IO, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from mdq._files.arrays import table_of_variables
from mdq._files.exact import typed
from mdq._files.folders import parts_of
from mdq._files.stored import take, without_views
from mdq._files.table import ColumnTable, check_shape, check_size
from mdq._inputs.bookkeeping import weight_role

PARQUET = rb"PAR1[\0-\x08\x0e-\x1f]"
_STRINGS = (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary())


class _Loaded(NamedTuple):
    """A table, whose text may have been read as dictionaries, and the types that its file gives."""

    table: pa.Table
    schema: pa.Schema


def read_parquet(file: IO[bytes], path: str) -> ColumnTable:
    """Read a Parquet file."""
    return _read(lambda: _parts([file], path)[0], path)


def read_feather(file: IO[bytes], path: str) -> ColumnTable:
    """Read a file in Arrow's own format, which is also called Feather."""
    return _read(lambda: _batches(file, path), path)


def read_folder(path: str) -> ColumnTable:
    """Read the parts of one table, as Spark, Dask and Arrow write them. chain=1/ is a column."""
    names = parts_of(path)
    if not names or not all(_is_parquet(path / name) for name in names):
        raise ValueError(f"{path} is a folder, but not of Parquet parts alone; name its files")
    if Path(path, "_delta_log").exists():
        raise ValueError(f"{path} is a Delta table, which keeps old parts; export it as Parquet")

    def joined() -> _Loaded:
        tables, schemas = zip(*_parts([path / name for name in names], path), strict=True)
        keys = [dict(p.split("=", 1) for p in name.parts[:-1] if "=" in p) for name in names]
        if len({frozenset([*s.names, *k]) for s, k in zip(schemas, keys, strict=True)}) > 1:
            raise ValueError("its parts have different columns")
        table = pa.concat_tables(tables, promote_options="permissive")
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        part_of_row = np.repeat(np.arange(len(tables)), list(map(len, tables)))
        for key in dict.fromkeys(key for own in keys for key in own):
            if all(key in own.names for own in schemas):
                continue
            if key in schema.names:
                raise ValueError(f"only some of its parts hold the column {key!r}")
            labels = pa.array(typed([unquote(own[key]) for own in keys]))
            table = table.append_column(key, labels.take(part_of_row))
            schema = schema.append(pa.field(key, labels.type))
        return _Loaded(table, schema)

    return _read(joined, path)


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(re.match(PARQUET, file.read(5)))


def _parts(sources: list, path: str) -> list[_Loaded]:
    """Parquet files' tables, once their footers show that together they are within the limits."""
    from pyarrow import parquet  # only these files wait for it

    footers = [parquet.read_metadata(source) for source in sources]
    groups = [footer.row_group(i) for footer in footers for i in range(footer.num_row_groups)]
    check_size(f"{path}, unpacked,", sum(group.total_byte_size for group in groups))
    rows = sum(footer.num_rows for footer in footers)
    # Each element of a list counts as a value.
    values = sum(group.column(j).num_values for group in groups for j in range(group.num_columns))
    check_shape(path, rows, values // max(rows, 1))
    parts = []
    for source, footer in zip(sources, footers, strict=True):
        schema = footer.schema.to_arrow_schema()
        # A text that many rows share is stored once, and should be held once.
        texts = [field.name for field in schema if field.type in _STRINGS]
        file = parquet.ParquetFile(source, metadata=footer, read_dictionary=texts)
        table = file.read()
        parts.append(_Loaded(table, schema.with_metadata(table.schema.metadata or {})))
    return parts


def _batches(file: IO[bytes], path: str) -> _Loaded:
    """A Feather file's table. Only its rows and types can be checked before a batch is unpacked."""
    from pyarrow import dataset  # only these files wait for it

    reader = pa.ipc.open_file(file)
    rows = dataset.IpcFileFormat().make_fragment(file).count_rows()  # pyright: ignore
    check_shape(path, rows, sum(_least_width(field.type) for field in reader.schema))
    batches, size = [], 0
    for i in range(reader.num_record_batches):
        batches.append(reader.get_batch(i))
        # Each batch refers to the same dictionaries.
        own = (c.indices if pa.types.is_dictionary(c.type) else c for c in batches[-1].columns)
        check_size(f"{path}, unpacked,", size := size + sum(c.get_total_buffer_size() for c in own))
    return _Loaded(pa.Table.from_batches(batches, reader.schema), reader.schema)


def _least_width(kind: pa.DataType) -> int:
    """The columns that a type gives, if its lists of no fixed size have one element."""
    if isinstance(kind, pa.BaseExtensionType):
        return _least_width(kind.storage_type)
    width = sum(_least_width(kind.field(j).type) for j in range(kind.num_fields)) or 1
    return width * kind.list_size if pa.types.is_fixed_size_list(kind) else width


def _read(load: Callable[[], _Loaded], path: str) -> ColumnTable:
    try:
        table, schema = load()
        table = table.cast(without_views(table.schema))
        if not table.num_rows or len(set(table.column_names)) < table.num_columns:
            raise ValueError("it has no rows, or two columns of one name")
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        names = [weight_role(name) if name in index else name for name in table.column_names]
        arrays = {}
        for name, column in zip(names, table.columns, strict=True):
            own = _arrays(column.combine_chunks(), name)
            if twice := own.keys() & arrays.keys():
                raise ValueError(f"it has two columns named {twice.pop()!r}")
            arrays |= own
    except (pa.ArrowException, OSError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as a table: {error}") from error
    result = table_of_variables(arrays, path)
    result.index = {name for name in result.names if name in index}
    result.texts -= {field.name for field in schema if pa.types.is_decimal(field.type)}
    fields = (field.with_name(name) for field, name in zip(schema, names, strict=True))
    table, schema = table.rename_columns(names), pa.schema(fields, schema.metadata)
    result.stored = lambda rows: take(table, rows, schema)
    return result


def _arrays(column: pa.Array, name: str) -> dict[str, np.ndarray]:
    """Numbers or text, with each null masked. Lists give axes, and a struct's fields names."""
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
    if pa.types.is_dictionary(kind):
        (values,) = _arrays(column.dictionary, name).values()
        if not len(values):  # Every cell is null.
            return _text(column, name)
        return {name: _masked(values[column.indices.fill_null(0).to_numpy()], column)}
    if pa.types.is_decimal(kind):  # Its digits are kept, as float64 may not hold them.
        digits = ["" if cell is None else f"{cell:f}" for cell in column.to_pylist()]
        return {name: _masked(np.array(digits, object), column)}
    if pa.types.is_floating(kind):
        return {name: _masked(column.to_numpy(zero_copy_only=False), column)}
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        filled = column.fill_null(pa.scalar(0).cast(kind))
        return {name: _masked(filled.to_numpy(zero_copy_only=False), column)}
    return _text(column, name)


def _masked(values: np.ndarray, column: pa.Array) -> np.ndarray:
    if not column.null_count:
        return values
    return np.ma.array(values, mask=column.is_null().to_numpy(zero_copy_only=False))


def _text(column: pa.Array, name: str) -> dict[str, np.ndarray]:
    """Python's strings, as NumPy's own would each be as long as the longest."""
    cells = ["" if cell is None else str(cell) for cell in column.to_pylist()]
    return {name: _masked(np.array(cells, object), column)}
