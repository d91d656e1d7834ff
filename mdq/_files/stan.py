"""What Stan's comments and column names say about the rows of its files."""

import re
from bisect import bisect

from mdq._files.table import Table
from mdq._files.text import TextTable
from mdq._inputs.bookkeeping import CHAIN, COUNTER, DRAW, ROW_NAMES
from mdq._inputs.names import listed
from mdq.kernels._warning import warn

# The sampler's columns, for a header that has lost its underscores.
_SAMPLER = re.compile(r"lp|accept_stat|stepsize|treedepth|n_leapfrog|divergent|energy|int_time")


def _plain(name: str) -> str:
    """A name as Stan would spell it before its underscores: LP__ and Accept Stat are its own."""
    return name.lower().replace(" ", "_").rstrip("_")


def log_density_column(table: Table) -> str | None:
    """lp__, however it has been respelt."""
    found = (name for name in table.names if _plain(name) == "lp")
    return max(found, key=lambda name: name.endswith("__"), default=None)


def keep_draws(table: TextTable, warmup: bool) -> None:
    """Leave out the rows that are not draws. A table that Stan did not write keeps them all."""
    found = (re.match(r'"?#\s*(\w+)\s*=\s*(\w+)', line) for line in table.comments.values())
    settings = {match[1]: match[2] for match in found if match}
    lp, titled = log_density_column(table) or "", settings.keys() & {"method", "stan_version_major"}
    if not settings or not (lp.endswith("__") or (lp and titled)):
        table.note_comments()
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
    """The model's columns, if Stan's log-density is among the others; else none."""
    if not (lp := log_density_column(table)):
        return []
    names = [name for name in table.names if name and name[0] != "." and name not in table.index]
    if lp.endswith("__"):
        return [name for name in names if not name.endswith("__")]
    return [name for name in names if not _SAMPLER.fullmatch(_plain(name))]


def _triples(table: Table) -> tuple[dict[str, str], set[str]]:
    """The g_ column of each column that has a p_ and a g_; and the model's other columns."""
    names = _own_columns(table)
    # Stan tells a from A, so an exact name comes first.
    known = {_plain(name): name for name in names} | {name: name for name in names}
    gradients, rest = {}, set(names)
    for name in names:
        p, g = (known.get(f"{c}_{name}") or known.get(f"{c}_{_plain(name)}") for c in "pg")
        if p and g:
            gradients[name] = g
            rest -= {name, p, g}
    # Labels and remarks may have been added since; any other column shows a model's own names.
    rest = {n for n in rest if not any(p.fullmatch(n) for p in (CHAIN, DRAW, COUNTER, ROW_NAMES))}
    return gradients, rest - table.word_columns() if gradients and rest else rest


def diagnostic_gradients(table: Table) -> dict[str, str]:
    """The parameters of a diagnostic file, each with its column of gradients; else none."""
    gradients, rest = _triples(table)
    if _is_damaged(gradients, rest):  # It may have lost only momenta, which are not needed.
        others = {name: f"g_{name}" for name in rest if f"g_{name}" in rest}
        gradients, rest = gradients | others, rest - {*others, *others.values()}
        gradients = {name: gradients[name] for name in table.names if name in gradients}
    return {} if rest else gradients


def _is_damaged(gradients: dict[str, str], rest: set[str]) -> bool:
    """Whether so few columns lack a p_ or a g_ that this was a diagnostic file."""
    return 0 < len(rest) < 3 * len(gradients) - 2


def stray_gradients(table: Table) -> set[str]:
    """The momenta and gradients of a diagnostic file that has lost or gained a few columns."""
    gradients, rest = _triples(table)
    if not _is_damaged(gradients, rest):
        return set()
    own = (name for name in _own_columns(table) if name not in gradients)
    return {name for name in own if _plain(name).startswith(("p_", "g_"))}


def doubt_diagnostic(table: Table) -> None:
    """Warn of a diagnostic file that no longer has a gradient for each coordinate."""
    gradients, rest = _triples(table)
    if _is_damaged(gradients, rest):
        warn(
            f"{table.path} seems to be a diagnostic file, but {listed(sorted(rest))} lack(s) a p_ "
            "or g_ column, so it gives no scores; restore Stan's columns"
        )


def refuse_log_prob(table: Table) -> None:
    """Refuse what method=log_prob writes, which is lp__ and then a g_ column for each gradient."""
    first, *rest = [_plain(n) for n in table.names if n not in ("", "X", "Unnamed: 0")] or [""]
    looks_so = first == "lp" and rest and all(name.startswith("g_") for name in rest)
    if looks_so or table.settings.get("method") == "log_prob":
        raise ValueError(
            f"{table.path} comes from CmdStan's method=log_prob, whose gradients are on the "
            "unconstrained scale, so they are not the scores of draws on the constrained scale; "
            "sample with diagnostic_file=diagnostic.csv, and read that file, which holds both"
        )
