"""Expectations with error bars, by semi-exact control functionals."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mdq._defaults import estimates
from mdq._defaults.estimates import Sample
from mdq._discrepancy.assembly import zero_mean
from mdq._discrepancy.problem import Problem, pose, require_score
from mdq._inputs.checks import as_count, warn
from mdq._inputs.companions import in_step, read_values
from mdq._inputs.points import Layout, first_equal, flatten
from mdq._methods.result import PointSet
from mdq._pairwise.arrays import is_traced
from mdq._targets.density import scores_of


class Estimate(NamedTuple):
    """The outcome of `estimate`, in NumPy float64. Both have the form of one point's values.

    Attributes:
        value: The estimate of each integrand's expectation.
        error: Its standard error. The truth should lie within two of them.
    """

    value: Any
    error: Any


def _as_values(values: Any, points: Any, problem: Problem) -> tuple[np.ndarray, Layout]:
    """Integrands as an (n, m) matrix, and the form of one row."""
    if callable(values):
        raise TypeError("values is a function; pass its values, as in jax.vmap(f)(points)")
    rows = read_values(in_step(values, points, "values"), len(problem.x), problem.chains)
    if not sum(leaf.size for leaf in jax.tree.leaves(rows)):
        raise ValueError("values is empty; pass one value, or one row of values, for each point")
    return np.asarray(flatten(rows, "values"), float), Layout(rows, 1)


def _as_sample(problem: Problem, values: np.ndarray, made: PointSet | None) -> Sample:
    """Merge equal rows, and score the rest."""
    x = np.asarray(problem.x, float)
    first, group = np.unique(first_equal(x), return_inverse=True)
    weights = np.ones(len(x)) if made is None else np.asarray(made.weights, float) * len(x)
    # A chain that was only given weights is still a chain, but sorted rows are not one.
    steps = np.diff(x[first], axis=0)
    in_order = ((steps < 0).any(axis=0) != (steps > 0).any(axis=0)).any()
    ordered = (made is None or np.ptp(weights) > 0) and not in_order
    weights = weights.clip(estimates.LEAST_WEIGHT)
    shares = np.bincount(group, weights)
    means = np.column_stack([np.bincount(group, weights * f) / shares for f in values.T])
    scores = scores_of(problem.target, x) if problem.scores is None else problem.scores
    if not (good := np.isfinite(scores := np.asarray(scores, float)).all(axis=1)).all():
        raise ValueError(
            f"points: the log-density or its gradient is not finite at row {good.argmin()}; "
            "drop that row, or give the Density its bounds"
        )
    return Sample(x[first], scores[first], means, shares / shares.sum(), bool(ordered))


def _warn_of_doubts(sample: Sample, memory: float) -> None:
    if memory > 2 * estimates.CHANCE_MEMORY and len(sample.z) < estimates.FEWEST_DRAWS * memory:
        warn(
            f"the chain holds only about {len(sample.z) / memory:.0f} independent draws, so the "
            "error is rough; run the chain for longer"
        )
    if edge := estimates.hard_edge(sample):
        warn(
            f"coordinate {edge[0]} of the points stops at {edge[1]:.4g}, where the density is not "
            "small. If that is a bound, the estimate and its error are wrong: pass a Density with "
            "its bounds, or unconstrained points and their scores"
        )


def estimate(
    values: Any,
    points: Any,
    target: Any = None,
    *,
    scores: Any = None,
    kernel: Any = None,
    order: int = 2,
    chains: bool = False,
) -> Estimate:
    """Estimate E f from f's values at the points, more closely than their mean, with an error.

    f is fitted by a constant plus functions whose expectation is zero, and the constant is the
    estimate. They are Δφ + s·∇φ for polynomials φ, and the Stein kernel k₀(·, xᵢ): the semi-exact
    control functionals of South et al. (2022). Each integrand gets the fit that does best on
    held-out rows.

    Up to 2,000 distinct rows this costs O(n³). Past that the kernel is left out, and p polynomial
    terms cost O(n p²). It works in float64 on the host, and not under `jit`.

    Args:
        values: Shape (n,), or (n, m) for m integrands, or a dict of such arrays. They may be noisy,
            and may have the points' (chains, draws) in place of n.
        points: Independent draws; a chain, in order; or a `PointSet`. Shape (n, d) or (n,), a
            pytree with a leading axis n, or an ArviZ object.
        target: A `Density`, a bare log-density, a `Normal` or a mixture of them.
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
    if target is None and scores is None:
        raise ValueError("target and scores are both missing; pass one of them")
    made, order = (
        points if isinstance(points, PointSet) else None,
        as_count(order, "order", least=0),
    )
    points = points if made is None else made.points
    problem = pose(points, target, scores, chains=chains and made is None, ordered=True)
    require_score(problem, "estimate")
    if is_traced(values, problem, kernel):
        raise TypeError("estimate cannot run under jit, grad or vmap; call it outside")
    k0 = None if kernel is None else zero_mean(problem, kernel, stein=True)
    values, layout = _as_values(values, points, problem)
    centre, size = np.median(values, axis=0), abs(values).max(axis=0) + np.finfo(float).tiny
    sample = _as_sample(problem, (values - centre) / size, made)

    if len(sample.z) == 1:
        warn("points has only one distinct row, so the error is infinite; pass more points")
        value, error = sample.values[0], np.full(len(centre), np.inf)
    else:
        _warn_of_doubts(sample, memory := sample.memory())
        given = None
        if k0 is not None and len(sample.z) > estimates.KERNEL_ROWS:
            warn(
                f"points has over {estimates.KERNEL_ROWS:,} distinct rows, so kernel is not used; "
                "drop it, or thin the points first"
            )
        elif k0 is not None:
            z, scores = k0.frame.whiten(sample.z), k0.frame.whiten_scores(sample.scores)
            given = estimates.textbook_fit(sample._replace(z=z, scores=scores), k0.kernel, order)
        value, error = estimates.choose(
            estimates.default_fits(sample, order, memory), sample, given
        )
    answer = centre + size * value, size * (error + estimates.rounding(sample))
    return Estimate(*(jax.tree.map(lambda a: a[()], layout.unflatten(each)) for each in answer))
