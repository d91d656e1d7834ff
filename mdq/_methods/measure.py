"""The Measure functions. Their default kernels never depend on the points, and never change."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Float

from mdq._fitting.assembly import enter, explain_nan, needs_unit_sum, warn_of_range, zero_mean
from mdq._inputs.bookkeeping import WEIGHT
from mdq._inputs.checks import (
    Devices,
    PerPoint,
    PointsLike,
    Target,
    as_weights,
    require_at_most,
    unless,
)
from mdq._inputs.names import has_names
from mdq._inputs.tables import columns_of
from mdq._runtime.compiling import compiled
from mdq._targets.embeddings import mean_at
from mdq._targets.known import Empirical, Known
from mdq._targets.marginals import as_marginals
from mdq._targets.problem import Problem, pose, require_score
from mdq._targets.sphere import Sphere
from mdq._targets.zero_mean import ZeroMean, discrepancy, root
from mdq.core._arrays import Points
from mdq.kernels import IMQ, Gaussian
from mdq.kernels._base import KernelLike
from mdq.kernels._cube import CubeKernel

# Pairs of rows, and products of their coordinates, that are hours of work on two cores; and as many
# cells as 8 GB can hold copies of.
MOST_PAIRS, MOST_PRODUCTS, MOST_COLUMNS, MOST_CELLS = 1e13, 1e15, 1e6, 1e8


def require_measurable(problem: Problem, verb: str, pairs: bool = True) -> None:
    """Refuse points, and a sample that is their target, that would take days or all the memory."""
    parts = jax.tree.leaves(problem.target, is_leaf=lambda part: isinstance(part, Empirical))
    (n, d), m = problem.x.shape, sum(len(p.points) for p in parts if isinstance(p, Empirical))
    way_out = "thin the rows first, or keep fewer columns"
    require_at_most(verb, "the number of columns", d, MOST_COLUMNS, "keep fewer")
    require_at_most(verb, "rows × columns", (n + m) * d, MOST_CELLS, way_out)
    if pairs:
        most = min(MOST_PAIRS, MOST_PRODUCTS / d) ** 0.5
        require_at_most(verb, f"the number of rows, in {d:,} column(s),", n + m, most, way_out)


def stein_problem(
    problem: Problem, kernel: KernelLike | None, mesh: Devices | None, method: str
) -> tuple:
    """k₀, points and scores for a measure of the Stein kind."""
    require_score(problem, method)
    require_measurable(problem, method)
    k0 = zero_mean(problem, IMQ(1.0) if kernel is None else kernel, mesh, stein=True)
    return k0, *enter(k0, problem)


def _mmd_problem(
    problem: Problem, kernel: KernelLike | None, mesh: Devices | None, method: str
) -> tuple:
    require_measurable(problem, method, pairs=method == "mmd")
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
    k0, weights = zero_mean(problem, kernel, mesh), as_weights(problem.weights, len(problem.x))
    if needs_unit_sum(k0.kernel):
        total, rule = weights.sum(), "the sum of weights must be 1 for Energy"
        wrong = abs(total - 1) >= 1e-5 * abs(weights).sum()
        weights = unless(wrong, weights, lambda: f"{rule}; got {total}")
    return k0, enter(k0, problem)[0], weights


def ksd(
    points: PointsLike,
    target: Target = None,
    *,
    scores: PerPoint = None,
    kernel: KernelLike | None = None,
    weights: PerPoint = None,
    squared: bool = False,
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
        chains: Whether points and scores have two leading axes, (chains, draws).
        mesh: A `jax.sharding.Mesh`, or a list of devices, that shares the work.

    Returns:
        A scalar.

    Example:
        >>> float(mdq.ksd([0.0], lambda x: -(x**2) / 2))
        1.0
    """
    problem = pose(points, target, scores, chains=chains, weights=weights, own_scores=True)
    k0, z, scores = stein_problem(problem, kernel, mesh, "ksd")
    value = discrepancy(k0, z, as_weights(problem.weights, len(z)), scores, bool(squared))
    explain_nan(value, k0, z, scores)
    return value


def mmd(
    points: PointsLike,
    target: Target,
    *,
    kernel: KernelLike | None = None,
    weights: PerPoint = None,
    squared: bool = False,
    chains: bool = False,
    mesh: Devices | None = None,
) -> jax.Array:
    """The maximum mean discrepancy √(Σ w_i w_j k(x_i, x_j) − 2 Σ w_i μ(x_i) + c).

    It is exact: a kernel and target with no closed form raise an error. It works under `jit`,
    `grad` and `vmap`, and costs O((n + m)² d) time and O((n + m) d) memory for m target points.

    Args:
        points: Shape (n, d) or (n,), a pytree with a leading axis n, or an ArviZ object.
        target: A `Normal`, `Uniform`, `Mixture` or `Empirical`, or a bare sample. `Marginals`
            are measured in their normal scores.
        kernel: The default is `Gaussian(√d · sd)`, with the target's standard deviation in each
            coordinate, or 1 where that is zero.
        weights: One for each point, used as given; the default is 1/n each.
        squared: Return MMD² instead.
        chains: Whether points has two leading axes, (chains, draws).
        mesh: A `jax.sharding.Mesh`, or a list of devices, that shares the work.

    Returns:
        A scalar.

    Example:
        >>> round(float(mdq.mmd([-1.0, 1.0], mdq.Normal(0, 1))), 3)
        0.209
    """
    if (laws := as_marginals(target)) is not None:
        if weights is None and (own := (columns_of(points) or {}).get(WEIGHT)) is not None:
            weights = own / own.sum()
        points, target = laws.normal_scores(laws.encode(points, "points")), laws.copula()
    problem = pose(points, target, chains=chains, weights=weights)
    k0, z, weights = _mmd_problem(problem, kernel, mesh, "mmd")
    if not isinstance(k0.kernel, CubeKernel):  # On its own, a cube kernel is rescaled.
        warn_of_range(k0)
    value = discrepancy(k0, z, weights, None, bool(squared))
    explain_nan(value, k0, z, None)
    return value


@compiled
def _witness(k0: ZeroMean, sample: Empirical, at: Points) -> Float[Array, " n"]:
    return mean_at(k0.kernel, at, sample, None) - mean_at(k0.kernel, at, k0.target, None)


def witness(
    points: PointsLike,
    target: Target,
    *,
    kernel: KernelLike | None = None,
    weights: PerPoint = None,
) -> Callable:
    """The function f = Σ w_i k(·, x_i) − μ, which the points integrate worst for its norm.

    Its norm is the MMD, and its error is MMD². It is positive where the points are too dense.
    The arguments are those of `mmd`.

    Returns:
        A JAX function of points, shape (m, d), that gives their m values.

    Example:
        >>> f = mdq.witness([0.0], mdq.Normal(0, 1))
        >>> np.sign(f([0.0, 3.0])).tolist()
        [1.0, -1.0]
    """
    problem = pose(points, target, weights=weights)
    k0, z, weights = _mmd_problem(problem, kernel, None, "witness")
    warn_of_range(k0)
    sample, named = Empirical(z).replace(weights=weights), problem.target
    if isinstance(named, Known) and not has_names(named.example()):
        named = named.replace(labels=problem.labels)

    def f(points: PointsLike) -> jax.Array:
        at = enter(k0, pose(points, named, weights=None))[0]
        values = _witness(k0, sample, at)
        explain_nan(values, k0, at, None)
        return values

    return f


@compiled
def _running(k0: ZeroMean, z: Points, scores: Points | None) -> Float[Array, " n"]:
    return root(k0.running(k0.features(z, scores)))


def running_ksd(
    points: PointsLike,
    target: Target = None,
    *,
    scores: PerPoint = None,
    kernel: KernelLike | None = None,
    chains: bool = False,
    mesh: Devices | None = None,
) -> jax.Array:
    """The KSD of the first 1, 2, …, n points of a chain, in O(n² d) time for all of them.

    It falls as 1/√n for a sampler that is right, and levels off for a biased one. The arguments
    are those of `ksd`.

    Returns:
        Shape (n,).

    Example:
        >>> mdq.running_ksd([1.0, -1.0], mdq.Normal(0, 1)).shape
        (2,)
    """
    problem = pose(points, target, scores, chains=chains, ordered=True, own_scores=True)
    k0, z, scores = stein_problem(problem, kernel, mesh, "running_ksd")
    values = _running(k0, z, scores)
    explain_nan(values, k0, z, scores)
    return values
