"""What Stan's comments and column names say about the rows of its files."""

import re
from bisect import bisect

from mdq._files.table import Table
from mdq._files.text import TextTable
from mdq._inputs.bookkeeping import CHAIN, COUNTER, DRAW, ROW_NAMES

# The sampler's columns, for a header that has lost its underscores.
_SAMPLER = re.compile(r"(lp|accept_stat|stepsize|treedepth|n_leapfrog|divergent|energy)_?")


def keep_draws(table: TextTable, warmup: bool) -> None:
    """Leave out the rows that are not draws. A table that Stan did not write keeps them all."""
    found = (re.match(r'"?#\s*(\w+)\s*=\s*(\w+)', line) for line in table.comments.values())
    settings = {match[1]: match[2] for match in found if match}
    bare = table.names[0] == "lp" and bool(settings.keys() & {"method", "stan_version_major"})
    if not settings or not (bare or "lp__" in table.names):
        if among := [n for n in table.comments if len(table) and n > table.lines[0]]:
            table.notes.append(f"skipped {len(among)} comment line(s), from line {among[0]}")
        return
    table.settings = settings
    table.drop_unended_row()
    if settings.get("method") == "optimize":
        raise ValueError(f"{table.path} comes from Stan's optimiser, so it holds no draws")
    if settings.get("method") == "variational":
        table.drop_first(1, "the approximation's mean")
    elif not warmup and (count := _count_warmup(table, settings)):
        table.drop_first(count, "warm-up")
        if not len(table):
            raise ValueError(f"{table.path} holds only warm-up; to read it, pass warmup=True")


def _count_warmup(table: TextTable, settings: dict[str, str]) -> int:
    for number, comment in table.comments.items():
        if "Adaptation terminated" in comment:
            return bisect(table.lines, number)
    # Diagnostic files, and runs without adaptation, do not mark the end of the warm-up.
    saved = settings.get("save_warmup", "").lower() in ("1", "true")
    if not saved or settings.get("algorithm", "").lower() == "fixed_param":
        return 0
    iterations, thin = settings.get("num_warmup", settings.get("warmup", "")), settings.get("thin")
    try:
        return -(-int(iterations) // int(thin or 1))
    except (ValueError, ZeroDivisionError):
        raise ValueError(
            f"{table.path} has saved warm-up, but its comments do not say how much; "
            "remove those rows and pass warmup=True"
        ) from None


def _own_columns(table: Table) -> list[str]:
    """The columns that are not the sampler's, if Stan's log-density is among them; else none."""
    names = [name for name in table.names if name and name[0] != "."]
    if "lp__" in names:
        return [name for name in names if not name.endswith("__")]
    return [name for name in names if not _SAMPLER.fullmatch(name)] if "lp" in names else []


def diagnostic_parameters(table: Table) -> list[str]:
    """The parameters of a diagnostic file, each of which has a p_ and a g_ column; else none."""
    names = _own_columns(table)
    present = set(names)
    parameters = [name for name in names if {f"p_{name}", f"g_{name}"} <= present]
    rest = present - {prefix + name for prefix in ("", "p_", "g_") for name in parameters}
    # Labels and remarks may have been added since; any other column shows a model's own names.
    rest = {n for n in rest if not any(p.fullmatch(n) for p in (CHAIN, DRAW, COUNTER, ROW_NAMES))}
    return parameters if parameters and (not rest or rest <= table.word_columns()) else []


def refuse_log_prob(table: Table) -> None:
    """Refuse what method=log_prob writes, which is lp__ and then a g_ column for each gradient."""
    first, *rest = [name for name in table.names if name not in ("", "X", "Unnamed: 0")] or [""]
    looks_so = first in ("lp__", "lp") and rest and all(name.startswith("g_") for name in rest)
    if looks_so or table.settings.get("method") == "log_prob":
        raise ValueError(
            f"{table.path} comes from CmdStan's method=log_prob, whose gradients are on the "
            "unconstrained scale, so they are not the scores of draws on the constrained scale; "
            "sample with diagnostic_file=diagnostic.csv, and read that file, which holds both"
        )
