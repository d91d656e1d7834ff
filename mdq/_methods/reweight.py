"""Optimal weights for given points: Bayesian quadrature and Stein importance sampling."""

from typing import NamedTuple

import jax
import numpy as np

from mdq._checking.modes import warn_of_modes
from mdq._checking.scores import warn_of_scores
from mdq._fitting import weights as solver
from mdq._fitting.assembly import enter, explain_nan, needs_unit_sum, ready, zero_mean
from mdq._fitting.default_kernels import for_known, for_scores
from mdq._fitting.sparse import solve_sparse
from mdq._inputs.checks import PerPoint, PointsLike, Target, is_traced, require_at_most, warn
from mdq._inputs.containers import is_result
from mdq._inputs.digits import centred, copies_of
from mdq._methods.result import PointSet, point_set, with_reference
from mdq._runtime.gradients import detach, refuse
from mdq._runtime.host import eager_only, to_host
from mdq._runtime.progress import progress
from mdq._runtime.sharding import gather
from mdq._statistics.clusters import pilot_of
from mdq._targets.problem import Problem, pose
from mdq._targets.sphere import Sphere
from mdq._targets.zero_mean import SteinK0, ZeroMean, discrepancy
from mdq.core._arrays import Numbers, namespace, precision
from mdq.kernels import Kernel
from mdq.kernels._base import KernelLike
from mdq.kernels._trust import is_trusted

# From so many points, where a product takes seconds, iterations stop once three gain less than
# this share of the squared discrepancy.
COSTLY_POINTS, STALL = 10_000, 0.012
# There they first try float32, whose weights stand if float64 agrees with their worth so closely.
AGREEMENT = 0.005
FLOOR_SHARE = 0.25  # The discrepancy is at its floor if the ridge makes up this much of its square.
MOST_GAIN = 100  # Weights whose sizes sum to more than this magnify noise enough to be told of.
ROOM = 500  # Copies are left out in multiples of this, so that new rows seldom compile.
MOST_POINTS, MOST_COLUMNS, MOST_NUMBERS = 200_000, 50_000, 5e7


class _Reweighting(NamedTuple):
    weights: Numbers
    discrepancy: Numbers
    penalty: Numbers  # The ridge's part in D².
    converged: Numbers


def _default_kernel(problem: Problem, free: bool) -> Kernel:
    if not problem.is_stein or isinstance(problem.target, Sphere):
        return for_known(problem.target, free=free)
    rows = np.arange(len(problem.x))
    (x, origin), scores = centred(gather(problem.x, rows)), problem.scores_at(rows, problem.x)
    return for_scores(pilot_of(x, scores, np.ones(len(x))), origin)


def _distinct(x: Numbers) -> tuple[Numbers, Numbers, Numbers, Numbers]:
    """The rows to solve for, and which are held; for each row its place there, and its copies."""
    n, first = len(x), copies_of(to_host(detach(x)))
    held, rows = first == np.arange(n), np.arange(n)
    if is_traced(first):
        return rows, 1.0 * held, first, namespace(first).bincount(first, length=n)[first]
    rows = np.sort(np.argsort(~held, kind="stable")[: held.sum() + -held.sum() % ROOM])
    return rows, 1.0 * held[rows], np.searchsorted(rows, first), np.bincount(first)[first]


def _solve(system: solver.System, constraint: str | None, rough: bool) -> solver.Solution:
    n, positive = len(system.b), constraint == "simplex"
    may_be_sparse = n > solver.DENSE_LIMIT and not positive
    if may_be_sparse and (found := solve_sparse(system, constraint is None)):
        return found
    # Only where b is constant is the objective the discrepancy, whose stalling can be judged.
    stall = STALL if n >= COSTLY_POINTS and constraint else 0.0
    with progress(None if positive else solver.PRODUCTS, "reweight") as bar:
        if not rough:
            return jax.device_get(solver.solve(system, positive, stall, bar.update))
        system = jax.device_get(system)
        with jax.enable_x64(False):
            found = jax.device_get(solver.solve(system, positive, stall, bar.update))
        return found._replace(u=found.u.astype(float))


def _optimal(
    k0: ZeroMean, x: Numbers, z: Numbers, scores: Numbers | None, constraint: str | None
) -> _Reweighting:
    """The best weights, which equal rows share evenly."""
    rows, held, places, copies = _distinct(x)
    some = gather(z, rows), None if scores is None else gather(scores, rows)
    system = solver.system_of(k0, *some, held, constraint is None)
    explain_nan(*detach((system.diagonal, k0, z, scores)))
    traced = is_traced(system)

    def attempt(rough: bool) -> tuple[_Reweighting, Numbers]:
        found = _solve(detach(system), constraint, rough)
        u = detach(found.u)
        if len(rows) > solver.DENSE_LIMIT:
            u = refuse(u, system, _too_many(len(rows)))
        elif traced:
            u = solver.with_derivative(system, found, constraint == "simplex")
        w = u / u.sum() if constraint else u
        weights = gather(w, places) / copies
        value = discrepancy(k0, z, weights, scores, False)
        return _Reweighting(weights, value, (found.ridge * w**2).sum(), found.converged), u.sum()

    quicker = len(rows) >= COSTLY_POINTS and precision().bits == 64 and constraint == "sum"
    if quicker and isinstance(k0, SteinK0) and is_trusted(k0.kernel) and not traced:
        found, total = attempt(True)  # At the optimum, D² = 1 / Σ u.
        if abs(float(found.discrepancy) ** 2 * total - 1) < AGREEMENT:
            return found
    return attempt(False)[0]


def _too_many(n: int) -> str:
    return (
        f"reweight's weights have a derivative for up to {solver.DENSE_LIMIT:,} points, where the "
        f"solve is exact, but there are {n:,}; thin them first, or use jax.lax.stop_gradient"
    )


@eager_only
def _review(problem: Problem, k0: ZeroMean, found: _Reweighting, *, placed: bool) -> None:
    """Warn of wrong scores, wild weights and separate modes. Placed points may end at an edge."""
    weights, value, penalty = to_host((found.weights, found.discrepancy, found.penalty))
    if np.isnan(penalty):
        raise ValueError("kernel is not positive definite on these points; use another")
    if problem.is_stein and not isinstance(problem.target, Sphere):
        scores = problem.scores_at(np.arange(len(weights)), problem.x)
        warn_of_scores(problem.x, scores, None, problem.flat_names, edges=not placed)
    if len(weights) > 1 and penalty > FLOOR_SHARE * value**2:
        warn(
            "the kernel matrix is singular to working precision, so the weights were regularised "
            "and the discrepancy is at its rounding floor; to go lower use "
            + ("float64, " if precision().bits == 32 else "")
            + "a shorter lengthscale or a rougher kernel"
        )
    elif (gain := abs(weights).sum()) > MOST_GAIN:
        warn(
            "the weights have large values of both signs, and magnify any noise in f up to "
            f'{gain:.0f} times; if f is noisy or not smooth, use constraint="simplex"'
        )
    warn_of_modes(k0, problem.x, problem.scores, problem.x, weights)


def reweight(
    points: PointsLike,
    target: Target = None,
    *,
    scores: PerPoint = None,
    kernel: KernelLike | None = None,
    constraint: str | None = "sum",
    chains: bool = False,
) -> PointSet:
    """The weights that minimise the discrepancy of the given points.

    With a `Density` or `scores` these are Stein weights, and `expect(f)` is the control-functional
    estimate; with another target they are those of Bayesian quadrature. Equal rows share their
    weight evenly, and the result is never worse than equal weights.

    Up to 5,000 distinct points the solve is dense, in O(n³), and can be differentiated in the
    points, the scores, the target and the kernel. Past that it is iterative, never holds the
    matrix, and ends a few per cent above the least discrepancy; `Wendland` kernels use a sparse
    solve where that pays. It works under `jit` and `vmap`, where copies count toward the 5,000.

    Args:
        points: Shape (n, d) or (n,), a pytree with a leading axis n, or an ArviZ object.
        target: A `Density`, a bare log-density, or any other target.
        scores: ∇ log p at each point, in place of a target.
        kernel: The default is fitted to the target's shape, and is returned in the result.
        constraint: "sum" for weights that sum to one; "simplex" for ones that are also not
            negative; None for no constraint, which only MMD allows.
        chains: Whether points and scores have two leading axes, (chains, draws).

    Returns:
        The user's own rows. `history` is the discrepancy with equal weights, and with these.

    Example:
        >>> draws = np.random.default_rng(0).normal(1.0, 1.5, size=(200, 3))
        >>> result = mdq.reweight(draws, scores=-draws)
        >>> bool(abs(result.expect(lambda x: x)).max() < 0.1)
        True
    """
    if constraint not in ("sum", "simplex", None):
        raise ValueError(f'constraint must be "sum", "simplex" or None; got {constraint!r}')
    problem = pose(points, target, scores, chains=chains, own_scores=True)
    if problem.target is None and problem.scores is None:
        raise ValueError("target and scores are both missing; pass one of them")
    if constraint is None and problem.is_stein:
        raise ValueError('constraint=None makes every Stein weight zero; use "sum" or "simplex"')
    n, d = problem.x.shape
    require_at_most("reweight", "the number of points", n, MOST_POINTS, "thin them first")
    require_at_most("reweight", "the number of columns", d, MOST_COLUMNS, "pass fewer")
    require_at_most("reweight", "columns × points", n * d, MOST_NUMBERS, "thin the points first")
    kernel = _default_kernel(problem, constraint is None) if kernel is None else kernel
    k0 = ready(zero_mean(problem, kernel))
    if constraint is None and needs_unit_sum(k0.kernel):
        raise ValueError('constraint=None cannot be used with the Energy kernel; use "sum"')
    z, scores = enter(k0, problem)
    equal = np.full(n, 1 / n)
    before = jax.device_get(discrepancy(k0, z, equal, scores, False))
    explain_nan(*detach((before, k0, z, scores)))
    found = _optimal(k0, problem.x, z, scores, constraint)

    after = jax.device_get(found.discrepancy)
    xp, better = namespace(found.weights, before, after), after <= before
    weights, after = xp.where(better, found.weights, equal), xp.where(better, after, before)
    found = found._replace(weights=weights, discrepancy=after)
    _review(*detach((problem, k0, found)), placed=is_result(points))
    history, labels = xp.stack([before, after]), problem.labels
    result = point_set(problem.rows, weights, after, kernel, history, found.converged, None, labels)
    return with_reference(result, problem.known_target)
