"""Estimates of a sample's centre and shape that survive burn-in, heavy tails and degeneracy."""

import numpy as np
from scipy.special import chdtri

from mdq._defaults import constants
from mdq._inputs.points import first_equal
from mdq._pairwise.arrays import Numbers


def subsample(n: int, most: int) -> np.ndarray:
    """At most so many indices, spread over n rows without a period that chains might share."""
    if n <= most:
        return np.arange(n)
    return np.unique(((np.arange(most) + np.arange(most) * 0.618034 % 1) * (n / most)).astype(int))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent @ vectors.T


def _covariance(u: np.ndarray) -> np.ndarray:
    """Of centred rows of about unit scale; it tends to a diagonal as rows become too few."""
    n, d = u.shape
    cov = u.T @ u / n
    shrink = np.clip((d / n) ** 2, constants.LEAST_SHRINKAGE, 1)
    return (1 - shrink) * cov + np.diag(
        np.where(cov.diagonal() > 1e-24, shrink * cov.diagonal(), 1)
    )


def _distances(u: np.ndarray, cov: np.ndarray) -> np.ndarray:
    return np.sum((u @ np.linalg.inv(np.linalg.cholesky(cov)).T) ** 2, axis=1)


def _standardise(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, their median and their typical distance from it, which is 1 for a constant column."""
    centre = np.median(x, axis=0)
    gaps = abs(x - centre)
    scale = np.maximum(np.median(gaps, axis=0), constants.LEAST_SCALE * gaps.mean(axis=0))
    scale = np.where(scale > 0, scale, 1)
    return (x - centre) / scale, centre, scale


def _far(d: int) -> float:
    """How many times the median squared distance a normal draw almost never exceeds."""
    return float(chdtri(d, constants.OUTLIER_CHANCE) / chdtri(d, 0.5))


def of_sample(x: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """The mean and a Cholesky factor of the covariance, with far outliers pulled in."""
    x = np.asarray(x, float)
    u, centre, scale = _standardise(x)
    distinct, pull = first_equal(x) == np.arange(len(x)), np.ones((len(x), 1))
    mean = cov = np.zeros(())
    for _ in range(constants.PULLS):
        mean = (pull * u).sum(axis=0) / pull.sum()
        cov = _covariance(pull * (u - mean))
        distances = _distances(u - mean, cov) + 1e-300
        limit = 2 * _far(x.shape[1]) * np.median(distances[distinct])
        pull = np.sqrt(np.minimum(limit, distances) / distances)[:, None]
    return centre + scale * mean, scale[:, None] * np.linalg.cholesky(cov)


def bulk(x: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The rows that are not burn-in: find a dense core, then grow it while it stays dense.

    A burn-in may be just as dense, so the core must also be a place where the scores cancel.
    """
    n, d = x.shape
    fewest = constants.CORE_ROWS * (d + 2)
    if n < 2 * fewest:
        return np.ones(n, bool)
    u, size = _standardise(x)[0], max(n // constants.CORE_SHARE, fewest)

    def nearest(distances: np.ndarray) -> np.ndarray:
        return np.argpartition(distances, size)[:size]

    def around(rows: np.ndarray) -> np.ndarray:
        mean = u[rows].mean(axis=0)
        return _distances(u - mean, _covariance(u[rows] - mean))

    def drift(rows: np.ndarray) -> float:
        return np.sum(
            scores[rows].mean(axis=0) ** 2 / (np.mean(scores[rows] ** 2, axis=0) + 1e-300)
        )

    seeds = np.argsort(np.sum(u**2, axis=1))[subsample(n, constants.CORE_SEEDS)]
    rows = min((nearest(np.sum((u - u[seed]) ** 2, axis=1)) for seed in seeds), key=drift)
    keep = np.isin(np.arange(n), nearest(around(nearest(around(rows)))))
    for _ in range(constants.GROWTHS):
        distances = around(keep)
        keep = distances <= _far(d) * np.median(distances[keep])
    return keep


def of_target(x: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for the target behind draws with scores, which may be biased.

    The geometric mean of Cov(x) and Cov(score)⁻¹ is exactly a normal target's covariance, from
    any d + 1 points in general position.
    """
    mean, factor = of_sample(x)
    scores = (scores - scores.mean(axis=0)) @ factor
    if len(x) <= x.shape[1] + 1 or not np.ptp(scores, axis=0).min() > 1e-8:
        return mean, factor
    spread = of_sample(scores)[1]
    return mean, factor @ np.linalg.cholesky(_power(spread @ spread.T, -0.5))
