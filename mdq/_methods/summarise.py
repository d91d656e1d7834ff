"""From the values of a function at points to its mean, sd, quantiles and tail, with errors."""

import dataclasses
from itertools import islice
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._checking.report import Check, assess
from mdq._checking.verdict import Evidence
from mdq._fitting.correcting import as_scores_weight_it
from mdq._inputs.bookkeeping import WEIGHT, label_role
from mdq._inputs.checks import PerPoint, PointsLike, Target, require_at_most
from mdq._inputs.companions import read_values
from mdq._inputs.devices import on_device_of_input
from mdq._inputs.names import listed
from mdq._inputs.points import Layout, column_names, flatten
from mdq._inputs.record import Record
from mdq._inputs.space import Space
from mdq._inputs.tables import columns_of, is_pandas, pandas_index, record_of_table
from mdq._methods.result import PointSet
from mdq._methods.sample import sample
from mdq._runtime.compiling import compiled, compiled_hastily
from mdq._runtime.gradients import detach, refuse
from mdq._runtime.hardware import memory
from mdq._runtime.host import (
    eager_only,
    finest_precision,
    is_known_true,
    is_staged,
    to_host,
    to_python,
)
from mdq._runtime.progress import progress
from mdq._statistics.diagnostics import SHORTEST, mixing
from mdq._statistics.rows import kish_size
from mdq._study.distribution import Output, Runs, as_runs, describe
from mdq._study.outcomes import spans, stack_outcomes
from mdq._study.summary import NO_DERIVATIVE, Summary
from mdq._targets.density import Density
from mdq._targets.known import Known
from mdq._targets.marginals import Marginals, as_marginals
from mdq._targets.problem import pose, pose_draws
from mdq._targets.qmc import reference_of
from mdq._targets.reference import Reference
from mdq._targets.sphere import Sphere
from mdq.core._arguments import as_finite, as_floats, unless
from mdq.core._arrays import Numbers, namespace, take
from mdq.kernels._warning import warn

MOST_RUNS, MOST_INPUTS, MOST_OUTPUTS, MOST_VALUES = 50_000, 20_000, 10_000, 20_000_000
RUNS_FOR_AN_ERROR = 6  # With fewer, the values' spread says little.

_as_runs, _describe, _mixing = (
    compiled_hastily(as_runs),
    compiled(describe),
    compiled_hastily(mixing),
)


class _Study(NamedTuple):
    """Points in the form of their target's draws. A PointSet may hold no draws."""

    rows: PyTree
    weights: Numbers | None
    target: Reference | Known | Marginals | None
    record: Record = Record()


def _as_study(points: PointsLike, target: Target) -> _Study:
    made = points if isinstance(points, PointSet) else None
    points, weights = (points, None) if made is None else (made.points, made.weights)
    if target is None:
        if made is None:
            raise ValueError("target is missing; pass it, or its draws, or a PointSet as points")
        record = Record(index=pandas_index(made.row_index))
        return _Study(points, weights, made.reference, record)
    if isinstance(target, PointSet) and isinstance(target.reference, Marginals | Known):
        target = target.reference
    if (laws := as_marginals(target)) is not None:
        if made is not None and isinstance(points, dict) and set(points) < set(laws.names):
            laws = laws.select(list(points))  # The points were placed for some columns.
        if made is None and WEIGHT in (columns := columns_of(points) or {}):
            weights = as_finite(columns[WEIGHT], f"points[{WEIGHT!r}]")
        rows = laws.decode(laws.encode(points, "points"))
        index = getattr(points, "index", None) if is_pandas(points) else None
        return _Study(rows, weights, laws.tabulated(), Record(index=index))
    if isinstance(target, Sphere) and target.logdensity is not None:
        raise TypeError("summarise cannot draw from this Sphere; pass draws as the target")
    if isinstance(target, Known):
        problem = pose(made or points, target, weights=weights, signed=True)
        rows = target.space.layout.unflatten(problem.x)
        return _Study(rows, problem.weights, target, problem.record)

    if isinstance(target, Density) or callable(target):
        density = target if isinstance(target, Density) else pose(points, target).target
        target = sample(density)
    problem = pose(made or points, None, weights=weights, signed=True)
    space = Space.of_rows(problem.rows, problem.labels if made is None else made.labels)
    rows = space.layout.unflatten(problem.x)
    return _Study(rows, problem.weights, _of_draws(target, space), problem.record)


def _of_draws(target: Target, space: Space) -> Reference:
    """A run's draws, or those that a result holds, of the coordinates of a space."""
    if isinstance(target, PointSet) and target.reference is not None:
        held = reference_of(target.reference)
        x = pose_draws(held.draws, space, "target").x
        return Reference(space.layout.unflatten(x), held.weights, held.ess)
    run, ess = pose_draws(as_scores_weight_it(target), space, "target"), None
    if (order := run.order).shape[1] >= SHORTEST:
        ess = as_floats(_mixing(run.x[order], run.order_weights).ess, "target")
        ess = ess.min().clip(max=len(run.x))
    return Reference.of_draws(space.layout.unflatten(run.x), run.weights, ess)


def _as_matrices(points: PyTree, draws: PyTree) -> tuple[Numbers, Numbers, list[str]]:
    """Points and draws as numbers, measured from the first point, with a name for each column.

    Each label gets a column.
    """
    pairs, names, own_names = [], [], iter(column_names(points))
    for mine, theirs in zip(jax.tree.leaves(points), jax.tree.leaves(draws), strict=True):
        if mine.dtype.kind in "UO":
            labels, name = dict.fromkeys([*mine.tolist(), *theirs.tolist()]), next(own_names)
            places = {label: j for j, label in enumerate(labels)}
            require_at_most("summarise", "the number of labels", len(places), 1000, "merge some")
            codes = ([places[label] for label in a.tolist()] for a in (mine, theirs))
            mine, theirs = (np.eye(len(places))[rows] for rows in codes)
            names += [f"{name} = {label!r}" for label in labels]
        else:
            names += islice(own_names, mine.size // len(mine))
        pairs.append([as_floats(a, "points").reshape(len(a), -1) for a in (mine, theirs)])
    x, y = (namespace(side).concatenate(side, axis=1) for side in zip(*pairs, strict=True))
    return flatten(x, "points") - x[:1], y - x[:1], names


def _as_values(values: PerPoint, record: Record, n: int) -> tuple[Numbers, Layout, list[str]]:
    """An (n, outputs) matrix with NaN for each failed run; the form of a row; a name for each."""
    if callable(values):
        raise TypeError("values is a function; pass its values, as in result.evaluate(f)")
    if is_pandas(values) and record.index is None and set(values.index) == set(range(n)):
        values = values.sort_index()  # As `to_frame` numbers them.
    own, columns = Record(), columns_of(values) or {}
    if columns or is_pandas(values):  # `read_values` would refuse a table's failed runs.
        labels = {key: columns[key] for key in columns if label_role(key) in record.labels}
        own = record_of_table(values, n, labels, "values")
        outputs = {key: _filled(columns[key]) for key in columns if key not in labels}
        values = outputs if columns else np.asarray(values)
    rows = take(read_values(_filled(values), record, n), record.rows_in(own, "values"))
    leaves = [as_floats(leaf, "values").reshape(n, -1) for leaf in jax.tree.leaves(rows)]
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("values is empty; pass one value, or one row of values, for each point")
    y, layout = namespace(leaves).concatenate(leaves, axis=1), Layout(rows, 1)
    names = column_names({"value": rows} if layout.is_array else rows)
    infinite = abs(y) == np.inf

    def message() -> str:
        row, j = np.argwhere(infinite)[0]
        return f"values: {names[j]!r} is infinite at row {row}; make it NaN if that run failed"

    return unless(infinite.any(), y, message), layout, names


def _filled(values: PerPoint) -> PerPoint:
    """NaN in place of None, or of a mask."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    has_cells = type(values) is list or getattr(values, "dtype", None) == np.dtype(object)
    if has_cells and any(cell is None for cell in values):
        return stack_outcomes(dict(enumerate(values)), range(len(values))).values
    return values


@eager_only
def _warn_of_failures(failed: np.ndarray, names: list[str]) -> None:
    n, counts = len(failed), failed.sum(axis=0)
    if counts.max() == n:
        raise ValueError(f"values: {names[counts.argmax()]!r} is NaN in every run; mend the runs")
    if rows := np.flatnonzero(failed.any(axis=1)).tolist():
        which = f" for {listed([names[j] for j in np.flatnonzero(counts)])}" * (len(names) > 1)
        warn(
            f"{len(rows)} of {n} runs failed{which}: rows {spans(rows)}. They were predicted from "
            "the others, and the errors widened. If they failed because the output is extreme "
            "there, the answers may still be off: run them again"
        )


def _stop_short(x: Numbers, weights: Numbers, draws: Numbers, shares: Numbers) -> Numbers:
    """Whether far more of the draws lie past the runs' extremes than would for random runs.

    Past the greatest of n, the mass is exponential with a mean of 1/n.
    """
    xp, n = namespace(x, weights, draws, shares), kish_size(weights)
    beyond = xp.hstack(
        [shares @ (draws < x.min(axis=0)[None]), shares @ (draws > x.max(axis=0)[None])]
    )
    return n * beyond.mean() > max(3, 1 + 6 / len(beyond) ** 0.5)


def _checked(x: Numbers, weights: Numbers, draws: Evidence, names: list[str]) -> Check:
    """Whether the runs stand for the target as well as random ones would; a warning, if not."""
    assert draws.weights is not None
    check, faults, _ = assess(x, weights, draws, names, lenient=True)
    if is_known_true(short := _stop_short(x, weights, draws.x, draws.weights)) and not faults:
        faults = "they stop short of its tails"
    check = dataclasses.replace(check, ok=to_python(check.ok & ~short), _faults=faults)
    if faults:
        warn(
            f"the runs do not stand for the target: {faults}. The errors were widened, but may "
            "still be too small. See that these are this target's runs, with NaN for any that "
            "failed; or add runs, with quantise(target, n, keep=points)"
        )
    else:
        _warn_of_unvaried(x, draws.x, draws.weights, names)
    return check


@eager_only
def _warn_of_unvaried(x: np.ndarray, draws: np.ndarray, shares: np.ndarray, names: list) -> None:
    """Of inputs, or labels, whose effect no run can show."""
    draws, shares, constant = np.asarray(draws), np.asarray(shares), ~np.asarray(x).any(axis=0)
    higher, lower = (shares @ side * constant for side in (draws > 0, draws < 0))
    # Where a label is absent, the column of the label that takes its place is the lower one.
    chances = higher if higher.any() else lower
    if unseen := [f"{names[j]} ({chances[j]:.2%})" for j in np.flatnonzero(chances)]:
        warn(
            f"no run shows the effect of {listed(unseen)}, so the errors leave it out; add a run "
            "that does, or use more points"
        )


@eager_only
def _warn_of_outputs(errors: np.ndarray, finished: np.ndarray, names: list[str]) -> None:
    """Of outputs whose error the runs cannot give. One finished run has an infinite error."""
    if (few := finished[(finished > 1) & (finished < RUNS_FOR_AN_ERROR)]).size:
        warn(
            f"{few.min()} runs are too few to show their own error, as evenly placed points often "
            f"give equal values; make at least {RUNS_FOR_AN_ERROR}"
        )
    if wild := [names[j] for j in np.flatnonzero(np.isinf(errors))]:
        warn(
            f"the tail of {listed(wild)} is so heavy that there may be no mean; use the quantiles, "
            "or summarise the logarithm"
        )


@on_device_of_input
def summarise(values: PerPoint, points: PointsLike, target: Target = None) -> Summary:
    """Estimate the distribution of a function's output from its values at the points.

    A Gaussian process is fitted to each output. If it predicts held-out runs to within a quarter of
    the output's sd, the figures are those of its predictions at some 30,000 draws from the target;
    otherwise they are those of the weighted values. No scores are needed. Each output costs
    O(min(n, 1024)³), about 0.2 s for 100 runs. It works under `jit` and `vmap`.

    Args:
        values: Shape (n,) or (n, m), a pytree of such arrays, or a table. NaN marks a failed run.
        points: A `PointSet`; or an array, a pytree or a table of points, with a `target`.
        target: What the points stand for: any target, or draws from it. A `Density` is sampled.
            A `PointSet` remembers its own.

    Returns:
        A summary with `.mean`, `.sd`, `.quantile(q)`, `.above(t)` and `.below(t)`, each an
        `Estimate`. Its `check` says whether the runs stand for the target; if not, it warns.

    Example:
        >>> result = mdq.quantise(mdq.Normal([0, 0], 1.0), 50)
        >>> summary = mdq.summarise(result.evaluate(lambda x: 3 * x[0] + 4 * x[1]), result)
        >>> round(float(summary.sd.value), 1), round(float(summary.above(5.0).value), 2)
        (5.0, 0.16)
    """
    given = values, points, target
    rows, weights, source, record = _as_study(detach(points), detach(target))
    n, d = len(jax.tree.leaves(rows)[0]), Layout(rows, 1).size
    y, layout, names = _as_values(detach(values), record, n)
    for what, size, most, way_out in (
        ("the number of runs", n, MOST_RUNS, "summarise some of them, or use their plain mean"),
        ("the number of inputs", d, MOST_INPUTS, "pass only those that the function uses"),
        ("the number of outputs", len(names), MOST_OUTPUTS, "summarise some at a time"),
        ("runs × (inputs + outputs)", n * (d + len(names)), MOST_VALUES * memory(), "pass fewer"),
    ):
        require_at_most("summarise", what, size, most, way_out)
    weights = np.full(n, 1 / n) if weights is None else as_floats(weights, "weights")
    reference = (
        Reference(rows, abs(weights), np.zeros(())) if source is None else reference_of(source)
    )
    x, draws, inputs = _as_matrices(rows, reference.draws)

    xp = namespace(y)
    failed = xp.isnan(y)
    _warn_of_failures(to_host(failed), names)
    origin, unit = xp.nanmedian(y, axis=0), xp.nanmax(y, axis=0) - xp.nanmin(y, axis=0)
    standard = ((y - origin[None]) / xp.where(unit > 0, unit, 1)[None]).T
    shares, ess = (as_floats(a, "target") for a in (reference.weights, reference.ess))
    check = None if source is None else _checked(x, weights, Evidence(draws, shares, ess), inputs)
    picked = np.asarray(isinstance(points, PointSet) and points.indices is not None)
    sound = np.True_ if check is None else namespace(check).asarray(check.ok)
    with finest_precision((x, weights, draws, shares, ess), standard) as (study, standard):
        runs = _as_runs(*study, picked, sound)
        if is_staged(study, standard):
            outputs = jax.lax.map(lambda values: describe(runs, values), standard)
        else:
            outputs = _describe_each(runs, standard)
    _warn_of_outputs(xp.where(unit > 0, outputs.mean[:, 1], 0), n - failed.sum(axis=0), names)
    outputs, origin, unit = refuse((outputs, origin, unit), given, NO_DERIVATIVE)
    return Summary(outputs, origin, unit, failed.sum(axis=0), layout, tuple(names), n, check)


def _describe_each(runs: Runs, values: Numbers) -> Output:
    outputs = []
    with progress(len(values), "summarise", "output") as bar:
        for y in values:
            outputs.append(jax.device_get(_describe(runs, y)))
            bar.update()
    return jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)


summarize = summarise
