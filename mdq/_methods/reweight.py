"""Optimal weights for given points: Bayesian quadrature and Stein importance sampling."""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from mdq._checking.modes import looks_like_one_mode, warn_of_modes
from mdq._checking.report import Check
from mdq._checking.scores import examine_scores
from mdq._checking.weights import check_weights
from mdq._fitting.assembly import enter, explain_nan, ready, zero_mean
from mdq._fitting.correcting import as_scores_weight_it, corrected, warn_of_shares
from mdq._fitting.default_kernels import for_known, for_scores
from mdq._fitting.measuring import discrepancy
from mdq._fitting.reweighting import Modes, Reweighting, Rows, best_weights
from mdq._inputs.checks import PerPoint, PointsLike, Target, as_shares, as_weights, require_at_most
from mdq._inputs.devices import on_device_of_input
from mdq._inputs.digits import centred
from mdq._inputs.shares import without_signs
from mdq._inputs.tables import plain_index
from mdq._methods.result import PointSet, point_set, with_reference
from mdq._runtime.gradients import detach, refuse
from mdq._runtime.hardware import memory, speed
from mdq._runtime.host import eager_only, is_known_true, padded, totals
from mdq._runtime.sharding import gather
from mdq._statistics.clusters import MOST_MODES, Pilot, label_modes, pilot_of
from mdq._statistics.stein import SteinTest
from mdq._targets.freezing import FlatK0
from mdq._targets.known import Empirical, Known, Normal, Uniform, is_made_of
from mdq._targets.problem import Problem, kernel_for, pose
from mdq._targets.sphere import Sphere
from mdq.core._arguments import is_traced
from mdq.core._arrays import (
    Numbers,
    namespace,
)
from mdq.core._kernel import KernelLike
from mdq.kernels._trust import needs_unit_sum
from mdq.kernels._warning import warn

MOST_GAIN = 100  # Weights whose sizes sum to more than this magnify noise enough to be told of.
MOST_POINTS, MOST_COLUMNS, MOST_NUMBERS = 200_000, 50_000, 5e7
_NO_DERIVATIVE = (
    "where Stein's identity fails, reweight's default weights have no derivative; pass "
    "unconstrained points and their scores, or a kernel"
)


class _Scored(NamedTuple):
    """Centred rows and their scores, padded with rows of no weight, and what they show."""

    x: Numbers
    scores: Numbers
    shares: Numbers
    origin: Numbers
    test: SteinTest
    cause: str  # What seems wrong with the scores.


def _scored(problem: Problem, shares: Numbers) -> _Scored:
    rows = np.arange(len(problem.x))
    given = gather(problem.x, rows), problem.scores_at(rows, problem.x)
    (x, scores), padded_shares = padded(given, shares)
    drawn, shares = not problem.record.placed, cast(Numbers, padded_shares)
    test, cause = examine_scores(x, scores, shares, problem.flat_names, edges=drawn)
    x, origin = centred(x)
    return _Scored(x, scores, shares, origin, test, cause and f"Stein's identity fails: {cause}")


def _modes_of(scored: _Scored, pilot: Pilot, n: int) -> Modes | None:
    if looks_like_one_mode(detach(pilot)):
        return None
    labels, count = detach(label_modes(detach(scored.x), detach(pilot)))
    if is_known_true(count == 1):
        return None
    return Modes(labels[:n], totals(labels, scored.shares, MOST_MODES))


def _despite_faults(found: Reweighting, rows: Rows, scored: _Scored, pilot: Pilot) -> Reweighting:
    """Where Stein's identity fails, the least KSD is wrong, and the weights are `thin`'s."""
    if is_known_true(~(broken := scored.test.broken)):
        return found
    x, scores, shares, pilot = detach((scored.x, scored.scores, scored.shares, pilot))
    n, xp = len(rows.z), namespace(found, broken)
    weights = corrected(x, scores, shares, pilot, n, scored.test).weights[:n]
    if not is_traced(broken):
        weights = refuse(weights, found.weights, _NO_DERIVATIVE)
    elif is_traced(found.weights):  # Under jit it is NaN instead, as the slope of √0 is.
        weights += jnp.sqrt(jnp.where(broken, found.weights - detach(found.weights), 1))
        weights = xp.where(broken, weights, found.weights)
    value = discrepancy(rows.framed, rows.z, weights, rows.scores)
    return Reweighting(weights, value, found.converged)


def _check(rows: Rows, found: Reweighting, scored: _Scored | None) -> Check | None:
    framed, z, scores, _ = rows
    if scored is None and (framed.is_stein or not _has_moments(framed.target)):
        return None
    moments = None if scored else framed.target.moments()
    k0, points = framed.on(z, scores)
    points, weights = cast(tuple, padded(points, found.weights))
    faults, cause = (scored.test.faults, scored.cause) if scored else ({}, "")
    return check_weights(k0, points, weights, len(z), found.discrepancy, moments, faults, cause)


def _has_moments(target: object) -> bool:
    return is_made_of(target, Normal | Uniform | Empirical)


@eager_only
def _warn_of_gain(weights: Numbers) -> None:
    if (gain := abs(weights).sum()) > MOST_GAIN:
        warn(
            "the weights have large values of both signs, and magnify any noise in f up to "
            f'{gain:.0f} times; if f is noisy or not smooth, use constraint="simplex"'
        )


@on_device_of_input
def reweight(
    points: PointsLike,
    target: Target = None,
    *,
    scores: PerPoint = None,
    weights: PerPoint = None,
    kernel: KernelLike | None = None,
    constraint: str | None = "sum",
    chains: bool = False,
) -> PointSet:
    """The weights that minimise the discrepancy of the given points.

    With a `Density` or `scores` these are Stein weights, and `expect(f)` is the control-functional
    estimate; with another target they are those of Bayesian quadrature. Equal rows share their
    weight evenly, and the discrepancy is never above that of the given weights. With the default
    kernel, separate modes keep their shares; and where Stein's identity fails, as at an edge, the
    weights are instead those that `thin` would pick by, whatever their discrepancy.

    Up to 5,000 distinct points the solve is dense, in O(n³), and can be differentiated in the
    points, the scores, the target and the kernel. Past that it is iterative, never holds the
    matrix, and ends a few per cent above the least discrepancy; `Wendland` kernels use a sparse
    solve where that pays. It works under `jit` and `vmap`, where copies count toward the 5,000.

    Args:
        points: Shape (n, d) or (n,), a pytree with a leading axis n, or an ArviZ object.
        target: A `Density`, a bare log-density, or any other target. A k₀ from `mdq.core`
            stands for the target and the kernel.
        scores: ∇ log p at each point, in place of a target.
        weights: Those that the points have now, which set the shares of separate modes. The
            default is the points' own, or equal ones.
        kernel: The default is fitted to the target's shape, and is returned in the result.
        constraint: "sum" for weights that sum to one; "simplex" for ones that are also not
            negative; None for no constraint, which only MMD allows.
        chains: Whether points and scores have two leading axes, (chains, draws).

    Returns:
        The user's own rows. `history` is the discrepancy with the given weights, and with these.
        `check` fails if the points cannot reach the target; it is None for a k₀ or a `Sphere`.

    Example:
        >>> draws = np.random.default_rng(0).normal(1.0, 1.5, size=(200, 3))
        >>> result = mdq.reweight(draws, scores=-draws)
        >>> bool(abs(result.expect(lambda x: x)).max() < 0.1)
        True
    """
    if constraint not in ("sum", "simplex", None):
        raise ValueError(f'constraint must be "sum", "simplex" or None; got {constraint!r}')
    kernel, target = kernel_for(target, kernel), as_scores_weight_it(target)
    problem = pose(
        points,
        target,
        scores,
        chains=chains,
        weights=weights,
        signed=True,
        own_scores=True,
        takes_k0=True,
    )
    if problem.target is None and problem.scores is None:
        raise ValueError("target and scores are both missing; pass one of them")
    if constraint is None and problem.is_stein:
        raise ValueError('constraint=None makes every Stein weight zero; use "sum" or "simplex"')
    if constraint is None and isinstance(problem.target, FlatK0):
        raise ValueError(
            'with a k0, constraint must be "sum" or "simplex"; or use core.optimal_weights'
        )
    n, d = problem.x.shape
    require_at_most(
        "reweight", "the number of points", n, MOST_POINTS * speed() ** 0.5, "thin them first"
    )
    require_at_most("reweight", "the number of columns", d, MOST_COLUMNS, "pass fewer")
    require_at_most(
        "reweight", "columns × points", n * d, MOST_NUMBERS * memory(), "thin the points first"
    )
    shares = as_shares(without_signs(problem.x, problem.weights), n)
    start = as_weights(problem.weights, n)
    start = start / start.sum()
    flat = not isinstance(problem.target, Sphere)
    scored = _scored(problem, shares) if problem.is_stein and flat else None
    pilot = modes = None
    if kernel is None and scored:
        pilot = pilot_of(scored.x, scored.scores, np.ones(len(scored.x)))  # It passes over copies.
        kernel, modes = for_scores(pilot, scored.origin), _modes_of(scored, pilot, n)
    elif kernel is None:
        kernel = for_known(cast(Known, problem.target), free=constraint is None)
    framed = ready(zero_mean(problem, kernel))
    if constraint is None and needs_unit_sum(framed.kernel):
        raise ValueError('constraint=None cannot be used with the Energy kernel; use "sum"')
    z, given = enter(framed, problem)
    rows = Rows(framed, z, framed.companions(z, given) if framed.is_stein else None, modes)
    before = jax.device_get(discrepancy(framed, z, start, rows.scores))
    explain_nan(*detach((before, framed, z, given)))

    found = jax.device_get(best_weights(rows, problem.x, constraint))
    xp, better = namespace(found, before), ~(found.discrepancy > before)
    best = xp.where(better, found.weights, start), xp.where(better, found.discrepancy, before)
    found = Reweighting(*best, found.converged)
    if scored and pilot:
        found = jax.device_get(_despite_faults(found, rows, scored, pilot))
        if modes:
            warn_of_shares(modes.labels, detach(shares))
    elif problem.is_stein:
        warn_of_modes(
            *detach((problem.target, problem.x, problem.scores, problem.x, found.weights))
        )
    weights, value, converged = found
    _warn_of_gain(detach(weights))
    history = namespace(before, value).stack([before, value])
    result = point_set(
        problem.rows, weights, value, kernel, history, converged, None, problem.labels
    )
    result = with_reference(result, problem.known_target)
    check, index = _check(*detach((rows, found, scored))), plain_index(problem.record.index)
    return dataclasses.replace(result, check=check, row_index=index)
