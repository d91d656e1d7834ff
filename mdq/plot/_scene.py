"""The way in: the user's points as named columns, and the choice among them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from mdq._discrepancy.problem import pose
from mdq._inputs.checks import as_weights, require_concrete
from mdq._inputs.points import column_names, flatten
from mdq._methods.quantise import quantise
from mdq._methods.result import PointSet
from mdq._targets.known import Empirical


class Scene(NamedTuple):
    """Points as the user sees them, and a target whose coordinates are the columns in `own`."""

    x: Float[np.ndarray, "n d"]
    weights: Float[np.ndarray, " n"]
    names: list[str]
    target: PyTree
    own: list[int]


def read(points: Any, target: Any, weights: Any) -> Scene:
    if isinstance(points, PointSet):
        points, weights = points.points, points.weights if weights is None else weights
    fault = "points, target or weights is traced; draw outside jit, grad and vmap"
    require_concrete(fault, points, target, weights)
    problem = pose(points, target)
    x, names = np.asarray(flatten(problem.rows, "points")), column_names(problem.rows)
    own = list(range(len(names)))
    if problem.space.named:  # A model's deterministic sites can be drawn, but are not coordinates.
        latent = {name: problem.rows[name] for name in problem.space.position}
        own = [names.index(name) for name in column_names(latent)]
    return Scene(x, np.asarray(as_weights(weights, len(x))), names, problem.target, own)


def choose(scene: Scene, coordinates: Any, most: int) -> list[int]:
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


def sampled(scene: Scene, columns: list[int]) -> Scene:
    """The scene with draws from its density, in those columns, as the target."""
    draws = read(quantise(scene.target, 256), scene.target, None)
    known = dict(zip(draws.names, range(len(draws.names)), strict=True))
    known |= {scene.names[mine]: theirs for mine, theirs in zip(scene.own, draws.own, strict=True)}
    if unknown := [scene.names[i] for i in columns if scene.names[i] not in known]:
        raise ValueError(f"target has no contours in {unknown}, which its model does not compute")
    x = draws.x[:, [known[scene.names[i]] for i in columns]]
    return scene._replace(target=Empirical(x, draws.weights), own=columns)
