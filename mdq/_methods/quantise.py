"""Moving all points at once: toward a Density's draws, or down the discrepancy."""

from functools import partial

import numpy as np
import optax

from mdq._fitting.default_fit import fill_box, fit_by_default
from mdq._fitting.drawing import Drawing, posterior_for
from mdq._fitting.framed import Framed
from mdq._fitting.grouped import fit_groups
from mdq._fitting.likeness import like_rows
from mdq._fitting.objective import Fit, Options
from mdq._fitting.placement import (
    STEPS,
    Placement,
    count_points,
    descend_discrepancy,
    place,
    require_room,
)
from mdq._inputs.checks import PerPoint, PointsLike, Seed, Selection, Target
from mdq._inputs.devices import on_device_of_input
from mdq._inputs.optimisers import as_optimiser
from mdq._methods.columns import in_columns
from mdq._methods.derivatives import attach, refuse_result
from mdq._methods.design import as_target, design
from mdq._methods.finish import checked_by_rows, finish
from mdq._methods.groups import joined, read_labelled, refuse_with_groups
from mdq._methods.result import PointSet
from mdq._runtime.gradients import detach
from mdq._runtime.host import eager_only
from mdq._targets.density import Density
from mdq._targets.known import Empirical, Known, Uniform, is_made_of
from mdq._targets.marginals import Marginals, as_marginals
from mdq._targets.problem import kernel_for, pose, pose_start, with_record
from mdq._targets.sphere import Sphere
from mdq.core._arguments import Devices, as_count, as_finite, as_key, as_mesh, require
from mdq.core._arrays import Key, Numbers
from mdq.core._kernel import KernelLike
from mdq.cube._search import search
from mdq.kernels._cube import CubeKernel

# Arrangements of uniform points on a sphere differ only in the discrepancy's later digits, so a
# descent there stops at this share of the usual tolerance.
SPHERE_TOLERANCE = 1e-3


@eager_only
def _search_cube(framed: Framed, z: Numbers | None, n: int, key: Key) -> tuple | None:
    """The global search, if the problem is a classical L2 discrepancy. z is None with no init."""
    if framed.mesh or not isinstance(box := framed.target, Uniform):
        return None
    if not isinstance(framed.kernel, CubeKernel) or not np.allclose(
        [box.low, box.high - 1], 0, atol=1e-9
    ):
        return None
    init, rng = None if z is None else np.clip(z, 0, 1), np.random.default_rng(np.asarray(key))
    return search(framed.kernel.coefficients, n, len(box.low), rng, init)


def _by_descent(
    placement: Placement,
    optimiser: optax.GradientTransformation | None,
    options: Options,
    searching: bool,
) -> Fit:
    """The points of least discrepancy."""
    z, n = None if options.init is None else placement.start(), options.n
    if searching and (found := _search_cube(placement.framed, z, n, options.key)):
        z, history, converged = found
        if not options.weighted:
            return Fit(placement.restore(z), np.full(n, 1 / n), history, converged)
    return descend_discrepancy(placement, placement.start() if z is None else z, optimiser, options)


def _quantise_groups(
    target: Target,
    by: PerPoint | str,
    kernel: KernelLike | None,
    optimiser: optax.GradientTransformation | None,
    options: Options,
    ordered: bool,
) -> PointSet:
    """Each group's points, fitted to its own rows."""
    rows = target.space.layout.unflatten(target.points) if isinstance(target, Empirical) else target
    if isinstance(rows, Known | Density) or callable(rows) or as_marginals(rows) is not None:
        raise TypeError("by labels the rows of a sample; pass one as the target, or leave by out")
    given, groups = read_labelled(rows, by, "the target's points")
    sample = Empirical(given, target.weights if isinstance(target, Empirical) else None)
    sample = sample.replace(labels=target.labels) if isinstance(target, Empirical) else sample
    problem, fixed = detach((pose_start(sample, None, None), kernel))
    require_room("quantise", problem, options, fitted=kernel is None and optimiser is None)
    fits = fit_groups(problem, groups, fixed, optimiser, options)
    record = detach(given.record._replace(ordered=ordered))
    result = joined(problem, fits, fixed, record, options.mesh)
    return refuse_result(result, (sample, kernel), "quantise with by")


def _as_tolerance(tolerance: float, target: Target) -> Numbers:
    share = as_finite(detach(tolerance), "tolerance")
    share = require(share >= 0, share, "tolerance", "zero or more")
    uniform = isinstance(target, Sphere) and target.logdensity is None
    return share * SPHERE_TOLERANCE if uniform else share


@on_device_of_input
def quantise(
    target: Target,
    n: int | None = None,
    *,
    init: PointsLike = None,
    draws: PointsLike = None,
    columns: Selection | None = None,
    keep: PointsLike = None,
    by: PerPoint | str = None,
    budget: int | None = None,
    modes: bool = True,
    ordered: bool = True,
    kernel: KernelLike | None = None,
    optimiser: optax.GradientTransformation | None = None,
    steps: int | None = None,
    key: Seed | None = None,
    weighted: bool = False,
    tolerance: float = 3e-3,
    mesh: Devices | None = None,
) -> PointSet:
    """Place n points so that they stand for the target as closely as they can.

    By default they are fitted by a kernel that is smooth at several scales and has a term for
    each coordinate. A `Density` is sampled first, as by `sample`, and draws that the fit never saw
    check the points: see `PointSet.check`. Where moving would take them off a thin ridge or
    surface, they are real draws. With a `kernel` or an `optimiser` the points descend the KSD of a
    `Density`, or the MMD of any other target; each step then costs O(n² d), and for a `Density` n
    gradients and Hessian-vector products. From 10,000 points of a sample on, the default
    takes sliced sums, whose time grows in step with n. It works under `jit`, `vmap` and `grad`.

    Args:
        target: A `Density`, `Normal`, `Uniform`, `Mixture`, `Empirical` or `Sphere`;
            `Marginals`, a law or a dict of laws; or a bare log-density, with `init` or `draws`.
            A k₀ from `mdq.core`, with `init`, stands for the target and the kernel.
            Points stay inside a `Uniform`'s box, and within the range of a sample.
        n: The number of new points, if there is no `init`.
        init: Starting points. The default is draws from the target.
        draws: Your own run on a `Density`, used in place of sampling: a NumPyro `MCMC`, an ArviZ
            object, a table, or arrays in the form of its position.
        columns: Names or indices of the coordinates that you need. The points hold only these, and
            stand for their marginal law, which they do better than whole points could.
        keep: Points that you have run already, or an earlier result. The n new ones are placed
            among them, and the result holds the kept ones first, unchanged.
        by: For a sample, a label for each row, or the name of the column that holds them. Each
            group then gets its share of the points, and at least one; they stand for its own rows,
            and their weights add up to its mass. The result's `groups` labels them.
        budget: The most gradient evaluations to spend on a `Density`. If they are too few, the
            result comes with a warning. Scoring the result takes n, even from a smaller budget.
        modes: False leaves out the search for a `Density`'s other modes, and starts sooner.
        ordered: False says that the rows of a sample or of `draws` are a table and no chain, so
            their order is not judged.
        kernel: The default is fitted to the target's shape, and is returned in the result.
        optimiser: Any Optax optimiser; it acts in the kernel's whitened coordinates. The default
            is L-BFGS.
        steps: The most steps to take; the default is 1,000. With neither this nor `optimiser`, a
            cube kernel on the whole cube gets a global search in place of a descent.
        key: A JAX key or a seed; None is a fixed seed.
        weighted: Optimise non-negative weights together with the positions.
        tolerance: Stop when the discrepancy falls by less than this share over ten steps (fifty
            with an `optimiser`).
        mesh: A `jax.sharding.Mesh`, or a list of devices, that shares the work.

    Returns:
        The best points met. `history` is the least value of what was minimised, at the start and
        after each step: the discrepancy, or the default fit's own objective. With sliced sums the
        points are the last, and it has an entry for the start of each round of ten steps. With
        `by` it holds only the discrepancy.

    Example:
        >>> target = mdq.Density(lambda x: -jnp.sum((x - 3) ** 2) / 8, jnp.zeros(2))
        >>> result = mdq.quantise(target, 100)
        >>> np.asarray(result.points.mean(axis=0)).round(1).tolist()
        [3.0, 3.0]
    """
    target = as_target(target, keep) if by is None else target
    keep = keep.points if isinstance(keep, PointSet) else keep
    limit = STEPS if steps is None else as_count(steps, "steps", least=0)
    settings = as_key(key), limit, _as_tolerance(tolerance, target), bool(weighted), as_mesh(mesh)
    kernel = kernel_for(target, kernel)
    descent, textbook = as_optimiser(optimiser), kernel is not None or optimiser is not None

    if by is not None:
        refuse_with_groups(init=init, draws=draws, columns=columns, keep=keep, budget=budget)
        options = Options(as_count(n, "n"), *settings)
        return _quantise_groups(target, by, kernel, descent, options, bool(ordered))

    # Marginals, and some of a target's columns, are another target's points in disguise.
    if isinstance(target, Marginals) or columns is not None:
        asked = {"draws": draws, "budget": budget, "kernel": kernel, "optimiser": optimiser}
        asked |= {"steps": steps, "key": key, "weighted": weighted, "tolerance": tolerance}
        asked |= {"modes": modes, "ordered": ordered}
        reduce = design if isinstance(target, Marginals) else in_columns
        plain = partial(quantise, mesh=mesh, **asked)
        return reduce(target, n, plain, init=init, columns=columns, keep=keep)  # pyright: ignore

    # The way in. The job sees no gradient: derivatives are attached to its result.
    if textbook and budget is not None:
        raise ValueError("budget cannot cap a descent with your kernel or optimiser; limit steps")
    given = {"init": init, "kernel": kernel, "draws": draws, "keep": keep}
    init, kernel, draws, keep = detach((init, kernel, draws, keep))
    target, record = with_record(target)
    problem = pose_start(target, init, keep if draws is None else draws)
    live, problem = problem.target, detach(problem)
    kept = None if keep is None else pose(keep, problem.target, name="keep", takes_k0=True)
    options = Options(count_points(problem.x, n), *settings, problem.x, kept.x if kept else None)
    require_room("quantise", problem, options, fitted=not textbook)

    # Sample, and then fit.
    drawing = Drawing(draws=draws, ordered=bool(ordered), budget=budget, modes=bool(modes))
    posterior = posterior_for("quantise", problem, options, kernel, drawing)
    if not textbook and (found := fit_by_default(problem, posterior, options)):
        placement, fit = found
    else:
        placement = place(problem, posterior, kernel, options)
        fit = _by_descent(placement, descent, options, not (descent or kept) and steps is None)
        if not textbook:
            fit = like_rows(problem, fit, options)
            fit = fit._replace(x=fill_box(problem.target, fit.x, options))

    # The way out: measure, check, and attach the derivatives.
    result = finish(placement, fit, kept, modes=drawing.modes)
    if not textbook and is_made_of(problem.target, Empirical):
        result = checked_by_rows(result, problem, fit, detach(record) if ordered else None)
    if kept:
        return refuse_result(result, (live, given), "quantise with columns or keep")
    return attach(result, live, fit.x, posterior and posterior.sample, **given)


quantize = quantise
