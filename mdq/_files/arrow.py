"""Read Parquet and Feather files."""

from typing import IO, Any

import numpy as np

from mdq._files.arrays import table_of_variables
from mdq._files.lines import check_size
from mdq._files.table import ColumnTable
from mdq._inputs.extras import import_extra


def read_parquet(file: IO[bytes], path: str) -> ColumnTable:
    """Read a Parquet file. A column of lists is a vector."""
    return _read(import_extra("pyarrow.parquet").ParquetFile, "read", file, path)


def read_feather(file: IO[bytes], path: str) -> ColumnTable:
    """Read a file in Arrow's own format, which is also called Feather."""
    return _read(import_extra("pyarrow.ipc").open_file, "read_all", file, path)


def _read(opener: Any, method: str, file: IO[bytes], path: str) -> ColumnTable:
    arrow = import_extra("pyarrow", "pyarrow.compute")
    try:
        table = getattr(opener(file), method)()
        check_size(path, table.nbytes)
        if not table.num_rows or len(set(table.column_names)) < table.num_columns:
            raise ValueError("it has no rows, or two columns of one name")
        columns = zip(table.column_names, table.columns, strict=True)
        arrays = {name: _array(arrow, column.combine_chunks(), name) for name, column in columns}
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as a table: {error}") from error
    return table_of_variables(arrays, path)


def _array(arrow: Any, column: Any, name: str) -> np.ndarray:
    """Numbers, with NaN in each gap, or else text."""
    types, kind = arrow.types, column.type
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        if column.null_count or len(column.value_lengths().unique()) > 1:
            raise ValueError(f"the lists in column {name!r} differ in length")
        values = _array(arrow, column.flatten(), name)
        return values.reshape(len(column), len(values) // len(column), *values.shape[1:])
    if types.is_integer(kind) or types.is_floating(kind):
        return column.to_numpy(zero_copy_only=False)
    if types.is_boolean(kind) or types.is_decimal(kind):
        return column.cast("float64").to_numpy(zero_copy_only=False)
    return np.array(["" if cell is None else str(cell) for cell in column.to_pylist()])
