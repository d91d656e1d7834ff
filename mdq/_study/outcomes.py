"""What runs returned, from each one's own form to one stack of numbers with NaN for failures."""

import reprlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._inputs.tables import is_pandas

SOME_NAN, NOTHING = "returned NaN", "returned None"


@dataclass
class Failure:
    """A run that gave no numbers: what it returned or raised, and that in words."""

    value: Any
    cause: str

    @staticmethod
    def of(error: BaseException) -> "Failure":
        error = error.with_traceback(None)  # Its frames may hold a simulator's memory.
        return Failure(error, f"raised {type(error).__name__}: {error}")


def _is_text(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind == "U" and not leaf.ndim


def _numbers(tree: PyTree) -> list[np.ndarray]:
    return [leaf for leaf in jax.tree.leaves(tree) if not _is_text(leaf)]


def _as_floats(leaf: Any) -> np.ndarray:
    """A copy. None and masked entries become NaN, and a Decimal a float. A text stays one."""
    if isinstance(leaf, str | PurePath) or _is_text(leaf):
        return np.array(str(leaf))
    array = leaf if np.ma.isMaskedArray(leaf) else np.asarray(leaf)
    if array.dtype.kind not in "fO" and not np.can_cast(array.dtype, float):
        raise TypeError(f"{array.dtype.name} is no real number")
    return np.ma.filled(array.astype(float), np.nan)


def as_outcome(value: Any) -> PyTree | Failure:
    """What one run returned, as a pytree of float arrays and texts, or else a Failure.

    It is a copy, as f may return one buffer again and again.
    """

    def is_leaf(node: Any) -> bool:
        return node is None or (type(node) is list and all(map(np.isscalar, node)))

    if isinstance(value, Failure):
        return value
    if value is None:
        return Failure(None, NOTHING)
    try:
        tree = value.to_dict() if is_pandas(value) and value.ndim == 1 else value
        if _numbers(numbers := jax.tree.map(_as_floats, tree, is_leaf=is_leaf)):
            return numbers
        reason = "it holds none"
    except Exception as error:  # A device array may fail only now, and so may any user's class.
        reason = str(error)
    return Failure(value, f"returned {reprlib.repr(value)}, which gives no real numbers ({reason})")


def is_blank(outcome: PyTree | Failure) -> bool:
    """Whether a run gave no number at all."""
    return isinstance(outcome, Failure) or all(np.isnan(a).all() for a in _numbers(outcome))


class Stack(NamedTuple):
    """The values of all rows, the cause of each failure by row, and whether any were padded."""

    values: PyTree
    causes: dict[int, str]
    padded: bool


def _form(tree: PyTree) -> tuple:
    """The structure; and each leaf's number of axes, or None for a text."""
    axes = (None if _is_text(leaf) else leaf.ndim for leaf in jax.tree.leaves(tree))
    return jax.tree.structure(tree), tuple(axes)


def stack_outcomes(returned: Mapping[int, Any], source: Sequence[int]) -> Stack:
    """For each row the value of its source, in the commonest form. Short arrays end in NaN."""
    outcomes = {row: as_outcome(returned[row]) for row in sorted(returned)}
    trees = {row: tree for row, tree in outcomes.items() if not isinstance(tree, Failure)}
    forms = Counter(_form(tree) for tree in trees.values() if not is_blank(tree))
    forms = forms or Counter(map(_form, [*trees.values(), np.zeros(())]))
    form, causes = forms.most_common(1)[0][0], {}
    for row, outcome in outcomes.items():
        if isinstance(outcome, Failure):
            causes[row] = outcome.cause
        elif any(np.isnan(leaf).any() for leaf in _numbers(outcome)):
            causes[row] = SOME_NAN
        elif _form(outcome) != form:
            causes[row] = f"returned {reprlib.repr(outcome)}, in a form unlike the others'"

    alike = {row: jax.tree.leaves(tree) for row, tree in trees.items() if _form(tree) == form}
    stacks, padded = [], False
    for j, axes in enumerate(form[1]):
        if axes is None:
            stacks.append(np.array([str(alike[row][j]) if row in alike else "" for row in source]))
            continue
        shapes = {leaves[j].shape for leaves in alike.values()}
        stack = np.full((len(source), *map(max, zip(*shapes, strict=True))), np.nan)
        for row, leaves in alike.items():
            stack[row, *map(slice, leaves[j].shape)] = leaves[j]
        stacks.append(stack[np.asarray(source)])
        padded |= len(shapes) > 1
    return Stack(form[0].unflatten(stacks), causes, padded)


def keep_values(error: BaseException, values: Any) -> None:
    """Let an exception carry the values that were finished."""
    vars(error)["values"] = values
    error.add_note("The finished values are in this exception's .values, with NaN for the rest.")


def spans(rows: Sequence[int]) -> str:
    """Rising whole numbers, as in "1, 4-7, 9"."""
    runs = np.split(np.asarray(rows), np.flatnonzero(np.diff(rows) > 1) + 1)
    return ", ".join(
        f"{run[0]}-{run[-1]}" if len(run) > 3 else ", ".join(map(str, run)) for run in runs
    )
