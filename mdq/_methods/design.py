"""Points for Marginals: placed as normal scores, and carried to each input's own law."""

import dataclasses
from functools import partial

import numpy as np

from mdq._checking.report import assess
from mdq._checking.verdict import Evidence
from mdq._fitting.correcting import as_scores_weight_it
from mdq._inputs.checks import PointsLike, Selection, Target
from mdq._methods.measure import mmd
from mdq._methods.result import PointSet
from mdq._runtime.gradients import detach
from mdq._runtime.host import special
from mdq._targets.known import Empirical
from mdq._targets.laws import Law
from mdq._targets.marginals import Marginals, as_marginals
from mdq._targets.qmc import from_cube, sobol_rows
from mdq._targets.reference import Reference
from mdq.core._arguments import as_floats, is_traced
from mdq.core._arrays import Numbers, namespace
from mdq.kernels._warning import warn

CHECKING_ROWS = 2**13


def as_target(target: Target, keep: PointsLike) -> Target:
    """Laws as Marginals. A result that is being added to stands for the target that it had."""
    target = keep if target is None and isinstance(keep, PointSet) else target
    if isinstance(target, PointSet) and keep is not None:
        if (source := target.reference) is None:
            raise ValueError("target is a PointSet that holds no draws; pass the target itself")
        if isinstance(source, Reference):
            return Empirical(source.draws, source.weights).replace(labels=target.labels)
        return source
    return as_marginals(target) or as_scores_weight_it(target)


def _in_strata(z: Numbers) -> Numbers:
    """Normal scores, each moved the least way that makes them a Latin hypercube."""
    fixed, xp = detach(z), namespace(z)
    ranks = xp.argsort(xp.argsort(fixed, axis=0), axis=0)
    edges = (
        (ranks + 1e-3 * (ranks > 0)) / len(z),
        (ranks + 1 - 1e-3 * (ranks < len(z) - 1)) / len(z),
    )
    return z + (fixed.clip(*map(special(z).ndtri, edges)) - fixed)


def _in_shares(law: Law, z: Numbers, weights: Numbers, kept: Numbers) -> Numbers:
    """Values of a discrete law that rise with z, and make up what the kept ones lack of each."""
    xp = namespace(law, z, weights, kept)
    order, k, n = xp.argsort(z), len(kept), len(z)
    shares = xp.asarray(weights)[order] / weights.sum()
    levels = (shares.cumsum() - shares / 2)[xp.argsort(order)]
    if not k:
        return law.quantile(special(levels).ndtri(levels))
    wanted, kept = law.quantile(special().ndtri((np.arange(k + n) + 0.5) / (k + n))), xp.sort(kept)
    had = xp.searchsorted(kept, wanted, "right") - xp.searchsorted(kept, wanted, "left")
    lacking = xp.cumsum(np.arange(k + n) - xp.searchsorted(wanted, wanted) >= had)
    return xp.asarray(wanted)[xp.searchsorted(lacking, levels * lacking[-1])]


def design(
    laws: Marginals,
    n: int | None,
    place: partial,
    *,
    init: PointsLike,
    columns: Selection | None,
    keep: PointsLike,
) -> PointSet:
    """`quantise` for Marginals, where `place` is `quantise` with the user's other options."""
    laws = laws if columns is None else laws.select(columns)
    copula, d = laws.copula(), len(laws.varying)
    kept = np.zeros((0, d)) if keep is None else laws.encode(keep, "keep")
    init = init.points if isinstance(init, PointSet) else init
    start = None if init is None else laws.normal_scores(laws.encode(init, "init"))
    result = place(copula, n, init=start, keep=None if keep is None else laws.normal_scores(kept))

    k, weights = len(kept), as_floats(result.weights, "weights")
    z = as_floats(result.points, "the points")[k:]
    if not k and not place.keywords.get("weighted") and place.keywords.get("kernel") is None:
        z = _in_strata(z)
    new = [
        _in_shares(law, z[:, j], weights[k:], kept[:, j]) if law.discrete else law.quantile(z[:, j])
        for j, law in enumerate(laws.varying)
    ]
    xp = namespace(new, kept)
    x = xp.concatenate([kept, xp.stack(new, axis=1)])
    points, tables = laws.decode(x), laws.tabulated()

    fixed = detach(tables)
    u = sobol_rows(CHECKING_ROWS, d)
    draws = fixed.quantiles(from_cube(fixed.copula(), u))
    check, faults, _ = assess(
        detach(x), detach(weights), Evidence(draws, np.ones(len(u))), laws.varying_names
    )
    if faults:
        warn(f"the points stand for the inputs less well than they should: {faults}; use more")
    value = mmd(laws.normal_scores(x), copula, kernel=result.kernel, weights=weights)
    if is_traced(value):  # Counts and labels cannot show that their law was refused.
        result = dataclasses.replace(result, weights=result.weights + 0 * detach(value))
        check = dataclasses.replace(check, ok=check.ok & (value == value))
    return dataclasses.replace(
        result, points=points, discrepancy=value, check=check, labels=(), reference=tables
    )
