"""Optimal weights for given points: Bayesian quadrature and Stein importance sampling."""

from typing import Any

import jax
import numpy as np

from mdq._defaults import kernels as defaults
from mdq._defaults import thinning as fitted
from mdq._defaults.clusters import check_modes
from mdq._discrepancy.assembly import enter, needs_unit_sum, ready, zero_mean
from mdq._discrepancy.diagnosis import explain_nan
from mdq._discrepancy.problem import pose
from mdq._discrepancy.zero_mean import Centred, Features, ZeroMean, discrepancy
from mdq._inputs.checks import require_concrete, warn
from mdq._inputs.points import first_equal
from mdq._methods.result import PointSet, point_set
from mdq._pairwise.arrays import Numbers, Points, Weights, compiled, precision
from mdq._pairwise.tiles import take
from mdq._solvers import weights as solvers


@compiled
def _describe(k0: ZeroMean, z: Points, scores: Points | None) -> tuple[Features, Weights, Weights]:
    features = k0.features(z, scores)
    return features, k0.diagonal(features), k0.magnitudes(features)


def _optimal(
    k0: ZeroMean, a: Features, diagonal: np.ndarray, ridge: np.ndarray, constraint: str | None
) -> solvers.Solution:
    """Weights for distinct points."""
    ones = np.ones(len(ridge))
    # Centring fills in a sparse matrix, and holds only for weights that sum to one. Without it,
    # K w = μ + ν, where ν is zero or is set by the constraint.
    plain, means, local = a, 0 * ones, np.asarray(a.local)
    if isinstance(k0, Centred):
        plain, means = a._replace(local=0 * ones), local + float(k0.constant()) / 2
    if constraint is None:
        found = solvers.solve_sparse(k0, plain, ridge, means)
        return found or solvers.solve(k0, plain, ridge, diagonal + 2 * local, means)
    if constraint == "sum" and (
        found := solvers.solve_sparse(k0, plain, ridge, np.column_stack([means, ones]))
    ):
        free, shift = found.x.T
        return found._replace(x=free + shift * (1 - free.sum()) / shift.sum())
    found = solvers.solve(k0, a, ridge, diagonal, ones, positive=constraint == "simplex")
    return found._replace(x=found.x / found.x.sum())


def _solve(
    k0: ZeroMean, x: Numbers, z: Numbers, scores: Numbers | None, constraint: str | None
) -> tuple[np.ndarray, float, bool]:
    """Weights that equal rows share evenly; the ridge's part in D²; and whether it converged."""
    described = _describe(k0, z, scores)
    require_concrete("reweight cannot run under jit, grad or vmap; call it outside", described)
    features, diagonal, sizes = jax.tree.map(lambda leaf: np.asarray(leaf, float), described)
    explain_nan(diagonal, k0, z, scores)
    distinct, group, copies = np.unique(
        first_equal(np.asarray(x)), return_inverse=True, return_counts=True
    )
    # The ridge is the size of the rounding errors in the matrix, which the weights must not fit.
    sizes = np.maximum(sizes, fitted.LEAST_SIZE * np.median(sizes) + 1e-300)[distinct]
    ridge = float(precision().eps) * np.sqrt(len(distinct)) * sizes
    found = _optimal(k0, take(features, distinct), diagonal[distinct], ridge, constraint)
    return (found.x / copies)[group], float(found.ridge @ found.x**2), found.converged


def _warn_of(weights: np.ndarray, penalty: float, value: float) -> None:
    if len(weights) > 1 and penalty > fitted.FLOOR_SHARE * value**2:
        warn(
            "the kernel matrix is singular to working precision, so the weights were regularised "
            "and the discrepancy is at its rounding floor; to go lower use "
            + ("float64, " if precision().bits == 32 else "")
            + "a shorter lengthscale or a rougher kernel"
        )
    elif (gain := abs(weights).sum()) > fitted.MOST_GAIN:
        warn(
            "the weights have large values of both signs, and magnify any noise in f up to "
            f'{gain:.0f} times; if f is noisy or not smooth, use constraint="simplex"'
        )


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

    Up to 5,000 distinct points the solve is dense, in O(n³). Past that it is iterative, never
    holds the matrix, and ends a few per cent above the least discrepancy.
    `Wendland` kernels use a sparse solve where that pays. It does not run under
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
    weights, penalty, converged = _solve(k0, problem.x, z, scores, constraint)
    equal = np.full(len(z), 1 / len(z))
    before, after = (discrepancy(k0, z, w, scores, False) for w in (equal, weights))
    explain_nan(before, k0, z, scores)
    if not float(after) <= float(before):
        weights, after = equal, before
    _warn_of(weights, penalty, float(after))
    check_modes(k0, problem.x, problem.scores, problem.x, weights)
    history = np.array([before, after])
    return point_set(problem.rows, weights, after, kernel, history, converged, None, problem.labels)
