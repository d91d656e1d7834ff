"""Points for some of a target's coordinates: `quantise` on their marginal law."""

from functools import partial

import jax

from mdq._fitting.drawing import Drawing, posterior_of
from mdq._fitting.placement import count_points
from mdq._inputs.checks import PointsLike, Selection, Target
from mdq._inputs.columns import choose_in_space
from mdq._methods.derivatives import refuse_result
from mdq._methods.finish import checked
from mdq._methods.result import PointSet
from mdq._runtime.gradients import detach
from mdq._targets.density import Density
from mdq._targets.known import Empirical, marginal_by_name
from mdq._targets.problem import pose_start
from mdq.core._arguments import as_key, as_mesh


def in_columns(
    target: Target,
    n: int | None,
    place: partial,
    *,
    init: PointsLike,
    columns: Selection,
    keep: PointsLike,
) -> PointSet:
    """`place` is `quantise` with the user's other options. A Density is sampled to find the law."""
    asked = place.keywords
    draws = detach(asked["draws"])
    live = pose_start(target, None, draws).target
    if not isinstance(target := detach(live), Density):
        result = place(marginal_by_name(target, columns), n, init=init, keep=keep)
    else:
        chosen = choose_in_space(columns, target.space)
        rows = [len(jax.tree.leaves(a)[0]) for a in (init, keep) if a is not None]
        total = sum(rows) + (count_points(None, n) if init is None else 0)
        drawing = Drawing(draws, asked["ordered"], asked["budget"], asked["modes"])
        source = posterior_of(target, total, as_key(asked["key"]), drawing, as_mesh(asked["mesh"]))
        law = Empirical(chosen.of(source.decoded()[0]), source.sample.weights)
        law = law.replace(labels=chosen.labels)
        result = place(law, n, init=init, keep=keep, draws=None, budget=None)
        by_default = asked["kernel"] is None and asked["optimiser"] is None
        result = checked(result, source, chosen, None, decisive=by_default)
    return refuse_result(result, (live, asked["draws"]), "quantise with columns or keep")
