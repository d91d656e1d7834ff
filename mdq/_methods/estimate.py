"""Expectations with error bars, by semi-exact control functionals."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from mdq._checking.scores import examine_scores
from mdq._fitting.assembly import split_whitening, zero_mean
from mdq._inputs.checks import PerPoint, PointsLike, Target, as_shares, as_weights, require_at_most
from mdq._inputs.companions import read_values
from mdq._inputs.devices import on_device_of_input
from mdq._inputs.points import Layout, flatten
from mdq._methods.result import PointSet
from mdq._methods.summarise import summarise
from mdq._runtime.compiling import compiled, compiled_by_size, compiled_hastily
from mdq._runtime.gradients import detach, refuse
from mdq._runtime.hardware import memory
from mdq._runtime.host import finest_precision, is_staged, to_host
from mdq._study.functionals import (
    CHANCE_MEMORY,
    KERNEL_ROWS,
    Answer,
    DistinctRows,
    Slopes,
    control_functionals,
    merge,
    plan_for,
)
from mdq._study.summary import Estimate
from mdq._targets.density import Smooth, value_and_score
from mdq._targets.freezing import freeze_kernel
from mdq._targets.problem import Problem, finite_scores, pose, require_score
from mdq.core._arguments import as_count, is_traced
from mdq.core._arrays import Numbers, Points, Weights
from mdq.core._batches import map_rows
from mdq.core._kernel import KernelLike
from mdq.kernels._warning import warn

# With fewer independent draws than this, an autocorrelation time is itself underestimated.
FEWEST_DRAWS = 25
MOST_NUMBERS, MOST_VALUES, MOST_ORDER = 1e8, 2e7, 50
FIXED_POINTS = (
    "estimate has no derivative in scores at fixed points, as they do not show how the mass moves; "
    "pass the log-density as target"
)

_merge = compiled_hastily(merge)
_fit = compiled(control_functionals)


def _as_values(values: PerPoint, problem: Problem) -> tuple[Numbers, Layout]:
    """Integrands as an (n, m) matrix in draw order, and the form of one row."""
    if callable(values):
        raise TypeError("values is a function; pass its values, as in jax.vmap(f)(points)")
    rows = read_values(values, problem.record, len(problem.x))
    if not sum(leaf.size for leaf in jax.tree.leaves(rows)):
        raise ValueError("values is empty; pass one value, or one row of values, for each point")
    values = flatten(rows, "values")
    return values[problem.sequence] if problem.record.labels else values, Layout(rows, 1)


@compiled_by_size
def _values_and_scores(target: Smooth, x: Points) -> tuple[Weights, Points]:
    return map_rows(partial(value_and_score, target.log_p), x)


def _scored(problem: Problem) -> tuple[Numbers | None, Numbers]:
    """log p at each row, if it is known, and the scores."""
    heights, scores = None, problem.scores
    if scores is None:
        heights, scores = _values_and_scores(problem.target, problem.x)
    return heights, finite_scores(scores, np.arange(len(scores)))


def _resized(sample: DistinctRows, n: int, rows: int) -> DistinctRows:
    """Its n distinct rows, and masked ones up to so many."""
    spare = np.arange(rows) >= n
    sample = jax.tree.map(lambda a: a[np.where(spare, 0, np.arange(rows))], to_host(sample))
    return sample._replace(shares=sample.shares * ~spare, own=sample.own * ~spare)


def _solve(
    rows: tuple[Numbers, ...],
    given: tuple | None,
    order: int,
    placed: bool,
    names: Callable,
    slopes: bool,
) -> tuple[Answer, Slopes | None, list[str]]:
    """The answer for points, scores, values and weights; its slopes at each row; and any doubts."""
    traced = is_staged(rows, given)
    with finest_precision(rows, given) as (rows, given):
        x, scores, _, weights = rows = rows if traced else tuple(np.asarray(a, float) for a in rows)
        test, doubt = examine_scores(x, scores, weights.clip(0), names, edges=not placed)
        if isinstance(x, np.ndarray) and not given:  # Before any cast to float32.
            rows = (x - x[0], *rows[1:])
        sample, group, part = _merge(*rows, placed)
        n = len(x) if traced else int(np.count_nonzero(np.asarray(sample.shares)))
        plan, doubts = plan_for(n, x.shape[1], order), []
        if given and n > KERNEL_ROWS:
            given = None
            doubts.append(
                f"points has over {KERNEL_ROWS:,} distinct rows, so kernel is not used; "
                "drop it, or thin the points first"
            )
        given = given and (freeze_kernel(given[0], np.zeros(x.shape[1])), given[1])
        sample = _resized(sample, n, plan.rows)
        work = n * max(n if plan.widest else plan.sizes[-1], rows[2].shape[1])
        effort = "none" if work < 1e6 else "full"
        answer, found = _fit(
            sample, plan, given, test.broken, test.bias, placed, slopes, effort=effort
        )
        answer, found, group, part = to_host((answer, found, group, part))
    if found:
        found = jax.tree.map(lambda a: a[:, group.clip(max=plan.rows - 1)], found)
        found = found._replace(weights=found.weights * part)
    if traced:
        return answer, found, doubts
    if given and not answer.finite:
        raise ValueError("kernel or its derivatives are not finite; check it at equal points")
    if doubt:
        result = "the estimate and its error are wrong" if given else "the plain mean is returned"
        doubts.append(f"Stein's identity fails, so {result}: {doubt}")
    return answer, found, doubts + _doubts(answer, n)


def _doubts(answer: Answer, n: int) -> list[str]:
    if n == 1:
        return ["points has only one distinct row, so the error is infinite; pass more points"]
    doubts = []
    if answer.memory > 2 * CHANCE_MEMORY and n < FEWEST_DRAWS * answer.memory:
        doubts.append(
            f"the chain holds only about {n / answer.memory:.0f} independent draws, so the "
            "error is rough; run the chain for longer"
        )
    if answer.no_mean.any():
        doubts.append(
            f"column {answer.no_mean.argmax()} of values has so heavy a tail that its mean may not "
            "exist, and its error is rough; estimate a bounded function of it, or its logarithm"
        )
    return doubts


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _follow(solve: Callable, placed: bool, value: Array, fixed: tuple, moving: tuple) -> Array:
    """The value, with the derivative of E f. fixed is what `solve` takes, detached."""
    return jnp.asarray(value)


@partial(_follow.defjvp, symbolic_zeros=True)
def _follow_jvp(solve: Callable, placed: bool, primals: tuple, tangents: tuple) -> tuple:
    """d E f = E d(f − h) + Cov(f − h, d log p), as the fitted h has mean zero for any target.

    d log p is taken along the points' motion, which is exact if that is affine. Placed points that
    move go on standing for the target, by their own weights' tangent.
    """
    value, (rows, given), moving = primals
    x, scores, values, weights, heights = (
        None if isinstance(t, SymbolicZero) else t for t in tangents[2]
    )
    slopes = jax.tree.map(jnp.asarray, solve(*detach((rows, given)), slopes=True)[1])
    slopes = refuse(slopes, moving, "estimate has no second derivative; take finite differences")
    tangent = jnp.zeros(value.shape, slopes.weights.dtype)
    if values is not None:
        tangent += jnp.sum(slopes.weights * values.T, axis=1)
    for slope, change in ((slopes.by_x, x), (slopes.by_scores, scores)):
        if change is not None:
            tangent -= jnp.sum(slopes.weights[..., None] * slope * change, axis=(1, 2))
    if heights is not None and not (placed and x is not None):
        tangent += jnp.sum(slopes.residuals * rows[3] * heights, axis=1)
    if weights is not None:
        tangent += jnp.sum(slopes.residuals * weights, axis=1)
    if moving[4] is None and x is None and scores is not None:
        zero = jnp.zeros((), scores.dtype)
        tangent += jax.jvp(lambda a: refuse(a, a, FIXED_POINTS), (zero,), (scores.sum(),))[1]
    return _follow(solve, placed, *primals), tangent


@on_device_of_input
def estimate(
    values: PerPoint,
    points: PointsLike,
    target: Target = None,
    *,
    scores: PerPoint = None,
    kernel: KernelLike | None = None,
    order: int = 2,
    chains: bool = False,
) -> Estimate:
    """Estimate E f from f's values at the points, more closely than their mean, with an error.

    f is fitted by a constant plus functions whose expectation is zero, and the constant is the
    estimate. They are Δφ + s·∇φ for polynomials φ, and the Stein kernel k₀(·, xᵢ): the semi-exact
    control functionals of South et al. (2022). Each integrand gets the fit that does best on
    held-out rows. If the scores contradict the points, it warns and gives the plain mean.

    Up to 2,000 distinct rows this costs O(n³). Past that the kernel is left out, and p polynomial
    terms cost O(n p²). An eager call works in float64. Under `jit` it works in JAX's precision,
    and counts repeated rows toward the 2,000. The value has derivatives, in the values and in the
    target's parameters.

    Args:
        values: Shape (n,), or (n, m) for m integrands, or a dict of such arrays. They may be noisy,
            and may have the points' (chains, draws) in place of n.
        points: Independent draws; a chain, in order; or a `PointSet`. Shape (n, d) or (n,), a
            pytree with a leading axis n, or an ArviZ object.
        target: A `Density`, a bare log-density, a `Normal` or a mixture of them. With no
            target and no scores, a `PointSet` gets `summarise(values, points).mean`.
        scores: ∇ log p at each point, in place of a target. The density must then fall to zero
            in every direction, as it does in unconstrained coordinates.
        kernel: The base kernel, to get the textbook estimate with no tuning.
        order: The highest degree of φ. Polynomials up to this degree are exact under a normal
            target. It is lowered if there are too few rows for its terms, or over 1,500 terms.
        chains: Whether points and scores have two leading axes, (chains, draws).

    Example:
        >>> draws = np.random.default_rng(0).normal(size=(200, 2))
        >>> value, error = mdq.estimate(np.cos(draws[:, 0]), draws, scores=-draws)
        >>> bool(abs(value - np.exp(-0.5)) < 2 * error < 1e-3)
        True
    """
    made = points if isinstance(points, PointSet) else None
    if made is not None and target is None and scores is None:
        return summarise(values, made).mean
    order, placed = as_count(order, "order", least=0), made is not None
    options = {"weights": None, "signed": placed, "needs_order": True, "own_scores": True}
    problem = pose(points, target, scores, chains=chains and not placed, **options)
    if problem.target is None and problem.scores is None:
        raise ValueError("target and scores are both missing; pass one of them")
    require_score(problem, "estimate")
    values, layout = _as_values(values, problem)
    problem, n = problem.in_draw_order(), len(values)
    require_at_most("estimate", "order", order, MOST_ORDER, "lower it")
    require_at_most(
        "estimate", "points.size", problem.x.size, MOST_NUMBERS * memory(), "pass fewer rows"
    )
    require_at_most(
        "estimate",
        "values.size",
        values.size,
        MOST_VALUES * memory(),
        "pass some columns at a time",
    )
    given = None
    if kernel is not None:  # It is frozen later, in the precision of the fit.
        frame = zero_mean(problem, kernel, stein=True).frame
        given = split_whitening(kernel, problem.x.shape[1])[0], frame
    weights = as_shares(problem.weights, n) if made is None else as_weights(made.weights, n)
    heights, scores = _scored(problem)

    rows = problem.x, scores, values, weights / weights.sum()
    fixed = detach((rows, given))
    solve = partial(_solve, order=order, placed=placed, names=lambda: problem.names)
    answer, _, doubts = solve(*fixed, slopes=False)
    for doubt in doubts:
        warn(doubt)
    value, error = answer.value, answer.error
    if is_traced(rows, heights, kernel, value):
        valid = jnp.stack([jnp.isfinite(a).all() for a in fixed[0]]).all()
        value, error = jnp.where(valid, jnp.stack([value, error]), jnp.nan)
        value = _follow(solve, placed, value, fixed, (*rows, heights))
        value += refuse(jnp.zeros(()), kernel, "estimate has no derivative in kernel; try several")
        message = "estimate's error has no derivative; differentiate its value"
        error = refuse(error, (rows, heights, kernel), message, quiet=True)
    return Estimate(*(jax.tree.map(lambda a: a[()], layout.unflatten(a)) for a in (value, error)))
