"""What comes with draws, whatever their source: chains, labels, weights, divergences and scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from mdq._inputs.names import listed
from mdq.core._arguments import is_traced
from mdq.core._arrays import Numbers
from mdq.kernels._warning import warn

RowNumbers: TypeAlias = Int[np.ndarray, " n"]
RowLabels: TypeAlias = Mapping[str, np.ndarray]

# The labels that say which chain a row is in; and those that number a chain's rows, best first.
CHAIN_LABELS, DRAW_LABELS = ("chain", "walker"), ("draw", "iteration", "step")
# A chain under a quarter of the longest is joined to others, and does not set the common length.
_MOST_PIECES = 4
# Repeat counts are written out to at most 4 steps for each row, or this many, and then thinned.
_STEPS_PER_ROW, _FEWEST_STEPS = 4, 50_000


class Record(NamedTuple):
    """All that a source says of its rows. Each array has one entry for each row.

    Attributes:
        lengths: Of the parts that the rows came in, such as files or an array's chains.
        labels: By the names in CHAIN_LABELS and DRAW_LABELS.
        weights: The source's own, at any scale.
        diverging: Whether the transition to each row diverged.
        scores: The source's own, of shape (n, d).
        index: A pandas object's index, by which its rows are paired with another's.
        placed: Whether the rows are a result's. Its weights count as they are, and its points end
            abruptly by design.
        check: That result's `Check`, if it has one.
        ordered: False if the user says that the rows are a table, and no chain.
    """

    lengths: tuple[int, ...] = ()
    labels: RowLabels = {}  # noqa: RUF012  # It is never changed.
    weights: Numbers | None = None
    diverging: Numbers | None = None
    scores: Numbers | None = None
    index: Any = None
    placed: bool = False
    check: Any = None
    ordered: bool = True

    @property
    def divergences(self) -> Any:
        """How many transitions diverged, or None if that is not known."""
        if self.diverging is None:
            return None
        return self.diverging.sum() if is_traced(self.diverging) else int(self.diverging.sum())

    @property
    def has_chains(self) -> bool:
        """Whether the source says that its rows are chains."""
        return bool(self.labels) or len(self.lengths) > 1

    def chains(self, n: int) -> tuple[RowNumbers, Int[np.ndarray, " chains"]]:
        """The n rows, chain by chain and in draw order; and the length of each chain."""
        lengths = np.array(self.lengths or (n,))
        if not self.labels:
            return np.arange(n), lengths
        chain = [self.labels[key] for key in CHAIN_LABELS if key in self.labels]
        draw = [self.labels[key] for key in DRAW_LABELS if key in self.labels]
        draw = [label for label in draw if label.dtype.kind == "f"]  # words have no order
        # The labels outrank the parts if they tell all the rows apart.
        if not (chain and draw) or _occurrence(_rank([*chain, *draw])).any():
            chain.insert(0, np.repeat(np.arange(len(lengths)), lengths))
        # Where a draw's number comes again, another chain has begun.
        again = [_occurrence(_rank([*chain, *draw]))] if draw else []
        number = _rank([*chain, *again])
        return np.lexsort([*draw[::-1], number]), np.bincount(number)

    def sorted(self, n: int) -> tuple[RowNumbers, "Record"]:
        """The rows in draw order, and their record once they are so."""
        rows, lengths = self.chains(n)
        weights, diverging, scores = (
            a if a is None else a[rows] for a in (self.weights, self.diverging, self.scores)
        )
        return rows, Record(tuple(lengths.tolist()), {}, weights, diverging, scores)

    def rows_in(self, other: "Record", name: str) -> RowNumbers | slice:
        """For each of these rows, the one in another source that goes with it."""
        if not (shared := [key for key in self.labels if key in other.labels]):
            return _by_index(self.index, other.index, name)
        shared.sort(key=(CHAIN_LABELS + DRAW_LABELS).index)
        mine, theirs = ([record.labels[key] for key in shared] for record in (self, other))
        if all(map(np.array_equal, mine, theirs)):
            return slice(None)
        return _paired(mine, theirs, name)


def as_label(values: Any) -> np.ndarray:
    """Labels as numbers if they all are, or else as text."""
    try:
        return np.asarray(values).astype(float)
    except (ValueError, TypeError):
        # NumPy makes every text as wide as the longest, so a long one is replaced by its digest.
        words = list(map(str, np.ravel(np.asarray(values, object))))
        return np.array([w if len(w) <= 64 else sha256(w.encode()).hexdigest() for w in words])


def join(records: Sequence[Record]) -> Record:
    """One source's rows after another's, with whatever all of them have."""

    def joined(columns: list) -> Any:
        return None if any(column is None for column in columns) else np.concatenate(columns)

    labels = {key: joined([r.labels.get(key) for r in records]) for key in records[0].labels}
    flags = [r.diverging for r in records]
    if any(own is not None for own in flags):  # a part that does not say hides no other's
        unknown = (np.zeros(sum(r.lengths), bool) for r in records)
        flags = [none if own is None else own for own, none in zip(flags, unknown, strict=True)]
    return Record(
        tuple(length for record in records for length in record.lengths),
        {key: label for key, label in labels.items() if label is not None},
        joined([r.weights for r in records]),
        joined(flags),
        joined([r.scores for r in records]),
    )


def repeat_counts(weights: Numbers | None) -> Int[np.ndarray, " n"] | None:
    """Weights as the smallest whole numbers in the same ratios, if they are such."""
    if weights is None or is_traced(weights):
        return None
    weights = np.asarray(weights, float)
    if weights.ndim != 1 or not (0 <= weights.min() <= weights.max() < 2**31 and weights.any()):
        return None
    # Counts that were scaled to sum to one are multiples of their least, or of their least gap.
    levels = np.unique(np.append(weights, 0))
    for unit in (1, levels[1], np.diff(levels).min()):
        if weights.max() < 2**20 * unit or unit == 1:
            counts = np.round(weights / unit)
            if np.allclose(weights / unit, counts, rtol=1e-6 if counts.max() < 1e4 else 0, atol=0):
                return counts.astype(int) // np.gcd.reduce(counts.astype(int))
    return None


def equal_chains(
    rows: RowNumbers, lengths: Int[np.ndarray, " chains"], counts: RowNumbers | None = None
) -> Int[np.ndarray, "chains steps"]:
    """Chains of any lengths as chains of one length, with each row repeated by its count.

    A long chain is cut into pieces as long as the shortest, with the rows that are left over
    skipped evenly along it, so that no stretch of any chain goes unseen.
    """
    if counts is None and not np.ptp(lengths):
        return rows.reshape(len(lengths), -1)
    ends = np.cumsum(np.ones(len(rows), int) if counts is None else counts[rows])
    lengths = np.diff(ends[np.cumsum(lengths) - 1], prepend=0)
    # Short chains go first, to be taken as one; if that is still short, it joins the next.
    short = _MOST_PIECES * lengths < lengths.max()
    chain = np.argsort(~short, kind="stable")
    spans = np.r_[lengths[short].sum(), lengths[~short]]
    if _MOST_PIECES * spans[0] < lengths.max():
        spans = np.r_[spans[:2].sum(), spans[2:]]
    stride = -(-ends[-1] // max(_STEPS_PER_ROW * len(rows), _FEWEST_STEPS))
    steps, pieces = max(spans.min() // stride, 1), spans // spans.min()
    places = np.concatenate(
        [
            start + np.arange(count * steps) * span // (count * steps)
            for start, span, count in zip(np.cumsum(spans) - spans, spans, pieces, strict=True)
        ]
    )
    # From a place among the rearranged chains to its place among the given ones.
    moved = np.cumsum(lengths[chain])
    shift = (np.cumsum(lengths)[chain] - moved)[np.searchsorted(moved, places, "right")]
    return rows[np.searchsorted(ends, places + shift, "right")].reshape(-1, steps)


def repeats(labels: RowLabels) -> int:
    """The most rows that share all their labels."""
    return int(np.bincount(_rank(list(labels.values()))).max())


def _rank(labels: Sequence[np.ndarray]) -> RowNumbers:
    """Each row's rank, from 0 with no gaps, by the first label, then the second, and so on."""
    rank = np.zeros(len(labels[0]), int)
    for label in labels:
        values, own = np.unique(label, return_inverse=True)
        rank = np.unique(rank * len(values) + own, return_inverse=True)[1]
    return rank


def _occurrence(rank: RowNumbers) -> RowNumbers:
    """For each row, how many earlier ones have its rank."""
    order, counts = np.argsort(rank, kind="stable"), np.bincount(rank)
    return (np.arange(len(rank)) - np.repeat(np.cumsum(counts) - counts, counts))[np.argsort(order)]


def _paired(mine: list[np.ndarray], theirs: list[np.ndarray], name: str) -> RowNumbers:
    """For each of my rows, theirs of the same labels; or else theirs of the same rank."""
    n = len(mine[0])
    both = _rank([np.concatenate(pair) for pair in zip(mine, theirs, strict=True)])
    both = _rank([both, np.r_[_occurrence(both[:n]), _occurrence(both[n:])]])
    where = np.full(both.max() + 1, -1)
    where[both[n:]] = np.arange(len(both) - n)
    if (found := where[both[:n]]).min() >= 0:
        return found
    if len(both) != 2 * n:
        raise ValueError(
            f"{name} has nothing for the chain and draw of row {found.argmin()}; pass one for each"
        )
    found[np.lexsort(mine[::-1])] = np.lexsort(theirs[::-1])
    for a, b in zip(mine, theirs, strict=True):
        gaps = a - b[found] if a.dtype.kind == b.dtype.kind == "f" else a != b[found]
        if np.ptp(1.0 * gaps) or abs(1.0 * gaps[0]) > 1:  # one may count from 0, and one from 1
            warn(
                f"{name} has other chain or draw labels than the points, so rows were paired in "
                "the order of their labels; give both the same labels"
            )
            break
    return found


def _by_index(mine: Any, theirs: Any, name: str) -> RowNumbers | slice:
    """As pandas pairs rows, if their index has each of my labels once; or else by position."""
    if mine is None or theirs is None or mine.equals(theirs) or not theirs.is_unique:
        return slice(None)
    if len(mine) != len(theirs) or (places := theirs.get_indexer(mine)).min() < 0:
        return slice(None)
    if mine.is_unique:
        return places
    # Resampled rows fit both the index of their source and a new one of the same length.
    warn(
        f"the index of points has repeats, and that of {name} has none, so rows were paired by "
        f"position; pass {name}.loc[points.index], or give both one index if they are in step"
    )
    return slice(None)


@dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """The draws that `read_draws` found, file after file.

    Attributes:
        points: The draws, a float64 NumPy array of shape (n, d).
        scores: The gradient of the log-density at each draw, of the same shape; or None.
        names: The name of each coordinate. A file without a header gets x1, x2, ….
        notes: What was left out, such as warm-up, a title or the sampler's columns.
        weights: From a column `.weight` or `.log_weight`, scaled to sum to one; or None.
    """

    points: np.ndarray
    scores: np.ndarray | None
    names: tuple[str, ...]
    notes: tuple[str, ...]
    weights: np.ndarray | None = None
    record: Record = field(default=Record(), kw_only=True)

    def __repr__(self) -> str:
        scores = "without" if self.scores is None else "with"
        kind = "draws" if self.weights is None else "weighted draws"
        summary = f"{len(self.points)} {kind} of {listed(self.names)}, {scores} scores"
        return "\n  ".join([summary, *self.notes])
