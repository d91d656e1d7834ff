"""The error of a point set on one box, and on the worst of all boxes."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray
from numpy.typing import ArrayLike

from mdq.core._arguments import as_floats
from mdq.cube._inputs import in_cube, weighted

# The exact extreme discrepancy visits this many boxes in a few seconds.
MAX_BOXES = 4.1e9
# Comparisons made at once, which bounds the memory.
BATCH = 2**20


def local_discrepancy(
    points: ArrayLike, corners: ArrayLike, *, weights: ArrayLike | None = None, closed: bool = False
) -> float | ndarray:
    """Δ(a) = Σᵢ wᵢ 1[xᵢ ∈ [0, a)] − Πⱼ aⱼ: the weight in a box, less its volume.

    Args:
        points: Shape (n, d) or (n,), in [0, 1]ᵈ.
        corners: One upper corner a, of shape (d,), or many, of shape (..., d). If d is 1 the last
            axis may be left out.
        weights: Shape (n,), used as given; 1/n each by default.
        closed: Count the points in [0, a] instead.

    Returns:
        A float for one corner, or an array of shape (...). Each corner costs O(n d).

    Example:
        >>> from mdq import cube
        >>> cube.local_discrepancy([[0.5, 0.5]], [0.5, 0.5])
        -0.25
        >>> cube.local_discrepancy([[0.5, 0.5]], [[0.5, 0.5], [1, 1]], closed=True).tolist()
        [0.75, 0.0]
    """
    points, weights = weighted(points, weights)
    d = points.shape[1]
    corners = np.asarray(as_floats(corners, "corners"))
    if d == 1 and (corners.ndim < 2 or corners.shape[-1] != 1):
        corners = corners[..., None]
    if corners.shape[-1:] != (d,):
        raise ValueError(
            f"corners has shape {corners.shape} but points has {d} coordinates; "
            f"pass shape ({d},) or (..., {d})"
        )
    flat = in_cube(corners.reshape(-1, d), "corners")
    below = np.less_equal if closed else np.less
    rows = max(1, BATCH // points.size)
    counts = [
        below(points.T, flat[i : i + rows, :, None]).all(axis=1) @ weights
        for i in range(0, len(flat), rows)
    ]
    values = (np.concatenate(counts) - flat.prod(axis=1)).reshape(corners.shape[:-1])
    return values if values.ndim else float(values)


def extreme_discrepancy(points: ArrayLike, *, weights: ArrayLike | None = None) -> float:
    """The largest |weight − volume| of any box with sides along the axes, open or closed.

    It is exact, and lies between the star discrepancy D* and 2ᵈ D*. It costs O(n log n) in one
    dimension and O(n²ᵈ⁻¹) beyond, so it takes up to 1,000 points in 2-d and 52 in 3-d.

    Args:
        points: Shape (n, d) or (n,), in [0, 1]ᵈ.
        weights: Shape (n,), used as given; 1/n each by default.

    Raises:
        ValueError: At once, if the set is too large.

    Example:
        >>> from mdq import cube
        >>> cube.extreme_discrepancy([0.25, 0.75])
        0.5
    """
    points, weights = weighted(points, weights)
    n, d = points.shape
    edges = [np.union1d(column, [0.0, 1.0]) for column in points.T]
    # A side may stop just before an edge or just after it, so each edge is two cuts.
    shape = [2 * len(edge) for edge in edges]
    if math.prod(math.comb(size, 2) for size in shape[:-1]) * shape[-1] > MAX_BOXES:
        raise ValueError(
            f"points has {n} rows in {d} dimensions, too many for the exact extreme discrepancy; "
            f"it lies between the lower of mdq.cube.star_bounds and 2^{d} times the upper"
        )
    cuts = [2 * edge.searchsorted(column) + 1 for edge, column in zip(edges, points.T, strict=True)]
    local = cumulate(cuts, weights, shape) - volumes([edge.repeat(2) for edge in edges])
    return _widest(local, axis=0)


def cumulate(
    cells: Sequence[Int[ndarray, " n"]], weights: Float[ndarray, " n"], shape: Sequence[int]
) -> Float[ndarray, "*grid"]:
    """The weight at or below each cell of a grid, from each point's index along each axis."""
    totals = np.zeros(shape)
    np.add.at(totals, tuple(cells), weights)
    for axis in range(totals.ndim):
        np.cumsum(totals, axis=axis, out=totals)
    return totals


def volumes(sides: Sequence[Float[ndarray, " _"]]) -> Float[ndarray, "*grid"]:
    """The volume under each corner of a grid."""
    return np.asarray(math.prod(np.ix_(*sides)))


def _widest(local: Float[ndarray, "*grid"], axis: int) -> float:
    """Any box is a difference of anchored boxes along each axis; take the largest, from axis on."""
    if axis == local.ndim - 1:
        return float(np.ptp(local, axis=axis).max())
    slabs = np.moveaxis(local, axis, 0)
    return max(_widest(slabs[i + 1 :] - slabs[i], axis + 1) for i in range(len(slabs) - 1))
