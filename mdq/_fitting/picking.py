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
from mdq._statistics.rows import standardised, systematic
from mdq._statistics.surfaces import RESOLUTION, ROWS, LogDensities, across_surfaces
from mdq._statistics.whitening import masked, normal_score_frame
from mdq.core._arrays import Block, Numbers, Points, Values, Weights, matmul, take
from mdq.core._geometry import inner
from mdq.core._kernel import Kernel, TiledKernel, ZeroMeanKernel

CANDIDATES, CANDIDATES_PER_POINT = 4096, 8
SWEEPS = 3
FARTHEST = 8.0  # In sds. A plain value counts for no more, as so few points cannot stand for it.
HEIGHT = 5.0  # The variance of the terms for log p, on the scale of FOR_DRAWS.moments.
SURFACES = 4  # So many of the thinnest have terms, which share as much.


class _WithFeatures(TiledKernel, ZeroMeanKernel):
    """On points (a, f): k₀(a, a′) + f·f′, for features f of mean zero."""

    k0: Kernel

    def tile(self, a: PyTree, b: PyTree) -> Block:
        return self.k0.tile(a[0], b[0]) + inner(a[1].T, b[1].T)


def _moments(values: Values, weights: Weights, variance: Numbers | float) -> Values:
    """The columns and their squares, with mean zero, and with this variance for each of the two."""
    values = standardised(values, weights).clip(-FARTHEST, FARTHEST)
    both = standardised(jnp.hstack([values, values**2]), weights)
    return both * (variance / max(values.shape[1], 1)) ** 0.5


def _offsets(x: Points, draws: Points) -> Values:
    """From the draws' thinnest surfaces. One that holds them exactly needs no term."""
    across = across_surfaces(jnp.vstack([draws, x]), len(draws))
    variances = jnp.mean(across[: len(draws)] ** 2, axis=0)
    thinnest = jnp.argsort(jnp.where(variances > RESOLUTION, variances, jnp.inf))[:SURFACES]
    return across[len(draws) :, thinnest] * (variances[None, thinnest] > RESOLUTION)


def _spread(weights: Weights, size: int) -> tuple[Int[Array, " m"], Weights]:
    """At most so many weighted rows that stand for all."""
    if len(weights) <= size:
        return jnp.arange(len(weights)), weights / weights.sum()
    return systematic(weights, size), jnp.full(size, 1 / size)


@compiled
def pick_rows(x: Points, weights: Weights, log_p: LogDensities | None, n: int) -> Int[Array, " n"]:
    """n of the weighted draws that x starts with. Its later rows are kept points, which they join.

    log_p has values for all rows of x. If enough draws have one, the picks are among those.
    """
    count, d = len(weights), x.shape[1]
    held, size = jnp.arange(count, len(x)), max(CANDIDATES, CANDIDATES_PER_POINT * n)
    x = jnp.vstack([masked(x[:count], weights), x[count:]])
    offered = weights
    if log_p is not None:
        offered = jnp.where(jnp.sum(log_p.weights > 0) >= 2 * n, log_p.weights, weights)
    (draws, shares), (rows, chances) = _spread(weights, size), _spread(offered, size)
    both, weights = jnp.concatenate([rows, held]), jnp.pad(weights, (0, len(held)))
    normal = normal_scores(x.T, sort(x[systematic(weights, CANDIDATES)].T)).T
    z = normal_score_frame(normal, weights).whiten(normal)

    curved, (of_normal, of_plain, _) = Curved(FOR_DRAWS.in_dimension(d)), FOR_DRAWS.moments
    features = [
        z * jnp.sqrt(curved.linear_amplitude(d)),
        _moments(normal, weights, of_normal),
        _moments(x, weights, of_plain),
    ]
    if log_p is not None:
        known = jnp.append(log_p.weights > 0, jnp.isfinite(log_p.values[count:]))
        values, among = log_p._replace(weights=jnp.pad(log_p.weights, (0, len(held)))).known
        heights = _moments(values.at[held].set(log_p.values[count:])[:, None], among, HEIGHT)
        features.append(jnp.where(known[:, None], jnp.nan_to_num(heights), 0))
    offsets = _offsets(x[both], x[systematic(weights, min(count, ROWS))])
    offsets = _moments(offsets, jnp.pad(chances, (0, len(held))), HEIGHT)

    means = core.matvec(curved, z[both], z[draws], shares)
    means -= matmul(chances, means[: len(rows)]) / 2
    points = (z[both], means), jnp.hstack([jnp.hstack(features)[both], offsets])
    candidates, kept = take(points, slice(len(rows))), take(points, slice(len(rows), None))
    k0 = _WithFeatures(core.centred(curved))
    cost = 2 * core.matvec(k0, candidates, kept, jnp.ones(len(held))) if len(held) else None
    return rows[core.herd(k0, candidates, n, cost=cost, mask=chances > 0, sweeps=SWEEPS)]
