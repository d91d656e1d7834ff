"""The default kernels for choosing among given rows, or for weighting them. These may improve."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from mdq._discrepancy.default_kernels import picking_kernel
from mdq._discrepancy.problem import Problem
from mdq._inputs.checks import unless
from mdq._inputs.control import when
from mdq._inputs.frame import Frame
from mdq._inputs.sharding import gather
from mdq._inputs.stages import centred, staged
from mdq._pairwise.arrays import Numbers, Points
from mdq._sampling.clusters import MOST_MODES, Pilot, frame_of_sample, representatives
from mdq._targets.density import scores_of
from mdq.kernels import Energy, Whitened

FITTING_ROWS = 4096  # So many give the frame for herding.
# Whitening may narrow separate modes so many times. Past that, points in them fall on a line.
MOST_FLATTENING = 8
# There is another mode if this share of the rows lie outside the bulk with scores that point away.
OUTWARD = 0.025


def scores_at(problem: Problem, rows: Numbers, x: Numbers) -> Numbers:
    """The scores of some rows of a problem, which are x; one that is not finite is named."""
    if problem.scores is not None:
        return gather(problem.scores, rows)
    scores = jax.device_get(scores_of(problem.target, x))
    good = (abs(scores) < np.inf).all(axis=1)
    return unless(
        ~good.all(),
        scores.astype(float),
        lambda: (
            f"points: the log-density or its gradient is not finite at row {rows[good.argmin()]}; "
            "drop that row, or give the Density its bounds"
        ),
    )


@staged
def _has_one_mode(pilot: Pilot) -> Bool[Array, ""]:
    """In a tail or a burn-in all scores point back to the bulk; in another mode, half do not."""
    z, s = pilot.frame.whiten(pilot.x), pilot.frame.whiten_scores(pilot.scores)
    squares = jnp.sum(z * z, axis=1)
    edge = jnp.max(squares, where=pilot.bulk > 0, initial=z.shape[1])
    outward = (squares > edge) & (jnp.sum(z * s, axis=1) > 0)
    return jnp.sum(outward * pilot.held) <= OUTWARD * pilot.held.sum()


def for_scores(pilot: Pilot, origin: Numbers) -> Whitened:
    """For KSD, in the frame of the target behind rows that were centred on the origin."""
    one_mode, frame = jax.device_get((_has_one_mode(pilot), pilot.frame))
    return Whitened(picking_kernel(len(origin), one_mode), origin + frame.origin, frame.factor)


@staged
def _less_own_means(x: Points, modes: Int[Array, " n"]) -> Points:
    sums = jax.ops.segment_sum(jnp.column_stack([x, jnp.ones(len(x))]), modes, MOST_MODES)[modes]
    return x - sums[:, :-1] / sums[:, -1:]


@staged
def _unflattened(whole: Frame, within: Frame) -> Frame:
    ratios = within.whiten(whole.factor.T + within.origin * jnp.ones_like(whole.factor))
    ratio = jnp.linalg.norm(ratios, 2) if ratios.ndim == 2 else ratios.max()
    factor = jnp.where(ratio > MOST_FLATTENING, within.factor, whole.factor)
    return Frame(whole.origin, factor, len(factor))


def for_herding(x: Numbers, weights: Numbers, modes: Numbers | None = None) -> Whitened:
    """The Energy kernel, whitened; within modes, if the gaps between them would flatten them."""
    rows = np.arange(len(x))
    if len(x) > FITTING_ROWS:
        rows = jax.device_get(representatives(weights, FITTING_ROWS))
        weights = np.ones(FITTING_ROWS)
    sample, origin = centred(gather(x, rows))
    frame = frame_of_sample(sample, weights)
    if modes is not None:
        labels = gather(modes, rows)

        def within_modes(whole: Frame) -> Frame:
            return _unflattened(whole, frame_of_sample(_less_own_means(sample, labels), weights))

        frame = when(labels.max() > 0, within_modes, frame)
    mean, factor = jax.device_get((frame.origin, frame.factor))
    return Whitened(Energy(), origin + mean, factor)
