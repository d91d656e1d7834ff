"""Adding points one at a time, anywhere: Stein points and kernel herding."""

import numpy as np

from mdq._fitting.assembly import enter, explain_nan
from mdq._fitting.default_fit import fit_by_default, keep_whole
from mdq._fitting.driver import run
from mdq._fitting.growing import Add, begin_growth, history_of, in_greedy_order
from mdq._fitting.objective import Fit, Options
from mdq._fitting.placement import STEPS, Placement, descend_discrepancy, place, require_room
from mdq._fitting.posterior_fit import posterior_for
from mdq._inputs.checks import PointsLike, Seed, Target, as_count, as_key
from mdq._methods.derivatives import hoist, refuse_result
from mdq._methods.finish import finish
from mdq._methods.result import PointSet
from mdq._runtime.gradients import detach
from mdq._runtime.host import surely, to_host
from mdq._sampling.posterior import Posterior
from mdq._targets.problem import Problem, pose
from mdq.core._arrays import Numbers, namespace
from mdq.kernels._base import KernelLike

CANDIDATES = 2048  # More barely lower the discrepancy.
TOLERANCE = 3e-3


def _one_by_one(placement: Placement, options: Options) -> tuple[Numbers, Numbers]:
    """The new points, and the discrepancy of each first few of all."""
    k0, n, given = placement.for_descent().k0, options.n, options.total - options.n
    assert placement.draws is not None
    pool, z = k0.frame.whiten(placement.draws), enter(k0, placement.problem, "init")[0][:given]
    candidates, state = begin_growth(k0, pool, namespace(z, pool).vstack([z, pool[:n]]), given)
    if surely(~(abs(to_host(state.cost)) < np.inf).any()):
        explain_nan(state.cost, k0, z if given else pool, None, "init" if given else "target")
    chosen = run(Add(k0, placement.box, candidates, given), state, n, "greedy").chosen
    return placement.restore(to_host(chosen.points).T[given:]), history_of(k0, chosen)


def _together(
    problem: Problem, posterior: Posterior | None, placement: Placement, options: Options
) -> tuple[Numbers, Numbers]:
    """The same, for new points that are fitted together and then put in greedy order."""
    k0, given, problem = placement.k0, options.total - options.n, problem._replace(x=None)
    if found := fit_by_default(problem, posterior, options):
        x = found[1].x
    else:
        free = place(problem, None, None, options)
        x = descend_discrepancy(free, free.start(), None, options).x
    order, history = in_greedy_order(k0, k0.frame.whiten(x), given)
    order = to_host(order)
    return namespace(x, order).asarray(x)[order], history


def greedy(
    target: Target,
    n: int,
    *,
    init: PointsLike = None,
    kernel: KernelLike | None = None,
    key: Seed | None = None,
) -> PointSet:
    """Add n points, each where it lowers the discrepancy most: argmin k₀(x, x)/2 + Σ k₀(x_i, x).

    Each is the best of 2,048 or more draws from the target, polished by gradient. Every first few
    of the points are a good set too, which `quantise` does not offer. Single steps would spoil
    the balance of a good set, so with `init` and no `kernel` the new points are fitted together, as
    by `quantise(keep=init)`, and then put in greedy order. It works under `jit` and `vmap`.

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
    inputs = hoist(problem.target), init, kernel
    problem, kernel = detach((problem._replace(target=inputs[0]), kernel))
    options = Options(n, as_key(key), STEPS, TOLERANCE, kept=problem.x)
    require_room("greedy", problem, options.total)
    posterior = posterior_for("greedy", problem, options, None)
    pooling = options._replace(n=max(CANDIDATES, 2 * options.total))
    placement = place(problem, posterior, kernel, pooling, pool=True)
    if init is None or kernel is not None:
        x, history = _one_by_one(placement, options)
    else:
        x, history = _together(problem, posterior, placement, options)
    x = options.after_kept(x)
    x = x if kernel is not None else keep_whole(problem.target, x, options)
    fit = Fit(x, np.full(len(x), 1 / len(x)), history, True)
    result = finish(placement, fit, kept=None if init is None else problem)
    return refuse_result(result, inputs, "greedy")
