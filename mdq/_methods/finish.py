"""The way out for points that were moved: back to the user's form, measured and checked."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._checking.modes import warn_of_modes
from mdq._checking.picks import check_picks, diagnose
from mdq._checking.verdict import Evidence
from mdq._fitting.assembly import explain_nan
from mdq._fitting.held_out import check_held_out
from mdq._fitting.measuring import discrepancy
from mdq._fitting.objective import Fit
from mdq._fitting.placement import Placement, ReflectingBox, box_of, range_of
from mdq._inputs.columns import ChosenColumns
from mdq._inputs.decoding import decode, variables_of
from mdq._inputs.points import Layout
from mdq._inputs.record import Record
from mdq._inputs.space import Space
from mdq._methods.result import PointSet, point_set, with_reference
from mdq._runtime.host import to_host
from mdq._sampling.model import log_p_and_scores
from mdq._sampling.posterior import Posterior
from mdq._targets.known import pooled_rows
from mdq._targets.problem import Problem
from mdq.core._arguments import is_traced
from mdq.core._arrays import Numbers, namespace, precision
from mdq.kernels._warning import warn

ROUNDING_SHARE = 1e-3  # Of their range: the most that rounding to float32 may move the points.
_CURE = "Ask for more points or steps, or pick real rows with thin"


def _cast(x: np.ndarray, box: ReflectingBox | None) -> np.ndarray:
    """In JAX's precision; unless float32 cannot hold points so far from zero."""
    cast, spread = x.astype(precision().dtype), np.ptp(x, axis=0)
    allowed = ROUNDING_SHARE * np.where(spread > 0, spread, np.inf)
    if (abs(cast - x).max(axis=0) > allowed).any():
        return x
    if box:  # Rounding must not carry a point over a face.
        cast = np.where(cast < box.low, np.nextafter(cast, np.inf), cast)
        cast = np.where(cast > box.high, np.nextafter(cast, -np.inf), cast)
    return cast


def _with_own_rows(points: PyTree, kept: Problem) -> PyTree:
    """The points with the user's own rows first, which a transform and its inverse would round."""

    def first(new: Numbers, own: Numbers) -> Numbers:
        own = own.reshape(len(own), *new.shape[1:]).astype(new.dtype)
        return namespace(new, own).concatenate([own, new[len(own) :]])

    if kept.space.bounds is None and kept.space.constrain is None:
        return points
    if kept.space.named and isinstance(kept.rows, Mapping):
        return points | {name: first(points[name], kept.rows[name]) for name in kept.space.position}
    alike = Layout(points, 1) == Layout(kept.rows, 1) and not kept.labels
    return jax.tree.map(first, points, kept.rows) if alike else points


def finish(
    placement: Placement, fit: Fit, kept: Problem | None = None, *, modes: bool = True
) -> PointSet:
    """The result for a fit in flat coordinates: measured, in the user's form, and checked."""
    (x, weights, history, converged, scores, log_p, measured), framed = fit, placement.framed
    problem, posterior = placement.problem, placement.posterior
    scores = None if scores is None else framed.frame.whiten_scores(scores)
    if is_traced(x, history):  # A history that starts with NaN means a bad start.
        value = discrepancy(framed, framed.frame.whiten(x), weights, scores) + 0 * history[0]
        if posterior:
            value = jax.numpy.where(posterior.sample.valid, value, np.nan)
    else:
        x, history = np.asarray(x), np.asarray(history)
        if np.isnan(history[0]):
            explain_nan(history, framed, placement.start(), None, "init")
        x = _cast(x, box_of(problem.target) or (None if kept else range_of(problem.target)))
        z, value = framed.frame.whiten(np.asarray(x, float)), history[-1]
        # Measuring again costs a compilation, but rounding to float32 may have moved the points.
        unmoved = precision().bits == 64 or framed.frame.is_identity
        if not (measured and unmoved and framed.is_stein and 0 < value < np.inf):
            value = discrepancy(framed, z, weights, scores)
        explain_nan(value, framed, z, scores, "the result")
        if modes and framed.is_stein and not posterior:
            draws = x if placement.draws is None else placement.draws
            warn_of_modes(framed.target, draws, None, x, weights)
    points = decode(problem.space, x) if posterior else problem.space.decode(x)
    points = points if kept is None else _with_own_rows(points, kept)
    points = jax.device_put(points) if x.dtype == precision().dtype else points
    kernel, labels = placement.kernel, problem.labels
    result = point_set(points, weights, value, kernel, history, converged, labels=labels)
    if posterior:
        if log_p is None:
            log_p = to_host(log_p_and_scores(posterior.target, x, posterior.budget)[0])
        return checked(result, posterior, None, log_p, decisive=scores is not None)
    return with_reference(result, problem.known_target)


def checked(
    result: PointSet,
    posterior: Posterior,
    chosen: ChosenColumns | None,
    log_p: Numbers | None,
    *,
    decisive: bool,
) -> PointSet:
    """The result with its check and its reference draws; a warning, if it fails.

    chosen are the model's columns that the points hold, if not all. If the check is decisive, as
    it is for the default fit, points that fail it have not converged.
    """
    decoded = posterior.decoded()
    draws, held_out = decoded if chosen is None else map(chosen.of, decoded)
    space = posterior.target.space if chosen is None else Space.of_rows(draws, chosen.labels)
    x, y = variables_of(space, result.points), variables_of(space, held_out)
    check, faults = check_held_out(posterior, x, result.weights, y, space, log_p)
    if faults:
        warn(f"the points may be wrong: {faults}")
    draws, weights = posterior.joined(draws, held_out)
    converged = jax.device_put(to_host(result.converged) & (check.ok if decisive else True))
    result = dataclasses.replace(result, check=check, converged=converged)
    return with_reference(result, draws, weights, posterior.worth, private=bool(posterior.given))


def checked_by_rows(
    result: PointSet, problem: Problem, fit: Fit, record: Record | None, fewest: int | None = None
) -> PointSet:
    """The result with its check against the sample that it was fitted to; a warning, if it fails.

    With the record of that sample's rows, they are judged as chains too. If the points were fitted
    in groups, fewest is the size of the smallest.
    """
    rows, weights = to_host(pooled_rows(problem.target))
    sample = problem._replace(x=rows, weights=weights, record=record or Record())
    run = None if record is None else diagnose(sample, weights)
    x = to_host(fit.x) + 0 * to_host(result.discrepancy)  # A failure is NaN.
    check = check_picks(
        sample, x, to_host(fit.weights), Evidence(rows, weights), run, _CURE, fewest=fewest
    )
    if check.ess is not None:  # A summary's error then includes the chain's own.
        draws = problem.space.layout.unflatten(rows)
        result = with_reference(result, draws, weights, check.ess)
    return dataclasses.replace(result, check=check)
