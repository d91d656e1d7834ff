"""Decide which columns are coordinates, and which score belongs to each."""

import re
from collections.abc import Sequence

from mdq._files import stan
from mdq._files.table import Table
from mdq._inputs.checks import warn

WEIGHT, ROW = ".weight", ".row"
_RESERVED = {".chain", ".iteration", ".draw", ".log_weight", WEIGHT, ROW}
_LABEL = re.compile(r"|unnamed: \d+|\.\.\.1|chain|draw|iteration", re.IGNORECASE)
_COUNTER = re.compile(r"X|(?i:index|id|row|iter|sample)")


def listed(names: Sequence[str]) -> str:
    """A few names, for a message."""
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(map(repr, names[:8])) + more


def coordinates(table: Table) -> list[str]:
    """All the columns but the sampler's own and those that label the rows."""
    labels = table.word_columns().union(filter(_LABEL.fullmatch, table.names))
    names = [name for name in table.names if not _is_reserved(name) and name not in labels]
    names = stan.diagnostic_parameters(table) or names
    if len(names) > 1 and names[0] == table.names[0] and _counts_rows(table):
        if _COUNTER.fullmatch(names[0]):
            return names[1:]
        if len(table) >= 10:
            warn(
                f"{table.path}: column 1 seems to count the rows, but is used as a coordinate; "
                "name the coordinates with columns=[...]"
            )
    if not names:
        raise ValueError(f"{table.path} has no coordinates, only {listed(table.names)}")
    return names


def choose(table: Table, wanted: Sequence[str]) -> list[str]:
    """The columns that the user names: one by one, by their array's name, or by number from 1."""
    allowed = stan.diagnostic_parameters(table) or [n for n in table.names if not _is_reserved(n)]
    by_name, chosen = {_dotted(name): name for name in table.names}, []
    for want in wanted:
        found = [by_name[_dotted(want)]] if _dotted(want) in by_name else []
        if not found and want.isdecimal() and 1 <= int(want) <= len(table.names):
            found = [table.names[int(want) - 1]]
        pattern = re.compile(re.escape(want) + r"(\.\d+)+|" + re.escape(want) + r"\[.*\]")
        found = found or [name for name in table.names if pattern.fullmatch(name)]
        if not found or not set(found) <= set(allowed):
            fault = f"{want!r} is the sampler's column" if found else f"there is no column {want!r}"
            raise ValueError(f"{table.path}: {fault}; choose among {listed(allowed)}")
        chosen += found
    return list(dict.fromkeys(chosen))


def match_scores(scores: Table, draws: Table, names: list[str]) -> list[str]:
    """The column of scores for each named coordinate: by name if possible, else by position."""
    if stan.diagnostic_parameters(scores):
        raise ValueError(
            f"{scores.path} is a diagnostic file, whose gradients belong to its own unconstrained "
            f"columns and not to {draws.path}; read it in place of that file"
        )
    if scores.header and draws.header:
        by_name = {_dotted(name): name for name in scores.names}
        first = _dotted(names[0])
        # The same names, or all with one addition, as in grad_mu and grad_tau.
        affixes = [("", first, ""), *(name.rpartition(first) for name in by_name if first in name)]
        for before, _, after in affixes:
            keys = [before + _dotted(name) + after for name in names]
            if not after[:1].isdigit() and all(key in by_name for key in keys):
                return [by_name[key] for key in keys]
        if missing := [name for name in names if _dotted(name) not in by_name]:
            shared = set(map(_dotted, coordinates(draws))) & by_name.keys()
            if shared:
                raise ValueError(
                    f"{scores.path} has no score for {listed(missing)}; add them, or choose the "
                    "coordinates with columns=[...]"
                )
    available, every = coordinates(scores), coordinates(draws)
    if scores.header:
        scores.notes.append("matched its columns to the coordinates by position, not by name")
    if len(available) == len(every) and set(names) <= set(every):
        by_position = dict(zip(every, available, strict=True))
        return [by_position[name] for name in names]
    if len(available) != len(names):
        raise ValueError(
            f"{scores.path} has {len(available)} column(s) of scores, but {draws.path} has "
            f"{len(names)} coordinate(s); pass one for each, or choose them with columns=[...]"
        )
    return available


def _is_reserved(name: str) -> bool:
    return name.endswith("__") or name in _RESERVED


def _dotted(name: str) -> str:
    """Stan's files write z.1.2 for what its users call z[1,2]."""
    return re.sub(r"\[([\d, ]+)\]$", lambda m: "." + m[1].replace(" ", "").replace(",", "."), name)


def _counts_rows(table: Table) -> bool:
    labels = [table.cells(row)[0] for row in range(min(len(table), 20))]
    return any(labels == [str(first + i) for i in range(len(labels))] for first in (0, 1))
