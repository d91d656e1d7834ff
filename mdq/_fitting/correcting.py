"""What scores can mend in given draws, once they have been tested themselves."""

import dataclasses

import numpy as np

from mdq._checking.scores import examine_scores
from mdq._inputs.checks import as_shares
from mdq._inputs.digits import centred
from mdq._inputs.record import Draws
from mdq._inputs.shares import without_signs
from mdq._runtime.compiling import compiled_by_size
from mdq._runtime.host import eager_only, is_known_true, to_host
from mdq._statistics.clusters import Pilot, pilot_of
from mdq._statistics.edges import window_of
from mdq._statistics.stein import SteinTest
from mdq._statistics.tilting import Tilted, Window, tilt
from mdq.core._arguments import as_finite
from mdq.core._arrays import Numbers, namespace
from mdq.kernels._warning import warn

MISFIT = (
    "no weighting makes the draws agree with their scores, so they miss part of the target, "
    "or the scores are not ∇ log p in the draws' own, unbounded coordinates"
)
# A sample that serves as a target is corrected as far as this many points need.
CORRECTED_FOR = 400

_window_of = compiled_by_size(window_of)


def _window(x: Numbers, weights: Numbers, test: SteinTest) -> Window | None:
    if is_known_true(~test.edge):
        return None
    height, slopes = _window_of(x, weights, test.columns, test.faces)
    xp = namespace(height)
    return Window(xp.where(test.edge, height, 1), xp.where(test.edge, slopes, 0))


def corrected(
    x: Numbers, scores: Numbers, weights: Numbers, pilot: Pilot, n: float, test: SteinTest
) -> Tilted:
    """Weights for centred rows, as n picks need them. Scores that cannot be right change nothing.

    Nor do they at edges that leave no fit, as there may then be more edges than were found.
    """
    found = to_host(tilt(x, scores, weights, pilot, n, _window(x, weights, test)))
    useless = test.contradicted | (test.edge & ~(found.misfit <= 1))
    xp = namespace(found, useless)
    return found._replace(
        weights=xp.where(useless, weights / weights.sum(), found.weights),
        modes=xp.where(useless, 0, found.modes),
        count=xp.where(useless, 1, found.count),
        changed=found.changed & ~useless,
        misfit=xp.where(useless, 0, found.misfit),
    )


@eager_only
def warn_of_shares(modes: Numbers, weights: Numbers) -> None:
    """Say that separate modes have kept the shares that they had among the draws."""
    if modes.max() > 0:
        shares = -np.sort(-np.bincount(modes.clip(0), weights))
        warn(
            f"the target has {len(shares)} separate modes, and scores cannot show their shares, "
            f"so each keeps its share of the draws ({', '.join(f'{s:.0%}' for s in shares)}). "
            "That is right if the chains crossed often between them; if not, treat each on its own"
        )


def as_scores_weight_it(sample: object) -> object:
    """Draws that hold scores, with the weights that those give them; anything else as it is."""
    if not isinstance(sample, Draws) or np.shape(sample.scores) != sample.points.shape:  # pyright: ignore
        return sample
    points, scores = as_finite(sample.points, "the draws"), as_finite(sample.scores, "their scores")
    x, weights = centred(points)[0], as_shares(without_signs(points, sample.weights), len(points))
    test, cause = examine_scores(points, scores, weights, sample.names)
    found = corrected(x, scores, weights, pilot_of(x, scores, weights), CORRECTED_FOR, test)
    if cause or is_known_true(found.misfit > 1):
        warn(f"Stein's identity fails: {cause}" if cause else MISFIT)
    warn_of_shares(found.modes, found.weights)
    return dataclasses.replace(sample, weights=np.asarray(found.weights, float), scores=None)
