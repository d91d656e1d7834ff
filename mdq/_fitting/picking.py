"""Real rows in place of moved points, for a target whose ridge or surface moving would leave.

They are herded, and then swapped, by the radial terms of the matched k₀ and by a feature for each
coordinate and its square, and likewise for log p and for the offset from each thin surface. Being
real, they obey all that the draws do.
"""

import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from mdq import core
from mdq._fitting.centring import FOR_DRAWS
from mdq._fitting.matched import Curved
from mdq._runtime.compiling import compiled
from mdq._statistics.ranks import normal_scores, sort
from mdq._statistics.rows import mean_and_sd, systematic
from mdq._statistics.surfaces import RESOLUTION, ROWS, across_surfaces
from mdq._statistics.whitening import masked, normal_score_frame
from mdq.core._arrays import Block, Numbers, Points, Values, Weights, matmul, take
from mdq.core._geometry import inner
from mdq.core._kernel import Kernel, TiledKernel, ZeroMeanKernel

CANDIDATES, CANDIDATES_PER_POINT = 4096, 8
SWEEPS = 3
FARTHEST = 8.0  # In sds. A plain value counts for no more, as so few points cannot stand for it.
HEIGHT = 5.0  # The variance of the terms for log p; those for the coordinates share 45.
SURFACES = 4  # So many of the thinnest have terms, which share as much.


class _WithFeatures(TiledKernel, ZeroMeanKernel):
    """On points (a, f): k₀(a, a′) + f·f′, for features f of mean zero."""

    k0: Kernel

    def tile(self, a: PyTree, b: PyTree) -> Block:
        return self.k0.tile(a[0], b[0]) + inner(a[1].T, b[1].T)


def _standardised(values: Values, weights: Weights) -> Values:
    mean, sd = mean_and_sd(values, weights)
    return (values - mean) / jnp.where(sd > 0, sd, jnp.inf)


def _moments(values: Values, weights: Weights, variance: Numbers | float) -> Values:
    """The columns and their squares, with mean zero, and with this variance for each of the two."""
    values = _standardised(values, weights).clip(-FARTHEST, FARTHEST)
    both = _standardised(jnp.hstack([values, values**2]), weights)
    return both * (variance / max(values.shape[1], 1)) ** 0.5


def _offsets(x: Points, draws: Points) -> Values:
    """From the draws' thinnest surfaces. One that holds them exactly needs no term."""
    across = across_surfaces(jnp.vstack([draws, x]), len(draws))
    variances = jnp.mean(across[: len(draws)] ** 2, axis=0)
    thinnest = jnp.argsort(jnp.where(variances > RESOLUTION, variances, jnp.inf))[:SURFACES]
    return across[len(draws) :, thinnest] * (variances[None, thinnest] > RESOLUTION)


@compiled
def pick_rows(x: Points, weights: Weights, log_p: Weights | None, n: int) -> Int[Array, " n"]:
    """n of the weighted draws that x starts with. Its later rows are kept points, which they join.

    log_p is given for all rows of x, and is NaN where it is not known.
    """
    count, d = len(weights), x.shape[1]
    held, size = jnp.arange(count, len(x)), max(CANDIDATES, CANDIDATES_PER_POINT * n)
    x, weights = (
        jnp.vstack([masked(x[:count], weights), x[count:]]),
        jnp.pad(weights, (0, len(held))),
    )
    rows, shares = jnp.arange(count), weights[:count]
    if count > size:
        rows, shares = systematic(weights, size), jnp.full(size, 1 / size)
    scores = normal_scores(x.T, sort(x[systematic(weights, CANDIDATES)].T)).T
    z = normal_score_frame(scores, weights).whiten(scores)

    amplitudes = FOR_DRAWS.in_dimension(d)
    curved, (of_scores, of_values, _) = Curved(amplitudes), FOR_DRAWS.moments
    features = [
        z * jnp.sqrt(curved.linear_amplitude(d)),
        _moments(scores, weights, of_scores),
        _moments(x, weights, of_values),
    ]
    if log_p is not None:
        known = jnp.isfinite(log_p)
        among = weights * known / jnp.maximum(matmul(weights, known.astype(float)), 1e-30)
        heights = _moments(jnp.where(known, log_p, 0)[:, None], among, HEIGHT)
        features.append(jnp.where(known[:, None], heights, 0))

    both = jnp.concatenate([rows, held])
    offsets = _offsets(x[both], x[systematic(weights, min(count, ROWS))])
    offsets = _moments(offsets, jnp.pad(shares, (0, len(held))), HEIGHT)
    features = jnp.hstack([jnp.hstack(features)[both], offsets])
    means = core.matvec(curved, z[both], z[rows], shares)
    points = (z[both], means - matmul(shares, means[: len(rows)]) / 2), features
    k0, candidates, cost = _WithFeatures(core.centred(curved)), take(points, slice(len(rows))), None
    if len(held):
        cost = 2 * core.matvec(
            k0, candidates, take(points, slice(len(rows), None)), jnp.ones(len(held))
        )
    return rows[core.herd(k0, candidates, n, cost=cost, mask=shares > 0, sweeps=SWEEPS)]
