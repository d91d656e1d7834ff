"""Pictures of point sets. They need matplotlib: `pip install "mdq-jax[plot]"`."""

from __future__ import annotations

import importlib
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.ndimage import gaussian_filter

from mdq import cube
from mdq._discrepancy.problem import pose
from mdq._inputs.checks import Array, as_count, as_finite, as_positive, as_weights, is_traced
from mdq._inputs.points import column_names, first_equal, flatten
from mdq._methods.quantise import quantise
from mdq._methods.result import PointSet
from mdq._pairwise.batches import map_rows
from mdq._targets.density import Density
from mdq._targets.known import Empirical, Known, Normal, Uniform, components

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

__all__ = ["convergence", "descent", "local_discrepancy", "pairs", "points", "rate"]

_CELLS = 160
_MASSES = (0.25, 0.5, 0.75, 0.9, 0.99)
_SHADES = ("#8fb8de", "#a9c9e6", "#c2d9ee", "#d9e8f5", "#edf4fa")
_INK, _RED, _CURVE = "#14213d", "#d62828", "#4a86c0"


def points(
    points: Any,
    target: Any = None,
    *,
    weights: Any = None,
    coordinates: Sequence[str | int] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw points over the contours that hold 25, 50, 75, 90 and 99% of the target.

    A marker's area is proportional to its weight, and a negative weight is a red ring. Equal points
    share one marker. In one coordinate the target is a curve, with the points along its foot. The
    shares are summed on a grid, so they are rough for very heavy tails.

    Args:
        points: A `PointSet`, or points in any form.
        target: Any built-in target, a bare log-density, or draws, which are smoothed. In more than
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
    scene = _read(points, target, weights)
    columns = _choose(scene, coordinates, most=2)
    ax = _axes(ax)
    _backdrop(ax, scene, columns)
    _markers(ax, scene, columns, style)
    if (scene.weights < 0).any():
        ax.legend(loc="upper right", fontsize="small")
    return ax


def pairs(
    points: Any,
    target: Any = None,
    *,
    weights: Any = None,
    coordinates: Sequence[str | int] | None = None,
    axes: Any = None,
    **style: Any,
) -> np.ndarray:
    """Draw each pair of coordinates as `points` does, with weighted histograms on the diagonal.

    Args:
        points: A `PointSet`, or points in any form.
        target: As for `points`. For a model with more than two coordinates, pass draws from it.
        weights: One for each point; the default is a `PointSet`'s own, or 1/n each.
        coordinates: Names or column numbers; "theta" stands for all its entries. The default is
            the first eight.
        axes: A (k, k) grid for k coordinates, such as an earlier call's; the default is a new one.
        **style: Passed to `Axes.scatter`.

    Returns:
        The grid of axes. Those above the diagonal are hidden.

    Example:
        >>> draws = {"mu": np.arange(5.0), "theta": np.eye(5)}
        >>> axes = mdq.plot.pairs(draws, coordinates=["mu", "theta[2]"])
        >>> axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()
        ('mu', 'theta[2]')
    """
    scene = _read(points, target, weights)
    columns = _choose(scene, coordinates, most=8 if coordinates is None else len(scene.names))
    k = len(columns)
    if axes is None:
        size = (1 + 1.5 * k,) * 2
        _, axes = _matplotlib("pyplot").subplots(
            k, k, figsize=size, sharex="col", squeeze=False, layout="constrained"
        )
        for row, column in itertools.combinations(range(k), 2):
            if row:
                axes[column, row].sharey(axes[column, 0])
    axes = np.atleast_2d(axes)
    if axes.shape != (k, k):
        raise ValueError(f"axes has shape {axes.shape} but there are {k} coordinates; pass {k, k}")
    style = {"s": _usual_area(len(scene.x)) / 3} | style
    for (row, column), ax in np.ndenumerate(axes):
        if row < column:
            ax.set_visible(False)
        elif row == column:
            _backdrop(ax, scene, [columns[row]])
            _histogram(ax, scene.x[:, columns[row]], scene.weights, style.get("color", _INK))
        else:
            _backdrop(ax, scene, [columns[column], columns[row]])
            _markers(ax, scene, [columns[column], columns[row]], style)
        ax.label_outer()
    return axes


def convergence(result: Any, *, steps: Any = None, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a result's `history` on a log scale. Histories compare only under one kernel.

    Args:
        result: A `PointSet`, or a vector of discrepancies.
        steps: The step of each entry. The default counts entries from 0; `quantise` makes one for
            each step, `greedy` and `thin` one for each point, and `svgd` one every 50 steps.
        ax: Where to draw; the default is a new figure.
        **style: Passed to `Axes.plot`. A `label` goes in the legend.

    Example:
        >>> mdq.plot.convergence(mdq.quantise(mdq.Normal(0, 1), 10)).get_yscale()
        'log'
    """
    history = _vector(result.history if isinstance(result, PointSet) else result, "result")
    at = np.arange(len(history)) if steps is None else _vector(steps, "steps", len(history))
    ax = _axes(ax)
    ax.plot(at, history, **_with_defaults(style, "Line2D", marker="." if len(at) < 30 else ""))
    ax.set(xlabel="entry in history" if steps is None else "step", ylabel="discrepancy")
    if (history > 0).any():
        ax.set_yscale("log")
    if "label" in style:
        ax.legend()
    return ax


def rate(n: Any, values: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw values against n on log scales, with the least-squares line and its slope.

    Args:
        n: Numbers of points, at least two of them different.
        values: A positive discrepancy or error for each.
        ax: Where to draw; the default is a new figure.
        **style: Passed to `Axes.plot`. The legend shows the `label`, and then the slope.

    Example:
        >>> ax = mdq.plot.rate([1, 4, 16], [1, 0.5, 0.25], label="random")
        >>> ax.get_legend().get_texts()[-1].get_text()
        'random, slope −0.50'
    """
    n = as_positive(_vector(n, "n"), "n", max_ndim=1)
    values = as_positive(_vector(values, "values", len(n)), "values", max_ndim=1)
    if np.ptp(n) == 0:
        raise ValueError(f"n holds only {n[0]:g}; a slope needs at least two different sizes")
    slope, intercept = np.polyfit(np.log(n), np.log(values), 1)
    label = f"slope {slope:z.2f}".replace("-", "−")
    if name := style.pop("label", None):
        label = f"{name}, {label}"
    ax, ends = _axes(ax), np.array([n.min(), n.max()])
    style = _with_defaults(style, "Line2D", marker="o", markersize=4, linestyle="none")
    (dots,) = ax.loglog(n, values, label=label, **style)
    ax.loglog(ends, np.exp(intercept) * ends**slope, color=dots.get_color(), linewidth=1)
    ax.set_xlabel("n")
    # Powers of ten, written out for the minor ticks too, run into each other.
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(_matplotlib("ticker").LogFormatter())
    ax.legend(fontsize="small")
    return ax


def local_discrepancy(
    points: Any, *, weights: Any = None, limit: float | None = None, ax: Axes | None = None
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
    scene = _read(points, None, weights)
    x, weights, d = scene.x, scene.weights, len(scene.names)
    if d > 2:
        raise ValueError(f"points has {d} coordinates; pass one or two, such as points[:, :2]")
    box = cube.worst_box(x, weights=weights)
    limit = abs(box.value) if limit is None else float(as_positive(limit, "limit"))
    ax, outline = _axes(ax), {"fill": False, "edgecolor": _INK, "linewidth": 1.5, "clip_on": False}
    if d == 1:
        at = np.union1d(x, [0, 1])
        jumps = [cube.local_discrepancy(x, at, weights=weights, closed=c) for c in (False, True)]
        ax.plot(at.repeat(2), np.column_stack(jumps).ravel(), color=_CURVE)
        ax.axvspan(0, box.corner[0], **outline)
        ax.set(xlim=(0, 1), ylim=(-1.1 * limit, 1.1 * limit), ylabel="Δ")
    else:
        edges = np.linspace(0, 1, 2 * _CELLS + 1)
        held = np.histogram2d(*x.T, bins=(edges, edges), weights=weights)[0].cumsum(0).cumsum(1)
        scale = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        local = held - np.outer(edges[1:], edges[1:])
        image = ax.imshow(local.T, origin="lower", extent=(0, 1, 0, 1), **scale)
        ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.04, 1)), label="Δ")
        ax.add_patch(_matplotlib("patches").Rectangle((0, 0), *box.corner, **outline))
        ax.set(xlim=(0, 1), ylim=(0, 1))
    _markers(ax, scene, list(range(d)), {"s": _usual_area(len(x)) / 2, "clip_on": False})
    ax.set_title(f"D* = {abs(box.value):.3g}")
    return ax


def descent(
    target: Any,
    init: Any,
    *,
    method: Callable[..., PointSet] = quantise,
    kernel: Any = None,
    frames: int = 30,
    steps: int = 3,
    coordinates: Sequence[str | int] | None = None,
    ax: Axes | None = None,
) -> FuncAnimation:
    """Animate points as a method moves them. Show it with `.to_jshtml()` or `.save("a.gif")`.

    The first frame is `init`, and each later one is `method(target, init=the last, kernel=kernel,
    steps=steps)`. Nothing is interpolated. The optimiser starts afresh at each frame, so one long
    call takes another path, and usually a quicker one.

    Args:
        target: Any target that the method takes. One with no contours is left out of the picture.
        init: The starting points, or a `PointSet`.
        method: `mdq.quantise` or `mdq.svgd`; use `functools.partial` to give it other options.
        kernel: The default is the method's own, chosen once.
        frames: The number of frames.
        steps: The most steps from one frame to the next.
        coordinates: As for `points`.
        ax: Where to draw; the default is a new figure.

    Example:
        >>> start = np.random.default_rng(0).uniform(2, 3, (10, 2))
        >>> film = mdq.plot.descent(mdq.Normal([0, 0], 1.0), start, frames=3)
        >>> "<script" in film.to_jshtml()
        True
    """
    frames, steps = as_count(frames, "frames", least=2), as_count(steps, "steps")
    if not callable(method):
        raise TypeError(f"method must be a function, such as mdq.svgd; got {method!r}")
    if isinstance(init, PointSet):
        init = init.points
    animation, first = _matplotlib("animation"), _read(init, target, None)
    columns, scenes, values = _choose(first, coordinates, most=2), [first], []
    for _ in range(frames - 1):
        result = method(target, init=init, kernel=kernel, steps=steps)
        init, kernel = result.points, result.kernel
        values = [*(values or result.history[:1]), result.discrepancy]
        # For an imported model, the start and a result may hold different sites.
        scene, x, needed = _read(result, target, None), first.x.copy(), first.own + columns
        x[:, needed] = scene.x[:, [scene.names.index(first.names[i]) for i in needed]]
        scenes.append(first._replace(x=x, weights=scene.weights))

    ax, drawn = _axes(ax), []
    whole = first._replace(x=np.vstack([scene.x for scene in scenes]))
    _backdrop(ax, whole if _has_contours(whole, columns) else whole._replace(target=None), columns)
    ax.update_datalim(_plane(whole.x, columns))
    ax.autoscale_view()
    ax.set_autoscale_on(False)

    def draw(frame: int) -> list:
        for markers in drawn:
            markers.remove()
        drawn[:] = _markers(ax, scenes[frame], columns, {})
        ax.set_title(f"frame {frame}, discrepancy {float(values[frame]):.3g}")
        return drawn

    draw(0)
    return animation.FuncAnimation(ax.figure.figure, draw, frames=frames, interval=120)


def _matplotlib(module: str) -> Any:
    """Imported on first use, so that `from mdq import *` works without it."""
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ModuleNotFoundError as error:
        raise ImportError(
            'mdq.plot needs matplotlib; get it with pip install "mdq-jax[plot]"'
        ) from error


def _axes(ax: Any) -> Axes:
    if ax is None:
        return _matplotlib("pyplot").subplots(layout="constrained")[1]
    if not isinstance(ax, _matplotlib("axes").Axes):
        raise TypeError(f"ax must be one matplotlib Axes; got {type(ax).__name__}")
    return ax


def _with_defaults(style: dict, artist: str, **defaults: Any) -> dict:
    """The user's style over ours, even where theirs is spelt short, as in lw or ms."""
    kind = getattr(_matplotlib("lines" if artist == "Line2D" else "collections"), artist)
    return defaults | _matplotlib("cbook").normalize_kwargs(style, kind)


def _vector(value: Any, name: str, length: int | None = None) -> Array:
    array = as_finite(value, name)
    if array.ndim != 1 or not array.size or length not in (None, len(array)):
        raise ValueError(f"{name} must have shape ({length or 'k'},); got {array.shape}")
    return array


class _Scene(NamedTuple):
    """Points as the user sees them, and a target whose coordinates are the columns in `own`."""

    x: Array
    weights: Array
    names: list[str]
    target: Any
    own: list[int]


def _read(points: Any, target: Any, weights: Any) -> _Scene:
    if isinstance(points, PointSet):
        points, weights = points.points, points.weights if weights is None else weights
    if is_traced(points, target, weights):
        raise TypeError("points, target or weights is traced; draw outside jit, grad and vmap")
    problem = pose(points, target)
    x, names = np.asarray(flatten(problem.rows, "points")), column_names(problem.rows)
    own = list(range(len(names)))
    if problem.space.named:  # A model's deterministic sites can be drawn, but are not coordinates.
        latent = {name: problem.rows[name] for name in problem.space.position}
        own = [names.index(name) for name in column_names(latent)]
    return _Scene(x, np.asarray(as_weights(weights, len(x))), names, problem.target, own)


def _choose(scene: _Scene, coordinates: Any, most: int) -> list[int]:
    """The columns that the user named."""
    if coordinates is None:
        return scene.own[:most]
    names, columns = scene.names, []
    for wanted in [coordinates] if np.isscalar(coordinates) else coordinates:
        found = [
            i
            for i, name in enumerate(names)
            if wanted in (i, i - len(names), name) or name.startswith((f"{wanted}[", f"{wanted}."))
        ]
        if not found:
            listed = ", ".join(names[:20]) + (", …" if len(names) > 20 else "")
            raise ValueError(f"coordinates holds {wanted!r}, but the points have only {listed}")
        columns += found
    if not 0 < len(columns) <= most or len(set(columns)) < len(columns):
        chosen = [names[i] for i in columns]
        raise ValueError(f"coordinates must name 1 to {most} different ones; got {chosen}")
    return columns


def _usual_area(n: int) -> float:
    return float(np.clip(2000 / n, 2, 30))


def _plane(x: Array, columns: list[int]) -> Array:
    """Two columns; or one, along the foot of the picture."""
    return np.pad(x[:, columns], ((0, 0), (0, 2 - len(columns))))


def _markers(ax: Axes, scene: _Scene, columns: list[int], style: dict) -> list:
    weights = np.bincount(first_equal(scene.x), scene.weights, len(scene.x))
    xy, shares = _plane(scene.x, columns), abs(weights) / abs(scene.weights).mean()
    # Wild weights must not blot out the picture.
    usual = min(_usual_area(len(xy)), 300 / max(shares.max(), 1))
    style = _with_defaults(style, "PathCollection", s=usual, linewidth=0, zorder=3)
    areas, plus, minus = style.pop("s") * shares, weights > 0, weights < 0
    if not {"c", "color", "facecolor"} & set(style):
        style["color"] = _INK
    drawn = [ax.scatter(*xy[plus].T, s=areas[plus], **style)]
    if minus.any():
        ring = {"facecolor": "none", "edgecolor": _RED, "zorder": 4, "label": "negative weight"}
        drawn.append(ax.scatter(*xy[minus].T, s=areas[minus], linewidth=0.8, **ring))
    return drawn


def _histogram(ax: Axes, x: Array, weights: Array, colour: Any) -> None:
    held, edges = np.histogram(x, int(np.clip(len(x) ** 0.5, 5, 40)), weights=weights)
    ax.stairs(held / np.diff(edges), edges, color=colour, zorder=3)
    ax.set_yticks([])


def _has_contours(scene: _Scene, columns: list[int]) -> bool:
    target = scene.target
    if isinstance(target, Density):
        free = len(target.space.origin())
        return free == len(scene.own) <= 2 and set(columns) <= set(scene.own)
    return all(isinstance(part, Normal | Uniform | Empirical) for _, part in components(target))


def _backdrop(ax: Axes, scene: _Scene, columns: list[int]) -> None:
    """Name the axes, and draw the target."""
    for label, column in zip((ax.set_xlabel, ax.set_ylabel), columns, strict=False):
        label(scene.names[column], parse_math=False, usetex=False)
    if scene.target is None:
        return
    if not _has_contours(scene, columns):
        raise ValueError(
            f"target has no contours in {[scene.names[i] for i in columns]}: a density is drawn "
            "only in its own coordinates, if it has at most two; pass draws from it as the target"
        )
    grids, p = _marginal(ax, scene, columns)
    before, mass = ax.dataLim.frozen(), _mass_above(p)
    shown = _cells(grids)[mass.ravel() <= _MASSES[-1]]
    if len(columns) == 1:
        p = p / (p.sum() * (grids[0][1] - grids[0][0]))
        ax.fill_between(grids[0], p, color=_SHADES[3], linewidth=0)
        ax.plot(grids[0], p, color=_CURVE, linewidth=1)
        shown = [(shown.min(), 0), (shown.max(), p.max())]
    else:
        bands = ax.contourf(*grids, mass.T, levels=(-1, *_MASSES), colors=_SHADES, zorder=0)
        bands.sticky_edges.x.clear()
        bands.sticky_edges.y.clear()
    # The view should fit the outer contour, and not the wider grid.
    ax.dataLim.set(before)
    ax.update_datalim(shown)
    ax.autoscale_view()


def _cells(grids: list[Array]) -> Array:
    return np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, len(grids))


def _mass_above(p: Array) -> Array:
    """For each cell, the share of the mass in denser cells. Its levels hold known shares."""
    ranked = np.sort(p.ravel())
    below = np.append(0, ranked.cumsum())
    # The margin keeps rounding errors from drawing patterns on a flat density.
    return 1 - below[ranked.searchsorted(p * 1.001, side="right")] / below[-1]


def _marginal(ax: Axes, scene: _Scene, columns: list[int]) -> tuple[list[Array], Array]:
    """A grid for each column, and the target's density there, up to a constant."""
    target = scene.target
    if isinstance(target, Known):
        moments = [map(np.asarray, part.moments()) for _, part in components(target)]
        seen = [mean + sign * 3 * np.sqrt(var) for mean, var in moments for sign in (-1, 1)]
        return _survey(lambda grids: _known(target, columns, grids), np.array(seen)[:, columns])

    def density(grids: list[Array]) -> Array:
        log_p = np.asarray(_log_densities(target, _cells(grids)), float)
        if not (good := np.isfinite(log_p)).any():
            raise ValueError("target's log-density is not finite anywhere near the points")
        p = np.exp(np.where(good, log_p, -np.inf) - log_p[good].max())
        return p.reshape([_CELLS] * len(grids))

    seen, places = scene.x[:, scene.own], [scene.own.index(column) for column in columns]
    fixed = [(ax.get_autoscalex_on(), ax.get_xlim()), (ax.get_autoscaley_on(), ax.get_ylim())]
    seen = np.vstack([seen[:1], seen[:1], seen])
    for place, (free, limits) in zip(places, fixed, strict=False):
        seen[:2, place] = seen[0, place] if free else limits
    bounds = target.space.bounds
    grids, p = _survey(density, seen, *((bounds.low, bounds.high) if bounds else ()))
    return [grids[place] for place in places], np.einsum(p, list(range(p.ndim)), places)


def _survey(
    density: Callable, seen: Array, floor: Array = -np.inf, ceiling: Array = np.inf
) -> tuple[list[Array], Array]:
    """Start around what was seen, widen the grid while mass spills, then close in on the mass."""
    low, high = seen.min(axis=0), seen.max(axis=0)
    margin = np.where(high > low, (high - low) / 4, np.maximum(1, 1e-3 * abs(low)))
    low, high, tries = low - margin, high + margin, 0
    while True:
        # Cells end at a bound, where a node could meet a pole of the density.
        low, high = np.maximum(low, floor), np.minimum(high, ceiling)
        width, tries = high - low, tries + 1
        grids = list(low[:, None] + np.outer(width, np.arange(0.5, _CELLS) / _CELLS))
        p = density(grids)
        dense = p > 1e-3 * p.max()
        cells, held = np.argwhere(dense), np.argwhere(dense | (_mass_above(p) < 0.999))
        below = (cells.min(axis=0) == 0) & (low > floor)
        above = (cells.max(axis=0) == _CELLS - 1) & (high < ceiling)
        start, stop = (held.min(axis=0) - 2) / _CELLS, (held.max(axis=0) + 3) / _CELLS
        if tries == 24 or not (below | above | (stop - start < 0.5)).any():
            return grids, p
        if (below | above).any():
            start, stop = -0.5 * below, 1 + 0.5 * above
        low, high = low + start * width, low + stop * width


@eqx.filter_jit
def _log_densities(target: Density, x: Array) -> Array:
    """log p in the user's coordinates, and NaN outside the support."""
    space = target.space

    def free(point: Array) -> Array:
        return space.encode(space.layout.unflatten(point[None]), "points")[0]

    def log_p(point: Array) -> Array:
        return target.log_p(free(point)) + jnp.linalg.slogdet(jax.jacfwd(free)(point))[1]

    return map_rows(log_p, x)


def _known(target: Any, columns: list[int], grids: list[Array]) -> Array:
    """The share of a known target in each cell of the grid."""
    cells, step = _cells(grids), np.array([grid[1] - grid[0] for grid in grids])
    total = np.zeros([_CELLS] * len(grids))
    for share, part in components(jax.tree.map(np.asarray, target)):
        if isinstance(part, Normal):
            # Widening by part of a cell keeps a narrow component from falling between nodes.
            cov = part.cov_matrix()[np.ix_(columns, columns)] + np.diag(step**2 / 4)
            z = np.linalg.solve(np.linalg.cholesky(cov), (cells - part.mean[columns]).T)
            p = np.exp(-(z**2).sum(axis=0) / 2) / np.sqrt(np.linalg.det(2 * np.pi * cov))
        elif isinstance(part, Uniform):
            low, high = part.low[columns], part.high[columns]
            overlap = np.minimum(cells + step / 2, high) - np.maximum(cells - step / 2, low)
            p = (overlap.clip(min=0) / (step * (high - low))).prod(axis=1)
        else:
            p = _smoothed(part.points[:, columns], part.weights, grids, step) / step.prod()
        total += share * p.reshape(total.shape)
    return total


def _smoothed(x: Array, weights: Array, grids: list[Array], step: Array) -> Array:
    """A binned kernel density estimate, by Scott's rule with a spread that ignores outliers."""
    low, high = np.quantile(x, [0.16, 0.84], axis=0, weights=weights, method="inverted_cdf")
    spread = np.where(high > low, (high - low) / 2, x.std(axis=0))
    spread = np.where(np.ptp(x, axis=0) > 0, spread, 0.1)
    width = spread * (weights @ weights) ** (1 / (4 + len(grids)))
    edges = [np.append(grid, grid[-1] + h) - h / 2 for grid, h in zip(grids, step, strict=True)]
    held = np.histogramdd(x, edges, weights=weights)[0]
    return gaussian_filter(held, np.minimum(width / step, _CELLS), mode="constant")
