"""Running a user's function at each point, so that no finished value is lost."""

import copy
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._runtime.progress import progress
from mdq._study.checkpoint import Checkpoint
from mdq._study.outcomes import (
    NOTHING,
    SOME_NAN,
    Failure,
    Stack,
    as_outcome,
    is_blank,
    keep_values,
    spans,
    stack_outcomes,
)
from mdq._study.workers import make_runs
from mdq.kernels._warning import warn


def _in_order_of(model: PyTree, tree: PyTree) -> PyTree:
    """The tree with the keys of its dicts in the model's order, where JAX has sorted them."""
    return {k: _in_order_of(model[k], tree[k]) for k in model} if type(model) is dict else tree


def point_at(points: PyTree, row: int) -> PyTree:
    """A copy of one point, in which a label is a plain Python object."""

    def entry(x: np.ndarray) -> Any:
        return x[row].item() if x.dtype.kind == "U" else copy.copy(x[row])

    return _in_order_of(points, jax.tree.map(entry, points))


def _sound(stored: dict[int, PyTree], source: np.ndarray) -> dict[int, PyTree]:
    """The stored runs, but for those in a form unlike the others', such as a code for failure."""
    causes = stack_outcomes(stored, source.tolist()).causes
    return {row: value for row, value in stored.items() if causes.get(row) in (None, SOME_NAN)}


def _as_returned(outcomes: dict[int, Any], source: np.ndarray) -> list:
    """What each row's run returned or raised, unstacked."""
    each = (outcomes.get(row, np.nan) for row in source.tolist())
    return [outcome.value if isinstance(outcome, Failure) else outcome for outcome in each]


def _require_numbers(values: list, rows: Iterable[int], causes: dict[int, str]) -> None:
    """Refuse an f whose runs mostly ended well, but returned something that cannot be stacked."""
    returned = [row for row in rows if not isinstance(values[row], BaseException)]
    odd = [row for row in returned if causes.get(row) not in (None, SOME_NAN, NOTHING)]
    if 2 * len(odd) > len(returned):
        raise TypeError(f"f must return real numbers in one form, but it {causes[min(odd)]}")


def _faults(outcomes: dict[int, Any], stack: Stack, source: np.ndarray, stopped: bool) -> str:
    faults = []
    if stack.causes:
        failed = np.flatnonzero(np.isin(source, list(stack.causes))).tolist()
        row, cause = min(stack.causes.items())
        faults.append(
            f"{len(failed)} of {len(source)} runs failed, and their values are NaN: rows "
            f"{spans(failed)}. At row {row}, f {cause}"
        )
    if left := np.flatnonzero(~np.isin(source, list(outcomes))).tolist():
        why = "evaluate was interrupted" if stopped else "runs were cancelled"
        faults.append(f"{why}, so rows {spans(left)} were not finished, and their values are NaN")
    if stack.padded:
        faults.append("f returned arrays of different lengths, so the shorter ones end in NaN")
    return "; ".join(faults)


def evaluate(
    f: Callable,
    points: PyTree,
    source: np.ndarray,
    executor: Executor | None,
    checkpoint: str | os.PathLike | None,
) -> PyTree:
    """f at each row that is a source, with one warning of all that failed or were not run."""
    if not callable(f):
        raise TypeError(f"f must be a function of one point; got {type(f).__name__}")
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            f"executor must be a concurrent.futures executor, such as ThreadPoolExecutor(4); "
            f"got {executor!r}"
        )
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise TypeError(f"checkpoint must be the path of a file; got {checkpoint!r}")
    points = _in_order_of(points, jax.tree.map(np.asarray, points))
    each = {row: point_at(points, row) for row in np.unique(source).tolist()}
    file = None if checkpoint is None else Checkpoint(checkpoint, each)
    arrived, stop = {} if file is None else _sound(file.finished, source), None
    missing = {row: point for row, point in each.items() if row not in arrived}

    with progress(len(missing), "evaluate", "run") as bar:

        def finish(row: int, value: Any) -> None:
            arrived[row] = as_outcome(value)
            if file is not None and not is_blank(arrived[row]):
                arrived[row] = file.add(row, arrived[row])
            bar.update()

        try:
            make_runs(f, missing, executor, finish)
        except BaseException as error:  # Ctrl-C, or a full disk.
            stop = error

    outcomes = arrived.copy()  # Runs that were in flight may still arrive.
    values = _as_returned(outcomes, source)
    try:
        stack = stack_outcomes(outcomes, source.tolist())
        _require_numbers(values, outcomes, stack.causes)
        values = stack.values
        if stop is not None and not isinstance(stop, KeyboardInterrupt):
            raise stop
        if faults := _faults(outcomes, stack, source, stop is not None):
            warn(faults)
    except (
        BaseException
    ) as error:  # Also Ctrl-C again, a lack of memory, or a warning made an error.
        keep_values(error, values)
        raise
    return values
