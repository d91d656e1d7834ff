"""The way in: the user's points as named columns, and the choice among them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from mdq._checking.verdict import Evidence, judge_draws
from mdq._discrepancy.problem import pose
from mdq._inputs.checks import as_generator, as_key, as_weights, require_concrete, warn
from mdq._inputs.names import labelled, unlabelled
from mdq._inputs.points import column_names, flatten
from mdq._methods.posterior import posterior_of
from mdq._methods.result import PointSet
from mdq._sampling.qmc import reference_of
from mdq._targets.known import Empirical
from mdq._targets.marginals import Marginals, as_marginals
from mdq._targets.sphere import Sphere
from mdq.plot._style import DRAWS, DRAWS_WORTH


class Scene(NamedTuple):
    """Points as the user sees them, and a target whose coordinates are the columns in `own`."""

    x: Float[np.ndarray, "n d"]
    weights: Float[np.ndarray, " n"]
    names: list[str]
    places: list[str]  # The names by position: theta[0] for theta[Choate].
    target: PyTree
    own: list[int]


def _numbers(laws: Marginals, points: Any, rows: int | None = None) -> dict[str, np.ndarray]:
    return dict(
        zip(laws.varying_names, np.asarray(laws.encode(points, "points"))[:rows].T, strict=True)
    )


def read(points: Any, target: Any, weights: Any) -> Scene:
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
    problem = pose(points, target, weights=weights)
    rows = problem.rows
    x, names = np.asarray(flatten(rows, "points")), column_names(rows, problem.labels or labels)
    # Columns may be in another order than the target's, and hold a model's deterministic sites.
    own = problem.space.order_of(rows, "points", "the target", extra=True) or range(len(names))
    weights = np.asarray(as_weights(problem.weights, len(x)))
    return Scene(x, weights, names, column_names(unlabelled(rows)), problem.target, list(own))


def choose(scene: Scene, coordinates: Any, most: int) -> list[int]:
    """The columns that the user named."""
    if coordinates is None:
        return sorted(scene.own)[:most]
    names, columns = scene.names, []
    for wanted in [coordinates] if np.isscalar(coordinates) else coordinates:
        found = [
            i
            for i, name in enumerate(names)
            if wanted in (i, i - len(names), name, scene.places[i])
            or name.startswith((f"{wanted}[", f"{wanted}."))
        ]
        if not found:
            listed = ", ".join(names[:20]) + (", …" if len(names) > 20 else "")
            raise ValueError(f"coordinates holds {wanted!r}, but the points have only {listed}")
        columns += found
    if not 0 < len(columns) <= most or len(set(columns)) < len(columns):
        chosen = [names[i] for i in columns]
        raise ValueError(f"coordinates must name 1 to {most} different ones; got {chosen}")
    return columns


def sampled(scene: Scene, columns: list[int]) -> Scene:
    """The scene with draws from its Density or Sphere, in those columns, as the target."""
    target, rng = scene.target, as_generator(None)
    if isinstance(target, Sphere):
        return scene._replace(target=Empirical(target.sample(DRAWS, rng)))
    posterior = posterior_of(target, DRAWS_WORTH, as_key(None))
    z, run = posterior.pool(DRAWS), posterior.sample
    counts = run.divergences, run.transitions, run.gradients
    evidence = Evidence(z, None, None, run.ess, run.r_hat, *counts, {**run.faults})
    if any(map(bool, judge_draws(evidence, DRAWS_WORTH).values())):
        warn("the contours may be wrong, as the target was hard to sample; pass draws in its place")
    draws = target.space.decode(z)
    x, places = np.asarray(flatten(draws, "the target's draws")), column_names(draws)
    # A model's deterministic sites are found by name, and a flat array may stand for a pytree.
    if not target.space.named:
        places = [scene.places[i] for i in scene.own]
    if unknown := [scene.names[i] for i in columns if scene.places[i] not in places]:
        raise ValueError(f"target has no contours in {unknown}, which its model does not compute")
    x = x[:, [places.index(scene.places[i]) for i in columns]]
    return scene._replace(target=Empirical(x), own=columns)
