"""Weights that take burn-in and bias out of draws, found from their scores, on the host.

Under the target, Δf + s·∇f has mean zero for every smooth f, and so it has within each separate
mode. Where the draws' means of these functions are far from zero, the weights are tilted, as
little as may be, until they are not. Scores say nothing of a mode's share, so each keeps its own.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mdq._defaults import thinning as fitted
from mdq._defaults.separation import Rows, Shares, find_modes, squared_distances, survey
from mdq._inputs.points import first_equal
from mdq._sampling import whitening
from mdq._solvers.summary import Pool, spread_rows

Mask = Bool[np.ndarray, " n"]
Values = Float[np.ndarray, "n functions"]


class Mended(NamedTuple):
    """Weights under which some draws stand for their target, and what was found on the way."""

    shares: Shares
    changed: bool
    modes: Int[np.ndarray, " n"]  # Each row's mode, or −1 if it is out of reach of all.
    faults: tuple[str, ...]


def _whitened(x: Rows, scores: Rows, shares: Shares) -> tuple[Rows, Rows, Mask]:
    """One mode's rows and scores in the frame of its bulk, and whether each is within reach."""
    some = survey(x, shares)
    bulk = some[whitening.bulk(x[some], scores[some])]
    mean, factor = whitening.of_target(x[bulk], scores[bulk])
    z, s = (x - mean) @ np.linalg.inv(factor).T, scores @ factor
    radii, slopes = np.linalg.norm(z, axis=1), np.sum(z * s, axis=1)
    reach = fitted.REACH * max(radii[bulk].max(), np.sqrt(len(mean)))
    steepest = max(reach**2, -(fitted.REACH**2) * slopes[bulk].min())
    # In a burn-in the scores all point back to the bulk; along a ridge, many do not.
    while reach < radii.max():
        outward = slopes[(radii > reach / 2) & (radii <= 2 * reach)] > 0
        if outward.sum() < max(fitted.SMALLEST_MODE, fitted.OUTWARD * len(outward)):
            break
        reach *= 2
    return z, s, (radii <= reach) & (slopes > -steepest)


def _with_tail(z: Rows, s: Rows, shares: Shares, near: Mask) -> Mask:
    """The near rows, and as many far ones as make d + z·s sum to zero, as it does in the target."""
    terms, far = shares * (z.shape[1] + np.sum(z * s, axis=1)), np.flatnonzero(~near)
    kept = np.ones(len(z), bool)
    if terms.sum() < -fitted.SIGNIFICANT * np.linalg.norm(terms[near]):
        far = far[np.argsort(-terms[far] / shares[far])]
        kept[far] = terms[near].sum() + terms[far].cumsum() > 0
    return kept


def _lie_one_way(z: Rows) -> bool:
    directions = z / np.linalg.norm(z, axis=1, keepdims=True)
    return bool(np.linalg.norm(directions.sum(axis=0)) > fitted.ONE_WAY * len(z))


def _test_functions(z: Rows, s: Rows, tips: Float[np.ndarray, "m d"]) -> Values:
    """Δf + s·∇f, for the cones f = √(d/4 + |z − tip|²), for f = z_j and for f = z_j z_k / 2."""
    d = z.shape[1]
    inverse = 1 / (d / 4 + squared_distances(z, tips))
    cones = np.sum(s * z, axis=1)[:, None] - s @ tips.T + d - 1 + d / 4 * inverse
    j, k = np.triu_indices(d) if d <= fitted.CROSSED_DIMENSIONS else np.diag_indices(d)
    squares = (s[:, j] * z[:, k] + s[:, k] * z[:, j]) / 2 + (j == k)
    powers = np.hstack([s / np.sqrt(d), squares / d])
    return np.hstack([cones * np.sqrt(inverse / len(tips)), fitted.POWERS * powers])


def _tilt(h: Values, shares: Shares, price: float) -> Shares:
    """The w ≥ 0, of sum one, that minimises |wᵀh|² + price Σ w²/shares, by Newton on the dual."""
    h = np.column_stack([h, np.ones(len(h))])
    h *= np.sqrt(shares)[:, None]
    theta = last = np.eye(h.shape[1])[-1]
    ridge = price * (1 - last)

    def dual(theta: np.ndarray) -> float:
        return np.sum(np.maximum(h @ theta, 0) ** 2) + ridge @ theta**2 - 2 * theta[-1]

    for _ in range(fitted.NEWTON_STEPS):
        active, before = h[h @ theta > 0], dual(theta)
        curvature = active.T @ active
        curvature += np.diag(ridge + 1e-12 * curvature.diagonal())
        step = np.linalg.solve(curvature, last) - theta
        theta = min([theta, *(theta + step / 4**k for k in range(5))], key=dual)
        if dual(theta) > before - 1e-4 * abs(before):
            break
    weights = np.sqrt(shares) * np.maximum(h @ theta, 0)
    return weights / weights.sum()


def _mend_mode(x: Rows, scores: Rows, shares: Shares, n: float) -> tuple[Mask, Shares, float]:
    """The rows to keep of a mode that is to give n picks, their weights, and error ÷ its limit."""
    z, s, near = _whitened(x, scores, shares)
    order = np.argsort(np.sum(z * z, axis=1))  # So that the order of the rows does not matter.
    tips = z[order[np.unique(spread_rows((shares * near)[order], fitted.CONES))]]
    parts = np.array_split(np.arange(len(z)), 1 + len(z) // fitted.SURVEY)
    h = np.vstack([_test_functions(z[rows], s[rows], tips) for rows in parts])

    def error(weights: Shares) -> float:
        return np.sum((weights @ h / weights.sum()) ** 2)

    kept = _with_tail(z, s, shares, near)
    # A short burn-in can pass for a heavy tail, but it pulls the means to its own side.
    if _lie_one_way(z[kept & ~near]) and error(shares * kept) > 2 * error(shares * near):
        kept = near
    h, shares = h[kept], shares[kept] / shares[kept].sum()
    sizes, weights = np.einsum("ij,ij->i", h, h) + 1e-300, shares
    unit = shares @ sizes  # The squared error of one draw, which each tilt shows better.
    merged = np.bincount(first_equal(x[kept]), shares)
    expected = min(n, 1 / (merged @ merged) / fitted.ROWS_PER_EXACT_DRAW)

    def worst(weights: Shares) -> float:
        squares = np.einsum("i,ij,ij->j", weights, h, h) + 1e-300
        return expected * np.max((weights @ h) ** 2 / squares)

    if n * error(shares) > fitted.NEGLIGIBLE * unit or worst(shares) > 1:
        for _ in range(fitted.TILTS):
            weights = _tilt(h, shares, fitted.UNEVEN * unit / len(h))
            unit, before = weights @ sizes, unit
            if unit > before / 2:
                break
    overall = expected * error(weights) / unit
    left = max(overall / fitted.UNMENDED, worst(weights) / fitted.WORST_UNMENDED)
    return kept, weights, left * min(1, expected / fitted.FEW_EXACT_DRAWS)


def mend(pool: Pool, scores: Rows, n: float) -> Mended:
    """Weights under which a pool's rows stand for the target, as closely as n picks need."""
    x, shares = np.asarray(pool.x), np.asarray(pool.weights)
    if pool.of_all is not None:
        n = min(n, fitted.NEGLIGIBLE * len(x) / fitted.POOL_LUCK)
    found, weights = find_modes(x, scores, shares), np.zeros(len(x))
    modes, errors = np.full(len(x), -1), []
    for mode in np.unique(found):
        rows = np.flatnonzero((found == mode) & (shares > 0))
        kept, within, error = _mend_mode(
            x[rows], scores[rows], shares[rows], n * shares[rows].sum()
        )
        weights[rows[kept]], modes[rows[kept]] = within * shares[rows[kept]].sum(), mode
        errors.append(error * shares[rows].sum())
    weights /= weights.sum()
    fault = (
        "no weighting makes the draws agree with their scores, so they miss part of the target, "
        "or the scores are not ∇ log p in the draws' own, unbounded coordinates"
    )
    changed = not np.allclose(weights, shares, atol=0)
    return Mended(weights, changed, modes, (fault,) if sum(errors) > 1 else ())
