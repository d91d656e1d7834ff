"""Running a user's function at each point, so that no finished value is lost."""

import copy
import os
import reprlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import ExitStack, contextmanager
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._inputs.points import Layout
from mdq._inputs.tables import is_pandas
from mdq._runtime.progress import progress
from mdq.kernels._warning import warn

Outcomes = dict[int, Any]  # By row: what f returned, or the exception that it raised.


def point_at(points: PyTree, row: int) -> PyTree:
    """One point, in which a label is a plain Python object."""
    return jax.tree.map(lambda x: x[row].item() if x.dtype.kind == "U" else x[row], points)


def keep_values(error: BaseException, values: Any) -> None:
    """Let an exception carry the values that were finished."""
    vars(error)["values"] = values
    error.add_note("The finished values are in this exception's .values, with NaN for the rest.")


def _as_float_tree(value: Any) -> PyTree:
    """A copy of what one run returned, as a pytree of float arrays; None if it is not one."""

    def is_leaf(node: Any) -> bool:
        return node is None or (type(node) is list and all(map(np.isscalar, node)))

    value = value.to_dict() if is_pandas(value) and value.ndim == 1 else value
    try:
        arrays = jax.tree.map(np.array, value, is_leaf=is_leaf)
    except (TypeError, ValueError):
        return None
    leaves = jax.tree.leaves(arrays)
    if not leaves or not all(a.dtype.kind in "fO" or np.can_cast(a.dtype, float) for a in leaves):
        return None
    try:  # None becomes NaN, and a Decimal a float.
        return jax.tree.map(lambda leaf: leaf.astype(float), arrays)
    except (TypeError, ValueError):
        return None


def stack_outcomes(outcomes: Outcomes, source: Sequence[int]) -> tuple[PyTree, dict[int, str]]:
    """For each row, the value of its source or NaN; and the cause of each failure, by row."""
    causes, numbers = {}, {}
    for row, outcome in sorted(outcomes.items()):
        if isinstance(outcome, BaseException):
            causes[row] = f"raised {type(outcome).__name__}: {outcome}"
        elif (value := _as_float_tree(outcome)) is None or outcome is None:
            causes[row] = f"returned {reprlib.repr(outcome)}, which is not made of real numbers"
        else:
            numbers[row] = (
                np.concatenate([a.ravel() for a in jax.tree.leaves(value)]),
                Layout(value),
            )
    forms = Counter(form for flat, form in numbers.values() if not np.isnan(flat).all())
    forms = forms or Counter(form for _, form in numbers.values())
    layout = forms.most_common(1)[0][0] if forms else Layout(0.0)
    values = np.full((len(source), layout.size), np.nan)
    for row, (flat, form) in numbers.items():
        if form == layout:
            values[row] = flat
        if np.isnan(flat).any():
            causes[row] = "returned NaN"
        elif form != layout:
            causes[row] = f"returned {reprlib.repr(outcomes[row])}, in a form unlike the others'"
    return layout.unflatten(values[np.asarray(source)]), dict(sorted(causes.items()))


def _run_here(f: Callable, points: dict[int, PyTree], outcomes: Outcomes, tick: Callable) -> None:
    for row, point in points.items():
        try:
            outcomes[row] = _copied(f(point))
        except (Exception, SystemExit) as error:
            outcomes[row] = error.with_traceback(None)  # Its frames may hold a simulator's memory.
        tick()


def _copied(value: Any) -> Any:
    """On the host. f may return one buffer again and again, or an array that has yet to fail."""
    return value if (numbers := _as_float_tree(value)) is None or value is None else numbers


def _run_in(
    executor: Executor, f: Callable, points: dict[int, PyTree], outcomes: Outcomes, tick: Callable
) -> None:
    rows: dict[Future, int] = {}
    try:
        for row, point in points.items():
            try:
                rows[executor.submit(f, point)] = row
            except RuntimeError as error:  # The pool is broken, or was shut down.
                outcomes[row] = error
        pending = set(rows)
        while pending:
            # Waking now and then lets Ctrl-C through on every system, and shows cancelled runs.
            wait(pending, timeout=0.2, return_when=FIRST_COMPLETED)
            done = {future for future in pending if future.done()}
            pending -= done
            tick(len(done))
            if any(isinstance(_outcome(future), KeyboardInterrupt) for future in done):
                raise KeyboardInterrupt
    finally:
        for future in rows:
            future.cancel()
        ended = {row: _outcome(future) for future, row in rows.items() if future.done()}
        lost = KeyboardInterrupt | _Cancelled
        outcomes |= {row: value for row, value in ended.items() if not isinstance(value, lost)}


class _Cancelled:
    """The outcome of a run that never started."""


def _outcome(future: Future) -> Any:
    if future.cancelled():
        return _Cancelled()
    try:
        return _copied(future.result()) if (error := future.exception()) is None else error
    except jax.errors.JaxRuntimeError as late:
        return late


@contextmanager
def _sharing_the_gpu() -> Iterator[None]:
    """Processes that start now take GPU memory as they need it, and not three quarters at once."""
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    with ExitStack() as undo:
        if name not in os.environ:
            os.environ[name] = "false"
            undo.callback(os.environ.pop, name, None)
        yield


def spans(rows: Sequence[int]) -> str:
    """Rising whole numbers, as in "1, 4-7, 9"."""
    runs = np.split(np.asarray(rows), np.flatnonzero(np.diff(rows) > 1) + 1)
    return ", ".join(
        f"{run[0]}-{run[-1]}" if len(run) > 3 else ", ".join(map(str, run)) for run in runs
    )


def evaluate(f: Callable, points: PyTree, source: np.ndarray, executor: Executor | None) -> PyTree:
    """f at each row that is a source, with one warning of all that failed or were not run."""
    if not callable(f):
        raise TypeError(f"f must be a function of one point; got {type(f).__name__}")
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            f"executor must be a concurrent.futures executor, such as ThreadPoolExecutor(4); "
            f"got {executor!r}"
        )
    points, outcomes, stopped = jax.tree.map(np.asarray, points), {}, False
    each = {
        row: jax.tree.map(copy.copy, point_at(points, row)) for row in np.unique(source).tolist()
    }
    with progress(len(each), "evaluate", "run") as bar, _sharing_the_gpu():
        try:
            if executor is None:
                _run_here(f, each, outcomes, bar.update)
            else:
                _run_in(executor, f, each, outcomes, bar.update)
        except KeyboardInterrupt:
            stopped = True

    values, causes = stack_outcomes(outcomes, source.tolist())
    faults = []
    if causes:
        failed, (row, cause) = np.flatnonzero(np.isin(source, list(causes))), min(causes.items())
        faults.append(
            f"{len(failed)} of {len(source)} runs failed, and their values are NaN: rows "
            f"{spans(failed.tolist())}. At row {row}, f {cause}"
        )
    if left := np.flatnonzero(~np.isin(source, list(outcomes))).tolist():
        why = "evaluate was interrupted" if stopped else "runs were cancelled"
        faults.append(f"{why}, so rows {spans(left)} were not finished, and their values are NaN")
    returned = [row for row, value in outcomes.items() if not isinstance(value, BaseException)]
    odd = [row for row in returned if row in causes and "NaN" not in causes[row]]
    try:
        if 2 * sum(outcomes[row] is not None for row in odd) > len(returned):
            raise TypeError(f"f must return real numbers in one form, but it {causes[min(odd)]}")
        if faults:
            warn("; ".join(faults))
    except Exception as error:  # Also the warning, where warnings are errors.
        raw = [outcomes.get(row, np.nan) for row in source.tolist()]
        keep_values(error, raw if isinstance(error, TypeError) else values)
        raise
    return values
