"""Checks that points lie in the unit cube."""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from mdq._inputs.checks import as_matrix, as_weights, require
from mdq._inputs.points import flatten
from mdq._inputs.tables import columns_of, read_table
from mdq._pairwise.arrays import is_traced


def _untabled(points: Any, name: str) -> tuple[Any, ndarray | None]:
    """A table's coordinates, and its weights, which must not pass for one more."""
    if (columns := columns_of(points)) is None:
        return points, None
    rows, record = read_table(points, columns, name)
    weights = None if record.weights is None else np.asarray(record.weights)
    return flatten(rows, name), None if weights is None else weights / weights.sum()


def in_cube(points: Any, name: str = "points") -> Float[ndarray, "n d"]:
    """Points of the closed unit cube, as a NumPy array of shape (n, d)."""
    _refuse_traced(points, name)
    array = np.asarray(as_matrix(_untabled(points, name)[0], name), dtype=float)
    require((array >= 0) & (array <= 1), array, name, "in the unit cube [0, 1]ᵈ")
    return array


def weighted(points: Any, weights: Any) -> tuple[Float[ndarray, "n d"], Float[ndarray, " n"]]:
    """Points of the unit cube and their weights, as given or as their table has them."""
    points, own = _untabled(points, "points")
    array, weights = in_cube(points), own if weights is None else weights
    _refuse_traced(weights, "weights")
    return array, np.asarray(as_weights(weights, len(array)), dtype=float)


def _refuse_traced(value: Any, name: str) -> None:
    if is_traced(value):
        raise TypeError(
            f"{name} is traced, but this measure runs in NumPy; call it outside jit, grad and "
            "vmap, or use mmd with kernels.L2Star()"
        )
