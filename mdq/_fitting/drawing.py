"""Where a Density's draws come from: the user's own run, or the sampler."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from mdq._checking.report import run_evidence
from mdq._fitting.objective import Options
from mdq._fitting.posterior_fit import precompile_fit
from mdq._inputs.checks import PointsLike, require_at_most
from mdq._runtime.hardware import speed
from mdq._runtime.host import eager_only
from mdq._sampling.adoption import adopt
from mdq._sampling.pool import Sample
from mdq._sampling.posterior import Posterior, sample
from mdq._targets.density import Density
from mdq._targets.problem import Problem, pose
from mdq.core._arguments import as_count
from mdq.core._arrays import Key, Numbers
from mdq.core._kernel import KernelLike

MOST_POINTS = 20_000
MOST_DIMENSIONS = 20_000
FEWEST_DRAWS = 10  # Fewer distinct draws have no shape to learn.


class Drawing(NamedTuple):
    """The user's options for the draws, as `quantise` names them."""

    draws: PointsLike = None
    ordered: bool = True
    budget: int | None = None
    modes: bool = True


DEFAULT_DRAWING = Drawing()


@eager_only
def _require_distinct(draws: Numbers) -> None:
    if len(np.unique(draws, axis=0)) < FEWEST_DRAWS:
        raise ValueError(
            f"draws has under {FEWEST_DRAWS} distinct rows; pass the whole run, or leave draws out"
        )


def _of_run(target: Density, drawing: Drawing, budget: int | None) -> Posterior:
    run = pose(drawing.draws, target, name="draws", weights=None, needs_order=drawing.ordered)
    record = run.declared(ordered=drawing.ordered).record
    run = run.in_draw_order()
    _require_distinct(run.x)
    known = run_evidence(run.x, run.weights, run.order, run.order_weights, record)
    found = adopt(target, run.x, run.weights, budget=budget)
    fields = {name: getattr(known, name) for name in ("ess", "r_hat", "divergences", "transitions")}
    found = found._replace(faults=found.faults | known.faults, **fields)
    return Posterior(target, found, known.chains or 1, budget)


def posterior_of(
    target: Density,
    n: int,
    key: Key,
    drawing: Drawing = DEFAULT_DRAWING,
    mesh: Mesh | None = None,
    verb: str = "quantise",
    meanwhile: Callable[[Sample], None] | None = None,
) -> Posterior:
    """Draws that are enough for n points: the user's own, or the sampler's."""
    budget = None if drawing.budget is None else as_count(drawing.budget, "budget")
    most = MOST_POINTS * speed(mesh) ** 0.5
    require_at_most(verb, "n", n, most, "for more points, use a sampler's own draws")
    way_out = "run a sampler, and thin its draws of the coordinates that you need"
    size = target.space.layout.size
    require_at_most(verb, "the Density's dimension", size, MOST_DIMENSIONS, way_out)
    if drawing.draws is not None:
        return _of_run(target, drawing, budget)
    modes = bool(drawing.modes)
    found = sample(target, n, key, budget=budget, mesh=mesh, modes=modes, meanwhile=meanwhile)
    return Posterior(target, found, None, budget)


def posterior_for(
    verb: str,
    problem: Problem,
    options: Options,
    kernel: KernelLike | None,
    drawing: Drawing = DEFAULT_DRAWING,
) -> Posterior | None:
    """Draws from a Density, unless init and kernel leave nothing to choose and none were given."""
    if not isinstance(problem.target, Density):
        if drawing.draws is not None or drawing.budget is not None:
            raise TypeError("draws and budget are for a Density; leave them out for other targets")
        return None
    if options.init is not None and kernel is not None and drawing.draws is None:
        return None
    fitted = verb == "quantise" and kernel is None and options.mesh is None
    sampling = options.total, options.key, drawing, options.mesh
    return posterior_of(
        problem.target, *sampling, verb, partial(precompile_fit, options) if fitted else None
    )
