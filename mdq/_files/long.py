"""Turn a table with one row for each draw of each parameter into one with a column for each."""

import re
from collections import Counter, defaultdict

import numpy as np

from mdq._files import dialect
from mdq._files.reshape import Source, gather, unstack
from mdq._files.table import Table, unescape
from mdq._inputs.bookkeeping import CHAIN, COUNTER, DRAW, ROW_NAMES, is_reserved
from mdq._inputs.names import listed
from mdq.kernels._warning import warn

# As ggmcmc, tidybayes, tidyr, reshape2 and pandas name the two columns.
_SURE_NAME = re.compile(r"\.?(parameters?|param|par|variable)", re.I)
_NAME = re.compile(_SURE_NAME.pattern + "|var2?|name|key|term|node", re.I)
_VALUE = re.compile(r"\.?(values?|val)", re.I)


def widen(table: Table) -> Table:
    """The table pivoted, if it is in long format; otherwise as it is."""
    pivoted = _widen_by_name(table)
    return unstack(table) if pivoted is table else pivoted


def _widen_by_name(table: Table) -> Table:
    """The table pivoted, if one of its columns names the parameter that each row gives."""
    words = table.word_columns() if table.header else set()
    for name in filter(_NAME.fullmatch, table.names):
        if not any(map(dialect.is_number, table.column(name, slice(100)))):
            words.add(name)  # (Intercept) is a name too
    if not words:
        return table
    labels = [name for name in table.names if CHAIN.fullmatch(name) or DRAW.fullmatch(name)]
    rest = [name for name in table.names if name not in labels and not ROW_NAMES.fullmatch(name)]
    texts = [name for name in rest if name in words]
    numbers = [name for name in rest if name not in words and not is_reserved(name)]
    counters = list(filter(COUNTER.fullmatch, numbers)) if len(numbers) > 1 else []
    numbers = [name for name in numbers if name not in counters]
    subject = next(filter(_NAME.fullmatch, texts), None)
    value = next(filter(_VALUE.fullmatch, numbers), None)
    if subject and not value and len(numbers) == 1:
        value = numbers[0]
    # A counter that differs in every row numbers the rows, and not the draws.
    labels += [name for name in counters if len(set(table.column(name))) < len(table)]
    numbered = not all(map(CHAIN.fullmatch, labels))
    if value and not subject and len(texts) == 1 and numbered and _varies(table, texts[0], labels):
        subject = texts[0]
    if subject and value and _is_long(table, subject, value, labels, alone=len(numbers) == 1):
        others = [name for name in rest if name not in (subject, value, *labels)]
        return _pivot(table, subject, value, labels, others, numbered)
    # Without a chain's label, rows of one draw would pass for those of several chains.
    if (
        numbered
        and not any(map(CHAIN.fullmatch, labels))
        and (len(numbers) == 1 or ".draw" in labels)
    ):
        for name in texts:
            if _varies(table, name, labels):
                warn(
                    f"{table.path} seems to be in long format, as {name!r} varies within a draw, "
                    "but its rows were pooled; give each parameter a column, or name the two "
                    "columns 'parameter' and 'value'"
                )
    return table


def _is_long(table: Table, subject: str, value: str, labels: list[str], alone: bool) -> bool:
    """Whether the subject names parameters, and is no remark on the rows of a wide table."""
    if not 1 < len(set(table.column(subject))) < len(table):
        return False
    if not all(map(CHAIN.fullmatch, labels)):
        return _varies(table, subject, labels)
    return bool(_SURE_NAME.fullmatch(subject) or (alone and _VALUE.fullmatch(value)))


def _varies(table: Table, name: str, labels: list[str]) -> bool:
    """Whether rows with the same labels differ in the named column."""
    rows = set(zip(*map(table.column, [name, *labels]), strict=True))
    return len(rows) > len({row[1:] for row in rows})


def _pivot(
    table: Table, subject: str, value: str, labels: list[str], others: list[str], numbered: bool
) -> Table:
    names = list(map(unescape, table.column(subject)))
    if subject == ".variable":  # tidybayes gives each subscript a column
        subscripts = [name for name in others if name[0] != "." and name != "X"]
        others = [name for name in others if name not in subscripts]
        for row, cells in enumerate(zip(*map(table.column, subscripts), strict=True)):
            if index := [c for c in cells if c not in ("", "nan") and not dialect.is_missing(c)]:
                names[row] += f"[{','.join(index)}]"
    rows = _rows_of_draws(table, names, labels, numbered)
    values = [Source(name, value, np.array(own)) for name, own in rows.items()]
    first, columns = values[0].rows, []
    for name in labels + others:
        cells = np.array(table.column(name), object)
        # Whatever belongs to a whole draw, such as its weight, goes with it.
        if all((cells[source.rows] == cells[first]).all() for source in values):
            columns.append(name)
    wide = gather(table, [Source(name, name, first) for name in columns] + values, [value])
    wide.notes.append(f"long format: a column of {value!r} for each {subject!r}")
    if lost := [name for name in others if name not in columns]:
        wide.notes.append(f"left out {listed(lost)}, which vary within a draw")
    return wide


def _rows_of_draws(
    table: Table, names: list[str], labels: list[str], numbered: bool
) -> dict[str, list[int]]:
    """For each parameter, its row in each draw. Draws that have no numbers are taken in order."""
    keys = zip(*map(table.column, labels), strict=True) if labels else [()] * len(table)
    draws: dict[tuple, int] = {}
    rows: dict[str, dict[int, int]] = defaultdict(dict)
    seen = Counter[tuple]()
    for row, (name, key) in enumerate(zip(names, keys, strict=True)):
        if not numbered:
            seen[name, key] += 1
            key = (*key, seen[name, key])
        if rows[name].setdefault(draws.setdefault(key, len(draws)), row) != row:
            raise ValueError(
                f"{table.path} is in long format, but {table.row_name(row)} gives {name!r} a "
                f"second value for the same {listed(labels)}; add a column 'chain', or give "
                "each element its own name"
            )
    for name, found in rows.items():
        if len(found) < len(draws):
            lacking = next(draw for draw in range(len(draws)) if draw not in found)
            row = next(other[lacking] for other in rows.values() if lacking in other)
            raise ValueError(
                f"{table.path} is in long format, but the draw at {table.row_name(row)} has no "
                f"value of {name!r}; give every parameter a value in every draw"
            )
    # Whatever the order of the rows, a chain's draws stay together.
    chain = [j for j, name in enumerate(labels) if CHAIN.fullmatch(name)]
    chains = [tuple(key[j] for j in chain) for key in draws]
    rank = {key: i for i, key in enumerate(dict.fromkeys(chains))}
    order = sorted(range(len(draws)), key=lambda draw: rank[chains[draw]])
    return {name: [found[draw] for draw in order] for name, found in rows.items()}
