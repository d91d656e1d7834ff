"""The door: from a user's points, target and scores to flat, checked arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mdq._discrepancy.embeddings import is_registered
from mdq._inputs.checks import Array
from mdq._inputs.points import Layout, as_rows, flatten
from mdq._inputs.space import Space
from mdq._targets.density import Density
from mdq._targets.known import Empirical, Known, Normal, is_made_of


class Problem(NamedTuple):
    """A target, or scores, and perhaps points: as the user's rows, and as flat coordinates x."""

    target: Any
    space: Space
    rows: Any = None
    x: Array = None
    scores: Array = None

    @property
    def is_stein(self) -> bool:
        return self.scores is not None or isinstance(self.target, Density)


def _as_target(target: Any) -> Any:
    """A target, from a target or a sample. Functions and None are left as they are."""
    if target is None or isinstance(target, Density | Known) or is_registered(target):
        return target
    if hasattr(target, "discrepancy"):
        return Empirical(target.points, target.weights)
    return target if callable(target) else Empirical(target)


def _space_of(target: Any) -> Space:
    if not isinstance(target, Density | Known):
        raise TypeError(
            "target does not show the shape of a point; pass mdq.Density(logdensity, position), "
            "another mdq target, or starting points as init"
        )
    return target.space


def _as_scores(scores: Any, rows: Any, x: Array, chains: bool) -> Array:
    scores, _ = as_rows(scores, "scores", chains=chains)
    flat = flatten(scores, "scores")
    if len(flat) != len(x):
        raise ValueError(
            f"scores has {len(flat)} rows but points has {len(x)}; pass one score for each point"
        )
    _require_alike(Layout(scores, 1), Layout(rows, 1), "scores", "points")
    return flat


def _require_alike(mine: Layout, other: Layout, name: str, other_name: str) -> None:
    """A flat array may stand for a pytree of its size; two pytrees must match."""
    if mine.size != other.size:
        raise ValueError(
            f"{name} has {mine.size} coordinates but {other_name} has {other.size}; "
            "pass shape (n, d), with one row for each point"
        )
    if mine != other and min(mine.structure.num_nodes, other.structure.num_nodes) > 1:
        raise ValueError(
            f"{name} has the form {mine.structure} with shapes {mine.shapes}, but {other_name} has "
            f"{other.structure} with {other.shapes}; pass them in the same form"
        )


def pose(
    points: Any, target: Any, scores: Any = None, *, chains: bool = False, name: str = "points"
) -> Problem:
    """Check and flatten what the user gave. Only `init` may be None."""
    if target is not None and scores is not None:
        raise ValueError("target and scores were both given; pass one of them")
    target = _as_target(target)
    if points is None and name == "init":
        return Problem(target, _space_of(target))
    if isinstance(target, Density):
        space = target.space
        labelled = isinstance(space.position, Mapping) and hasattr(points, "posterior")
        named = space.named or labelled
        rows, coordinates = as_rows(points, name, space.position, named=named)
        return Problem(target, space, rows, space.encode(coordinates, name))
    rows, _ = as_rows(points, name, chains=chains)
    x, layout = flatten(rows, name), Layout(rows, 1)
    space = Space(layout.unflatten(np.zeros(layout.size)))
    if isinstance(target, Known):
        _require_alike(layout, _space_of(target).layout, name, "the target")
    elif callable(target) and not is_registered(target):
        target = Density(target, Space(layout.unflatten(x[0])))
    scores = None if scores is None else _as_scores(scores, rows, x, chains)
    return Problem(target, space, rows, x, scores)


def require_score(problem: Problem, method: str) -> None:
    """Refuse a target that Stein's operator cannot use."""
    if not problem.is_stein and not is_made_of(problem.target, Normal):
        raise TypeError(
            f"{method} needs a score: as the target pass a log-density, a Density, a Normal or a "
            "Mixture of Normals" + ("" if method == "svgd" else "; or pass scores=")
        )
