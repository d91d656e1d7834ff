"""How a discrepancy falls: with a method's steps, and with the number of points."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from mdq._methods.result import PointSet
from mdq.core._arguments import as_finite, as_positive
from mdq.plot._canvas import Axes, as_axes, matplotlib, with_defaults


def convergence(
    result: PointSet | ArrayLike,
    *,
    steps: ArrayLike | None = None,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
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
    ax = as_axes(ax)
    ax.plot(at, history, **with_defaults(style, marker="." if len(at) < 30 else ""))
    ax.set(xlabel="entry in history" if steps is None else "step", ylabel="discrepancy")
    if (history > 0).any():
        ax.set_yscale("log")
    if "label" in style:
        ax.legend()
    return ax


def rate(n: ArrayLike, values: ArrayLike, *, ax: Axes | None = None, **style: object) -> Axes:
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
    ax, ends = as_axes(ax), np.array([n.min(), n.max()])
    style = with_defaults(style, marker="o", markersize=4, linestyle="none")
    (dots,) = ax.loglog(n, values, label=label, **style)
    ax.loglog(ends, np.exp(intercept) * ends**slope, color=dots.get_color(), linewidth=1)
    ax.set_xlabel("n")
    # Powers of ten, written out for the minor ticks too, run into each other.
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(matplotlib("ticker").LogFormatter())
    ax.legend(fontsize="small")
    return ax


def _vector(value: ArrayLike, name: str, length: int | None = None) -> Float[np.ndarray, " k"]:
    array = np.asarray(as_finite(value, name))
    if array.ndim != 1 or not array.size or length not in (None, len(array)):
        raise ValueError(f"{name} must have shape ({length or 'k'},); got {array.shape}")
    return array
