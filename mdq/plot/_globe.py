"""Points on a circle or a globe, over their density."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from mdq._runtime.compiling import compiled
from mdq._targets.sphere import Sphere
from mdq.core._arrays import Points
from mdq.core._batches import map_rows
from mdq.plot._canvas import Axes, as_axes
from mdq.plot._grids import CELLS, Grid, cells, relative_density
from mdq.plot._layers import CURVE, SHADES, backdrop, markers
from mdq.plot._scene import Scene

_TURN = np.linspace(0, 2 * np.pi, 4 * CELLS + 1)
_RING = np.column_stack([np.cos(_TURN), np.sin(_TURN)])


def circle(scene: Scene, ax: Axes | None, style: dict[str, Any]) -> Axes:
    """The density is the height of a band around the circle."""
    p = _density(scene.target, _RING)
    ax = as_axes(ax)
    backdrop(ax, [scene.names[i] for i in scene.own], None)
    outer = _RING * (1 + p[:, None] / 2)
    ax.fill(*np.vstack([outer, _RING[::-1]]).T, color=SHADES[3], linewidth=0)
    ax.plot(*outer.T, *_RING.T, color=CURVE, linewidth=1)
    markers(ax, scene, scene.x[:, scene.own], style)
    ax.set_aspect("equal")
    return ax


def globe(scene: Scene, ax: Axes | None, style: dict[str, Any]) -> Axes:
    """Lambert's equal-area map: the points' mean is the centre, and its opposite is the rim."""
    x = scene.x[:, scene.own]
    # A second picture on the same axes must use the same map.
    frame = getattr(ax, "mdq_globe", _facing(np.average(x, axis=0, weights=abs(scene.weights))))
    nodes = np.tile(np.linspace(-2, 2, 2 * CELLS), (2, 1))
    on_map = (cells(nodes) ** 2).sum(axis=1) < 4
    p = np.zeros(len(on_map))
    p[on_map] = _density(scene.target, _from_map(cells(nodes)[on_map]) @ frame)
    ax = as_axes(ax)
    backdrop(ax, [], Grid(nodes, p.reshape(2 * CELLS, -1)))
    if not hasattr(ax, "mdq_globe"):
        _graticule(ax, frame, [scene.names[i] for i in scene.own])
        vars(ax)["mdq_globe"] = frame
    markers(ax, scene, _to_map(x @ frame.T), style)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def _facing(mean: Float[np.ndarray, " 3"]) -> Float[np.ndarray, "3 3"]:
    """Rows that point right, up and out of the page."""
    length = np.linalg.norm(mean)
    out = mean / length if length > 0.1 else np.eye(3)[2]  # A shorter mean faces no way.
    right = np.cross(np.eye(3)[1 if abs(out).argmax() == 2 else 2], out)
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(out, right), out])


def _to_map(x: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 2"]:
    """A point's distance from the centre of the map is its chord from the pole."""
    angle, chord = np.arctan2(x[:, 1], x[:, 0]), np.linalg.norm(x - [0, 0, 1], axis=1)
    return chord[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def _from_map(xy: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n 3"]:
    squared = (xy**2).sum(axis=1, keepdims=True)
    return np.hstack([xy * np.sqrt(1 - squared / 4), 1 - squared / 2])


def _graticule(ax: Axes, frame: Float[np.ndarray, "3 3"], names: list[str]) -> None:
    """The rim, the circle on which each coordinate is zero, and the ends of each axis."""
    ax.plot(*2 * _RING.T, color=CURVE, linewidth=1)
    for axis, name in enumerate(names):
        line = _to_map(np.insert(_RING, axis, 0, axis=1) @ frame.T)
        jumps = np.linalg.norm(np.diff(line, axis=0), axis=1) > 1  # It has crossed the rim.
        line[1:][jumps] = np.nan
        ax.plot(*line.T, color=CURVE, linewidth=0.5)
        for sign, (a, b) in zip("+−", _to_map(np.outer([1, -1], frame[:, axis])), strict=True):
            ax.text(a, b, f" {sign}{name}", va="bottom", fontsize="small", parse_math=False)


def _density(sphere: Sphere, x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
    return relative_density(_log_densities(sphere, x), "on the sphere")


@compiled
def _log_densities(sphere: Sphere, x: Points) -> Float[Array, " n"]:
    return map_rows(sphere.log_p, x)
