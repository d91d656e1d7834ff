"""Rows of totals or means, which people leave among the draws of a table."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

# Fewer rows than this may add up to another by chance. Summaries stand among so many last rows.
FEWEST_SUMMED, LAST_ROWS = 5, 10
_SUMMARIES: dict[str, list[Callable[[np.ndarray], Any]]] = {
    r"(grand |sub-?)?totals?|sum|summe|gesamt": [np.sum],
    r"mean|average|avg": [np.mean],
    r"median": [np.median],
    r"sd|std|stdev": [np.std, lambda column: np.std(column, ddof=1)],
    r"min|minimum": [np.min],
    r"max|maximum": [np.max],
}
_SUMMARY = re.compile(f"({'|'.join(_SUMMARIES)}):?", re.I)


def summary_labels(last_labels: Sequence[Sequence[Any]]) -> list[str]:
    """The labels such as Total or mean, of the last rows if each has one and no row above does."""
    named = [[str(w) for w in words if _SUMMARY.fullmatch(str(w))] for words in last_labels]
    count = sum(map(bool, named))
    return [words[0] for words in named[-count:]] if count and all(named[-count:]) else []


def rows_of_draws(x: np.ndarray, last_labels: Sequence[Sequence[Any]]) -> slice:
    """The rows that remain without those that surely sum up the others.

    Those are last rows that hold the statistic that their label names, in most of their columns;
    or else a first or last row that holds the sums, in most columns and at least two.
    """
    n, labels = len(x), summary_labels(last_labels)
    if labels and (stop := n - len(labels)) > 1:
        rows = zip(x[stop:], labels, strict=True)
        if all(_holds_summary(row, label, x[:stop]) for row, label in rows):
            return slice(0, stop)
    for row, rest in [(-1, slice(0, n - 1)), (0, slice(1, n))] if n > FEWEST_SUMMED else ():
        if _count_sums(x[row], x[rest]) > 1:
            return rest
    return slice(0, n)


def _holds_summary(row: np.ndarray, label: str, x: np.ndarray) -> bool:
    """Whether most of a row's numbers are the statistic that its label names, but for rounding."""
    word = label.removesuffix(":")
    statistics = next(f for key, f in _SUMMARIES.items() if re.fullmatch(key, word, re.I))
    agree = []
    for given, column in zip(row, x.T, strict=True):
        if np.isfinite(given) and len(column := column[np.isfinite(column)]) > 1:
            values = np.array([statistic(column) for statistic in statistics])
            # The row may have been rounded, or the others after it was computed.
            places = [digits for digits in range(4) if 10.0**-digits < column.std()]
            rounded = any(given in values.round(digits) for digits in places)
            noise = 0.01 * column.std() * (len(column) ** 0.5 if statistics == [np.sum] else 1)
            agree.append(rounded or np.isclose(given, values, rtol=1e-3, atol=noise).any())
    return 2 * sum(agree) > len(agree)


def _count_sums(row: np.ndarray, others: np.ndarray) -> int:
    """If most of a row holds the others' sums, how many of those are past all the other values."""
    with np.errstate(invalid="ignore", over="ignore"):
        same = np.isclose(row, np.ones(len(others)) @ others, rtol=1e-3, atol=0) & np.isfinite(row)
    if 2 * same.sum() <= len(same):
        return 0
    return int((abs(row) > abs(others).max(axis=0))[same].sum())


def doubt_summary(x: np.ndarray, last_labels: Sequence[Sequence[Any]]) -> tuple[int, str] | None:
    """A row that seems to sum up the others, by its values or by the last rows' labels; and why."""
    n = len(x)
    named = [[w for w in words if _SUMMARY.fullmatch(str(w))] for words in last_labels]
    for row, words in enumerate(named, n - len(named)):
        if words and not named[0]:
            return row, f"is labelled {words[0]!r}"
    for row in {n - 1, 0} if n > FEWEST_SUMMED else ():
        if _count_sums(x[row], x[:row] if row else x[1:]):
            return row, "holds the sums of the other rows"
    return None
