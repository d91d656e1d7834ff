"""The way out for points that were moved: back to the user's form, measured and checked."""

import dataclasses

import jax
import numpy as np

from mdq._defaults import constants
from mdq._defaults.clusters import check_modes
from mdq._defaults.placement import Box, Placement, box_of
from mdq._discrepancy.diagnosis import explain_nan
from mdq._discrepancy.judging import Check
from mdq._discrepancy.zero_mean import Stein, discrepancy
from mdq._inputs.checks import warn
from mdq._methods.result import PointSet, point_set
from mdq._pairwise.arrays import Numbers, is_traced, precision


def _cast(x: np.ndarray, box: Box | None) -> np.ndarray:
    """In JAX's precision; unless float32 cannot hold points so far from zero."""
    cast, spread = x.astype(precision().dtype), np.ptp(x, axis=0)
    allowed = constants.ROUNDING_SHARE * np.where(spread > 0, spread, np.inf)
    if (abs(cast - x).max(axis=0) > allowed).any():
        return x
    if box:  # Rounding must not carry a point over a face.
        cast = np.where(cast < box.low, np.nextafter(cast, np.inf), cast)
        cast = np.where(cast > box.high, np.nextafter(cast, -np.inf), cast)
    return cast


def finish(
    placement: Placement,
    x: Numbers,
    weights: Numbers,
    history: Numbers,
    converged: Numbers | bool,
    *,
    measured: bool = False,
    scores: Numbers | None = None,
    verdict: tuple[Check, str] | None = None,
) -> PointSet:
    """The result for flat coordinates x, checked against the survey's draws if there are any.

    With measured, the history ends on their discrepancy. Scores and a verdict that the caller
    already has are not found again.
    """
    k0, check = placement.k0, None
    if is_traced(x, history):  # A history that starts with NaN means a bad start.
        value = discrepancy(k0, k0.frame.whiten(x), weights, None, False) + 0 * history[0]
    else:
        x, history = np.asarray(x), np.asarray(history)
        if np.isnan(history[0]):
            explain_nan(history, k0, placement.start(), None, "init")
        x = _cast(x, box_of(placement.problem.target))
        z, value = k0.frame.whiten(np.asarray(x, float)), history[-1]
        # Measuring again costs a compilation, but rounding to float32 may have moved the points.
        unmoved = precision().bits == 64 or k0.frame.is_identity
        if scores is not None:  # With no target in it, one compiled program serves every model.
            k0, scores = dataclasses.replace(k0, target=None), k0.frame.whiten_scores(scores)
        if not (measured and unmoved and isinstance(k0, Stein) and 0 < value < np.inf):
            value = discrepancy(k0, z, weights, scores, False)
        explain_nan(value, k0, z, scores, "the result")
        if placement.survey:
            judged = x.astype(float), np.asarray(weights, float)
            check, faults = verdict or placement.survey.check(*judged)
            if faults:
                warn(faults)
        else:
            check_modes(k0, x if placement.draws is None else placement.draws, None, x, weights)
    points = placement.problem.space.decode(x)
    points = jax.device_put(points) if x.dtype == precision().dtype else points
    labels = placement.problem.labels
    result = point_set(points, weights, value, placement.kernel, history, converged, labels=labels)
    return dataclasses.replace(result, check=check)
