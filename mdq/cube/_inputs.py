"""Checks that points lie in the unit cube."""

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from numpy.typing import ArrayLike

from mdq._inputs.checks import as_matrix, as_weights
from mdq._inputs.tables import columns_of, read_table
from mdq.core._arguments import require, require_concrete

TRACED = (
    "{} is traced, but this measure runs in NumPy; call it outside jit, grad and vmap, or use mmd "
    "with kernels.L2Star()"
)


def in_cube(points: ArrayLike, name: str = "points") -> Float[ndarray, "n d"]:
    """Points of the closed unit cube, as a NumPy array of shape (n, d)."""
    require_concrete(TRACED.format(name), points)
    x = np.asarray(as_matrix(points, name), float)
    return np.asarray(require((x >= 0) & (x <= 1), x, name, "in the unit cube [0, 1]ᵈ"))


def weighted(
    points: ArrayLike, weights: ArrayLike | None
) -> tuple[Float[ndarray, "n d"], Float[ndarray, " n"]]:
    """Points of the unit cube and their weights, as given or as their table has them."""
    if (columns := columns_of(points)) is not None:
        points, record = read_table(points, columns, "points")
        if weights is None and record.weights is not None:
            weights = record.weights / record.weights.sum()
    x = in_cube(points)
    require_concrete(TRACED.format("weights"), weights)
    return x, np.asarray(as_weights(weights, len(x)), float)
