"""The Measure functions. Their default kernels never depend on the points, and never change."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float

from mdq import core
from mdq._fitting.assembly import enter, explain_nan, warn_of_range, zero_mean
from mdq._fitting.framed import Framed, running_discrepancy
from mdq._fitting.measuring import discrepancy
from mdq._inputs.bookkeeping import WEIGHT
from mdq._inputs.checks import PerPoint, PointsLike, Target, as_shares, as_weights, require_at_most
from mdq._inputs.containers import is_result, read_points
from mdq._inputs.devices import on_device_of_input
from mdq._inputs.names import has_names
from mdq._inputs.tables import columns_of
from mdq._runtime.compiling import compiled
from mdq._runtime.hardware import memory, speed
from mdq._targets.known import Empirical, Known, count_sample_rows
from mdq._targets.marginals import as_marginals
from mdq._targets.problem import Problem, pose, require_score
from mdq._targets.sphere import Sphere
from mdq.core._arguments import Devices, unless
from mdq.core._arrays import Numbers, Points, Weights
from mdq.core._kernel import KernelLike, as_kernel
from mdq.core._zero_mean import CentredKernel
from mdq.kernels import IMQ, Gaussian
from mdq.kernels._cube import CubeKernel
from mdq.kernels._trust import needs_unit_sum

# Pairs of rows, and products of their coordinates, that are hours of work on two cores; and as many
# cells as 8 GB can hold copies of.
MOST_PAIRS, MOST_PRODUCTS, MOST_COLUMNS, MOST_CELLS = 1e13, 1e15, 1e6, 1e8


def require_few_rows(
    verb: str,
    shape: tuple[int, ...],
    target: Target,
    mesh: Devices | None = None,
    pairs: bool = True,
) -> None:
    """Refuse points, with any sample that is their target, that take days or all the memory."""
    n, d = shape
    n += count_sample_rows(target)
    way_out = "thin the rows first, or keep fewer columns"
    require_at_most(verb, "the number of columns", d, MOST_COLUMNS, "keep fewer")
    require_at_most(verb, "rows × columns", n * d, MOST_CELLS * memory(), way_out)
    if pairs:
        most = (min(MOST_PAIRS, MOST_PRODUCTS / d) * speed(mesh)) ** 0.5
        way_out = "thin the rows first, or compare samples by mmd with a kernels.Sliced"
        require_at_most(verb, f"the number of rows, in {d:,} column(s),", n, most, way_out)


def _require_unit_sum(weights: Numbers, purpose: str) -> Numbers:
    total = weights.sum()
    wrong = abs(total - 1) >= 1e-5 * abs(weights).sum()
    return unless(
        wrong, weights, lambda: f"the sum of weights must be 1 for {purpose}; got {total}"
    )


def _measured(
    framed: Framed,
    z: Numbers,
    weights: Numbers,
    scores: Numbers | None,
    squared: bool,
    unbiased: bool,
) -> jax.Array:
    """The discrepancy in the form that the user asked for, or the reason why there is none."""
    if unbiased:
        if not squared:
            raise ValueError("unbiased needs squared=True, as its value may be negative")
        shares = {"points": (weights := _require_unit_sum(weights, "unbiased"))}
        if isinstance(framed.target, Empirical):
            shares["target"] = framed.target.weights
        for name, each in shares.items():
            fault = f"{name} has only one row of any weight, but unbiased needs two or more"
            weights = unless(np.True_ if len(each) < 2 else (each != 0).sum() < 2, weights, fault)
    form = "unbiased" if unbiased else "squared" if squared else "root"
    value = discrepancy(framed, z, weights, scores, form)
    explain_nan(value, framed, z, scores)
    return value


def stein_problem(
    problem: Problem, kernel: KernelLike | None, mesh: Devices | None, method: str
) -> tuple:
    """k₀, points and scores for a measure of the Stein kind."""
    require_score(problem, method)
    require_few_rows(method, problem.x.shape, problem.target, mesh)
    framed = zero_mean(problem, IMQ(1.0) if kernel is None else kernel, mesh, stein=True)
    return framed, *enter(framed, problem)


def _mmd_problem(
    problem: Problem, kernel: KernelLike | None, mesh: Devices | None, method: str
) -> tuple:
    pairs = method == "mmd" and (kernel is None or not as_kernel(kernel).is_near_linear())
    require_few_rows(method, problem.x.shape, problem.target, mesh, pairs=pairs)
    target = problem.target
    if problem.is_stein or target is None:
        raise TypeError(
            "target must be a Normal, Uniform, Mixture, Empirical or a sample; "
            "measure against a log-density with ksd"
        )
    if kernel is None and isinstance(target, Sphere):
        kernel = Gaussian(1.0)  # The rule below, as one lengthscale.
    elif kernel is None:
        if not isinstance(target, Known):
            raise TypeError("kernel has no default for a target of your own; pass one")
        variances = target.moments()[1]
        kernel = Gaussian((len(variances) * (variances + 1.0 * (variances == 0))) ** 0.5)
    framed, weights = zero_mean(problem, kernel, mesh), as_weights(problem.weights, len(problem.x))
    if needs_unit_sum(framed.kernel):
        weights = _require_unit_sum(weights, "Energy")
    return framed, enter(framed, problem)[0], weights


@on_device_of_input
def ksd(
    points: PointsLike,
    target: Target = None,
    *,
    scores: PerPoint = None,
    kernel: KernelLike | None = None,
    weights: PerPoint = None,
    squared: bool = False,
    unbiased: bool = False,
    chains: bool = False,
    mesh: Devices | None = None,
) -> jax.Array:
    """The kernel Stein discrepancy √(Σ w_i w_j k₀(x_i, x_j)).

    It works under `jit`, `grad` and `vmap`, and costs n scores, O(n² d) time and O(n d) memory.

    Args:
        points: Shape (n, d) or (n,), a pytree with a leading axis n, or an ArviZ object.
        target: A `Density`, a bare log-density of one point, a `Normal` or a mixture of them.
        scores: ∇ log p at each point, in place of a target. Nothing is then transformed. With
            neither, the scores that `read_draws` found are used.
        kernel: The base kernel; the default is `IMQ(1.0)`.
        weights: One for each point, used as given; the default is 1/n each.
        squared: Return KSD² instead.
        unbiased: With `squared`, leave out the terms with i = j, and divide by 1 − Σ w². For
            independent draws, its mean is the KSD² of their law; it may be negative. Use it as the
            loss when you fit a model to draws. The weights must sum to one.
        chains: Whether points and scores have two leading axes, (chains, draws).
        mesh: A `jax.sharding.Mesh`, or a list of devices, that shares the work.

    Returns:
        A scalar.

    Example:
        >>> float(mdq.ksd([0.0], lambda x: -(x**2) / 2))
        1.0
    """
    problem = pose(
        points, target, scores, chains=chains, weights=weights, signed=True, own_scores=True
    )
    framed, z, scores = stein_problem(problem, kernel, mesh, "ksd")
    return _measured(framed, z, as_weights(problem.weights, len(z)), scores, squared, unbiased)


@on_device_of_input
def mmd(
    points: PointsLike,
    target: Target,
    *,
    kernel: KernelLike | None = None,
    weights: PerPoint = None,
    squared: bool = False,
    unbiased: bool = False,
    chains: bool = False,
    mesh: Devices | None = None,
) -> jax.Array:
    """The maximum mean discrepancy √(Σ w_i w_j k(x_i, x_j) − 2 Σ w_i μ(x_i) + c).

    It is exact: a kernel and target with no closed form raise an error. It works under `jit`,
    `grad` and `vmap`, and costs O((n + m)² d) time and O((n + m) d) memory for m target points.
    For large samples, `kernels.Sliced` approximates it in time that grows in step with n + m.

    Args:
        points: Shape (n, d) or (n,), a pytree with a leading axis n, or an ArviZ object.
        target: A `Normal`, `Uniform`, `Mixture` or `Empirical`, or a bare sample. `Marginals`
            are measured in their normal scores.
        kernel: The default is `Gaussian(√d · sd)`, with the target's standard deviation in each
            coordinate, or 1 where that is zero.
        weights: One for each point, used as given; the default is 1/n each.
        squared: Return MMD² instead.
        unbiased: As in `ksd`, for the centred kernel k₀; with equal weights, this is the usual
            U-statistic. A sample that is the target loses its own terms with i = j too, so that
            two samples of one law average zero.
        chains: Whether points has two leading axes, (chains, draws).
        mesh: A `jax.sharding.Mesh`, or a list of devices, that shares the work.

    Returns:
        A scalar.

    Example:
        >>> round(float(mdq.mmd([-1.0, 1.0], mdq.Normal(0, 1))), 3)
        0.209
    """
    if (laws := as_marginals(target)) is not None:
        if is_result(points):
            points, weights = points.points, points.weights if weights is None else weights
        if weights is None and (own := (columns_of(points) or {}).get(WEIGHT)) is not None:
            weights = own / own.sum()
        if chains:
            points, chains = read_points(points, "points", chains=True).rows, False
            weights = None if weights is None else weights.reshape(-1)
        points, target = laws.normal_scores(laws.encode(points, "points")), laws.copula()
    problem = pose(points, target, chains=chains, weights=weights, signed=True)
    framed, z, weights = _mmd_problem(problem, kernel, mesh, "mmd")
    if not isinstance(framed.kernel, CubeKernel):  # On its own, a cube kernel is rescaled.
        warn_of_range(framed)
    return _measured(framed, z, weights, None, squared, unbiased)


@compiled
def _witness(k0: CentredKernel, z: Points, weights: Weights, at: Points) -> Float[Array, " n"]:
    return core.matvec(k0.kernel, at, z, weights) - k0.means(at)


@on_device_of_input
def witness(
    points: PointsLike,
    target: Target,
    *,
    kernel: KernelLike | None = None,
    weights: PerPoint = None,
) -> Callable:
    """The function f = Σ w_i k(·, x_i) − μ, which the points integrate worst for its norm.

    Its norm is the MMD, and its error is MMD². It is positive where the points are too dense.
    The arguments are those of `mmd`, but the target cannot be `Marginals`.

    Returns:
        A JAX function of points, shape (m, d), that gives their m values.

    Example:
        >>> f = mdq.witness([0.0], mdq.Normal(0, 1))
        >>> np.sign(f([0.0, 3.0])).tolist()
        [1.0, -1.0]
    """
    problem = pose(points, target, weights=weights, signed=True)
    framed, z, weights = _mmd_problem(problem, kernel, None, "witness")
    warn_of_range(framed)
    named = problem.target
    if isinstance(named, Known) and not has_names(named.example()):
        named = named.replace(labels=problem.labels)

    @on_device_of_input
    def f(points: PointsLike) -> jax.Array:
        at = enter(framed, pose(points, named))[0]
        values = _witness(framed.k0, z, weights, at)
        explain_nan(values, framed, at, None)
        return values

    return f


_running = compiled(running_discrepancy)


@on_device_of_input
def running_ksd(
    points: PointsLike,
    target: Target = None,
    *,
    scores: PerPoint = None,
    kernel: KernelLike | None = None,
    weights: PerPoint = None,
    chains: bool = False,
    mesh: Devices | None = None,
) -> jax.Array:
    """The KSD of the first 1, 2, …, n points of a chain, in O(n² d) time for all of them.

    It falls as 1/√n for a sampler that is right, and levels off for a biased one. The arguments
    are those of `ksd`. Rows are taken in the order of any chain and draw labels, and the weights of
    each first few are scaled to sum to one.

    Returns:
        Shape (n,).

    Example:
        >>> mdq.running_ksd([1.0, -1.0], mdq.Normal(0, 1)).shape
        (2,)
    """
    problem = pose(
        points, target, scores, chains=chains, weights=weights, needs_order=True, own_scores=True
    ).in_draw_order()
    framed, z, scores = stein_problem(problem, kernel, mesh, "running_ksd")
    shares = None if problem.weights is None else as_shares(problem.weights, len(z))
    values = _running(*framed.on(z, framed.companions(z, scores)), framed.mesh, shares)
    explain_nan(values, framed, z, scores)
    return values
