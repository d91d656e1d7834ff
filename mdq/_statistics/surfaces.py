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
THIN = 0.1  # A combination of standardised terms with less variance than this is a surface.
KNOTS = (-2.0, -1.3, -0.65, 0.0, 0.65, 1.3, 2.0)  # In sds: where the ramps of a curve rise.
ROWS_PER_RAMP = 16  # A regression on ramps then fits new rows almost as well as its own.
WIDER = 1.5  # Points misjudge its thickness if their mean square offset is wrong by this factor.
KURTOSIS = 4  # With more, the thickness is due to rare rows, which few points rightly lack.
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


def _standardised(values: Values, draws: int) -> Values:
    """By the first so many rows."""
    mean, sd = values[:draws].mean(axis=0), values[:draws].std(axis=0)
    return (values - mean) / jnp.where(sd > 0, sd, jnp.inf)


def _covariance(terms: Values, draws: int) -> Values:
    return matmul(terms[:draws].T, terms[:draws]) / draws


def _where_thin(across: Values, draws: int, limit: float) -> Values:
    return across * (jnp.mean(across[:draws] ** 2, axis=0, keepdims=True) < limit)


def _across_quadrics(z: Points, draws: int) -> Values:
    """The thin combinations of columns and their products, or of their squares if draws are few."""
    d, most = z.shape[1], min(MOST_TERMS, draws // ROWS_PER_TERM)
    if 2 * d > most:
        return z[:, :0]
    left, right = np.triu_indices(d) if d * (d + 3) // 2 <= most else np.diag_indices(d)
    terms = _standardised(jnp.hstack([z, z[:, left] * z[:, right]]), draws)
    across = matmul(terms, jnp.linalg.eigh(_covariance(terms, draws))[1])
    by_chance = (1 - (terms.shape[1] / draws) ** 0.5) ** 2  # Marchenko and Pastur's least variance.
    return _where_thin(across, draws, min(THIN, by_chance / 2))


def _across_curves(z: Points, draws: int) -> Values:
    """What is left of each column by a sum of curves in the others, where that is little.

    With P the inverse covariance of all terms, those of column j leave (terms P)_j (P_jj)⁻¹.
    """
    (n, d), each = z.shape, 1 + len(KNOTS)
    if d == 1 or d * each > min(MOST_TERMS, draws // ROWS_PER_RAMP):
        return z[:, :0]
    ramps = [jnp.tanh(z - knot) for knot in KNOTS]
    terms = _standardised(jnp.stack([z, *ramps], axis=2).reshape(n, -1), draws)
    inverse = jnp.linalg.inv(_covariance(terms, draws) + 10 * RESOLUTION * jnp.eye(d * each))
    own = jnp.einsum("jajb->jab", inverse.reshape(d, each, d, each))
    left = matmul(terms, inverse).reshape(n, d, each) * jnp.linalg.inv(own)[None, :, 0]
    return _where_thin(left.sum(axis=2), draws, THIN)


def across_surfaces(x: Points, draws: int) -> Values:
    """Each row's offset from each thin surface on which the first so many rows lie.

    The surfaces that are tried are quadrics, such as spheres and saddles, and those on which one
    column is a sum of curves in the others. One that is not thin has a column of zeros.
    """
    z = _standardised(x, draws)
    return jnp.hstack([_across_quadrics(z, draws), _across_curves(z, draws)])


def left_surface(points: Points, x: Points, weights: Weights, frame: Frame) -> Flag:
    """Whether points are further from a thin surface than the rows x are, or much nearer to it.

    Both are in the frame. A sphere about the origin is tried too, which needs no more rows in many
    dimensions.
    """
    count = min(len(x), ROWS)
    both = jnp.vstack([masked(x, weights)[systematic(weights, count)], points])
    squares = frame.restore(both) ** 2
    squares -= squares[:count].mean(axis=0, keepdims=True)
    radial = squares.sum(axis=1, keepdims=True) / jnp.sqrt(squares[:count].var(axis=0).sum())
    across = jnp.hstack([_where_thin(radial, count, THIN), across_surfaces(both, count)])
    own, theirs = jnp.mean(across[count:] ** 2, axis=0), jnp.mean(across[:count] ** 2, axis=0)
    light_tailed = jnp.mean(across[:count] ** 4, axis=0) < KURTOSIS * theirs**2
    narrow = light_tailed & (theirs > WIDER * own + RESOLUTION)
    return jnp.any(narrow | (own > WIDER * theirs + RESOLUTION))
