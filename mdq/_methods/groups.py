"""The way in and out for `by=`: a sample with labels, and all its groups' points as one set."""

import dataclasses
from typing import Any

from mdq._fitting.assembly import zero_mean
from mdq._fitting.default_kernels import for_measuring
from mdq._fitting.grouped import Group
from mdq._fitting.objective import Fit
from mdq._fitting.placement import Placement
from mdq._inputs.checks import PointsLike
from mdq._inputs.containers import Given, read_points
from mdq._inputs.groups import Groups, read_groups, without_column
from mdq._inputs.record import Record
from mdq._methods.finish import checked_by_rows, finish
from mdq._methods.result import PointSet
from mdq._targets.problem import Problem
from mdq.core._arrays import namespace
from mdq.core._kernel import KernelLike


def read_labelled(
    points: PointsLike, by: Any, name: str, *, chains: bool = False
) -> tuple[Given, Groups]:
    """The rows, less any column that holds their labels; and their groups."""
    points, labels = without_column(points, by)
    given = read_points(points, name, chains=chains)
    return given, read_groups(labels, given)


def refuse_with_groups(**arguments: object) -> None:
    """Refuse what makes no sense for groups, each of which stands for its own rows."""
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"by fits each group to its own rows, and takes no {name}; drop one")


def joined(
    problem: Problem,
    fits: list[tuple[Group, Fit]],
    kernel: KernelLike | None,
    record: Record,
    mesh: Any,
) -> PointSet:
    """All groups' points, weighted by their masses, and measured against the whole sample."""
    xp = namespace([fit for _, fit in fits])
    x = xp.concatenate([fit.x for _, fit in fits])
    weights = xp.concatenate([group.mass * fit.weights for group, fit in fits])
    converged = xp.stack([fit.converged for _, fit in fits]).all()
    fit = Fit(x, weights, 0 * x[:1, 0], converged)

    problem = problem._replace(x=x)
    kernel = for_measuring(problem.target, len(x)) if kernel is None else kernel
    result = finish(Placement(problem, kernel, zero_mean(problem, kernel, mesh), None, None), fit)
    # Rows are often sorted by label, so they are judged as chains only if they say that they are.
    as_chains = record.ordered and (record.has_chains or record.check is not None)
    fewest = min(group.n for group, _ in fits)
    result = checked_by_rows(result, problem, fit, record if as_chains else None, fewest)
    labels = tuple(group.label for group, _ in fits for _ in range(group.n))
    return dataclasses.replace(result, history=result.discrepancy[None], group_labels=labels)
