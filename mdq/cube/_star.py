"""The star discrepancy: exact, by a sweep over the grid that the points span, or bounded."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from numpy.typing import ArrayLike

from mdq._inputs.checks import as_generator
from mdq._runtime.progress import progress
from mdq.core._arguments import as_count
from mdq.cube._boxes import cumulate, local_discrepancy, volumes
from mdq.cube._inputs import weighted

# The grid's cells set the time, and those of one slab across it set the memory.
MAX_CELLS = 4 * 10**9
MAX_SLAB = 2 * 10**7
# Local searches for a bad box share about a second. A sweep visits each coordinate of each point,
# with an overhead for each axis, and a search has nearly always settled within a few sweeps.
CLIMB_WORK, CLIMB_OVERHEAD, MOST_CLIMBS, CLIMB_SWEEPS = 10**6, 200, 64, 8


class Box(NamedTuple):
    """The box [0, corner] if closed, or else [0, corner), and its weight less its volume."""

    corner: Float[ndarray, " d"]
    closed: bool
    value: float


def star_discrepancy(points: ArrayLike, *, weights: ArrayLike | None = None) -> float:
    """D* = supₐ |Σᵢ wᵢ 1[xᵢ ∈ [0, a)] − Πⱼ aⱼ|, over open and closed boxes, exactly.

    In one dimension this is the Kolmogorov–Smirnov statistic, and costs O(n log n). Beyond, it
    costs O(nᵈ), and takes up to 63,000 points in 2-d, 1,500 in 3-d, 250 in 4-d and 65 in 5-d, or
    more if they share coordinates. It runs in NumPy float64, and cannot be traced.

    Args:
        points: Shape (n, d) or (n,), in [0, 1]ᵈ.
        weights: Shape (n,), used as given, of either sign; 1/n each by default.

    Raises:
        ValueError: At once, if the set is too large. `mdq.cube.star_bounds` takes any set.

    Example:
        >>> from mdq import cube
        >>> cube.star_discrepancy([0.25, 0.75])
        0.25
    """
    return abs(worst_box(points, weights=weights).value)


def worst_box(points: ArrayLike, *, weights: ArrayLike | None = None) -> Box:
    """A box that attains the star discrepancy, at the same cost and with the same limits.

    Args:
        points: Shape (n, d) or (n,), in [0, 1]ᵈ.
        weights: Shape (n,), used as given, of either sign; 1/n each by default.

    Returns:
        A named tuple: `corner`, of shape (d,); `closed`, true for [0, corner] and false for
        [0, corner); and `value`, the weight in the box less its volume, which is ±D*.

    Example:
        >>> from mdq import cube
        >>> cube.worst_box([[0.5, 0.25]])
        Box(corner=array([0.5 , 0.25]), closed=True, value=0.875)
    """
    points, weights = weighted(points, weights)
    if not _fits(_sizes(points), MAX_CELLS):
        raise ValueError(
            f"points has {len(points)} rows in {points.shape[1]} dimensions, too many for the "
            "exact star discrepancy, which costs nᵈ; mdq.cube.star_bounds gives true lower and "
            "upper bounds"
        )
    return max(_extremes(points, weights), key=lambda box: abs(box.value))


def star_bounds(
    points: ArrayLike, *, weights: ArrayLike | None = None, cells: int = 10**8
) -> tuple[float, float]:
    """Bounds, lower ≤ D* ≤ upper, on the star discrepancy of a set of any size.

    The lower bound is the error of the worst box that a local search finds. The upper comes from
    rounding the points to a grid of side m ≈ cells^(1/d) − 1, in the direction that can only make
    the error larger. Unless some weights are negative they differ by at most d/m, so the upper
    bound says little beyond about six dimensions. For a small set both are the exact value.

    Args:
        points: Shape (n, d) or (n,), in [0, 1]ᵈ.
        weights: Shape (n,), used as given, of either sign; 1/n each by default.
        cells: The size of the grid. The time is O(d·cells + d n log n): seconds, by default.
            The memory stays near 1 GiB at most, however many are allowed.

    Example:
        >>> from mdq import cube
        >>> lower, upper = cube.star_bounds(cube.hammersley(4096, 3), cells=10**6)
        >>> 0 < lower < upper < lower + 3 / 99
        True
    """
    points, weights = weighted(points, weights)
    cells, d = as_count(cells, "cells"), points.shape[1]
    if _fits(_sizes(points), cells):
        exact = max(abs(box.value) for box in _extremes(points, weights))
        return exact, exact
    size = round(min(cells ** (1 / d), MAX_SLAB ** (1 / (d - 1))))
    side = size - 1 if _fits([size] * d, cells) else size - 2
    tries = np.clip(CLIMB_WORK // (points.size + CLIMB_OVERHEAD * d), 1, MOST_CLIMBS)
    # Large boxes hold most points, and are where the error is largest.
    starts = list(as_generator(None).random((tries, d)) ** (1 / d))
    upper = max(weights.clip(min=0).sum(), 1 - weights.clip(max=0).sum())
    if side > 1:
        edges = np.linspace(0, 1, side + 1)
        below = edges[:-1].searchsorted(points, side="right") - 1
        down, up, positive = edges[below], edges[below + 1], weights[:, None] > 0
        full, _ = _extremes(np.where(positive, down, up), weights)
        _, empty = _extremes(np.where(positive, up, down), weights)
        upper = max(full.value, -empty.value)
        starts += [(full.corner + 1 / side).clip(0, 1), (empty.corner - 1 / side).clip(0, 1)]
    lower = max(_climb(points, weights, start, sign) for start in starts for sign in (1, -1))
    return lower, max(lower, float(upper))


def _sizes(points: Float[ndarray, "n d"]) -> list[int]:
    return [len(np.union1d(column, 0.0)) for column in points.T]


def _fits(sizes: list[int], cells: int) -> bool:
    total = math.prod(sizes)
    # NumPy limits the number of an array's axes.
    return len(sizes) == 1 or (len(sizes) <= 32 and total <= min(cells, MAX_SLAB * sizes[0]))


def _extremes(points: Float[ndarray, "n d"], weights: Float[ndarray, " n"]) -> tuple[Box, Box]:
    """The boxes whose weight most exceeds their volume, and most falls short of it.

    The points' coordinates cut the cube into cells. The weight in [0, a] is the same for every a
    in a cell, so the excess is largest at the cell's low corner and the shortfall at its high one.
    """
    lows = [np.union1d(column, 0.0) for column in points.T]
    highs = [np.append(low[1:], 1.0) for low in lows]
    cells = np.array([low.searchsorted(column) for low, column in zip(lows, points.T, strict=True)])
    if len(lows) == 1:
        held = cumulate(list(cells), weights, [len(lows[0])])
        most, least = _peak(held - lows[0], [0]), _peak(highs[0] - held, [0])
    else:
        most, least = _sweep(cells, weights, lows, highs)

    def corner(edges: list[ndarray], cell: list[int]) -> Float[ndarray, " d"]:
        return np.array([edge[i] for edge, i in zip(edges, cell, strict=True)])

    high, on_face = corner(highs, least[1]), corner(lows, least[1]) == 1
    # Only a closed box holds points on an upper face; it then stops just short on other axes.
    if on_face.any():
        high = np.where(on_face, 1.0, np.nextafter(high, 0))
    return Box(corner(lows, most[1]), True, most[0]), Box(high, bool(on_face.any()), -least[0])


Peak = tuple[float, list[int]]


def _sweep(
    cells: Int[ndarray, "d n"],
    weights: Float[ndarray, " n"],
    lows: list[ndarray],
    highs: list[ndarray],
) -> tuple[Peak, Peak]:
    """Move a slab along the first axis, and look only at the part that each point changes."""
    inner, outer = volumes(lows[1:]), volumes(highs[1:])
    held = np.zeros(inner.shape)
    most = least = (0.0, [0] * len(lows))
    order = cells[0].argsort()
    groups = np.split(order, np.flatnonzero(np.diff(cells[0, order])) + 1)
    with progress(len(groups), "star discrepancy") as bar:
        for rows in groups:
            step, *first = cells[:, rows].min(axis=1).tolist()
            part, at = tuple(slice(i, None) for i in first), lows[0][step]
            if step:
                least = max(least, _peak(at * outer[part] - held[part], [step - 1, *first]))
            if len(rows) == 1:
                held[part] += weights[rows[0]]
            else:
                offsets = cells[1:, rows] - np.c_[first]
                held[part] += cumulate(offsets, weights[rows], held[part].shape)
            most = max(most, _peak(held[part] - at * inner[part], [step, *first]))
            bar.update(1)
    return most, max(least, _peak(outer - held, [len(lows[0]) - 1] + [0] * held.ndim))


def _peak(values: Float[ndarray, "*grid"], origin: list[int]) -> Peak:
    """The largest value and its cell, for values that start at origin and span its last axes."""
    index = np.unravel_index(values.argmax(), values.shape)
    offset = [0] * (len(origin) - values.ndim) + [int(i) for i in index]
    return float(values[index]), [a + b for a, b in zip(origin, offset, strict=True)]


def _climb(
    points: Float[ndarray, "n d"],
    weights: Float[ndarray, " n"],
    start: Float[ndarray, " d"],
    sign: int,
) -> float:
    """|Δ| after moving each side of a box in turn to where sign·Δ is largest."""
    corner, beyond = start.copy(), np.greater if sign > 0 else np.greater_equal
    misses = beyond(points, corner).sum(axis=1)
    for _ in range(CLIMB_SWEEPS):
        before = corner.copy()
        for axis, column in enumerate(points.T):
            misses -= beyond(column, corner[axis])
            edges, cell = np.unique(np.r_[column[misses == 0], 1.0], return_inverse=True)
            at = np.bincount(cell[:-1], weights[misses == 0], len(edges))
            held = at.cumsum() if sign > 0 else at.cumsum() - at
            corner[axis] = 1.0
            corner[axis] = edges[(sign * (held - edges * corner.prod())).argmax()]
            misses += beyond(column, corner[axis])
        if (corner == before).all():
            break
    return abs(float(local_discrepancy(points, corner, weights=weights, closed=sign > 0)))
