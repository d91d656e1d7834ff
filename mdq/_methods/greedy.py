"""Adding points one at a time, anywhere: Stein points and kernel herding."""

from typing import Any

import numpy as np

from mdq._defaults.constants import CANDIDATES
from mdq._defaults.placement import place, survey_for
from mdq._discrepancy.assembly import enter
from mdq._discrepancy.diagnosis import explain_nan
from mdq._discrepancy.problem import pose
from mdq._inputs.checks import as_count, require_concrete
from mdq._methods.finish import finish
from mdq._methods.result import PointSet
from mdq._solvers.driver import run
from mdq._solvers.growing import Add, begin, history_of


def greedy(
    target: Any, n: int, *, init: Any = None, kernel: Any = None, key: Any = None
) -> PointSet:
    """Add n points, each where it lowers the discrepancy most: argmin k₀(x, x)/2 + Σ k₀(x_i, x).

    Each is the best of 2,048 or more draws from the target, polished by gradient. Every first few
    of the points are a good set too, which `quantise` does not offer.

    Args:
        target: A `Density`, `Normal`, `Uniform`, `Mixture` or `Empirical`; or a bare log-density,
            with `init`.
        n: The number of new points.
        init: Points to keep and extend, such as an earlier result's.
        kernel: The default is fitted to the target's shape, and is returned in the result.
        key: A JAX key or a seed; None is a fixed seed.

    Returns:
        The points of `init`, then the new ones. `history[i]` is the discrepancy of the first i + 1.

    Example:
        >>> first = mdq.greedy(mdq.Normal([0, 0], 1.0), 10)
        >>> mdq.greedy(mdq.Normal([0, 0], 1.0), 5, init=first.points).points.shape
        (15, 2)
    """
    problem, n = pose(init, target, name="init"), as_count(n, "n")
    given = 0 if init is None else len(problem.x)
    count = max(CANDIDATES, 2 * (given + n))
    survey = survey_for(problem, given + n, None, key)
    placement = place(problem, survey, count, kernel, key, None, pool=True).for_descent()
    k0, pool = placement.k0, placement.k0.frame.whiten(np.asarray(placement.draws)[:count])
    z = enter(k0, placement.problem, "init")[0][:given]
    require_concrete("greedy cannot run under jit or vmap; call it outside", k0, z)
    candidates, state = begin(k0, pool, np.vstack([z, pool[:n]]), given)
    if not np.isfinite(state.cost).any():
        explain_nan(state.cost, k0, z if given else pool, None, "init" if given else "target")
    chosen = run(Add(k0, placement.box, candidates, given), state, n, "greedy").chosen
    x = np.vstack(
        [placement.problem.x[:given], placement.restore(np.asarray(chosen.points).T[given:])]
    )
    return finish(placement, x, np.full(len(x), 1 / len(x)), history_of(k0, chosen), True)
