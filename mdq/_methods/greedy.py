"""Adding points one at a time, anywhere: Stein points and kernel herding."""

import numpy as np

from mdq._fitting.assembly import enter, explain_nan
from mdq._fitting.correcting import as_scores_weight_it
from mdq._fitting.default_fit import fit_by_default
from mdq._fitting.drawing import posterior_for
from mdq._fitting.driver import run
from mdq._fitting.growing import Add, begin_growth, in_greedy_order
from mdq._fitting.likeness import like_rows
from mdq._fitting.objective import Fit, Options
from mdq._fitting.placement import STEPS, Placement, descend_discrepancy, place, require_room
from mdq._fitting.thinning import running
from mdq._inputs.checks import PointsLike, Seed, Target
from mdq._inputs.devices import on_device_of_input
from mdq._methods.derivatives import refuse_result
from mdq._methods.finish import finish
from mdq._methods.result import PointSet
from mdq._runtime.gradients import detach
from mdq._runtime.host import is_known_true, to_host
from mdq._sampling.posterior import Posterior
from mdq._targets.freezing import FlatK0
from mdq._targets.known import Empirical, is_made_of
from mdq._targets.problem import Problem, kernel_for, pose
from mdq.core._arguments import as_count, as_key
from mdq.core._arrays import Numbers, namespace
from mdq.core._kernel import KernelLike, ZeroMeanKernel

CANDIDATES = 2048  # More barely lower the discrepancy.
TOLERANCE = 3e-3


def _one_by_one(placement: Placement, options: Options) -> tuple[Numbers, Numbers]:
    """The new points, and the discrepancy of each first few of all."""
    framed, n, given = placement.framed, options.n, options.total - options.n
    assert placement.draws is not None
    k0, pool = placement.k0_for_descent(), framed.frame.whiten(placement.draws)
    z = enter(framed, placement.problem, "init")[0][:given]
    room = namespace(z, pool).vstack([z, pool[np.arange(n) % len(pool)]])
    features, state = begin_growth(k0, pool, room, given)
    if is_known_true(~(abs(to_host(state.cost)) < np.inf).any()):
        explain_nan(state.cost, framed, z if given else pool, None, "init" if given else "target")
    end = run(Add(k0, placement.box, pool, features, given), state, n, "greedy")
    history = running(framed, end.z, None if isinstance(k0, FlatK0) else end.features[1])
    return placement.restore(to_host(end.z)[given:]), history


def _together(
    problem: Problem, posterior: Posterior | None, placement: Placement, options: Options
) -> tuple[Numbers, Numbers]:
    """The same, for new points that are fitted together and then put in greedy order."""
    framed, given, problem = placement.framed, options.total - options.n, problem._replace(x=None)
    if found := fit_by_default(problem, posterior, options):
        x = found[1].x
    else:
        free = place(problem, None, None, options)
        x = descend_discrepancy(free, free.start(), None, options).x
    z = framed.frame.whiten(x)
    order, history = in_greedy_order(*framed.on(z, framed.companions(z)), given)
    order = to_host(order)
    return namespace(x, order).asarray(x)[order], history


def _pose(
    target: Target, init: PointsLike, candidates: PointsLike
) -> tuple[Problem, Numbers | None]:
    """The problem, whose x is the points to keep; and the candidates in the same coordinates."""
    if candidates is None:
        if isinstance(target, ZeroMeanKernel):
            raise TypeError("a k0 has no draws of its own; pass candidates to start points from")
        return pose(init, target, name="init"), None
    pool = pose(candidates, target, name="candidates", takes_k0=True)
    if init is None:
        return pool._replace(x=None, rows=None), pool.x
    return pose(init, pool.target, name="init", takes_k0=True), pool.x


@on_device_of_input
def greedy(
    target: Target,
    n: int,
    *,
    init: PointsLike = None,
    candidates: PointsLike = None,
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
            with `init` or `candidates`. A k₀ from `mdq.core`, with `candidates`, stands for the
            target and the kernel.
        n: The number of new points.
        init: Points to keep and extend, such as an earlier result's.
        candidates: The points from which each new one starts, in place of draws from the target.
        kernel: The default is fitted to the target's shape, and is returned in the result.
        key: A JAX key or a seed; None is a fixed seed.

    Returns:
        The points of `init`, then the new ones. `history[i]` is the discrepancy of the first i + 1.

    Example:
        >>> first = mdq.greedy(mdq.Normal([0, 0], 1.0), 10)
        >>> mdq.greedy(mdq.Normal([0, 0], 1.0), 5, init=first.points).points.shape
        (15, 2)
    """
    kernel, n = kernel_for(target, kernel), as_count(n, "n")
    problem, pool = _pose(as_scores_weight_it(target), init, candidates)
    inputs = problem.target, init, candidates, kernel
    problem, pool, kernel = detach((problem, pool, kernel))
    options = Options(n, as_key(key), STEPS, TOLERANCE, kept=problem.x)
    require_room("greedy", problem, options)
    all_given = pool is not None and kernel is not None
    posterior = None if all_given else posterior_for("greedy", problem, options, None)
    pooling = options._replace(n=max(CANDIDATES, 2 * options.total))
    placement = place(problem, posterior, kernel, pooling, pool=True, candidates=pool)
    if init is None or kernel is not None or pool is not None:
        x, history = _one_by_one(placement, options)
    else:
        x, history = _together(problem, posterior, placement, options)
    fit = Fit(options.after_kept(x), np.full(options.total, 1 / options.total), history, True)
    if kernel is None and is_made_of(problem.target, Empirical):
        x, framed = like_rows(problem, fit, options).x, placement.framed
        fit = fit._replace(x=x, history=running(framed, framed.frame.whiten(x), None))
    result = finish(placement, fit, kept=None if init is None else problem)
    return refuse_result(result, inputs, "greedy")
