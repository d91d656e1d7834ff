"""The check of points that stand for a sample: against its rows, and of the run that made them."""

import dataclasses

import numpy as np

from mdq._checking.report import Check, assess, run_evidence
from mdq._checking.verdict import Evidence, judge_draws
from mdq._runtime.compiling import compiled_by_size
from mdq._runtime.host import to_host, to_python
from mdq._runtime.sharding import gather
from mdq._targets.problem import Problem
from mdq.core._arrays import Flag, Numbers
from mdq.kernels._warning import warn

# Fewer picks than this are so coarse that they need only be no worse than unlucky random ones.
FEW_PICKS = 30
# Of longer runs, every so many steps are diagnosed; their ESS is then a lower bound.
DIAGNOSED_ROWS = 2**16
DEPENDENT = "the draws are worth too few independent ones, as check.ess shows"


def diagnose(problem: Problem, weights: Numbers, kept: Numbers | None = None) -> Evidence:
    """The ESS, R-hat and divergences of the problem's chains, less any rows that are not kept."""
    order, along = problem.order, problem.order_weights
    stride = -(-order.size // DIAGNOSED_ROWS)
    order, along = order[:, ::stride], None if along is None else along[:, ::stride]
    if kept is not None:
        along = kept[order] * (1.0 if along is None else along)
        weights = weights * kept
    rows = np.unique(order) if stride > 1 else np.arange(len(problem.x))
    x, weights = gather(problem.x, rows), gather(weights, rows)
    run = run_evidence(x, weights, np.searchsorted(rows, order), along, problem.record)
    return run._replace(transitions=len(problem.x))


@compiled_by_size
def _too_dependent(weights: Numbers, ess: Numbers, n: int) -> Flag:
    """Picks stand for the draws, so they ask no more of them than that they be a sample at all."""
    return judge_draws(Evidence(weights, weights, ess=ess), n, lenient=True)["ess"]


def check_picks(
    problem: Problem,
    points: Numbers,
    weights: Numbers,
    draws: Evidence,
    run: Evidence | None,
    cure: str,
    cause: str = "",
    *,
    fewest: int | None = None,
) -> Check:
    """The points' check against weighted draws, with a warning if it fails.

    That gives the cause, if one is known; or else the cure, if only the points are at fault. If
    they were fitted in groups, fewest is the size of the smallest.
    """
    n = len(points)
    if run is not None:
        dependent = np.False_ if run.ess is None else _too_dependent(run.weights, run.ess, n)
        faults = draws.faults | run.faults | {DEPENDENT: dependent}
        draws = run._replace(x=draws.x, weights=draws.weights, n_eff=None, ess=None, faults=faults)
    names = problem.flat_names
    check, faults, verdict = assess(
        points, weights, draws, names, lenient=(fewest or n) < FEW_PICKS
    )
    if faults:
        cure = cure if verdict.draws_ok else "Pass more draws, which cover the target"
        if draws.chains == 1 and verdict.flags[DEPENDENT] and not verdict.flags["r_hat"]:
            cure += "; or, if the rows are a table and no chain, pass ordered=False"
        cure = f"Stein's identity fails: {cause}" if cause else cure
        warn(f"the points failed their check: {faults}. {cure}")
    if run is None or run.ess is None:
        return check
    return dataclasses.replace(check, ess=to_python(to_host(run.ess).min(), check))
