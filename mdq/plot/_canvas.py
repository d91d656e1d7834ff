"""Matplotlib, imported on first use so that `from mdq import *` works without it."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

from mdq._inputs.checks import import_extra

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
else:
    Artist = Axes = FuncAnimation = Any


def matplotlib(module: str) -> ModuleType:
    return import_extra(f"matplotlib.{module}")


def check_axes(ax: object) -> None:
    if ax is not None and not isinstance(ax, matplotlib("axes").Axes):
        raise TypeError(f"ax must be one matplotlib Axes; got {type(ax).__name__}")


def as_axes(ax: Axes | None) -> Axes:
    """The user's axes, or a new figure's. Ask last, so that an error leaves no empty figure."""
    check_axes(ax)
    return matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax


def with_defaults(
    style: dict[str, Any], artist: type | None = None, **defaults: object
) -> dict[str, Any]:
    """The user's style over ours, even where theirs is spelt short, as in lw for a line."""
    artist = artist or matplotlib("lines").Line2D
    return defaults | matplotlib("cbook").normalize_kwargs(style, artist)
