"""Stein's identity on draws: a test of them, and weights that remove most of their noise.

For any smooth f, E[∇f + f score] = 0. With f = 1 and f = u, in coordinates where the density is
nearly normal, weights that make this exact give the means and covariances almost exactly (the
zero-variance estimator of Mira, Solgi and Imparato). It fails if the draws miss a part of the mass
that joins the rest, or if the density ends at an edge.
"""

import numpy as np
from scipy.special import stdtrit

from mdq._defaults import sampling
from mdq._sampling.evaluator import Rows, Values


def _controls(u: Rows, g: Rows, *, crossed: bool) -> Rows:
    i, j = np.triu_indices(u.shape[1], 1) if crossed else ([], [])
    return np.hstack([g, 1 + u * g, u[:, i] * g[:, j] + u[:, j] * g[:, i]])


def violation(u: Rows, g: Rows, groups: int) -> float:
    """The largest mean control, in sds, of those that differ from zero beyond doubt; or 0.

    The rows are so many chains in turn, or long stretches of one.
    """
    controls = _controls(u, g, crossed=False)
    means = np.array([rows.mean(axis=0) for rows in np.array_split(controls, groups)])
    mean, error = abs(means.mean(axis=0)), means.std(axis=0, ddof=1) / np.sqrt(groups)
    # Controls are skewed, so a group that missed the long tail also understates its own error.
    error = np.maximum(error, controls.std(axis=0) / np.sqrt(len(u)))
    sure = mean > -stdtrit(groups - 1, sampling.FALSE_ALARM / controls.shape[1] / 2) * error
    return float(np.max(sure * mean / (controls.std(axis=0) + 1e-300)))


def shortfall(t: Values, slope: Values, others: Rows, groups: int) -> float:
    """How abruptly the draws of one coordinate t end above: 0 for a whole tail, 1 for a cliff.

    With f = max(t − edge, 0) the identity weighs the tail alone. slope is t's score. The other
    coordinates' scores, times any function of t, have mean zero; regressing on them follows a thin
    ridge, whose walls would drown the signal. A shortfall that is in doubt counts as 0.
    """
    beyond = t - np.quantile(t, 1 - sampling.TAIL)
    rows = np.flatnonzero(beyond > 0)
    if len(rows) < sampling.ROWS_PER_CONTROL * (others.shape[1] + 1):
        return 0.0
    f = beyond[rows, None]
    terms, known = 1 + f[:, 0] * slope[rows], np.hstack([f * others[rows], f**2 * others[rows]])
    terms -= known @ np.linalg.lstsq(known - known.mean(axis=0), terms)[0]
    means = np.bincount(rows * groups // len(t), terms, groups) * groups / len(rows)
    error = max(means.std(ddof=1) / np.sqrt(groups), terms.std() / np.sqrt(len(rows)))
    return float(terms.mean() * (terms.mean() > -stdtrit(groups - 1, sampling.RARE) * error))


def weights(u: Rows, g: Rows, worth: float) -> Values:
    """Positive weights, near to equal, under which the controls have mean zero.

    worth is the draws' effective number, which limits how many controls they can bear.
    """
    (n, d), w = u.shape, np.full(len(u), 1 / len(u))
    if 2 * d * sampling.ROWS_PER_CONTROL > 4 * worth:
        return w
    controls = _controls(
        u,
        g,
        crossed=d * (d + 3) / 2 < min(worth / sampling.ROWS_PER_CONTROL, sampling.MOST_CONTROLS),
    )
    mean = controls.mean(axis=0)
    scale = controls.std(axis=0) + 1e-300
    controls = (controls - mean) / scale
    gram = controls.T @ controls / n + 1e-8 * np.eye(len(mean))
    w = (1 - controls @ np.linalg.solve(gram, mean / scale)).clip(0.1, 10)
    return w / w.sum()
