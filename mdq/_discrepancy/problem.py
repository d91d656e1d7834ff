"""The door: from a user's points, target and scores to flat, checked arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._discrepancy.embeddings import is_registered
from mdq._inputs.points import Layout, as_rows, conform
from mdq._inputs.space import Space
from mdq._pairwise.arrays import Numbers
from mdq._targets.density import Density
from mdq._targets.known import Empirical, Known, Normal, is_made_of


class Problem(NamedTuple):
    """A target, or scores, and perhaps points: as the user's rows, and as flat coordinates x."""

    target: PyTree
    space: Space
    rows: PyTree = None
    x: Numbers = None  # pyright: ignore  # None only where init is, until a start is chosen.
    scores: Numbers | None = None

    @property
    def is_stein(self) -> bool:
        return self.scores is not None or isinstance(self.target, Density)


def _as_target(target: Any) -> PyTree:
    """A target, from a target or a sample. Functions and None are left as they are."""
    if target is None or isinstance(target, Density | Known) or is_registered(target):
        return target
    if hasattr(target, "discrepancy"):
        return Empirical(target.points, target.weights)
    return target if callable(target) else Empirical(target)


def pose(
    points: Any, target: Any, scores: Any = None, *, chains: bool = False, name: str = "points"
) -> Problem:
    """Check and flatten what the user gave. Only `init` may be None."""
    if target is not None and scores is not None:
        raise ValueError("target and scores were both given; pass one of them")
    target = _as_target(target)
    if points is None and name == "init":
        if not isinstance(target, Density | Known):
            raise TypeError(
                "target does not show the shape of a point; pass mdq.Density(logdensity, position),"
                " another mdq target, or starting points as init"
            )
        return Problem(target, target.space)
    if isinstance(target, Density):
        space = target.space
        labelled = isinstance(space.position, Mapping) and hasattr(points, "posterior")
        named = space.named or labelled
        rows, coordinates = as_rows(points, name, space.position, named=named)
        return Problem(target, space, rows, space.encode(coordinates, name))
    rows, _ = as_rows(points, name, chains=chains)
    layout = Layout(rows, 1)
    x = conform(
        rows, name, target.space.layout if isinstance(target, Known) else layout, "the target"
    )
    if callable(target) and not isinstance(target, Known) and not is_registered(target):
        target = Density(target, Space(layout.unflatten(x[0])))
    if scores is not None:
        scores, _ = as_rows(scores, "scores", chains=chains)
        if (count := len(jax.tree.leaves(scores)[0])) != len(x):
            raise ValueError(
                f"scores has {count} rows but points has {len(x)}; pass one score for each point"
            )
        scores = conform(scores, "scores", layout, "points")
    space = Space(layout.unflatten(np.zeros(layout.size)))
    return Problem(target, space, rows, x, scores)


def require_score(problem: Problem, method: str) -> None:
    """Refuse a target that Stein's operator cannot use."""
    if not problem.is_stein and not is_made_of(problem.target, Normal):
        raise TypeError(
            f"{method} needs a score: as the target pass a log-density, a Density, a Normal or a "
            "Mixture of Normals" + ("" if method == "svgd" else "; or pass scores=")
        )
