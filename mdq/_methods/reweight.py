"""Optimal weights for given points: Bayesian quadrature and Stein importance sampling."""

from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import PyTree

from mdq import core
from mdq._checking.modes import warn_of_modes
from mdq._checking.scores import warn_of_scores
from mdq._fitting.assembly import enter, explain_nan, ready, zero_mean
from mdq._fitting.default_kernels import for_known, for_scores
from mdq._fitting.framed import Framed
from mdq._fitting.measuring import discrepancy
from mdq._fitting.sparse import solve_sparse
from mdq._inputs.checks import PerPoint, PointsLike, Target, require_at_most
from mdq._inputs.containers import is_result
from mdq._inputs.devices import on_device_of_input
from mdq._inputs.digits import centred, copies_of
from mdq._methods.result import PointSet, point_set, with_reference
from mdq._runtime.compiling import compiled
from mdq._runtime.gradients import detach, refuse
from mdq._runtime.host import eager_only, padded, padded_size, to_host
from mdq._runtime.progress import loop_progress
from mdq._runtime.sharding import gather
from mdq._statistics.clusters import pilot_of
from mdq._targets.freezing import FlatK0
from mdq._targets.problem import Problem, kernel_for, pose
from mdq._targets.sphere import Sphere
from mdq.core._arguments import is_traced
from mdq.core._arrays import Mask, Numbers, Progress, namespace, precision
from mdq.core._kernel import KernelLike
from mdq.core._weights import COSTLY_POINTS, DENSE_LIMIT, PRODUCTS, Solution
from mdq.kernels import Kernel
from mdq.kernels._trust import is_trusted, needs_unit_sum
from mdq.kernels._warning import warn

# With many points, float32 is tried first. Its weights stand if float64 agrees with their worth so
# closely.
AGREEMENT = 0.005
FLOOR_SHARE = 0.25  # The discrepancy is at its floor if the ridge makes up this much of its square.
MOST_GAIN = 100  # Weights whose sizes sum to more than this magnify noise enough to be told of.
LONG_POINTS = 2000  # From so many, a solver that takes steps gets a progress bar.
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
    x, scores = padded((x, scores))[0]  # The pilot passes over copies.
    return for_scores(pilot_of(x, scores, np.ones(len(x))), origin)


def _distinct(x: Numbers) -> tuple[Numbers, Numbers, Numbers, Numbers]:
    """The rows to solve for, and which are held; for each row its place there, and its copies."""
    n, first = len(x), copies_of(detach(x))
    held = first == np.arange(n)
    if is_traced(first):
        return np.arange(n), held, first, namespace(first).bincount(first, length=n)[first]
    rows = np.flatnonzero(held)
    size = padded_size(count := len(rows))
    size = min(size, DENSE_LIMIT) if count <= DENSE_LIMIT else size
    places, copies = np.searchsorted(rows, first), np.bincount(first)[first]
    return np.resize(rows, size), np.arange(size) < count, places, copies


@compiled
def _weights(
    k0: Kernel, points: PyTree, mask: Mask, constraint: str | None, progress: Progress | None
) -> Solution:
    options = {"constraint": constraint, "mask": mask, "progress": progress}
    return core.optimal_weights(k0, points, details=True, **options)


def _solve(
    framed: Framed, z: Numbers, scores: Numbers | None, mask: Numbers, constraint: str | None
) -> Solution:
    n, positive = len(z), constraint == "simplex"
    may_be_sparse = n > DENSE_LIMIT and not positive
    if may_be_sparse and (found := solve_sparse(framed, z, scores, mask, constraint is None)):
        return found
    long = n > (LONG_POINTS if positive else DENSE_LIMIT)
    effort = None if n <= DENSE_LIMIT else "full"
    with loop_progress(None if positive else PRODUCTS, "reweight", wanted=long) as progress:
        found = _weights(*framed.on(z, scores), mask, constraint, progress, effort=effort)
    return to_host(found)


def _optimal(
    framed: Framed, x: Numbers, z: Numbers, scores: Numbers | None, constraint: str | None
) -> _Reweighting:
    """The best weights, which equal rows share evenly."""
    rows, mask, places, copies = _distinct(x)
    inputs = framed, gather(z, rows), None if scores is None else gather(scores, rows)

    def measured(found: Solution) -> _Reweighting:
        weights = gather(found.weights.astype(float), places) / copies
        penalty = (found.ridge * found.weights**2).sum()
        return _Reweighting(
            weights, discrepancy(framed, z, weights, scores), penalty, found.converged
        )

    if len(rows) <= DENSE_LIMIT:
        return measured(_solve(*inputs, mask, constraint))
    costly = len(rows) >= COSTLY_POINTS and precision().bits == 64 and constraint == "sum"
    if costly and framed.is_stein and is_trusted(framed.kernel) and not is_traced(inputs):
        on_host = to_host((*inputs, mask))
        with jax.enable_x64(False):
            rough = _solve(*on_host, constraint=constraint)
        if abs(float((found := measured(rough)).discrepancy) ** 2 / rough.minimum - 1) < AGREEMENT:
            return found
    found = _solve(*detach((*inputs, mask)), constraint=constraint)
    return measured(found._replace(weights=refuse(found.weights, inputs, _too_many(len(x)))))


def _too_many(n: int) -> str:
    return (
        f"reweight's weights have a derivative for up to {DENSE_LIMIT:,} points, where the "
        f"solve is exact, but there are {n:,}; thin them first, or use jax.lax.stop_gradient"
    )


@eager_only
def _review(problem: Problem, found: _Reweighting, *, placed: bool) -> None:
    """Warn of wrong scores, wild weights and separate modes. Placed points may end at an edge."""
    weights, value, penalty = to_host((found.weights, found.discrepancy, found.penalty))
    if np.isnan(penalty):
        raise ValueError("kernel is not positive definite on these points; use another")
    if problem.is_stein and not isinstance(problem.target, Sphere):
        scores = problem.scores_at(np.arange(len(weights)), problem.x)
        (x, scores), equal = padded((problem.x, scores), np.ones(len(weights)))
        warn_of_scores(x, scores, cast(Numbers, equal), problem.flat_names, edges=not placed)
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
    if problem.is_stein:
        warn_of_modes(problem.target, problem.x, problem.scores, problem.x, weights)


@on_device_of_input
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
        target: A `Density`, a bare log-density, or any other target. A k₀ from `mdq.core`
            stands for the target and the kernel.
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
    kernel = kernel_for(target, kernel)
    problem = pose(points, target, scores, chains=chains, own_scores=True, takes_k0=True)
    if problem.target is None and problem.scores is None:
        raise ValueError("target and scores are both missing; pass one of them")
    if constraint is None and problem.is_stein:
        raise ValueError('constraint=None makes every Stein weight zero; use "sum" or "simplex"')
    if constraint is None and isinstance(problem.target, FlatK0):
        raise ValueError(
            'with a k0, constraint must be "sum" or "simplex"; or use core.optimal_weights'
        )
    n, d = problem.x.shape
    require_at_most("reweight", "the number of points", n, MOST_POINTS, "thin them first")
    require_at_most("reweight", "the number of columns", d, MOST_COLUMNS, "pass fewer")
    require_at_most("reweight", "columns × points", n * d, MOST_NUMBERS, "thin the points first")
    kernel = _default_kernel(problem, constraint is None) if kernel is None else kernel
    framed = ready(zero_mean(problem, kernel))
    if constraint is None and needs_unit_sum(framed.kernel):
        raise ValueError('constraint=None cannot be used with the Energy kernel; use "sum"')
    z, given = enter(framed, problem)
    scores, equal = framed.companions(z, given) if framed.is_stein else None, np.full(n, 1 / n)
    before = jax.device_get(discrepancy(framed, z, equal, scores))
    explain_nan(*detach((before, framed, z, given)))
    found = _optimal(framed, problem.x, z, scores, constraint)

    after = jax.device_get(found.discrepancy)
    xp, better = namespace(found.weights, before, after), after <= before
    weights, after = xp.where(better, found.weights, equal), xp.where(better, after, before)
    found = found._replace(weights=weights, discrepancy=after)
    _review(*detach((problem, found)), placed=is_result(points))
    history, labels = xp.stack([before, after]), problem.labels
    result = point_set(problem.rows, weights, after, kernel, history, found.converged, None, labels)
    return with_reference(result, problem.known_target)
