"""The way in: the user's points as named columns, and the choice among them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from mdq._fitting.drawing import posterior_of
from mdq._fitting.held_out import check_run
from mdq._inputs.checks import as_generator, as_weights
from mdq._inputs.columns import find_columns
from mdq._inputs.names import labelled, unlabelled
from mdq._inputs.points import column_names, flatten
from mdq._methods.result import PointSet
from mdq._targets.known import Empirical
from mdq._targets.marginals import Marginals, as_marginals
from mdq._targets.problem import pose
from mdq._targets.qmc import reference_of
from mdq._targets.sphere import Sphere
from mdq.core._arguments import as_key, require_concrete
from mdq.kernels._warning import warn

DRAWS = 4000  # For a target that must be sampled: 40 of them then lie outside the outer contour.
DRAWS_WORTH = 50  # The sampler runs as long as it would to place this many points.


class Scene(NamedTuple):
    """Points as the user sees them, and a target whose coordinates are the columns in `own`."""

    x: Float[np.ndarray, "n d"]
    weights: Float[np.ndarray, " n"]
    names: list[str]
    places: list[str]  # The names by position: theta[0] for theta[Choate].
    target: PyTree
    own: list[int]


def _numbers(laws: Marginals, points: PyTree, rows: int | None = None) -> dict[str, np.ndarray]:
    x = np.asarray(laws.encode(points, "points"))[:rows]
    return dict(zip(laws.varying_names, x.T, strict=True))


def read(points: PyTree, target: PyTree, weights: ArrayLike | None) -> Scene:
    labels, laws = (), as_marginals(target)
    if isinstance(points, PointSet):
        labels, weights = points.labels, points.weights if weights is None else weights
        laws = laws or (points.reference if target is None else None)
        points = points.points
    fault = "points, target or weights is traced; draw outside jit, grad and vmap"
    require_concrete(fault, points, target, weights)
    if isinstance(laws, Marginals):  # A label is drawn at its place among the labels.
        target = None if target is None else _numbers(laws, reference_of(laws).draws, DRAWS)
        points = _numbers(laws, points)
    if labels and isinstance(points, np.ndarray):  # A table's columns, to be matched by name.
        points = labelled(points, labels)
    problem = pose(points, target, weights=weights, signed=True)
    rows = problem.rows
    x, names = np.asarray(flatten(rows, "points")), column_names(rows, problem.labels or labels)
    # Columns may be in another order than the target's, and hold a model's deterministic sites.
    own = problem.space.order_of(rows, "points", "the target", extra=True) or range(len(names))
    weights = np.asarray(as_weights(problem.weights, len(x)))
    return Scene(x, weights, names, column_names(unlabelled(rows)), problem.target, list(own))


def chosen_columns(scene: Scene, coordinates: Sequence[str | int] | None, most: int) -> list[int]:
    """The columns that the user named."""
    if coordinates is None:
        return sorted(scene.own)[:most]
    groups = find_columns(coordinates, scene.names, "coordinates", most, aliases=scene.places)
    return [column for group in groups.values() for column in group]


def sampled(scene: Scene, columns: list[int]) -> Scene:
    """The scene with draws from its Density or Sphere, in those columns, as the target."""
    target, rng = scene.target, as_generator(None)
    if isinstance(target, Sphere):
        return scene._replace(target=Empirical(target.sample(DRAWS, rng)))
    posterior = posterior_of(target, DRAWS_WORTH, as_key(None))
    if not check_run(posterior, posterior.sample.weights, DRAWS_WORTH)[0].ok:
        warn("the contours may be wrong, as the target was hard to sample; pass draws in its place")
    draws = target.space.decode(posterior.pool(DRAWS))
    x, places = np.asarray(flatten(draws, "the target's draws")), column_names(draws)
    # A model's deterministic sites are found by name, and a flat array may stand for a pytree.
    if not target.space.named:
        places = [scene.places[i] for i in scene.own]
    if unknown := [scene.names[i] for i in columns if scene.places[i] not in places]:
        raise ValueError(f"target has no contours in {unknown}, which its model does not compute")
    x = x[:, [places.index(scene.places[i]) for i in columns]]
    return scene._replace(target=Empirical(x), own=columns)
