"""Whether points have left a thin ridge or surface on which draws lie.

Coordinates alone cannot show that: points may match all their moments, and still lie off it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mdq._statistics.rows import mean_and_sd, standardised, systematic
from mdq._statistics.whitening import masked
from mdq.core._arrays import Flag, Numbers, Points, Scalar, Values, Weights, matmul
from mdq.kernels._frame import Frame

ROWS = 4096  # So many draws show a surface.
ROWS_PER_TERM = 2  # With fewer, some combination of the terms would be thin by chance.
MOST_TERMS = 1024
THIN = 0.1  # A combination of standardised terms with less variance than this is a surface.
KNOTS = (-2.0, -1.3, -0.65, 0.0, 0.65, 1.3, 2.0)  # In sds: where the ramps of a curve rise.
ROWS_PER_RAMP = 16  # A regression on ramps then fits new rows almost as well as its own.
WIDER = 1.5  # Points misjudge its thickness if their mean square offset is wrong by this factor.
KURTOSIS = 4  # With more, the thickness is due to rare rows, which few points rightly lack.
FIRM, FIRM_KURTOSIS = 0.01, 15  # The most variance and kurtosis of the offsets from a firm one.
RESOLUTION = 1e-5  # A smaller variance is lost in float32.


class LogDensities(NamedTuple):
    """log p at weighted rows. Where it is not known, the weight is zero."""

    values: Numbers
    weights: Numbers

    @property
    def known(self) -> tuple[Weights, Weights]:
        """With zeros for values that are not finite, and weights that sum to one or are NaN."""
        weights = jnp.where(jnp.isfinite(self.values), self.weights, 0)
        return jnp.where(weights != 0, self.values, 0), weights / weights.sum()


def log_p_errors(of_points: LogDensities, of_draws: LogDensities) -> tuple[Scalar, Scalar]:
    """The shift of the points' mean log p, in the draws' sds; and the ratio of the two sds.

    Both are NaN if no draw's is known.
    """
    (mean, sd), (values, weights) = mean_and_sd(*of_draws.known), of_points.known
    sd += 10 * jnp.finfo(sd.dtype).eps * (1 + abs(mean))
    shift, spread = mean_and_sd((values - mean) / sd, weights)
    return shift, spread


def _first(count: int, values: Values) -> Weights:
    """Equal weights on the first so many rows."""
    return (jnp.arange(len(values)) < count) / count


def _covariance(terms: Values, count: int) -> Values:
    return matmul(terms[:count].T, terms[:count]) / count


def _where_thin(across: Values, count: int, limit: float) -> Values:
    return across * (jnp.mean(across[:count] ** 2, axis=0, keepdims=True) < limit)


def _across_quadrics(z: Points, count: int) -> Values:
    """The thin combinations of columns and their products, or of their squares if draws are few."""
    d, most = z.shape[1], min(MOST_TERMS, count // ROWS_PER_TERM)
    if 2 * d > most:
        return z[:, :0]
    left, right = np.triu_indices(d) if d * (d + 3) // 2 <= most else np.diag_indices(d)
    # A product that hardly varies is a surface by itself, and so is not scaled up.
    terms = standardised(jnp.hstack([z, z[:, left] * z[:, right]]), _first(count, z), least=1)
    across = matmul(terms, jnp.linalg.eigh(_covariance(terms, count))[1])
    by_chance = (1 - (terms.shape[1] / count) ** 0.5) ** 2  # Marchenko and Pastur's least variance.
    return _where_thin(across, count, min(THIN, by_chance / 2))


def _across_curves(z: Points, count: int) -> Values:
    """What is left of each column by a sum of curves in the others, where that is little.

    With P the inverse covariance of all terms, those of column j leave (terms P)_j (P_jj)⁻¹.
    """
    (n, d), each = z.shape, 1 + len(KNOTS)
    if d == 1 or d * each > min(MOST_TERMS, count // ROWS_PER_RAMP):
        return z[:, :0]
    ramps = [jnp.tanh(z - knot) for knot in KNOTS]
    terms = standardised(jnp.stack([z, *ramps], axis=2).reshape(n, -1), _first(count, z))
    inverse = jnp.linalg.inv(_covariance(terms, count) + 10 * RESOLUTION * jnp.eye(d * each))
    own = jnp.einsum("jajb->jab", inverse.reshape(d, each, d, each))
    left = matmul(terms, inverse).reshape(n, d, each) * jnp.linalg.inv(own)[None, :, 0]
    return _where_thin(left.sum(axis=2), count, THIN)


def across_surfaces(x: Points, count: int) -> Values:
    """Each row's offset from each thin surface on which the first so many rows lie.

    The surfaces that are tried are quadrics, such as spheres and saddles, and those on which one
    column is a sum of curves in the others. One that is not thin has a column of zeros.
    """
    z = standardised(x, _first(count, x))
    return jnp.hstack([_across_quadrics(z, count), _across_curves(z, count)])


def left_surface(
    points: Points, x: Points, weights: Weights, frame: Frame, firm_only: bool = False
) -> Flag:
    """Whether points are further from a thin surface than the rows x are, or much nearer to it.

    Both are in the frame. A sphere about the origin is tried too, which needs no more rows in many
    dimensions. With firm_only, a surface counts only if it is very thin, and no row strays from it.
    """
    count = min(len(x), ROWS)
    both = jnp.vstack([masked(x, weights)[systematic(weights, count)], points])
    squares = frame.restore(both) ** 2
    squares -= squares[:count].mean(axis=0, keepdims=True)
    radial = squares.sum(axis=1, keepdims=True) / jnp.sqrt(squares[:count].var(axis=0).sum())
    across = jnp.hstack([_where_thin(radial, count, THIN), across_surfaces(both, count)])
    own, theirs = jnp.mean(across[count:] ** 2, axis=0), jnp.mean(across[:count] ** 2, axis=0)
    fourth = jnp.mean(across[:count] ** 4, axis=0)
    narrow = (fourth < KURTOSIS * theirs**2) & (theirs > WIDER * own + RESOLUTION)
    firm = (theirs < RESOLUTION) | ((theirs < FIRM) & (fourth < FIRM_KURTOSIS * theirs**2))
    return jnp.any((narrow | (own > WIDER * theirs + RESOLUTION)) & (firm | (not firm_only)))
