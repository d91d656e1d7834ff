"""Find where a density's mass lies, and lay a grid over it."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

CELLS = 160  # Along each side of a grid: contours look smooth, and a model takes about a second.
# A grid is widened while a cell at its edge has this share of the peak density, and narrowed while
# all but this share of the mass lies in half of it. Each try changes it by half, at least.
NEGLIGIBLE, GRID_TRIES = 1e-3, 24
FLAT = 1.001  # Densities this close are equal, or rounding would draw patterns on a plateau.

Nodes: TypeAlias = Float[np.ndarray, "k cells"]  # The centres of the cells along each of k axes.
Field: TypeAlias = Float[np.ndarray, "*cells"]  # A number for each cell.


class Grid(NamedTuple):
    """A density, up to a constant, on a grid in one or two coordinates."""

    nodes: Nodes
    p: Field


def cells(nodes: Nodes) -> Float[np.ndarray, "m k"]:
    return np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(nodes))


def relative_density(log_p: ArrayLike, where: str) -> Field:
    """The density as a share of the highest, and zero where its logarithm is not finite."""
    log_p = np.asarray(log_p, float)
    if not (good := np.isfinite(log_p)).any():
        raise ValueError(f"target's log-density is not finite anywhere {where}")
    return np.exp(np.where(good, log_p, -np.inf) - log_p[good].max())


def mass_above(p: Field) -> Field:
    """For each cell, the share of the mass in denser cells. Its levels hold known shares."""
    ranked = np.sort(p.ravel())
    below = np.append(0, ranked.cumsum())
    return 1 - below[ranked.searchsorted(p * FLAT, side="right")] / below[-1]


def fit_grid(
    density: Callable[[Nodes], Field],
    seen: Float[np.ndarray, "n k"],
    floor: ArrayLike = -np.inf,
    ceiling: ArrayLike = np.inf,
) -> Grid:
    """Start around what was seen, widen the grid while mass spills, then close in on the mass."""
    low, high = seen.min(axis=0), seen.max(axis=0)
    margin = np.where(high > low, (high - low) / 4, np.maximum(1, NEGLIGIBLE * abs(low)))
    low, high, tries = low - margin, high + margin, 0
    while True:
        # Cells end at a bound, where a node could meet a pole of the density.
        low, high = np.maximum(low, floor), np.minimum(high, ceiling)
        width, tries = high - low, tries + 1
        nodes = low[:, None] + np.outer(width, np.arange(0.5, CELLS) / CELLS)
        p = density(nodes)
        dense = p > NEGLIGIBLE * p.max()
        peak, held = np.argwhere(dense), np.argwhere(dense | (mass_above(p) < 1 - NEGLIGIBLE))
        below = (peak.min(axis=0) == 0) & (low > floor)
        above = (peak.max(axis=0) == CELLS - 1) & (high < ceiling)
        start, stop = (held.min(axis=0) - 2) / CELLS, (held.max(axis=0) + 3) / CELLS
        if tries == GRID_TRIES or not (below | above | (stop - start < 0.5)).any():
            return Grid(nodes, p)
        if (below | above).any():
            start, stop = -0.5 * below, 1 + 0.5 * above
        low, high = low + start * width, low + stop * width
