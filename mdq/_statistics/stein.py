"""Whether rows and scores can belong to one density, by Stein's identity E[div f + f·s] = 0.

The identity fails for draws that are merely biased, which weights can mend. It fails in other ways,
which they cannot, if the scores are wrong or the density ends at an edge.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import ndtri

from mdq._statistics.diagnostics import SHORTEST, by_columns, effective_size, is_sorted
from mdq._statistics.edges import find_edge
from mdq._statistics.rows import distinct_size, mean_and_sd, quantile, systematic
from mdq._statistics.whitening import sample_frame
from mdq.core._arrays import Flag, Points, Scalar, Vector, Weights, matmul

MOST_ROWS, MOST_NUMBERS = 8192, 2e7  # More add little power, as all the faults are gross.
JOINT = 48  # The most columns that are examined together: those that look worst alone.
FEWEST = 20  # With fewer independent draws, only a wrong sign or order is plain.
FALSE_ALARM = 1e-4  # How often right draws may seem biased.


class SteinTest(NamedTuple):
    """What is wrong, and where."""

    wrong_sign: Flag
    crossed: Flag
    unrelated: Flag
    edge: Flag
    violation: Scalar  # The largest mean of a control, in its sds, that is surely not zero; or 0.
    bias: Scalar  # Likewise, but also counting the part of a mean that is only likely to be real.
    columns: Int[Array, " k"]  # Some columns of the scores.
    matches: Int[Array, " k"]  # The coordinate whose score each seems to be,
    signs: Int[Array, " k"]  # and with which sign.
    # The edge's normal, outward and in sds of those columns; it is zero if the edge is round.
    normal: Float[Array, " k"]
    faces: Float[Array, "4 k"]  # Likewise, of the faces of the rows' hull that may be edges.

    @property
    def contradicted(self) -> Flag:
        """Whether the scores cannot be those of these rows."""
        return self.wrong_sign | self.crossed | self.unrelated

    @property
    def broken(self) -> Flag:
        """Whether the identity fails in a way that no weights can mend."""
        return self.contradicted | self.edge

    @property
    def faults(self) -> dict[str, Flag]:
        return {
            "the scores seem to have the wrong sign": self.wrong_sign,
            "the scores' columns seem to be in another order than the points'": self.crossed,
            "the scores seem unrelated to the points": self.unrelated,
            "the draws stop at an edge where the density is not small": self.edge,
        }


def violation(z: Points, g: Points, w: Weights, n_eff: Scalar, tests: int) -> Float[Array, "2 d"]:
    """`SteinTest`'s violation and bias, by the controls of f = 1 and f = z, for standardised z."""
    controls = jnp.stack([g, 1 + z * g])
    mean, sd = mean_and_sd(controls, w)
    # A sample that missed a skewed control's long tail understates its error too (Hall, 1992).
    skewness = abs(matmul(w, ((controls - mean[:, None]) / (sd[:, None] + 1e-30)) ** 3))
    sure = float(-ndtri(FALSE_ALARM / 4 / tests))
    sure += (2 * sure**2 + 1) / 6 * jnp.maximum(skewness, 2) / jnp.sqrt(n_eff)
    size = abs(mean) / jnp.maximum(sd, 0.5)
    limit = jnp.where(z.any(axis=0), sure / jnp.sqrt(n_eff), jnp.inf)
    likely = jnp.clip(2 * size - limit, 0, size)
    return jnp.stack([jnp.where(size > limit, size, 0), likely]).max(axis=1)


def _effective_rows(x: Points, w: Weights) -> Scalar:
    """The number of independent draws, by the rows' weights, repeats and order."""
    kish = distinct_size(x, w)
    if len(x) < 4 * SHORTEST:
        return kish
    in_order = 1 / jnp.mean(1 / effective_size(jnp.tanh(x)[None]))
    return jnp.where(is_sorted(x) | (in_order > len(x) / 1.5), kish, jnp.minimum(kish, in_order))


class _Matching(NamedTuple):
    """For each column of the scores, the coordinate whose score it seems to be, and the sign."""

    matches: Int[Array, " k"]
    signs: Int[Array, " k"]


def _by_identity(x: Points, s: Points, units: Array, w: Weights, n_eff: Scalar) -> _Matching:
    """Where a column does not satisfy the identity as its own coordinate's score, but as another's.

    The score of coordinate j has −E[f(x_j) s] = E f′(x_j). A bounded f suits any tails.
    """
    k, levels = x.shape[1], np.array([[0.1], [0.5], [0.9]], x.dtype)
    low, middle, high = quantile(jnp.stack([x, x, x], axis=1), w, jnp.asarray(levels))
    scale = jnp.where(high > low, high - low, 1) / 2
    f = jnp.tanh((x - middle) / scale)
    slope = (matmul(w, 1 - f**2) / scale / units)[:, None] * units
    f, s = f - matmul(w, f), s - matmul(w, s)
    ratio = -matmul(f.T * w, s) / slope
    error = jnp.sqrt(matmul(f.T**2 * w, s**2) / n_eff) / slope
    fits = (abs(abs(ratio) - 1) < 2.5 * error + 0.1) & (abs(ratio) > (3.5 + np.log(k) / 2) * error)
    fits &= ratio.diagonal() < 3 * error.diagonal()
    matches = jnp.where(
        fits.any(axis=0), jnp.where(fits, abs(ratio) / error, 0).argmax(axis=0), jnp.arange(k)
    )
    flipped = fits.any(axis=0) & (ratio[matches, jnp.arange(k)] < 0)
    return _Matching(matches, jnp.where(flipped, -1, 1))


def _upward(z: Points, g: Points, w: Weights, n_eff: Scalar) -> tuple[Flag, Float[Array, " k"]]:
    """Whether log p surely curves up along some direction, and the direction in which it most does.

    The curvature is that of the scores' regression on the rows. At a peak it is negative, however
    the rows are biased.
    """
    g, k = g - matmul(w, g), z.shape[1]
    slopes = matmul(z.T * w, g)
    curvatures, directions = jnp.linalg.eigh((slopes + slopes.T) / 2)
    leverage = jnp.minimum(w * (1 + jnp.sum(z**2, axis=1)), 0.99)
    residuals = matmul(g - matmul(z, slopes), directions[:, -1]) / (1 - leverage)
    error = jnp.sqrt(matmul(w, (residuals * matmul(z, directions[:, -1])) ** 2) / n_eff)
    return (curvatures[-1] > (3 + k**0.5) * error + 0.01) & (n_eff > k + 4), directions[:, -1]


def _by_angle(z: Points, s: Points, w: Weights, inverse: Float[Array, "k k"]) -> _Matching:
    """By the direction of Cov(z, s), which for the score of x_j is −∂z/∂x_j."""
    pulls, own = -matmul(z.T * w, s), jnp.arange(len(inverse))
    a, b = (m / (jnp.linalg.norm(m, axis=0) + 1e-30) for m in (inverse, pulls))
    cosines = matmul(a.T, b)
    matches = (abs(cosines) + 0.05 * jnp.eye(len(own))).argmax(axis=0)
    best = cosines[matches, own]
    return _Matching(jnp.where(abs(best) > 0.7, matches, own), jnp.where(best < -0.7, -1, 1))


def stein_test(
    x: Points, scores: Points, weights: Weights | None = None, units: Vector | float = 1.0
) -> SteinTest:
    """Test rows, whose order and repeats show how many independent draws they are worth.

    If the user's columns were rescaled, x holds them in these units.
    """
    chex.assert_equal_shape([x, scores])
    w = jnp.ones(len(x), x.dtype) if weights is None else weights
    x, s, w = jax.lax.stop_gradient((x, scores, w / w.sum()))
    if len(x) > (most := int(np.clip(MOST_NUMBERS / x.shape[1], 1024, MOST_ROWS))):
        rows = systematic(w, most)
        x, s, w = x[rows], s[rows], jnp.full(most, 1 / most, x.dtype)
    x, s = jnp.where(w[:, None] > 0, x - x[w.argmax()], 0), jnp.where(w[:, None] > 0, s, 0)
    (n, d), (centre, sd) = x.shape, mean_and_sd(x, w)
    x, s = (x - centre) / jnp.where(sd > 0, sd, 1), s * sd
    k, columns, (drift, size) = min(d, JOINT, max(n // 4, 2)), jnp.arange(d), mean_and_sd(s, w)
    if k < d:
        oddness = (matmul(w, x * s) + abs(drift)) / (size + 1e-30) - 9 * (sd == 0)
        columns = jax.lax.top_k(oddness, k)[1]
    some = x[:, columns], s[:, columns]
    n_eff = _effective_rows(some[0], w)

    # Under the target, (x − E x)·s has mean −d, in any coordinates.
    (trace,), (error,) = mean_and_sd(jnp.sum(x * (s - drift), axis=1, keepdims=True), w)
    varied, error = jnp.sum(sd > 0), error / jnp.sqrt(jnp.maximum(n_eff - 2, 1e-6))
    backward = (trace > 2 * error) & (trace + varied > 5 * error) & (n_eff > 4)
    unrelated = (abs(trace) < 4 * error) & (trace + varied > 7 * error) & (trace > -varied / 4)

    frame = sample_frame(some[0], w, robust=False)
    z, g = frame.whiten(some[0]), frame.whiten_scores(some[1])
    axes, inverse = (jnp.reshape(m, (k, k)) for m in (frame.factor, frame.inverse))
    upward, direction = _upward(z, g, w, n_eff)
    exact = _by_identity(some[0], some[1], (units * sd)[columns], w, n_eff)
    angles = _by_angle(z, some[1], w, inverse)
    by_angle = upward & ((exact.matches == jnp.arange(k)) & (exact.signs > 0)).all()
    matches, signs = jnp.where(by_angle, jnp.stack(angles), jnp.stack(exact))
    crossed = (matches != jnp.arange(k)).any()
    wrong_sign = ~crossed & (backward | (signs < 0).any())
    edge, normal, faces = find_edge(z, g, w, n_eff, axes, direction)

    z, g = (z, g) if k == d else (x, s)
    sure, bias = by_columns(lambda z, g: violation(z, g, w, n_eff, d), z, g).max(axis=1)
    edge, unrelated = edge & (n_eff > FEWEST), unrelated & (n_eff > FEWEST) & ~crossed & ~wrong_sign
    places = columns, columns[matches], signs, matmul(normal, inverse), matmul(faces, inverse)
    return SteinTest(wrong_sign, crossed, unrelated, edge, sure, bias, *places)
