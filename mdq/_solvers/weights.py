"""Minimising wᵀ(K + ridge) w − 2 bᵀw on the host: dense, sparse, or without holding K."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg, optimize, sparse
from scipy.sparse import linalg as sparse_linalg
from scipy.spatial import KDTree

from mdq._defaults import thinning as fitted
from mdq._defaults.thinning import DENSE_LIMIT, RANK, SPARSE_LIMIT
from mdq._discrepancy.zero_mean import Features, ZeroMean
from mdq._inputs.progress import progress
from mdq._pairwise.arrays import compiled, precision
from mdq._pairwise.batches import map_rows
from mdq._pairwise.tiles import take
from mdq._sampling.whitening import subsample
from mdq.kernels import Polynomial, Wendland
from mdq.kernels._base import parts_of
from mdq.kernels._radial import RadialKernel

Vector = Float[np.ndarray, " n"]
Operator = Callable[[Vector], Vector]


class Solution(NamedTuple):
    x: np.ndarray
    ridge: np.ndarray
    converged: bool


@compiled
def _block(k0: ZeroMean, a: Features, b: Features) -> Array:
    return k0.block(a, b)


@compiled
def _times(k0: ZeroMean, a: Features, weights: Array) -> Array:
    return k0.times(a, weights)


@compiled
def _entries(k0: ZeroMean, a: Features, pairs: Array) -> Array:
    return map_rows(lambda pair: k0.block(take(a, pair[:1]), take(a, pair[1:]))[0, 0], pairs)


def _matrix(k0: ZeroMean, a: Features, b: Features) -> np.ndarray:
    """K₀ between two sets, filled in by equal strips."""
    n, size = a.points.shape[1], k0.tiling.size
    matrix = np.empty((n, b.points.shape[1]))
    for start in range(0, n, size):
        rows = np.arange(start, start + min(n, size)) % n
        matrix[rows] = _block(k0, take(a, rows), b)
    return matrix


def _factor(matrix: np.ndarray, ridge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The upper Cholesky factor of matrix + ridge, with the ridge raised until there is one."""
    for _ in range(12):
        try:
            return linalg.cholesky(matrix + np.diag(ridge), overwrite_a=True), ridge
        except linalg.LinAlgError:
            ridge = 4 * ridge
    raise ValueError("kernel is not positive definite on these points; use another")


def _dense(k0: ZeroMean, a: Features, ridge: np.ndarray, b: np.ndarray, positive: bool) -> Solution:
    matrix = _matrix(k0, a, a)
    upper, ridge = _factor((matrix + matrix.T) / 2, ridge)
    if not positive:
        return Solution(linalg.cho_solve((upper, False), b), ridge, True)
    target = linalg.solve_triangular(upper.T, b, lower=True)
    return Solution(optimize.nnls(upper, target, maxiter=50 * len(b))[0], ridge, True)


def _sparse_matrix(k0: ZeroMean, a: Features) -> sparse.csc_array | None:
    """K, if the kernel has compact support and few enough pairs lie within it."""
    parts = [part for part in parts_of(k0.kernel) if isinstance(part, Wendland)]
    if len(parts) < len(parts_of(k0.kernel)):
        return None
    d, n = a.points.shape
    reach = np.max([np.broadcast_to(part.lengths(d), d) for part in parts], axis=0)
    tree = KDTree(a.points.T / reach)
    if tree.count_neighbors(tree, 1.0) > min(SPARSE_LIMIT, n * n / 4):
        return None
    own = np.column_stack([np.arange(n)] * 2)
    pairs = np.vstack([own, tree.query_pairs(1.0, output_type="ndarray")])
    values = np.array(_entries(k0, a, pairs), float)
    values[:n] /= 2
    half = sparse.csc_array((values, tuple(pairs.T)), shape=(n, n))
    return half + half.T


def _nystrom(
    k0: ZeroMean, a: Features, ridge: Vector, diagonal: Vector
) -> tuple[np.ndarray, Vector]:
    """L and a diagonal r with K₀ + ridge ≈ L Lᵀ + r, exactly so on the diagonal.

    The landmarks are evenly spread: pivoting would spend them on outliers, which matter least.
    """
    landmarks = subsample(len(ridge), min(RANK, fitted.MOST_HELD // len(ridge) + 50))
    columns = _matrix(k0, a, take(a, landmarks))
    upper, _ = _factor(columns[landmarks], fitted.LANDMARK_ROUNDING * ridge[landmarks])
    low = linalg.solve_triangular(upper, columns.T, trans=1, overwrite_b=True, check_finite=False).T
    return low, np.maximum(diagonal - np.einsum("ij,ij->i", low, low), 0) + ridge


def _woodbury(low: np.ndarray, rest: Vector) -> Operator:
    """About (L Lᵀ + r)⁻¹. It overwrites L."""
    # Near a landmark r is about zero, and would make that point's weight far too easy to move.
    scale = (rest + np.median(rest)) ** -0.5
    low *= scale[:, None]
    core = linalg.cho_factor(low.T @ low + np.eye(low.shape[1]), overwrite_a=True)
    return lambda v: (
        scale * (scale * v - low @ linalg.cho_solve(core, (scale * v) @ low, False, False))
    )


def _conjugate_gradients(
    times: Operator, inverse: Operator, b: Vector, steps: int, stall: float = 0.0
) -> tuple[Vector, bool]:
    """Unlike SciPy's, it can stop when the objective stalls, long before the residual is small."""
    x, residual, direction, last, gains = 0 * b, b, 0 * b, 1.0, []
    for _ in range(steps):
        if np.linalg.norm(residual) <= fitted.RESIDUAL * np.linalg.norm(b):
            return x, True
        better = inverse(residual)
        size = residual @ better
        direction, last = better + size / last * direction, size
        product = times(direction)
        if not (curvature := direction @ product) > 0:
            break
        x, residual = x + size / curvature * direction, residual - size / curvature * product
        gains.append(size**2 / curvature)
        if sum(gains[-3:]) < stall * sum(gains):
            return x, True
    return x, False


def _bounded_descent(
    times: Callable, b: np.ndarray, start: np.ndarray, scale: np.ndarray, steps: int
) -> tuple:
    def cost(u: np.ndarray) -> tuple:
        product = times(scale * u)
        return (scale * u) @ (product / 2 - b), scale * (product - b)

    options = {"maxfun": steps, "maxiter": steps, "maxcor": 20, "ftol": 1e-9, "gtol": 0}
    bounds = optimize.Bounds(0, np.inf)
    end = optimize.minimize(
        cost, start / scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return scale * end.x, bool(end.success)


def _matrix_free(
    k0: ZeroMean, a: Features, ridge: Vector, diagonal: Vector, b: Vector, positive: bool
) -> Solution:
    low, rest = _nystrom(k0, a, ridge, diagonal)
    with progress(fitted.PRODUCTS, "reweight") as bar:

        def times(w: Vector) -> Vector:
            bar.update()
            return np.asarray(_times(k0, a, w), float) + ridge * w

        def roughly(w: Vector) -> Vector:
            with jax.enable_x64(False):
                return times(w)

        if positive:
            scale, cheaply = (diagonal + ridge) ** -0.5, lambda w: low @ (w @ low) + rest * w
            rough, _ = _bounded_descent(cheaply, b, 0 * b, scale, fitted.CHEAP_PRODUCTS)
            x, converged = _bounded_descent(times, b, rough, scale, fitted.PRODUCTS)
            return Solution(x, ridge, converged)
        # Only where b is constant is the objective the discrepancy, whose stalling can be judged.
        stall = fitted.STALL if len(b) >= fitted.COSTLY_POINTS and not np.ptp(b) else 0.0
        solve = partial(_conjugate_gradients, inverse=_woodbury(low, rest), b=b, stall=stall)
        if stall and _float32_may_do(k0, rest, diagonal):
            x, converged = solve(roughly, steps=fitted.PRODUCTS)
            if abs(x @ times(x) - b @ x) < fitted.AGREEMENT * (b @ x):
                return Solution(x, ridge, converged)
        x, converged = solve(times, steps=fitted.PRODUCTS)
        return Solution(x, ridge, converged)


def _float32_may_do(k0: ZeroMean, rest: Vector, diagonal: Vector) -> bool:
    """Whether it would be quicker, and its rounding lies below what the low rank leaves out."""
    radial = all(isinstance(part, RadialKernel | Polynomial) for part in parts_of(k0.kernel))
    rounding = np.finfo(np.float32).eps * np.sqrt(len(rest)) * np.median(diagonal)
    return radial and precision().bits == 64 and bool(np.median(rest) > rounding)


def solve(
    k0: ZeroMean,
    a: Features,
    ridge: np.ndarray,
    diagonal: np.ndarray,
    b: np.ndarray,
    *,
    positive: bool = False,
) -> Solution:
    """The minimiser for the kernel k0.block on features a; with positive, over w ≥ 0."""
    if len(ridge) <= DENSE_LIMIT:
        return _dense(k0, a, ridge, b, positive)
    return _matrix_free(k0, a, ridge, diagonal, b, positive)


def solve_sparse(k0: ZeroMean, a: Features, ridge: np.ndarray, b: np.ndarray) -> Solution | None:
    """The same with no bounds, if the matrix is sparse."""
    if (matrix := _sparse_matrix(k0, a)) is None:
        return None
    matrix = (matrix + sparse.diags_array(ridge)).tocsc()
    if len(a.points) <= 3 or len(b) <= DENSE_LIMIT:  # In more dimensions the factors fill in.
        factors = sparse_linalg.splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        return Solution(factors.solve(b), ridge, True)
    diagonal = matrix.diagonal()
    found = [
        _conjugate_gradients(matrix.dot, lambda v: v / diagonal, column, fitted.SPARSE_PRODUCTS)
        for column in b.reshape(len(b), -1).T
    ]
    x = np.column_stack([x for x, _ in found]).reshape(b.shape)
    return Solution(x, ridge, all(converged for _, converged in found))
