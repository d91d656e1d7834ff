"""The door: from a user's points, target and scores to flat, checked arrays."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._discrepancy.embeddings import is_registered
from mdq._inputs.checks import warn
from mdq._inputs.companions import in_step, read_scores
from mdq._inputs.containers import (
    Given,
    doubt_order,
    flat_weights,
    is_list_of_chains,
    is_result,
    own_weights,
    read_model_points,
    read_points,
)
from mdq._inputs.names import Labels, labels_of, unlabelled
from mdq._inputs.points import as_arrays, flatten
from mdq._inputs.space import Space
from mdq._pairwise.arrays import Numbers, is_traced
from mdq._targets.density import Density, scores_of
from mdq._targets.known import Empirical, Known, Normal, is_made_of
from mdq._targets.sphere import Sphere

_UNWEIGHTED: Any = object()


class Problem(NamedTuple):
    """A target, or scores, and perhaps points: as the user's rows, and as flat coordinates x.

    Attributes:
        weights: One for each row: those passed, or else the container's own, or else None.
        chains: How many chains of one length the rows are, one after another; 1 if unknown.
        labels: What the user called the coordinates, where the form of a point does not show it.
    """

    target: PyTree
    space: Space
    rows: PyTree = None
    x: Numbers = None  # pyright: ignore  # None only where init is, until a start is chosen.
    scores: Numbers | None = None
    weights: Numbers | None = None
    chains: int = 1
    labels: Labels = ()

    @property
    def is_stein(self) -> bool:
        if isinstance(self.target, Sphere):
            return self.target.logdensity is not None
        return self.scores is not None or isinstance(self.target, Density)

    @property
    def names(self) -> list[str]:
        """A name for each coordinate of a point, before any transform, such as "alpha[3]"."""
        labels = labels_of(self.space.position, self.space.labels or self.labels, batch_axes=0)
        return [label.name for label in labels]


def _as_target(target: Any) -> PyTree:
    """A target, from a target or a sample. Functions and None are left as they are."""
    if target is None or isinstance(target, Density | Known) or is_registered(target):
        return target
    if is_result(target):
        labels = Space.of_rows(target.points, target.labels).labels
        return Empirical(target.points, target.weights).replace(labels=labels)
    return target if callable(target) else Empirical(target)


def pose(
    points: Any,
    target: Any,
    scores: Any = None,
    *,
    chains: bool = False,
    name: str = "points",
    weights: Any = _UNWEIGHTED,
    ordered: bool = False,
) -> Problem:
    """Check and flatten what the user gave. Only `init` may be None.

    A verb that can use weights passes the user's, or None. One that depends on the order of the
    rows says so.
    """
    if target is not None and scores is not None:
        raise ValueError("target and scores were both given; pass one of them")
    target = _as_target(target)
    scores, weights = in_step(scores, points, "scores"), in_step(weights, points, "weights")
    if points is None and name == "init":
        if not isinstance(target, Density | Known):
            raise TypeError(
                "target does not show the shape of a point; pass mdq.Density(logdensity, position),"
                " another mdq target, or starting points as init"
            )
        return Problem(target, target.space, labels=target.space.labels)
    bare = callable(target) and not isinstance(target, Known) and not is_registered(target)
    if bare and not chains:
        target = _density_of_list(target, points, name) or target
    if isinstance(target, Density):
        given, problem = _pose_for_density(points, target, name)
    else:
        given, problem = _pose_freely(points, target, scores, chains, name)
        if bare:
            space = Space(problem.space.layout.unflatten(problem.x[0]), labels=problem.labels)
            problem = problem._replace(target=Density(target, space))

    if ordered:
        doubt_order(given, name)
    if weights is None or weights is _UNWEIGHTED:
        own = own_weights(given, name)
        if weights is _UNWEIGHTED and own is not None and name != "init":
            warn(
                f"{name} has weights, which are not used here; thin the points first, or drop them"
            )
        return problem._replace(weights=own if weights is None else None, chains=given.chains)
    return problem._replace(weights=flat_weights(weights, given.batch), chains=given.chains)


def _pose_for_density(points: Any, target: Density, name: str) -> tuple[Given, Problem]:
    space = target.space
    given, coordinates = read_model_points(points, name, space)
    problem = Problem(target, space, given.rows, labels=space.labels or given.labels)
    if not space.blurs(coordinates, name):
        return given, problem._replace(x=space.encode(coordinates, name))
    # In float32 these points would fall on a bound, so they are transformed and scored in float64.
    with jax.enable_x64(True):
        x = space.encode(coordinates, name)
        scores = None if name == "init" else scores_of(target, x)
    return given, problem._replace(
        x=x, scores=scores if scores is None or is_traced(scores) else np.asarray(scores)
    )


def _pose_freely(
    points: Any, target: PyTree, scores: Any, chains: bool, name: str
) -> tuple[Given, Problem]:
    theirs = target.space if isinstance(target, Known) else None
    given = read_points(points, name, chains=chains, size=theirs.layout.size if theirs else 0)
    x, rows, space = flatten(given.rows, name), unlabelled(given.rows), Space.of_rows(given.rows)
    if theirs and (order := theirs.order_of(given.rows, name, "the target")):
        # The user's rows keep their names, so that they can be matched with the target again.
        x, rows, space = x[:, order], given.rows, theirs
    x = target.admit(x, name) if isinstance(target, Sphere) else x
    scores = None if scores is None else read_scores(scores, given, space, chains)
    labels = space.labels or (theirs.labels if theirs else ())
    return given, Problem(target, space, rows, x, scores, labels=labels)


def _density_of_list(function: Any, points: Any, name: str) -> Density | None:
    """A list of dicts is one point's own form, and not chains, if the log-density takes it."""
    if not is_list_of_chains(points, False) or not isinstance(points[0], dict | tuple):
        return None
    try:
        position = jax.tree.map(lambda leaf: leaf[0].astype(float), as_arrays(points, name))
        jax.eval_shape(function, position)
    except (TypeError, ValueError, LookupError, AttributeError):
        return None
    return Density(function, Space(position))


def require_score(problem: Problem, method: str) -> None:
    """Refuse a target that Stein's operator cannot use."""
    if isinstance(problem.target, Sphere):
        if method in ("svgd", "estimate"):
            raise TypeError(f"{method} does not work on a Sphere; use quantise or reweight")
        return
    if not problem.is_stein and not is_made_of(problem.target, Normal):
        raise TypeError(
            f"{method} needs a score: as the target pass a log-density, a Density, a Normal or a "
            "Mixture of Normals" + ("" if method == "svgd" else "; or pass scores=")
        )
