"""Telling which separate mode each draw belongs to, from the draws and their scores."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mdq._defaults import thinning as fitted
from mdq._inputs.points import first_equal
from mdq._sampling import whitening
from mdq._solvers.summary import spread_rows

Rows = Float[np.ndarray, "n d"]
Shares = Float[np.ndarray, " n"]


def survey(x: Rows, shares: Shares) -> Int[np.ndarray, " m"]:
    """The indices of some distinct rows, spread over all as their shares are."""
    most = fitted.SURVEY + fitted.SURVEY_PER_COORDINATE * x.shape[1]
    some = np.unique(spread_rows(shares, most))
    return some[first_equal(x[some]) == np.arange(len(some))]


def squared_distances(a: Rows, b: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "n m"]:
    """Between each row of a and each of b."""
    squares = -2 * a @ b.T
    squares += np.sum(a * a, axis=1)[:, None]
    squares += np.sum(b * b, axis=1)
    return np.maximum(squares, 0, out=squares)


def _linked_groups(z: Rows, s: Rows) -> list[np.ndarray]:
    """The groups, largest first, of rows that count each other among their nearest."""
    k = fitted.NEIGHBOURS
    # A step uphill, no longer than a row's links, clears valleys of rows that would bridge them.
    span = np.sqrt(np.partition(squared_distances(z, z), k)[:, k])
    z = z + s * np.minimum(fitted.UPHILL, span / (np.linalg.norm(s, axis=1) + 1e-300))[:, None]
    nearest = np.argpartition(squared_distances(z, z), k)[:, :k].ravel()
    starts = np.arange(0, len(nearest) + 1, k)
    links = sparse.csr_array((np.ones(len(nearest)), nearest, starts), (len(z), len(z)))
    labels = connected_components(links * links.T)[1]
    groups = (np.flatnonzero(labels == g) for g in np.argsort(-np.bincount(labels)))
    return [rows for rows in groups if len(rows) >= fitted.SMALLEST_MODE]


def _stands_apart(z: Rows, s: Rows, other: Rows) -> bool:
    """Whether rows z are far from the others, beyond doubt, and held there by their scores."""
    line = z.mean(axis=0) - other.mean(axis=0)
    error = z.var(axis=0).sum() / len(z) + other.var(axis=0).sum() / len(other)
    spread = max(np.std(z @ line), np.std(other @ line), fitted.DISTINCT * error)
    pull = -np.cov(z @ line, s @ line)[0, 1]
    return bool(line @ line > fitted.DISTINCT * spread and pull > fitted.PULL * line @ line)


def find_modes(x: Rows, scores: Rows, shares: Shares) -> Int[np.ndarray, " n"]:
    """For each row, its nearest mode: a group of rows, apart from others, whose scores cancel."""
    some, one = survey(x, shares), np.zeros(len(x), int)
    if len(some) <= 2 * fitted.NEIGHBOURS:
        return one
    # The scores' covariance is the precision within a mode, however far apart the modes are.
    factor = whitening.of_sample(scores[some][whitening.bulk(x[some], scores[some])])[1]
    z, s = (x - np.median(x[some], axis=0)) @ factor, scores @ np.linalg.inv(factor).T
    groups, modes = _linked_groups(z[some], s[some]), []
    for rows in (some[group] for group in groups if len(groups) > 1):
        core = s[rows[whitening.bulk(z[rows], s[rows])]]
        opposed = np.sum(core @ core.mean(axis=0) <= 0)
        cancel = opposed >= max(fitted.OPPOSED * len(core), fitted.FEWEST_OPPOSED)
        if cancel and all(_stands_apart(z[rows], s[rows], z[other]) for other in modes):
            modes.append(rows)
    if len(modes) < 2:
        return one
    labels = np.repeat(np.arange(len(modes)), [len(rows) for rows in modes])
    anchors, parts = z[np.concatenate(modes)], np.array_split(z, 1 + len(z) // fitted.SURVEY)
    return labels[np.concatenate([squared_distances(p, anchors).argmin(axis=1) for p in parts])]
