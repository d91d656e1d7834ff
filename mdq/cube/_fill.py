"""The radius of the largest hole in a point set."""

import numpy as np
from numpy.typing import ArrayLike

from mdq.cube._inputs import weighted
from mdq.kernels._warning import warn

# The search gives up when its cells hold so many numbers, and so many more for each of the points'.
MOST_NUMBERS, MORE_FOR_EACH = 10**6, 16


def fill_distance(points: ArrayLike) -> float:
    """h = max over y in [0, 1]ᵈ of minᵢ |y − xᵢ|, in Euclidean distance, to 12 digits.

    The cube is halved again and again, and a cell is dropped once it cannot hold a y farther from
    the points than one already found. That takes about O(n log n) in low dimension, but grows
    exponentially with d. From about twelve dimensions it may stop early: it then returns a lower
    bound, with an `AccuracyWarning` that gives an upper one.

    Args:
        points: Shape (n, d) or (n,), in [0, 1]ᵈ.

    Example:
        >>> from mdq import cube
        >>> round(cube.fill_distance([[0.2, 0.4]]), 6)
        1.0
    """
    from scipy.spatial import KDTree

    points, _ = weighted(points, None)
    n, d = points.shape
    tree = KDTree(points)
    centres, half, found = np.full((1, d), 0.5), np.full(d, 0.5), 0.0
    while True:
        nearest = points[tree.query(centres)[1]]
        # No y in a cell is farther from the set than this corner is from one of its points.
        corners = centres + np.copysign(half, centres - nearest)
        bounds = np.linalg.norm(corners - nearest, axis=1)
        found = max(found, float(np.max(tree.query(corners[bounds > found])[0], initial=0)))
        centres = centres[bounds > found * (1 + 1e-12) + 1e-15]
        if not len(centres):
            return found
        if centres.size > MOST_NUMBERS + MORE_FOR_EACH * n * d:
            warn(
                f"the fill distance in {d} dimensions is too costly to find exactly; read the "
                f"result as a lower bound: it lies between {found:.6g} and {bounds.max():.6g}"
            )
            return found
        axis = half.argmax()
        half[axis] /= 2
        step = half * (np.arange(d) == axis)
        centres = np.concatenate([centres - step, centres + step])
