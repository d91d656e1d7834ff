"""What pictures of points are made of: the target's contours, their key, and the markers."""

from typing import Any

import numpy as np
from jaxtyping import Float

from mdq._inputs.digits import copies_of
from mdq.plot._canvas import Artist, Axes, check_axes, matplotlib, with_defaults
from mdq.plot._grids import Grid, cells, mass_above
from mdq.plot._marginals import Limits
from mdq.plot._scene import Scene

# Each contour holds one of these shares of the target, and is a shade paler than the last.
MASSES = (0.25, 0.5, 0.75, 0.9, 0.99)
SHADES = ("#8fb8de", "#a9c9e6", "#c2d9ee", "#d9e8f5", "#edf4fa")
INK, RED, CURVE = "#14213d", "#d62828", "#4a86c0"
LARGEST_AREA = 300  # In square points. A wild weight must not blot out the picture.


def limits_of(ax: Axes | None) -> tuple[Limits, ...]:
    """The limits that the user has set."""
    check_axes(ax)
    if ax is None:
        return ()
    x, y = ax.get_xlim(), ax.get_ylim()
    return None if ax.get_autoscalex_on() else x, None if ax.get_autoscaley_on() else y


def backdrop(ax: Axes, names: list[str], grid: Grid | None) -> None:
    """Name the axes, and draw the target."""
    for label, name in zip((ax.set_xlabel, ax.set_ylabel), names, strict=False):
        label(name, parse_math=False, usetex=False)
    if grid is None:
        return
    (nodes, p), before = grid, ax.dataLim.frozen()
    mass = mass_above(p)
    shown = cells(nodes)[mass.ravel() <= MASSES[-1]]
    if len(nodes) == 1:
        p = p / (p.sum() * (nodes[0, 1] - nodes[0, 0]))
        ax.fill_between(nodes[0], p, color=SHADES[3], linewidth=0)
        ax.plot(nodes[0], p, color=CURVE, linewidth=1)
        shown = [(shown.min(), 0), (shown.max(), p.max())]
    else:
        # The mask stops a contour short of the support's edge, and not a cell beyond it.
        heights = np.ma.masked_where(p == 0, mass).T
        bands = ax.contourf(*nodes, heights, levels=(-1, *MASSES), colors=SHADES, zorder=0)
        for edges in bands.sticky_edges:
            edges.clear()
    # The view should fit the outer contour, and not the wider grid.
    ax.dataLim.set(before)
    ax.update_datalim(shown)
    ax.autoscale_view()


def contour_key() -> list[Artist]:
    """Handles for a legend that says what each shade holds."""
    return [
        matplotlib("patches").Patch(color=shade, label=f"{mass:.0%} of the target")
        for mass, shade in zip(MASSES, SHADES, strict=True)
    ]


def usual_area(n: int) -> float:
    """n markers share a fixed amount of ink, if each can be seen and none hides the contours."""
    return float(np.clip(2000 / n, 5, 30))


def plane(x: Float[np.ndarray, "n d"], columns: list[int]) -> Float[np.ndarray, "n 2"]:
    """Two columns; or one, along the foot of the picture."""
    return np.pad(x[:, columns], ((0, 0), (0, 2 - len(columns))))


def markers(
    ax: Axes, scene: Scene, xy: Float[np.ndarray, "n 2"], style: dict[str, Any]
) -> list[Artist]:
    """Draw the scene's points at xy, with areas that follow their weights."""
    weights = np.bincount(copies_of(scene.x), scene.weights, len(scene.x))
    shares = abs(weights) / abs(scene.weights).mean()
    usual = min(usual_area(len(xy)), LARGEST_AREA / max(shares.max(), 1))
    style = with_defaults(
        style, matplotlib("collections").PathCollection, s=usual, linewidth=0, zorder=3
    )
    areas, plus, minus = style.pop("s") * shares, weights > 0, weights < 0
    if not {"c", "color", "facecolor"} & set(style):
        style["color"] = INK
    drawn: list[Artist] = [ax.scatter(*xy[plus].T, s=areas[plus], **style)]
    if minus.any():
        ring = {"facecolor": "none", "edgecolor": RED, "zorder": 4, "label": "negative weight"}
        drawn.append(ax.scatter(*xy[minus].T, s=areas[minus], linewidth=0.8, **ring))
    return drawn
