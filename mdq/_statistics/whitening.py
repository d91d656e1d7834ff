"""Estimates of a sample's centre and shape that survive burn-in, heavy tails and degeneracy."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int
from scipy.special import chdtri

from mdq._statistics.rows import first_copy, kish_size, quantile, systematic
from mdq.core._arrays import Points, Scalar, Square, Vector, Weights, matmul
from mdq.kernels._frame import Frame

FULL_DIMENSIONS = 300  # Past this, a full matrix costs more than the job, and the diagonal serves.
OUTLIER_CHANCE = 1e-4  # A normal draw is called far this seldom.
PULLS, GROWTHS = 6, 8  # Rounds of pulling outliers in, and of growing the bulk; both settle sooner.
LEAST_SCALE = 1e-3  # Of the mean deviation, for a column in which most rows are equal.
CORE_SHARE, CORE_ROWS = 1 / 8, 5  # The core is an eighth of the rows, and five for each dimension.
CORE_SEEDS = 32  # Places at which a core is tried.
LEAST_SD = 1e-3  # Normal scores that are redundant are whitened as if they had this sd.

CovarianceFactor = Square | Vector  # Lower triangular, or a diagonal.


def _far(d: int) -> float:
    """How many times the median squared distance a normal draw almost never exceeds."""
    return float(chdtri(d, OUTLIER_CHANCE) / chdtri(d, 0.5))


def masked(x: Points, weights: Weights) -> Points:
    """The rows, with a copy of a held one in place of each that has no weight."""
    return jnp.where(weights[:, None] > 0, x, x[jnp.argmax(weights)][None])


def _shrunk_factor(rows: Points, shrink: Scalar | float, floor: Vector | float) -> CovarianceFactor:
    """The factor of (1 − shrink) C + shrink diag C + diag(floor), where C = rowsᵀ rows.

    It comes from QR, which needs half the digits of Cholesky's method.
    """
    variances = jnp.sum(rows**2, axis=0)
    if not 1 < len(variances) <= FULL_DIMENSIONS:
        return jnp.sqrt(variances + floor)
    ridge = jnp.diag(jnp.sqrt(shrink * variances + floor))
    r = jnp.linalg.qr(jnp.vstack([rows * jnp.sqrt(1 - shrink), ridge]), mode="r")
    return r.T * jnp.sign(r.diagonal())[None]


def _moments(x: Points, weights: Weights, pull: Weights) -> tuple[Vector, CovarianceFactor]:
    """The mean, and a factor of the covariance, of rows whose distances are multiplied by pull.

    The covariance tends to its diagonal as rows become too few.
    """
    d, eps, weights = x.shape[1], float(jnp.finfo(x.dtype).eps), weights / weights.sum()
    shares = weights * pull / jnp.sum(weights * pull)
    mean = matmul(shares, x)
    mean += matmul(shares, x - mean[None])
    roots = jnp.where(weights > 0, jnp.sqrt(jnp.where(weights > 0, weights, 1)), 0)
    u = (roots * pull)[:, None] * (x - mean[None])
    size = jax.lax.stop_gradient(abs(u).max(axis=0))  # So that no square overflows.
    varies = (size > 0) & (jnp.ptp(x, axis=0) > 4 * eps * abs(mean))
    u = jnp.where(varies[None], u / jnp.where(varies, size, 1)[None], 0)
    scale = jnp.where(varies, size, jnp.maximum(1, 1e3 * eps * abs(mean)))
    shrink = jnp.clip((d / kish_size(weights)) ** 2, max(1e-9, (1e3 * eps) ** 2), 1 - eps)
    factor = _shrunk_factor(u, shrink, jnp.where(varies, 0, 1))
    return mean, factor * (scale if factor.ndim == 1 else scale[:, None])


def _mahalanobis(x: Points, mean: Vector, factor: CovarianceFactor) -> Weights:
    """Squared Mahalanobis distances."""
    if factor.ndim == 1:
        return jnp.sum(((x - mean[None]) / factor[None]) ** 2, axis=1)
    z = jax.scipy.linalg.solve_triangular(factor, (x - mean[None]).T, lower=True)
    return jnp.sum(z * z, axis=0)


def _robust_moments(x: Points, weights: Weights) -> tuple[Vector, CovarianceFactor]:
    """Huber's M-estimate, with its limit set by the median distance of the distinct rows."""
    distinct = (weights > 0) & (first_copy(x, weights > 0) == jnp.arange(len(x)))

    def reweigh(pull: Weights, _: None) -> tuple[Weights, tuple[Vector, CovarianceFactor]]:
        moments = _moments(x, weights, pull)
        distances = _mahalanobis(x, *moments)
        limit = 2 * _far(x.shape[1]) * quantile(distances, distinct.astype(x.dtype), 0.51) + 1e-12
        return jnp.sqrt(limit / jnp.clip(distances, limit, 1e30)), moments

    means, factors = jax.lax.scan(reweigh, jnp.ones_like(weights), length=PULLS)[1]
    return means[-1], factors[-1]


def sample_frame(x: Points, weights: Weights, *, robust: bool = True) -> Frame:
    """The frame of the rows' weighted mean and covariance; if robust, with outliers pulled in."""
    x = masked(x, weights)
    moments = _robust_moments(x, weights) if robust else _moments(x, weights, jnp.ones(len(x)))
    return Frame(*moments, x.shape[1])


def within_groups(x: Points, groups: Int[Array, " n"], count: int) -> Points:
    """The rows less the mean of their own group, which is one of so many."""
    sums = jax.ops.segment_sum(jnp.column_stack([x, jnp.ones(len(x))]), groups, count)[groups]
    return x - sums[:, :-1] / sums[:, -1:]


def normal_score_frame(
    z: Points, weights: Weights, shrink: Scalar | float = 0.0, floor: Vector | float = LEAST_SD**2
) -> Frame:
    """The frame of normal scores. Shrinking is optional, as it hides a thin direction."""
    mean = matmul(weights, z)
    rows = jnp.sqrt(weights)[:, None] * (z - mean[None])
    return Frame(mean, _shrunk_factor(rows, shrink, floor), len(mean))


def _eigen_roots(matrix: Square) -> tuple[Vector, Square]:
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.sqrt(jnp.maximum(values, jnp.finfo(values.dtype).eps * values[-1])), vectors


@jax.custom_jvp
def _inverse_root(matrix: Square) -> Square:
    roots, vectors = _eigen_roots(matrix)
    return matmul(vectors / roots[None], vectors.T)


@_inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    """The Daleckii-Krein formula, which unlike eigh's own derivative allows equal eigenvalues."""
    roots, vectors = _eigen_roots(*primals)
    change = matmul(vectors.T, matmul(*tangents, vectors))
    change /= -jnp.outer(roots, roots) * (roots[:, None] + roots[None])
    return _inverse_root(*primals), matmul(vectors, matmul(change, vectors.T))


def target_frame(x: Points, scores: Points, weights: Weights) -> Frame:
    """The frame of the target behind rows with scores, which may be biased.

    The geometric mean of Cov(x) and Cov(score)⁻¹ is exactly a normal target's covariance, from
    any d + 1 points in general position. A coordinate whose score is constant keeps its own scale.
    """
    d, frame, scores = x.shape[1], sample_frame(x, weights), masked(scores, weights)
    steady = jnp.ptp(scores, axis=0) == 0
    z = frame.whiten(masked(x, weights))
    local = frame.whiten_scores(scores - scores[:1])
    spread = _robust_moments(jnp.where(steady[None], -z, local), weights)[1]
    if spread.ndim == 1:
        factor = frame.factor / jnp.sqrt(spread)
    else:
        root = jnp.linalg.cholesky(_inverse_root(matmul(spread, spread.T)))
        factor = matmul(frame.factor, root)
    enough = jnp.sum(weights > 0) > (d + 1 if spread.ndim == 2 else 2)
    return Frame(frame.origin, jnp.where(enough, factor, frame.factor), d)


def bulk_weights(x: Points, scores: Points, weights: Weights) -> Weights:
    """The weights of the rows that are not burn-in: find a dense core, and grow it while it is so.

    A burn-in may be just as dense, so the core must also be a place where the scores cancel.
    """
    given, d = weights, x.shape[1]
    x, scores, weights = jax.lax.stop_gradient(
        (masked(x, weights), masked(scores, weights), weights / weights.sum())
    )
    fewest = CORE_ROWS * (min(d, FULL_DIMENSIONS) + 2) / kish_size(weights)
    share = jnp.clip(fewest, CORE_SHARE, 1)
    u = x - quantile(x, weights, 0.5)[None]
    scale = jnp.maximum(quantile(abs(u), weights, 0.5), LEAST_SCALE * matmul(weights, abs(u)))
    u /= jnp.where(scale > 0, scale, 1)[None]

    order = jnp.argsort(jnp.sum(u * u, axis=1))
    seeds = u[order[systematic(weights[order], CORE_SEEDS)]]
    gaps = jax.lax.map(lambda seed: jnp.sum((u - seed[None]) ** 2, axis=1), seeds).T
    cores = jnp.where(gaps <= quantile(gaps, weights, share)[None], weights[:, None], 0).T
    power = matmul(cores, scores**2) * cores.sum(axis=1)[:, None]
    drift = jnp.sum(matmul(cores, scores) ** 2 / jnp.where(power > 0, power, 1), axis=1)

    def grow(step: Array, kept: Weights) -> Weights:
        """Two steps that only reshape the core, and then steps that take in all but far rows."""
        distances = _mahalanobis(u, *_moments(u, kept, jnp.ones(len(u))))
        among, q = jnp.where(step < 2, weights, kept), jnp.where(step < 2, share, 0.5)
        limit = quantile(distances, among, q) * jnp.where(step < 2, 1, _far(d))
        return jnp.where(distances <= limit, weights, 0)

    kept = jax.lax.fori_loop(0, 2 + GROWTHS, grow, cores[jnp.argmin(drift)])
    return jnp.where((kept > 0) | (fewest > 0.5), given, 0)
