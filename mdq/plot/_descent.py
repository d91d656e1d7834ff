"""An animation of points as a method moves them."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import PyTree

from mdq._methods.quantise import quantise
from mdq._methods.result import PointSet
from mdq.core._arguments import as_count
from mdq.plot._canvas import Artist, Axes, FuncAnimation, as_axes, matplotlib
from mdq.plot._layers import backdrop, limits_of, markers, plane
from mdq.plot._marginals import has_marginal, marginal_grid
from mdq.plot._scene import chosen_columns, read


def descent(
    target: PyTree,
    init: PyTree,
    *,
    method: Callable[..., PointSet] = quantise,
    kernel: Callable | None = None,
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
        target: Whatever the method takes. One with no contours is left out of the picture.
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
    animation, limits, first = matplotlib("animation"), limits_of(ax), read(init, target, None)
    columns, scenes, values = chosen_columns(first, coordinates, most=2), [first], []
    for _ in range(frames - 1):
        result = method(target, init=init, kernel=kernel, steps=steps)
        init, kernel = result.points, result.kernel
        values = [*(values or result.history[:1]), result.discrepancy]
        # For an imported model, the start and a result may hold different sites.
        scene, x, needed = read(result, target, None), first.x.copy(), first.own + columns
        x[:, needed] = scene.x[:, [scene.places.index(first.places[i]) for i in needed]]
        scenes.append(first._replace(x=x, weights=scene.weights))

    whole = first._replace(x=np.vstack([scene.x for scene in scenes]))
    grid = marginal_grid(whole, columns, limits) if has_marginal(whole, columns) else None
    ax, drawn = as_axes(ax), []
    backdrop(ax, [first.names[i] for i in columns], grid)
    ax.update_datalim(plane(whole.x, columns))
    ax.autoscale_view()
    ax.set_autoscale_on(False)

    def draw(frame: int) -> list[Artist]:
        for artist in drawn:
            artist.remove()
        drawn[:] = markers(ax, scenes[frame], plane(scenes[frame].x, columns), {})
        ax.set_title(f"frame {frame}, discrepancy {float(values[frame]):.3g}")
        return drawn

    draw(0)
    return animation.FuncAnimation(ax.figure.figure, draw, frames=frames, interval=120)
