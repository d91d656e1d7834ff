"""Rows of Parquet and Feather files in their own types, to be written to such a file again."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from mdq._files.table import Table


def take(table: pa.Table, rows: np.ndarray, schema: pa.Schema) -> pa.Table:
    """Some rows of a table, in the types of a schema."""
    picked = table.cast(without_views(table.schema)).take(rows)
    return picked.cast(without_views(schema)).cast(schema)


def without_views(schema: pa.Schema) -> pa.Schema:
    """Plain strings in place of the views that Polars writes, of which Arrow cannot take rows."""

    def plain(field: pa.Field) -> pa.Field:
        kind = field.type
        if pa.types.is_struct(kind):
            kind = pa.struct(list(map(plain, kind)))
        elif pa.types.is_fixed_size_list(kind):
            kind = pa.list_(plain(kind.value_field), kind.list_size)
        elif pa.types.is_large_list(kind):
            kind = pa.large_list(plain(kind.value_field))
        elif pa.types.is_list(kind):
            kind = pa.list_(plain(kind.value_field))
        elif pa.types.is_dictionary(kind):
            values = plain(field.with_type(kind.value_type)).type
            kind = pa.dictionary(kind.index_type, values, kind.ordered)
        elif pa.types.is_string_view(kind):
            kind = pa.large_string()
        elif pa.types.is_binary_view(kind):
            kind = pa.large_binary()
        return field.with_type(kind)

    return pa.schema(map(plain, schema), schema.metadata)


def stored_rows(tables: Sequence[Table], rows: Sequence[int]) -> pa.Table | None:
    """Rows that are counted through all the tables; None unless all have types, and they agree."""
    order = np.argsort(rows, kind="stable")
    wanted, parts, start = np.asarray(rows)[order], [], 0
    for table in tables:
        if table.stored is None:
            return None
        parts.append(
            table.stored(wanted[(start <= wanted) & (wanted < start + len(table))] - start)
        )
        start += len(table)
    try:
        joined = pa.concat_tables(parts, promote_options="permissive")
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return None
    return take(joined, np.argsort(order), joined.schema)


def with_columns(table: pa.Table, added: dict[str, list], dropped: set[str]) -> pa.Table:
    """The table with some columns left out, and others added or replaced.

    Where the added columns are longer, the rest end in nulls.
    """
    extra = max(map(len, added.values()), default=len(table)) - len(table)
    fields, columns = {}, {}
    for field, column in zip(table.schema, table.columns, strict=True):
        if field.name not in dropped:
            fields[field.name] = field.with_nullable(field.nullable or extra > 0)
            columns[field.name] = pa.chunked_array([*column.chunks, pa.nulls(extra, field.type)])
    for name, values in added.items():
        columns[name] = pa.array(values)
        fields[name] = pa.field(name, columns[name].type)
    return pa.table(columns, pa.schema(fields.values(), table.schema.metadata))
