"""The check of rows that were picked from a run: against its draws, and of the run itself."""

import dataclasses
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Bool

from mdq._discrepancy.assessment import assess, run_evidence
from mdq._discrepancy.comparison import Evidence, judge_draws
from mdq._discrepancy.doubts import doubt_scores
from mdq._discrepancy.judging import Check
from mdq._discrepancy.problem import Problem
from mdq._discrepancy.row_kernels import scores_at
from mdq._inputs.checks import warn
from mdq._inputs.sharding import gather
from mdq._inputs.stages import staged
from mdq._pairwise.arrays import Numbers, is_traced
from mdq._pairwise.rows import subsample

# Fewer picks than this are so coarse that they need only be no worse than unlucky random ones.
FEW_PICKS = 30
# Of longer runs, every so many steps are diagnosed; their ESS is then a lower bound.
DIAGNOSED_ROWS = 2**16
# Textbook Stein thinning takes less time than the test of its scores takes to compile. So that runs
# only if so many rows give a reason, by so many standard errors.
SCREENED_ROWS, SCREEN = 2048, 3.5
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
    run = run_evidence(x, weights, np.searchsorted(rows, order), along, problem.divergences)
    return run._replace(transitions=len(problem.x))


@staged
def _too_dependent(weights: Numbers, ess: Numbers, n: int) -> Bool[Array, ""]:
    """Picks stand for the draws, so they ask no more of them than that they be a sample at all."""
    return judge_draws(Evidence(weights, weights, ess=ess), n, lenient=True)["ess"]


def names_of(problem: Problem) -> list[str]:
    """One for each flat coordinate."""
    names, d = problem.names, problem.x.shape[1]
    return names if len(names) == d else [f"coordinate {j}" for j in range(d)]


def _looks_sound(x: np.ndarray, scores: np.ndarray, w: np.ndarray) -> bool:
    """Whether each score clearly pulls its own coordinate back, and the rows show no edge.

    An edge skews the rows, or lightens their tails, along an axis or along the mean score.
    """
    u, drift, error = x - w @ x, w @ scores, SCREEN * np.sqrt(w @ w)
    with np.errstate(all="ignore"):
        pulls = u * (scores - drift)
        pulled = (w @ pulls < -error * np.sqrt(w @ pulls**2)).all()
        t = np.column_stack([u, u @ drift])
        t /= np.sqrt(w @ t**2)
        cubes = t * t * t
        skewness, kurtosis = w @ cubes / 6**0.5, (w @ (cubes * t) - 3) / 24**0.5
    return bool(pulled and (abs(skewness) < error).all() and (kurtosis > -error).all())


def screen_scores(problem: Problem, weights: Numbers) -> None:
    """Warn if Stein's identity is broken, in an eager call."""
    rows = subsample(len(problem.x), SCREENED_ROWS)
    x, w = gather(problem.x, rows), gather(weights, rows)
    scores = scores_at(problem, rows, x)
    if is_traced(x, w, scores) or not w.any():
        return
    x, scores, w = np.asarray(x), np.asarray(scores), np.asarray(w) / np.sum(w)
    if not _looks_sound(x, scores, w):
        doubt_scores(x, scores, w, partial(names_of, problem))


def check_picks(
    problem: Problem, indices: Numbers, draws: Evidence, run: Evidence | None, cause: str
) -> Check:
    """The picks' check against weighted draws, with a warning if it fails, and any known cause."""
    n, picks = len(indices), gather(problem.x, indices)
    if run is not None:
        dependent = np.False_ if run.ess is None else _too_dependent(run.weights, run.ess, n)
        faults = draws.faults | {DEPENDENT: dependent}
        draws = run._replace(x=draws.x, weights=draws.weights, worth=None, ess=None, faults=faults)
    names = partial(names_of, problem)
    check, faults, verdict = assess(picks, np.ones(n), draws, names, lenient=n < FEW_PICKS)
    if faults:
        cure = "Drop unique and batch; if values span many decades, thin their logarithms"
        cure = cure if verdict.draws_ok else "Pass more draws, which cover the target"
        cure = f"Stein's identity fails: {cause}" if cause else cure
        warn(f"the points failed their check: {faults}. {cure}")
    if run is None or run.ess is None:
        return check
    ess = jax.device_get(run.ess).min()
    return dataclasses.replace(check, ess=ess if is_traced(check) else float(ess))
