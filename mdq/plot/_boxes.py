"""The error of every box [0, a) in the unit interval or square."""

import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from mdq import cube
from mdq.core._arguments import as_positive
from mdq.plot._canvas import Axes, as_axes, matplotlib
from mdq.plot._grids import CELLS
from mdq.plot._layers import CURVE, INK, markers, plane, usual_area
from mdq.plot._scene import read


def local_discrepancy(
    points: PyTree,
    *,
    weights: ArrayLike | None = None,
    limit: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw Δ(a), the weight in the box [0, a) less its volume, and outline the worst box.

    Red boxes hold too much weight and blue ones too little. The title gives the star discrepancy.

    Args:
        points: A `PointSet`, or points of the unit interval or the unit square.
        weights: One for each point; the default is a `PointSet`'s own, or 1/n each.
        limit: The end of the scale of Δ, to share it between pictures; the default is D*.
        ax: Where to draw; the default is a new figure.

    Example:
        >>> mdq.plot.local_discrepancy([[0.5, 0.25]]).get_title()
        'D* = 0.875'
    """
    scene = read(points, None, weights)
    x, weights, d = scene.x, scene.weights, len(scene.names)
    if d > 2:
        raise ValueError(f"points has {d} coordinates; pass one or two, such as points[:, :2]")
    box = cube.worst_box(x, weights=weights)
    limit = abs(box.value) if limit is None else float(as_positive(limit, "limit"))
    ax, outline = as_axes(ax), {"fill": False, "edgecolor": INK, "linewidth": 1.5, "clip_on": False}
    if d == 1:
        at = np.union1d(x, [0, 1])
        jumps = [cube.local_discrepancy(x, at, weights=weights, closed=c) for c in (False, True)]
        ax.plot(at.repeat(2), np.column_stack(jumps).ravel(), color=CURVE)
        ax.axvspan(0, box.corner[0], **outline)
        ax.set(xlim=(0, 1), ylim=(-1.1 * limit, 1.1 * limit), ylabel="Δ")
    else:
        edges = np.linspace(0, 1, 2 * CELLS + 1)
        held = np.histogram2d(*x.T, bins=(edges, edges), weights=weights)[0].cumsum(0).cumsum(1)
        scale = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        local = held - np.outer(edges[1:], edges[1:])
        image = ax.imshow(local.T, origin="lower", extent=(0, 1, 0, 1), **scale)
        ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.04, 1)), label="Δ")
        ax.add_patch(matplotlib("patches").Rectangle((0, 0), *box.corner, **outline))
        ax.set(xlim=(0, 1), ylim=(0, 1))
    markers(ax, scene, plane(x, list(range(d))), {"s": usual_area(len(x)) / 2, "clip_on": False})
    ax.set_title(f"D* = {abs(box.value):.3g}")
    return ax
