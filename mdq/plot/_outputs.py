"""The distribution of a study's output, with its errors as a band."""

from typing import Any

import jax
import numpy as np
from scipy.special import ndtr

from mdq._inputs.names import listed
from mdq._study.summary import Estimate, Summary, plus_minus
from mdq.core._arguments import as_finite
from mdq.plot._canvas import Axes, as_axes, with_defaults

LEVELS = ndtr(np.linspace(-2.75, 2.75, 221))  # From 0.3% to 99.7%, closer together in the tails.


def distribution(
    summary: Summary,
    output: str | int | None = None,
    *,
    limit: float | None = None,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Draw an output's CDF, in a band of two errors of each quantile.

    Args:
        summary: What `mdq.summarise` returned.
        output: One of `summary.names`, or its place. It is needed if there are several.
        limit: Mark this value, and give the chance of passing it in the legend.
        ax: Where to draw; the default is a new figure.
        **style: Passed to `Axes.plot`. A `label` goes in the legend.

    Example:
        >>> result = mdq.quantise(mdq.Normal([0, 0], 1.0), 50)
        >>> summary = mdq.summarise({"stress": result.points.sum(axis=1)}, result)
        >>> mdq.plot.distribution(summary, limit=2).get_xlabel()
        'stress'
    """
    if not isinstance(summary, Summary):
        raise TypeError(
            f"summary must be what mdq.summarise returned; got {type(summary).__name__}"
        )
    names = summary.names
    places: dict[Any, int] = {key: j for j, name in enumerate(names) for key in (name, j)}
    if (j := 0 if output is None and len(names) == 1 else places.get(output)) is None:
        raise ValueError(f"output must be one of {listed(names)}, or its place; got {output!r}")

    def column(estimate: Estimate, rows: int) -> list[np.ndarray]:
        parts = (jax.tree.leaves(part) for part in estimate)
        return [np.hstack([np.reshape(a, (rows, -1)) for a in part])[:, j] for part in parts]

    value, error = column(summary.quantile(LEVELS), len(LEVELS))
    mark = None if limit is None else float(as_finite(limit, "limit"))
    ax = as_axes(ax)
    (line,) = ax.plot(value, LEVELS, **with_defaults(style, label="estimate"))
    band = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0, "label": "two errors"}
    ax.fill_betweenx(LEVELS, value - 2 * error, value + 2 * error, **band)
    if mark is not None:
        chance = plus_minus(*(a[0] for a in column(summary.above(mark), 1)))
        ax.axvline(mark, color="0.3", linestyle="--", label=f"P(above {mark:g}) = {chance}")
    ax.set_xlabel(names[j], parse_math=False)
    ax.set(ylabel="probability of a lower value", ylim=(0, 1))
    ax.legend(loc="best", fontsize="small")
    return ax
