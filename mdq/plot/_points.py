"""Points over their target: in one or two coordinates, and in every pair of them."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from mdq._targets.density import Density
from mdq._targets.sphere import Sphere
from mdq.plot._canvas import Axes, as_axes, matplotlib
from mdq.plot._globe import circle, globe
from mdq.plot._layers import INK, backdrop, contour_key, limits_of, markers, plane
from mdq.plot._marginals import has_marginal, marginal_grid
from mdq.plot._scene import Scene, chosen_columns, read, sampled

MOST_PANELS, PANEL_INCHES = 8, 1.8  # So many, the most that are shown unasked, fit a wide screen.


def points(
    points: PyTree,
    target: PyTree = None,
    *,
    weights: ArrayLike | None = None,
    coordinates: Sequence[str | int] | None = None,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Draw points over the contours that hold 25, 50, 75, 90 and 99% of the target.

    A marker's area is proportional to its weight, and a negative weight is a red ring. Equal points
    share one marker. In one coordinate the target is a curve, with the points along its foot. The
    shares are summed on a grid, so they are rough for very heavy tails. Unless `coordinates` are
    named, `Sphere(2)` is a circle, and `Sphere(3)` an equal-area map around the points' mean.

    Args:
        points: A `PointSet`, or points in any form.
        target: A built-in target, a bare log-density, or draws, which are smoothed. In more than
            two coordinates the contours are those of the marginal, which a `Density` does not
            have. A `Density` is looked for around the points, and within any limits set on `ax`.
        weights: One for each point; the default is a `PointSet`'s own, or 1/n each.
        coordinates: One or two names, such as "mu" or "theta[2]", or column numbers. The default
            is the first two.
        ax: Where to draw; the default is a new figure.
        **style: Passed to `Axes.scatter`. `s` is the area for a weight of average size.

    Example:
        >>> target = mdq.Normal([0, 0], [[1, 0.5], [0.5, 1]])
        >>> mdq.plot.points(mdq.quantise(target, 20), target).get_xlabel()
        'x[0]'
    """
    scene = read(points, target, weights)
    columns = chosen_columns(scene, coordinates, most=2)
    on_sphere, limits = isinstance(scene.target, Sphere), limits_of(ax)
    if on_sphere and coordinates is None and len(scene.own) <= 3:
        ax = (circle if len(scene.own) == 2 else globe)(scene, ax, style)
    else:
        grid = marginal_grid(sampled(scene, columns) if on_sphere else scene, columns, limits)
        ax = as_axes(ax)
        backdrop(ax, [scene.names[i] for i in columns], grid)
        markers(ax, scene, plane(scene.x, columns), style)
    if (scene.weights < 0).any():
        ax.legend(loc="upper right", fontsize="small")
    return ax


def pairs(
    points: PyTree,
    target: PyTree = None,
    *,
    weights: ArrayLike | None = None,
    coordinates: Sequence[str | int] | None = None,
    axes: ArrayLike | None = None,
    **style: object,
) -> np.ndarray:
    """Draw each pair of coordinates as `points` does, with weighted histograms on the diagonal.

    Args:
        points: A `PointSet`, or points in any form.
        target: As for `points`. A `Density` of more than two coordinates is sampled, which takes
            about as long as `quantise`; pass draws instead if you have them.
        weights: One for each point; the default is a `PointSet`'s own, or 1/n each.
        coordinates: Names or column numbers; "theta" stands for all its entries. The default is
            the first eight.
        axes: A (k, k) grid for k coordinates, such as an earlier call's; the default is a new one.
        **style: Passed to `Axes.scatter`.

    Returns:
        The grid of axes. Those above the diagonal are hidden, and the key is drawn there.

    Example:
        >>> draws = {"mu": np.arange(5.0), "theta": np.eye(5)}
        >>> axes = mdq.plot.pairs(draws, coordinates=["mu", "theta[2]"])
        >>> axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()
        ('mu', 'theta[2]')
    """
    scene = read(points, target, weights)
    columns = chosen_columns(
        scene, coordinates, MOST_PANELS if coordinates is None else len(scene.names)
    )
    k = len(columns)
    if axes is not None and (axes := np.atleast_2d(axes)).shape != (k, k):
        raise ValueError(f"axes has shape {axes.shape} but there are {k} coordinates; pass {k, k}")
    if isinstance(scene.target, Density | Sphere) and not has_marginal(scene, columns):
        scene = sampled(scene, columns)
    panels = {
        (row, column): [columns[i] for i in sorted({column, row})]
        for column, row in itertools.combinations_with_replacement(range(k), 2)
    }
    grids = {
        place: marginal_grid(scene, shown, limits_of(None if axes is None else axes[place]))
        for place, shown in panels.items()
    }
    axes = _new_axes(k) if axes is None else axes
    for place, ax in np.ndenumerate(axes):
        if place not in panels:
            ax.set_visible(False)
            continue
        backdrop(ax, [scene.names[i] for i in panels[place]], grids[place])
        if len(panels[place]) == 1:
            _histogram(ax, scene, panels[place][0], style.get("color", INK))
        else:
            markers(ax, scene, plane(scene.x, panels[place]), style)
        ax.label_outer()
    if k > 1:
        _key(axes)
    return axes


def _new_axes(k: int) -> np.ndarray:
    size = (1 + PANEL_INCHES * k,) * 2
    _, axes = matplotlib("pyplot").subplots(
        k, k, figsize=size, sharex="col", squeeze=False, layout="constrained"
    )
    for column, row in itertools.combinations(range(1, k), 2):
        axes[row, column].sharey(axes[row, 0])
    return axes


def _histogram(ax: Axes, scene: Scene, column: int, colour: object) -> None:
    bins = int(np.clip(len(scene.x) ** 0.5, 5, 40))
    held, edges = np.histogram(scene.x[:, column], bins, weights=scene.weights)
    ax.stairs(held / np.diff(edges), edges, color=colour, zorder=3)
    ax.set_yticks([])


def _key(axes: np.ndarray) -> None:
    """Explain the first panel of points, in the empty space beside the first histogram."""
    panel, contours = axes[1, 0], matplotlib("contour").ContourSet
    shaded = any(isinstance(drawn, contours) for drawn in panel.collections)
    if handles := panel.get_legend_handles_labels()[0] + (contour_key() if shaded else []):
        where = {"bbox_to_anchor": (0.5, 0.5), "bbox_transform": axes[0, 1].transAxes}
        legend = axes[0, 0].legend(handles=handles, loc="center", frameon=False, **where)
        legend.set_in_layout(False)
