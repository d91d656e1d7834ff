"""Optimal weights: the u that minimises uᵀ(K₀ + ridge) u − 2 bᵀu, over all u or over u ≥ 0.

With b = 1, the weights that sum to one are u / Σu. Up to `DENSE_LIMIT` points the matrix is
factored. Past that it is never held, and conjugate gradients take its products.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from mdq.core._arguments import as_one_each, as_points
from mdq.core._arrays import (
    Block,
    Flag,
    Index,
    Mask,
    Progress,
    Scalar,
    Weights,
    count_rows,
    matmul,
    subsample,
    take,
)
from mdq.core._kernel import (
    Kernel,
    KernelLike,
    features_of,
    has_features,
    magnitudes_of,
    run_tiles,
    times_features,
)
from mdq.core._linear import conjugate_gradients, median, nystrom, raised_cholesky
from mdq.core._loops import repeat, some_steps
from mdq.core._meshes import takes_any_mesh
from mdq.core._sums import gram_of_features
from mdq.core._tiles import WeightedRows
from mdq.core._zero_mean import CentredKernel, as_k0

DENSE_LIMIT = 5000  # The matrix then takes 200 MB.
LEAST_SIZE = 1e-6  # No row's ridge is below this share of the median one, so that none is zero.

BARRIER_STEPS = 60  # The most steps of the interior-point method, which takes about 20.
GAP = 1e-13  # The duality gap that ends it: a sum of positive terms, which float32 can reach too.
ROUGH_STEPS = 24  # Without the matrix, it takes at most this many steps,
ROUGH_PRODUCTS = 4  # each of this many products,
ROUGH_GAP = 1e-7  # and ends at this gap.

PRODUCTS = 40  # The most that conjugate gradients take where there are no bounds.
COSTLY_POINTS = 10_000  # From here a product takes seconds, so they also stop when they stall:
STALL = 0.012  # when three steps gain less than this share of the squared discrepancy.
RANK = 2000  # Of the preconditioner,
MOST_HELD = 2**26  # unless it would then hold more numbers than this.


class Solution(NamedTuple):
    """What `optimal_weights` gives with `details=True`.

    Attributes:
        weights: Shape (n,).
        ridge: What was added to each diagonal entry, so that the weights do not fit rounding.
        converged: Whether the solver met its stopping rule.
        minimum: For weights that sum to one, wᵀ(K₀ + ridge) w as the solver reckons it.
    """

    weights: Weights
    ridge: Weights
    converged: Flag
    minimum: Scalar


class System(NamedTuple):
    """A matrix K + ridge and a vector b. A row that is not held is cut off from the others."""

    kernel: Kernel
    features: PyTree
    held: Weights  # One or zero.
    diagonal: Weights  # Of K.
    ridge: Weights
    b: Weights

    def times(self, u: Weights) -> Weights:
        kernel, v = self.kernel, self.held * u
        if isinstance(kernel, CentredKernel) and not has_features(kernel.kernel):
            product = kernel.for_tiles().matvec(self.features, None, v)
        elif has_features(kernel):
            product = run_tiles(times_features, kernel, WeightedRows(self.features, v), None, None)
        else:
            product = kernel.matvec(self.features, None, v)
        return self.held * product + self.ridge * u

    def columns(self, rows: np.ndarray | slice) -> Block:
        """Those of K."""
        block = gram_of_features(self.kernel, self.features, take(self.features, rows))
        return block * self.held[:, None] * self.held[rows][None]


def system_of(k0: Kernel, x: PyTree, mask: Mask, free: bool) -> System:
    """K₀ u = 1; or, if the sum of the weights is free, K w = μ."""
    # A masked row may hold anything, so it gets the values of one that is not masked.
    features = features_of(k0, take(x, jnp.where(mask, jnp.arange(len(mask)), mask.argmax())))
    kernel, held = k0, mask.astype(float)
    sizes = magnitudes_of(k0, features)
    sizes = jnp.maximum(sizes, LEAST_SIZE * median(sizes, mask) + 1e-30)
    # The ridge is the size of the rounding errors in the matrix, which the weights must not fit.
    ridge = jnp.where(mask, jnp.finfo(sizes.dtype).eps * jnp.sqrt(held.sum()), 1) * sizes
    b = held
    if free and isinstance(k0, CentredKernel):
        kernel, features, b = k0.kernel, features[0], held * (features[1] + k0.total() / 2)
    return System(kernel, features, held, held * kernel.diagonal(features), ridge, b)


# Bounds


class _Barrier(NamedTuple):
    """The primal-dual interior-point method: A u − b = slack, and u slack → 0, both positive."""

    u: Weights
    slack: Weights
    gradient: Weights  # A u − b.
    shift: Weights  # The next step solves (A + shift) du = aim − gradient.
    aim: Weights
    gap: Scalar  # Σ u slack, as a share of the objective.
    error: Scalar  # Σ u |gradient − slack|, likewise.
    count: Index  # pyright: ignore[reportIncompatibleMethodOverride]


def _advance(at: _Barrier, change: Weights, residual: Weights) -> _Barrier:
    """Go as far along a Newton step, which left this residual, as keeps u and slack positive."""
    slack_change = at.aim - at.slack - at.shift * change
    stride = jnp.minimum(1, 0.995 / jnp.maximum(-change / at.u, -slack_change / at.slack).max())
    stride = jnp.where(stride > 0, stride, 1)
    u, slack = at.u + stride * change, at.slack + stride * slack_change
    gradient = at.gradient + stride * (at.aim - at.gradient - residual - at.shift * change)
    level = jnp.clip((1 - stride) ** 2, 0.05, 0.5) * jnp.mean(u * slack)
    gap, error = matmul(jnp.stack([slack, abs(gradient - slack)]), u) / u.sum()
    # A gap far below the error would pin weights to zero before it is known that they belong there.
    level = jnp.maximum(level, 1e-3 * error * u.mean())
    return _Barrier(
        u, slack, gradient, shift=slack / u, aim=level / u, gap=gap, error=error, count=at.count + 1
    )


def _interior_point(
    times: Callable[[Weights], Weights],
    solve: Callable[[Weights, Weights], tuple[Weights, Weights]],
    diagonal: Weights,
    held: Weights,
    limits: tuple[int, float],
    progress: Progress | None,
) -> tuple[Weights, Flag]:
    """The minimiser over u ≥ 0 for b = 1, and whether it was reached.

    times(u) is A u. solve(shift, right) solves (A + shift) du = right, and gives its residual too.
    The limits are the most Newton steps, and the duality gap at which they end.
    """
    steps, least = limits

    def unsettled(at: _Barrier) -> Flag:
        return (at.gap > least) | (at.error > 100 * least)

    def going(at: _Barrier) -> Flag:
        return unsettled(at) & (at.count < steps)

    def newton(at: _Barrier) -> _Barrier:
        return _advance(at, *solve(at.shift, at.aim - at.gradient))

    # The start is the best multiple of weights that are in inverse proportion to the diagonal.
    u, product = 1 / diagonal, times(1 / diagonal)
    scale, one = u.sum() / matmul(u, product), jnp.ones(())
    u = scale * u
    start = _Barrier(
        u=u,
        slack=jnp.ones_like(u),
        gradient=scale * product - (2 * held - 1),  # A row that is not held is pushed to zero.
        shift=1 / u,
        aim=u.mean() / u / 2,
        gap=one,
        error=one,
        count=jnp.int32(0),
    )
    end = repeat(going, lambda at: some_steps(going, newton, at, len(u) ** 3), start, progress)
    # A weight is exactly zero where its slack has outlasted it.
    return jnp.where(end.u / end.u.mean() <= end.slack, 0, end.u) * held, ~unsettled(end)


# With the matrix


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _dense(
    positive: bool,
    progress: Progress | None,
    matrix: Block,
    ridge: Weights,
    b: Weights,
    held: Weights,
) -> tuple[Weights, Scalar, Scalar]:
    """u; the multiple of the ridge that made the matrix positive definite; and 1 if u converged."""
    factor, gain = raised_cholesky(matrix, ridge)
    if not positive:
        return cho_solve((factor, True), b), gain, jnp.ones(())
    matrix += jnp.diag(gain * ridge)

    def solve(shift: Weights, right: Weights) -> tuple[Weights, Weights]:
        factor = jnp.linalg.cholesky(matrix + jnp.diag(shift))
        return cho_solve((factor, True), right), jnp.zeros_like(right)

    limits = BARRIER_STEPS, GAP
    u, converged = _interior_point(
        partial(matmul, matrix), solve, matrix.diagonal(), held, limits, progress
    )
    return u + 0 * gain, gain, converged.astype(float)


@_dense.defjvp
def _dense_jvp(positive: bool, progress: Progress | None, primals: tuple, tangents: tuple) -> tuple:
    """On the rows S that no bound holds, A_SS du_S = db_S − dA_SS u_S; the others stay at zero."""
    (matrix, ridge, _, held), (of_matrix, of_ridge, of_b, _) = primals, tangents
    u, gain, converged = _dense(positive, progress, *primals)
    free = u > 0 if positive else held > 0
    inner = jnp.where(free[:, None] & free[None], matrix, 0) + jnp.diag(gain * ridge)
    right = jnp.where(free, of_b - matmul(of_matrix, u) - gain * of_ridge * u, 0)
    change = cho_solve((jnp.linalg.cholesky(inner), True), right)
    return (u, gain, converged), (change, jnp.zeros_like(gain), jnp.zeros_like(converged))


# Without it


@jax.custom_jvp
def _without_derivative(tree: PyTree) -> PyTree:
    return tree


@_without_derivative.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(
        f"optimal_weights has a derivative for up to {DENSE_LIMIT:,} points, where the solve is "
        "exact; pass fewer, or apply jax.lax.stop_gradient to its inputs"
    )


def _iterative(
    system: System, constraint: str | None, progress: Progress | None
) -> tuple[Weights, Flag]:
    n, positive = len(system.b), constraint == "simplex"
    # With bounds the preconditioner is factored at every step, so it has half the rank.
    landmarks = subsample(n, min(RANK // (1 + positive), MOST_HELD // n + 50))
    model = nystrom(system.columns(landmarks), landmarks, system.diagonal, system.ridge)
    solve = partial(conjugate_gradients, system.times, model)
    if not positive:
        # Only where b is constant is the objective the discrepancy, whose stalling can be judged.
        stall = STALL if n >= COSTLY_POINTS and constraint else 0.0
        end = solve(jnp.zeros(n), system.b, PRODUCTS, stall, progress)
        return end.u, end.done

    def roughly(shift: Weights, right: Weights) -> tuple[Weights, Weights]:
        end = solve(shift, right, ROUGH_PRODUCTS, 0.0, None)
        return end.u, end.residual

    diagonal, limits = system.diagonal + system.ridge, (ROUGH_STEPS, ROUGH_GAP)
    return _interior_point(system.times, roughly, diagonal, system.held, limits, progress)


@takes_any_mesh
def optimal_weights(
    k0: KernelLike,
    x: PyTree,
    *,
    constraint: str | None = "sum",
    mask: ArrayLike | None = None,
    details: bool = False,
    progress: Progress | None = None,
) -> Any:
    """The weights w that minimise wᵀ K₀ w. They are NaN if the solve fails.

    Up to 5,000 points the solve is dense, in O(n³), and has derivatives. Past that it is iterative,
    never holds the matrix, ends a few per cent above the least discrepancy, and refuses them.

    Args:
        k0: A `ZeroMeanKernel`, or a plain function of two points that has mean zero.
        x: n points: an (n, d) array, or a pytree with a leading axis n.
        constraint: "sum" for weights that sum to one; "simplex" for ones that are also not
            negative. None, for a kernel from `centred` with an embedding, solves K w = μ.
        mask: Shape (n,): which points may have weight.
        details: Return a named tuple of the `weights`; the `ridge` that was added to the diagonal
            against rounding; whether the solver `converged`; and the `minimum` of
            wᵀ(K₀ + ridge) w, if the weights sum to one.
        progress: A JAX function that is called in the solver's loop with the number of steps
            taken, and that stops it by returning False.

    Returns:
        Shape (n,).

    Example:
        >>> k0 = core.stein(kernels.IMQ(1.0), lambda x: -x)
        >>> [round(w, 2) for w in core.optimal_weights(k0, [-1.0, 1.0]).tolist()]
        [0.5, 0.5]
    """
    k0, x = as_k0(k0), as_points(x, "x")
    if constraint not in ("sum", "simplex", None):
        raise ValueError(f'constraint must be "sum", "simplex" or None; got {constraint!r}')
    if constraint is None and not (isinstance(k0, CentredKernel) and k0.embedding is not None):
        raise ValueError('constraint=None needs core.centred(kernel, embedding); use "sum"')
    n = count_rows(x)
    mask = jnp.ones(n, bool) if mask is None else as_one_each(mask, "mask", n, bool)
    system = system_of(k0, x, mask, free=constraint is None)
    if n <= DENSE_LIMIT:
        parts = system.columns(slice(None)), system.ridge, system.b, system.held
        u, gain, converged = _dense(constraint == "simplex", progress, *parts)
    else:
        u, converged = _without_derivative(_iterative(system, constraint, progress))
        gain = 1.0
    weights = u / u.sum() if constraint else u
    solved = jnp.isfinite(weights).all()
    weights = jnp.where(solved, weights, jnp.nan)
    found = Solution(weights, gain * system.ridge, converged.astype(bool) & solved, 1 / u.sum())
    return found if details else weights
