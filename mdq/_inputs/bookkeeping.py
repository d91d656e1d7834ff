"""Tell a table's coordinates from the columns that a sampler or a program keeps for itself.

A name alone seldom settles it: a model may have a parameter called `draw`, `state` or `energy`.
"""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np

from mdq._inputs.record import DRAW_LABELS, Record, as_label, repeats

# Enough rows to see what a column of a table holds.
COLUMN_SAMPLE = 200
# Fewer whole numbers than this may fall in order by chance.
FEWEST_COUNTED = 10

WEIGHT, LOG_WEIGHT, ROW, GROUP = ".weight", ".log_weight", ".row", ".group"
_RESERVED = {".chain", ".iteration", ".draw", WEIGHT, LOG_WEIGHT, ROW, GROUP}

ROW_NAMES = re.compile(r"|unnamed: \d+|\.\.\.1", re.I)
# These label the rows, unless they hold fractions.
CHAIN = re.compile(r"\.?(chain|walker)([_. ]?(id|idx|index|num|number))?(__)?", re.I)
DRAW = re.compile(r"\.?(draw|iter|iteration)([_. ]?(id|idx|index|num|number))?(__)?", re.I)
# These do so only if they count.
COUNTER = re.compile(
    r"X(\.\d)?|(?i:index|idx|id|rows?|row_?(id|n|names?|num|number)|samples?|sample_?id|state|step"
    r"|gen|generation|draws|iterations|level_0)"
)
_STEP = re.compile(r"state|step|gen|generation|draws|iterations|samples?|sample_?id", re.I)
_DIVERGING, _TRUE = ("divergent", "diverging", "numericalerror"), ("True", "TRUE", "true", "T")
_ROW_ID = re.compile(r"id|rows?|row_?(id|n|names?|num|number)|sample_?id|level_0", re.I)
# Statistics of samplers, in lower case and without underscores. First, those that no model uses.
_STATISTIC = re.compile(
    r"lp|(log|ln)(prob|post|posterior|joint|prior|likelihood)|acceptstat|nleapfrog|nsteps|treedepth"
    r"|diverging|isaccept|nomstepsize|(max)?hamiltonianenergy(error)?"
    r"|deviance|loglike?|(minus|neg)log(post|prob|like?|likelihood)"
)
# Then those that give themselves away by coming together.
_FAMILIES = {
    "Stan": "lp acceptstat stepsize treedepth nleapfrog divergent energy inttime logp logg",
    "Turing": "lp logjoint nsteps isaccept acceptancerate logdensity hamiltonianenergy treedepth "
    "numericalerror stepsize",
    "ArviZ": "lp acceptancerate stepsize stepsizebar treedepth nsteps diverging divergences energy "
    "energyerror maxenergyerror reachedmaxtreedepth indexintrajectory processtimediff "
    "perfcounterdiff perfcounterstart largesteigval smallesteigval",
    "NumPyro": "potentialenergy numsteps acceptprob meanacceptprob diverging energy",
    "BEAST and RevBayes": "posterior joint prior likelihood",
    "MrBayes": "lnl lnpr",
}
# The first columns of Stan's Laplace approximation, which has no lp__.
_LAPLACE = ["logp", "logq"]
_PERHAPS_STATISTIC = re.compile(
    r"logdensity|potentialenergy|acceptancerate|acceptprob|numsteps|divergent"
)
_PERHAPS_WEIGHT = re.compile(r"(importance|sample)?(w|wt|weights?)")
_PERHAPS_LOG_WEIGHT = re.compile(r"(log|ln)(importance)?(w|wt|weights?)")


def is_reserved(name: str) -> bool:
    """Whether a name is kept for Stan's sampler, for R's posterior package or for mdq."""
    return name.endswith("__") or name in _RESERVED


def weight_role(name: str) -> str:
    """The name of an index level, or WEIGHT or LOG_WEIGHT if it holds those, as in anesthetic."""
    if _PERHAPS_LOG_WEIGHT.fullmatch(_bare(name)):
        return LOG_WEIGHT
    return WEIGHT if _bare(name) in ("weight", "weights") else name


def holds_weights(name: str, column: Callable[[str], np.ndarray | None]) -> bool:
    """Whether a column is named like weights or log weights, and its weights sum to one."""
    are_logs = _PERHAPS_LOG_WEIGHT.fullmatch(_bare(name))
    if not (are_logs or _PERHAPS_WEIGHT.fullmatch(_bare(name))) or (values := column(name)) is None:
        return False
    with np.errstate(over="ignore"):
        weights = np.exp(values) if are_logs else values
    return len(weights) >= FEWEST_COUNTED and _are_shares(weights)


def bookkeeping(
    names: Sequence[str], start_of: Callable[[str], np.ndarray], by_stan: bool = False
) -> set[str]:
    """The columns that are known not to be coordinates.

    Args:
        names: The columns of numbers, in order.
        start_of: The first rows of a column, with NaN for whatever is not a number.
        by_stan: Whether Stan wrote the file, so that every plain name is the model's.
    """
    found = {name for name in names if is_reserved(name) or ROW_NAMES.fullmatch(name)}
    for name in names:
        if CHAIN.fullmatch(name) or DRAW.fullmatch(name):
            values = start_of(name)
            taken = by_stan or f".{name}" in names
            if _counts(values) if taken else not _has_fractions(values[:20]):
                found.add(name)
    rest = [name for name in names if name not in found]
    counters = [name for name in rest if COUNTER.fullmatch(name) and not by_stan]
    # Where all the columns are whole, X may be an axis of a grid.
    fractional = bool(counters) and any(_has_fractions(start_of(name)) for name in rest)
    by_sampler = bool(counters and _statistics(rest, counted=False))
    for name in counters:
        values = start_of(name)
        first = name == names[0] and any(
            np.array_equal(values[:20], start + np.arange(len(values[:20]))) for start in (0, 1)
        )
        is_label = _ROW_ID.fullmatch(name) or by_sampler
        if first or (fractional and (_counts(values) or (is_label and _once_counted(values)))):
            found.add(name)
    if "lp__" not in names and list(map(_bare, rest[:2])) == _LAPLACE:
        found |= set(rest[:2])
    if not any(name.endswith("__") for name in names):
        found |= _statistics(rest, counted=bool(found))
        flags = (name for name in rest if _bare(name) in _DIVERGING)
        found |= {name for name in flags if np.isin(start_of(name), (0, 1)).all()}
    if found.issuperset(rest) and len(rest) == 1:  # one series, saved on its own
        found -= set(rest)
    return found


def label_role(name: str) -> str | None:
    """Which of a record's labels a column would be, if it were not a coordinate."""
    if found := CHAIN.fullmatch(name) or DRAW.fullmatch(name):
        return "iteration" if found[1].lower() == "iter" else found[1].lower()
    return "step" if _STEP.fullmatch(name) else None


def record_of_columns(n: int, names: Collection[str], column: Callable[[str], Any]) -> Record:
    """The labels and divergences of n rows, from the named columns, which are not coordinates."""
    labels, diverging = {}, None
    for name in sorted(names, key=is_reserved):  # .chain outranks chain
        if role := label_role(name):
            labels[role] = name
        elif _bare(name) in _DIVERGING:
            flags = as_label(column(name))
            diverging = flags > 0 if flags.dtype.kind == "f" else np.isin(flags, _TRUE)
    labels = {role: as_label(column(name)) for role, name in labels.items()}
    return Record((n,), labels, diverging=diverging)


def doubt_repeats(record: Record, x: np.ndarray) -> str | None:
    """What to say of a table that has several rows for each draw."""
    parts = np.repeat(np.arange(len(record.lengths)), record.lengths)
    labels = {**record.labels, "part": parts}
    if "chain" not in labels or not labels.keys() & DRAW_LABELS or (count := repeats(labels)) < 2:
        return None
    # Draws that were picked twice are equal throughout.
    if repeats({**labels, "row": np.unique(x, axis=0, return_inverse=True)[1]}) == count:
        return None
    return (
        f"seems to be in long format, with {count} rows for each chain and draw, but each row was "
        "read as a draw; give each element a column, or pass the dataset and not its "
        "to_dataframe(); if they are separate runs, number their chains apart"
    )


def _statistics(names: Sequence[str], counted: bool) -> set[str]:
    found = {name for name in names if _STATISTIC.fullmatch(_bare(name))}
    for family in _FAMILIES.values():
        members = {name for name in names if _bare(name) in family.split()}
        if len(members) > 1 or (counted and "posterior" in map(_bare, members)):
            found |= members
    return found


def doubts(names: Sequence[str], values: np.ndarray, by_stan: bool) -> Iterator[tuple[int, str]]:
    """The coordinates that look like bookkeeping, each with what it seems to do."""
    if len(names) < 2:
        return
    whole = {
        j for j in np.flatnonzero(_is_whole(values[:FEWEST_COUNTED])) if _is_whole(values[:, j])
    }
    laplace = set(map(_bare, names)).issuperset(_LAPLACE)
    for j, name in enumerate(names):
        column, bare = values[:, j], "" if by_stan else _bare(name)
        if j in whole and len(values) >= FEWEST_COUNTED:
            steps = np.diff(column)
            shuffled = COUNTER.fullmatch(name) and _once_counted(column)
            ordered = _counts(column) or (steps > 0).all() or (steps < 0).all()
            if ordered or (shuffled and len(whole) < len(names)):
                yield j, "count the rows"
        if _PERHAPS_STATISTIC.fullmatch(bare) or (laplace and bare in _LAPLACE):
            yield j, "be the sampler's"
        elif _PERHAPS_LOG_WEIGHT.fullmatch(bare):
            yield j, f"hold log weights (if so, name it {LOG_WEIGHT})"
        elif _PERHAPS_WEIGHT.fullmatch(bare) and _may_weigh(bare, column):
            yield j, f"hold weights (if so, name it {WEIGHT})"


def _bare(name: str) -> str:
    return re.sub(r"[_. ]", "", name.lower())


def _may_weigh(name: str, values: np.ndarray) -> bool:
    """A name as short as w is more often a parameter's, unless its values sum to one."""
    return bool(_are_shares(values) or ("weight" in name and values.min() >= 0))


def _are_shares(values: np.ndarray) -> bool:
    return bool(_has_fractions(values) and values.min() >= 0 and abs(values.sum() - 1) < 1e-3)


def _once_counted(values: np.ndarray) -> bool:
    """Whether values are whole and mostly distinct, as a counter's are when thinned or shuffled."""
    enough = len(values) >= FEWEST_COUNTED
    return bool(enough and _is_whole(values) and 2 * len(np.unique(values)) > len(values))


def _has_fractions(values: np.ndarray) -> bool:
    return bool((values > np.floor(values)).any())


def _is_whole(values: np.ndarray) -> np.ndarray:
    return (np.isfinite(values) & (values == np.round(values))).all(axis=0)


def _counts(values: np.ndarray) -> bool:
    """Whether whole numbers rise by one step, as 0 5 10, as 1 1 2 2, or as 1 2 3 1 2 3."""
    if len(values) < 3 or not _is_whole(values):
        return False
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    if len(starts) < 2 or np.ptp(np.diff(starts, append=len(values))):
        return False
    runs = values[starts]
    step = runs[1] - runs[0]
    restarts = (runs[1:] == runs[0]) & (len(values) >= FEWEST_COUNTED)
    return bool(step > 0 and ((np.diff(runs) == step) | restarts).all())
