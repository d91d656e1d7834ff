"""Decide which columns are coordinates, and which score belongs to each."""

import re
from collections.abc import Sequence

import numpy as np

from mdq._defaults.containers import COLUMN_SAMPLE
from mdq._files import layout, stan
from mdq._files.table import Table, unescape
from mdq._inputs.bookkeeping import bookkeeping, doubts, is_reserved
from mdq._inputs.checks import warn
from mdq._inputs.names import listed, without_affix

# What follows a variable's name in the names of its elements: z.1.2, z[1,2], z.real, t:1, and
# z.1.2. once R has mended the brackets.
_ELEMENT = r"(\.\d+|:\d+|\.real|\.imag|\[.*\])+\.?"


def coordinates(table: Table) -> list[str]:
    """All the columns but the sampler's own, those that label the rows, and those of words."""

    def start_of(name: str) -> np.ndarray:
        cells = table.column(name, COLUMN_SAMPLE)
        return np.array([float(cell) if layout.is_number(cell) else np.nan for cell in cells])

    if names := stan.diagnostic_parameters(table):
        return names
    words = table.word_columns()
    names = [name for name in table.names if name not in words]
    known = bookkeeping(names, start_of, by_stan=bool(table.settings))
    if not (names := [name for name in names if name not in known]):
        raise ValueError(f"{table.path} has no coordinates, only {listed(table.names)}")
    return names


def question(table: Table, names: list[str], values: np.ndarray) -> None:
    """Warn of each coordinate that looks like bookkeeping."""
    for j, role in doubts(names, values, by_stan="lp__" in table.names):
        warn(
            f"{table.path}: {table.column_name(names[j])} seems to {role}, but is used as a "
            "coordinate; name the coordinates with columns=[...]"
        )


def choose(table: Table, wanted: Sequence[str]) -> list[str]:
    """The columns that the user names: one by one, by their array's name, or by number from 1."""
    allowed = stan.diagnostic_parameters(table) or [n for n in table.names if not is_reserved(n)]
    by_name, chosen = {_key(name): name for name in table.names}, []
    for want in wanted:
        found = [by_name[_key(want)]] if _key(want) in by_name else []
        if not found and want.isdecimal() and 1 <= int(want) <= len(table.names):
            found = [table.names[int(want) - 1]]
        pattern = re.compile(re.escape(unescape(want)) + _ELEMENT)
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
    if scores.header and draws.header and (found := _by_name(scores, draws, names)):
        if "lp__" in draws.names and _key(found[0]) == f"g_{_key(names[0])}":
            warn(
                f"{scores.path} has columns such as {found[0]!r}; if Stan computed them, they are "
                f"on the unconstrained scale and are not the scores of {draws.path}; read Stan's "
                "diagnostic file instead, or rename them if they are your own"
            )
        return found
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


def _by_name(scores: Table, draws: Table, names: list[str]) -> list[str]:
    """The columns of the same names, or all with one addition as in grad_mu; else none."""
    by_name = {_key(name): name for name in scores.names}
    if keys := without_affix(list(by_name), list(map(_key, names))):
        return [by_name[key] for key in keys]
    if by_name.keys() & map(_key, coordinates(draws)):
        missing = [name for name in names if _key(name) not in by_name]
        raise ValueError(
            f"{scores.path} has no score for {listed(missing)}; add them, or choose the "
            "coordinates with columns=[...]"
        )
    return []


def _key(name: str) -> str:
    """Stan's files write z.1.2, and R writes z.1.2., for what users call z[1,2]."""
    dotted = re.sub(r"\[([\d, ]+)\]$", lambda m: "." + re.sub(", *", ".", m[1].strip()), name)
    return unescape(re.sub(r"(?<=\d)\.$", "", dotted))
