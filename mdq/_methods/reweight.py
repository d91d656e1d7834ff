"""Optimal weights for given points: Bayesian quadrature and Stein importance sampling."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from mdq._defaults import kernels as defaults
from mdq._defaults.clusters import check_modes
from mdq._discrepancy.assembly import enter, needs_unit_sum, ready, zero_mean
from mdq._discrepancy.diagnosis import explain_nan
from mdq._discrepancy.problem import pose
from mdq._discrepancy.zero_mean import Centred, Features, ZeroMean, discrepancy
from mdq._inputs.checks import Array, is_traced, precision, warn
from mdq._inputs.points import first_equal
from mdq._methods.result import PointSet, point_set
from mdq._pairwise.tiles import take
from mdq._solvers import weights as solvers


@eqx.filter_jit
def _describe(k0: ZeroMean, z: Array, scores: Array) -> tuple[Features, Array, Array]:
    features = k0.features(z, scores)
    return features, k0.diagonal(features), k0.magnitudes(features)


def _optimal(
    k0: ZeroMean, a: Features, diagonal: Array, ridge: Array, constraint: str | None
) -> solvers.Solution:
    """Weights for distinct points."""
    ones = np.ones(len(ridge))
    # Centring fills in a sparse matrix, and holds only for weights that sum to one. Without it,
    # K w = μ + ν, where ν is zero or is set by the constraint.
    plain, means = a, 0 * ones
    if isinstance(k0, Centred):
        plain, means = a._replace(local=0 * ones), a.local + float(k0.total) / 2
    if constraint is None:
        found = solvers.solve_sparse(k0, plain, ridge, means)
        return found or solvers.solve(k0, plain, ridge, diagonal + 2 * a.local, means)
    if constraint == "sum" and (
        found := solvers.solve_sparse(k0, plain, ridge, np.column_stack([means, ones]))
    ):
        free, shift = found.x.T
        return found._replace(x=free + shift * (1 - free.sum()) / shift.sum())
    found = solvers.solve(k0, a, ridge, diagonal, ones, positive=constraint == "simplex")
    return found._replace(x=found.x / found.x.sum())


def reweight(
    points: Any,
    target: Any = None,
    *,
    scores: Any = None,
    kernel: Any = None,
    constraint: str | None = "sum",
    chains: bool = False,
) -> PointSet:
    """The weights that minimise the discrepancy of the given points.

    With a `Density` or `scores` these are Stein weights, and `expect(f)` is the control-functional
    estimate; with another target they are those of Bayesian quadrature. Equal rows share their
    weight evenly, and the result is never worse than equal weights.

    Up to 5,000 distinct points the solve is dense, in O(n³). Past that it is iterative and never
    holds the matrix. `Wendland` kernels use a sparse solve where that pays. It does not run under
    `jit`.

    Args:
        points: Shape (n, d) or (n,), a pytree with a leading axis n, or an ArviZ object.
        target: A `Density`, a bare log-density, or any other target.
        scores: ∇ log p at each point, in place of a target.
        kernel: The default is fitted to the target's shape, and is returned in the result.
        constraint: "sum" for weights that sum to one; "simplex" for ones that are also not
            negative; None for no constraint, which only MMD allows.
        chains: Whether points and scores have two leading axes, (chains, draws).

    Returns:
        The user's own rows. `history` is the discrepancy with equal weights, and with these.

    Example:
        >>> draws = np.random.default_rng(0).normal(1.0, 1.5, size=(200, 3))
        >>> result = mdq.reweight(draws, scores=-draws)
        >>> bool(abs(result.expect(lambda x: x)).max() < 0.1)
        True
    """
    if constraint not in ("sum", "simplex", None):
        raise ValueError(f'constraint must be "sum", "simplex" or None; got {constraint!r}')
    if target is None and scores is None:
        raise ValueError("target and scores are both missing; pass one of them")
    problem = pose(points, target, scores, chains=chains)
    if constraint is None and problem.is_stein:
        raise ValueError('constraint=None makes every Stein weight zero; use "sum" or "simplex"')
    kernel = defaults.for_picking(problem, free=constraint is None) if kernel is None else kernel
    k0 = ready(zero_mean(problem, kernel))
    if constraint is None and needs_unit_sum(k0.kernel):
        raise ValueError('constraint=None cannot be used with the Energy kernel; use "sum"')
    z, scores = enter(k0, problem)
    described = _describe(k0, z, scores)
    if is_traced(described):
        raise TypeError("reweight cannot run under jit, grad or vmap; call it outside")
    features, diagonal, sizes = jax.tree.map(lambda leaf: np.asarray(leaf, float), described)
    explain_nan(diagonal, k0, z, scores)

    n = len(z)
    distinct, group, copies = np.unique(
        first_equal(np.asarray(problem.x)), return_inverse=True, return_counts=True
    )
    # The ridge is the size of the rounding errors in the matrix, which the weights must not fit.
    ridge = (
        float(precision().eps)
        * np.sqrt(len(distinct))
        * np.maximum(sizes, 1e-6 * np.median(sizes) + 1e-300)[distinct]
    )
    found = _optimal(k0, take(features, distinct), diagonal[distinct], ridge, constraint)
    weights, equal = (found.x / copies)[group], np.full(n, 1 / n)
    before, after = (discrepancy(k0, z, w, scores, False) for w in (equal, weights))
    explain_nan(before, k0, z, scores)
    if not after <= before:
        weights, after = equal, before
    if n > 1 and found.ridge @ found.x**2 > 0.25 * float(after) ** 2:
        warn(
            "the kernel matrix is singular to working precision, so the weights were regularised "
            "and the discrepancy is at its rounding floor; to go lower use "
            + ("float64, " if precision().bits == 32 else "")
            + "a shorter lengthscale or a rougher kernel"
        )
    elif (gain := abs(weights).sum()) > 100:
        warn(
            "the weights have large values of both signs, and magnify any noise in f up to "
            f'{gain:.0f} times; if f is noisy or not smooth, use constraint="simplex"'
        )
    check_modes(k0, problem.x, problem.scores, problem.x, weights)
    return point_set(
        problem.rows,
        weights,
        after,
        kernel,
        np.array([before, after]),
        found.converged,
        labels=problem.labels,
    )
