"""Decide which columns are coordinates, and which score belongs to each."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mdq._files import dialect, stan
from mdq._files.summaries import last_labels
from mdq._files.table import Table, unescape
from mdq._inputs.bookkeeping import (
    COLUMN_SAMPLE,
    bookkeeping,
    doubts,
    holds_weights,
    is_reserved,
    record_of_columns,
)
from mdq._inputs.names import listed, without_affix
from mdq._inputs.record import Record, join
from mdq._inputs.summary_rows import doubt_summary
from mdq.kernels._warning import warn

# What follows a variable's name in the names of its elements: z.1.2, z[1,2], z.real, t:1, and
# z.1.2. once R has mended the brackets.
_ELEMENT = re.compile(r"(\.\d+|:\d+|\.real|\.imag|\[.*\])+\.?")


def _bookkeeping(table: Table) -> set[str]:
    """The sampler's own columns, those that label the rows, and those of words."""

    def start_of(name: str) -> np.ndarray:
        cells = table.column(name, slice(COLUMN_SAMPLE))
        return np.array([float(cell) if dialect.is_number(cell) else np.nan for cell in cells])

    words = table.word_columns() | table.index | stan.stray_gradients(table)
    words |= {table.weights} if table.weights else set()
    names = [name for name in table.names if name not in words]
    return words | bookkeeping(names, start_of, by_stan=bool(table.settings))


def find_weights(table: Table) -> str | None:
    """A column such as weight or logwt that sums to one, in a file that Stan did not write."""
    for name in () if "lp__" in table.names or len(table.names) < 2 else table.names:
        if holds_weights(name, table.try_numbers):
            return name
    return None


def coordinates(table: Table) -> list[str]:
    """The parameters of a diagnostic file; or all the columns but those of bookkeeping."""
    if names := list(stan.diagnostic_gradients(table)):
        return names
    known = _bookkeeping(table)
    if not (names := [name for name in table.names if name not in known]):
        raise ValueError(f"{table.path} has no coordinates, only {listed(table.names)}")
    return names


def record_of_tables(tables: list[Table]) -> Record:
    """The chains, labels and divergences of the rows of tables, one below another."""
    known = _bookkeeping(tables[0])
    names, records = [name for name in tables[0].names if name in known], []
    for table in tables:
        found, own = record_of_columns(len(table), names, table.label), table.record
        records.append(
            Record(
                own.lengths or found.lengths,
                own.labels or found.labels,
                diverging=found.diverging if own.diverging is None else own.diverging,
            )
        )
    return join(records)


def doubt_columns(table: Table, names: list[str], values: np.ndarray) -> None:
    """Warn of each coordinate that looks like bookkeeping."""
    stan.doubt_diagnostic(table)
    for j, role in doubts(names, values, by_stan="lp__" in table.names):
        warn(
            f"{table.path}: {table.column_name(names[j])} seems to {role}, but is used as a "
            "coordinate; name the coordinates with columns=[...]"
        )


def doubt_rows(tables: list[Table], values: np.ndarray) -> None:
    """Warn of a row that may sum up the others, but could also be a draw."""
    ends = np.cumsum([len(table) for table in tables])
    for table, own in zip(tables, np.split(values, ends[:-1]), strict=True):
        if summary := doubt_summary(own, last_labels(table)):
            row, reason = summary
            warn(f"{table.path}, {table.row_name(row)} {reason}, but is used as a draw; remove it")


def choose(table: Table, wanted: Sequence[str]) -> list[str]:
    """The columns that the user names: one by one, by their array's name, or by number from 1."""
    allowed = [*stan.diagnostic_gradients(table)] or [n for n in table.names if not is_reserved(n)]
    by_name, chosen = {_key(name): name for name in table.names}, []
    permitted, elements = set(allowed), _elements(table.names)
    for want in wanted:
        found = [by_name[_key(want)]] if _key(want) in by_name else []
        if not found and want.isdecimal() and 1 <= int(want) <= len(table.names):
            found = [table.names[int(want) - 1]]
        found = found or elements.get(unescape(want), [])
        if not found or not permitted.issuperset(found):
            fault = f"{want!r} is the sampler's column" if found else f"there is no column {want!r}"
            raise ValueError(f"{table.path}: {fault}; choose among {listed(allowed)}")
        chosen += found
    return list(dict.fromkeys(chosen))


def _elements(names: list[str]) -> dict[str, list[str]]:
    """The columns that each name of an array stands for. z.1.2 is an element of z and of z.1."""
    elements = defaultdict(list)
    for name in names:
        for mark in re.finditer(r"[.:\[]", name):
            if _ELEMENT.fullmatch(name, mark.start()):
                elements[name[: mark.start()]].append(name)
    return elements


def match_scores(scores: Table, draws: Table, names: list[str]) -> list[str]:
    """The column of scores for each named coordinate: by name if possible, else by position."""
    if stan.diagnostic_gradients(scores):
        raise ValueError(
            f"{scores.path} is a diagnostic file, whose gradients belong to its own unconstrained "
            f"columns and not to {draws.path}; read it in place of that file"
        )
    if scores.header and draws.header and (found := _by_name(scores, draws, names)):
        if stan.log_density_column(draws) and found[0].lower()[:2] == "g_" != names[0].lower()[:2]:
            warn(
                f"{scores.path} has columns such as {found[0]!r}; if Stan computed them, they are "
                f"on the unconstrained scale and are not the scores of {draws.path}; read Stan's "
                "diagnostic file instead, or rename them if they are your own"
            )
        return found
    available, every = coordinates(scores), coordinates(draws)
    if scores.header and draws.header and (mentioned := _by_mention(available, every)):
        available = mentioned
        scores.notes.append("matched each of its columns to the coordinate that its name holds")
    elif scores.header:
        scores.notes.append("matched its columns to the coordinates by position, not by name")
    if scores.header and draws.header and (crossed := _crossed(available, every)):
        warn(
            f"{scores.path}: columns were matched by position, though {crossed[0]!r} seems to be "
            f"the score of {crossed[1]!r}; give them the names that {draws.path} has"
        )
    if len(available) == len(every) and set(names) <= set(every):
        by_position = dict(zip(every, available, strict=True))
        return [by_position[name] for name in names]
    if len(available) != len(names):
        raise ValueError(
            f"{scores.path} has {len(available)} column(s) of scores, but {draws.path} has "
            f"{len(names)} coordinate(s); pass one for each, or choose them with columns=[...]"
        )
    return available


def _by_name(scores: Table, draws: Table, names: list[str]) -> list[str]:
    """The columns of the same names, or all with one addition as in grad_mu; else none."""
    by_name = {_key(name): name for name in scores.names}
    if keys := without_affix(list(by_name), list(map(_key, names))):
        return [by_name[key] for key in keys]
    lower = {key.lower(): name for key, name in by_name.items()}
    wanted = [_key(name).lower() for name in names]
    distinct = len(lower) == len(by_name) and len(set(wanted)) == len(wanted)
    if distinct and (keys := without_affix(list(lower), wanted)):
        return [lower[key] for key in keys]
    if by_name.keys() & map(_key, coordinates(draws)):
        missing = [name for name in names if _key(name) not in by_name]
        raise ValueError(
            f"{scores.path} has no score for {listed(missing)}; add them, or choose the "
            "coordinates with columns=[...]"
        )
    return []


def _by_mention(scores: list[str], names: list[str]) -> list[str]:
    """The scores in the order of the names, if each holds one of them as a word; else none."""
    known, found = set(map(str.lower, names)), {}
    for score in scores:
        if len(words := known.intersection(re.findall(r"[^\W_]+", score.lower()))) == 1:
            found[words.pop()] = score
    paired = len(found) == len(scores) == len(names)
    return [found[name.lower()] for name in names] if paired else []


def _crossed(scores: list[str], names: list[str]) -> tuple[str, str] | None:
    """A score whose name holds that of a coordinate in another place, and not that of its own."""
    places = {name.lower(): name for name in names}
    for score, own in zip(scores, names, strict=False):
        words = re.findall(r"[^\W_]+", score.lower())
        if own.lower() not in score.lower() and (found := [w for w in words if w in places]):
            return score, places[found[0]]
    return None


def _key(name: str) -> str:
    """Stan's files write z.1.2, and R writes z.1.2., for what users call z[1,2]."""
    dotted = re.sub(r"\[([\d, ]+)\]$", lambda m: "." + re.sub(", *", ".", m[1].strip()), name)
    return unescape(re.sub(r"(?<=\d)\.$", "", dotted))
