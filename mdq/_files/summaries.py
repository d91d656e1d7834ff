"""Leave out the rows of a file that hold the totals, means or the like of its other rows."""

import numpy as np

from mdq._files import dialect
from mdq._files.table import Table
from mdq._inputs.bookkeeping import COLUMN_SAMPLE, COUNTER, ROW_NAMES, is_reserved, label_role
from mdq._inputs.summary_rows import LAST_ROWS, rows_of_draws, summary_labels

# So many columns show whether a row is a summary. A wide table's others would only cost time.
COLUMNS_TRIED = 20


def last_labels(table: Table) -> list[tuple[str, ...]]:
    """The cells of the last rows in the first and last columns, where labels stand."""
    names = dict.fromkeys(table.names[:3] + table.names[-3:])
    return list(zip(*(table.column(name, slice(-LAST_ROWS, None)) for name in names), strict=True))


def drop_summaries(table: Table) -> None:
    """Leave out rows that surely sum up the others, with a note."""
    if table.settings or table.record.lengths or table.scores:  # A sampler wrote every row.
        return
    names = [name for name in table.names if not _is_label(name) and name not in table.index]
    names, labels = names[:COLUMNS_TRIED], last_labels(table)
    if not summary_labels(labels) and sum(_has_extreme_end(table, name) for name in names) < 2:
        return
    words = table.word_columns()
    columns = [_numbers(table, name) for name in names if name not in words]
    if not (columns := [column for column in columns if np.isfinite(column).any()]):
        return
    kept = rows_of_draws(np.column_stack(columns), labels)
    for row in [*range(kept.start), *range(kept.stop, len(table))]:
        table.notes.append(f"left out {table.row_name(row)}, which sums up the other rows")
    table.keep(kept.start, kept.stop)


def _is_label(name: str) -> bool:
    counts = COUNTER.fullmatch(name) or ROW_NAMES.fullmatch(name)
    return bool(counts or label_role(name) or is_reserved(name))


def _has_extreme_end(table: Table, name: str) -> bool:
    """Whether the first or last number is larger than those of a sample of rows, as a sum is."""
    cells = table.column(name, slice(min(COLUMN_SAMPLE, len(table) - 1)))
    cells += table.column(name, slice(-1, None))
    if len(cells) < 3 or not all(map(dialect.is_number, cells)):
        return False
    sizes = [abs(float(dialect.with_point(cell))) for cell in cells]
    return max(sizes[0], sizes[-1]) > max(sizes[1:-1])


def _numbers(table: Table, name: str) -> np.ndarray:
    """A column with NaN for each word or gap; or all NaN if it has other cells than numbers."""
    for gaps in (False, True):  # The first is much faster.
        if (numbers := table.try_numbers(name, gaps)) is not None:
            return numbers
    return np.full(len(table), np.nan)
