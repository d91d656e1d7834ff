"""Minimising wᵀ(K + ridge) w − 2 bᵀw on the host: dense, sparse, or without holding K."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse import linalg as sparse_linalg
from scipy.spatial import KDTree

from mdq._discrepancy.zero_mean import Features, ZeroMean
from mdq._inputs.checks import Array
from mdq._inputs.progress import progress
from mdq._pairwise.batches import map_rows
from mdq._pairwise.tiles import take
from mdq._sampling.whitening import subsample
from mdq.kernels import Wendland
from mdq.kernels._base import parts_of

DENSE_LIMIT, SPARSE_LIMIT = 5000, 20_000_000  # Points; and entries that are not zero.
RANK, PRODUCTS = (
    1500,
    40,
)  # Past the dense limit: the preconditioner's rank; the most exact products.


class Solution(NamedTuple):
    x: np.ndarray
    ridge: np.ndarray
    converged: bool


@eqx.filter_jit
def _block(k0: ZeroMean, a: Features, b: Features) -> Array:
    return k0.block(a, b)


@eqx.filter_jit
def _times(k0: ZeroMean, a: Features, weights: Array) -> Array:
    return k0.times(a, weights)


@eqx.filter_jit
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
    parts: list[Any] = parts_of(k0.kernel)
    if not all(isinstance(part, Wendland) for part in parts):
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


def _nystrom(k0: ZeroMean, a: Features, ridge: np.ndarray, diagonal: np.ndarray) -> tuple:
    """L and a diagonal r with K₀ + ridge ≈ L Lᵀ + r, exactly so on the diagonal."""
    landmarks = subsample(len(ridge), min(RANK, 2**26 // len(ridge) + 50))
    columns = _matrix(k0, a, take(a, landmarks))
    upper, _ = _factor(columns[landmarks], 100 * ridge[landmarks])
    low = linalg.solve_triangular(upper.T, columns.T, lower=True, overwrite_b=True).T
    return low, np.maximum(diagonal - np.einsum("ij,ij->i", low, low), 0) + ridge


def _conjugate_gradients(times: Callable, inverse: Callable, b: np.ndarray, steps: int) -> tuple:
    wrap: Any = sparse_linalg.LinearOperator
    operator, preconditioner = (wrap((len(b),) * 2, f, dtype=float) for f in (times, inverse))
    found = [
        sparse_linalg.cg(operator, v, rtol=1e-6, maxiter=steps, M=preconditioner)
        for v in b.reshape(len(b), -1).T
    ]
    return np.column_stack([x for x, _ in found]).reshape(b.shape), not any(
        code for _, code in found
    )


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
    k0: ZeroMean,
    a: Features,
    ridge: np.ndarray,
    diagonal: np.ndarray,
    b: np.ndarray,
    positive: bool,
) -> Solution:
    low, rest = _nystrom(k0, a, ridge, diagonal)
    with progress(PRODUCTS, "reweight") as bar:

        def times(w: np.ndarray) -> np.ndarray:
            bar.update()
            return np.asarray(_times(k0, a, w), float) + ridge * w

        if positive:
            scale = (diagonal + ridge) ** -0.5
            rough, _ = _bounded_descent(lambda w: low @ (w @ low) + rest * w, b, 0 * b, scale, 600)
            x, converged = _bounded_descent(times, b, rough, scale, PRODUCTS)
            return Solution(x, ridge, converged)
        low /= np.sqrt(rest)[:, None]
        core = linalg.cho_factor(low.T @ low + np.eye(low.shape[1]))

        def woodbury(v: np.ndarray) -> np.ndarray:
            v = v / np.sqrt(rest)
            return (v - low @ linalg.cho_solve(core, v @ low)) / np.sqrt(rest)

        x, converged = _conjugate_gradients(times, woodbury, b, PRODUCTS)
        return Solution(x, ridge, converged)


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
    x, converged = _conjugate_gradients(matrix.dot, lambda v: v / diagonal, b, 2000)
    return Solution(x, ridge, converged)
