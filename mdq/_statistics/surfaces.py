"""Whether points have left a thin ridge or surface on which draws lie.

Coordinates alone cannot show that: points may match all their moments, and still lie off it.
"""

import jax.numpy as jnp
import numpy as np

from mdq._statistics.rows import mean_and_sd, systematic
from mdq._statistics.whitening import masked
from mdq.core._arrays import Flag, Points, Scalar, Values, Weights, matmul
from mdq.kernels._frame import Frame

ROWS = 4096  # So many draws show a surface.
ROWS_PER_TERM = 2  # With fewer, some combination of the terms would be thin by chance.
MOST_TERMS = 1024
THIN = 0.05  # A combination of standardised terms with less variance than this is a surface.
WIDER = 1.5  # Points have left it if their mean square across it is so many times the draws'.
RESOLUTION = 1e-5  # A smaller variance is lost in float32.


def log_p_errors(
    of_points: Weights, weights: Weights, of_draws: Weights, shares: Weights
) -> tuple[Scalar, Scalar]:
    """The shift of the points' mean log p, in the draws' sds; and the ratio of the two sds.

    Draws whose log p is not finite are passed over. If all are, both figures are NaN.
    """
    known = jnp.isfinite(of_draws)
    shares = shares * known / jnp.sum(shares * known)
    mean, sd = mean_and_sd(jnp.where(known, of_draws, 0), shares)
    sd += 10 * jnp.finfo(sd.dtype).eps * (1 + abs(mean))
    shift, spread = mean_and_sd((of_points - mean) / sd, weights)
    return shift, spread


def _terms(x: Points, draws: int) -> Values | None:
    """The columns, with all their products or else their squares, as far as the draws can bear."""
    d, most = x.shape[1], min(MOST_TERMS, draws // ROWS_PER_TERM)
    if d * (d + 3) // 2 <= most:
        left, right = np.triu_indices(d)
        return jnp.hstack([x, x[:, left] * x[:, right]])
    return jnp.hstack([x, x * x]) if 2 * d <= most else None


def _standardised(values: Values, draws: int) -> Values:
    """By the first so many rows."""
    mean, sd = values[:draws].mean(axis=0), values[:draws].std(axis=0)
    return (values - mean) / jnp.where(sd > 0, sd, jnp.inf)


def left_surface(points: Points, x: Points, weights: Weights, frame: Frame) -> Flag:
    """Whether points are off a quadric near which the rows x lie, such as a sphere or a saddle.

    The quadrics are the thinnest combinations of second-order terms. A sphere about the origin is
    tried too, which needs no more rows in many dimensions. Points and rows are in the frame.
    """
    count = min(len(x), ROWS)
    both = jnp.vstack([masked(x, weights)[systematic(weights, count)], points])
    squares = frame.restore(both) ** 2
    squares -= squares[:count].mean(axis=0)
    across = squares.sum(axis=1, keepdims=True) / jnp.sqrt(squares[:count].var(axis=0).sum())
    if (terms := _terms(_standardised(both, count), count)) is not None:
        terms = _standardised(terms, count)
        axes = jnp.linalg.eigh(matmul(terms[:count].T, terms[:count]) / count)[1]
        across = jnp.hstack([across, matmul(terms, axes)])
    own, theirs = jnp.mean(across[count:] ** 2, axis=0), jnp.mean(across[:count] ** 2, axis=0)
    return jnp.any((theirs < THIN) & (own > WIDER * theirs + RESOLUTION))
