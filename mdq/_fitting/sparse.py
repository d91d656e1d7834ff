"""Weights for many points under a kernel of compact support, whose matrix is sparse.

Its pattern depends on the values, so this is a short cut for eager calls only.
"""

import numpy as np
from jaxtyping import Array, Int
from scipy import sparse
from scipy.sparse import linalg
from scipy.spatial import KDTree

from mdq._fitting.weights import RESIDUAL, Solution, System
from mdq._runtime.compiling import compiled
from mdq._runtime.host import eager_only
from mdq._targets.zero_mean import CentredK0
from mdq.core._batches import map_rows
from mdq.core._tiles import take
from mdq.kernels import Wendland
from mdq.kernels._base import parts_of

MOST_ENTRIES, MOST_PRODUCTS = 20_000_000, 2000
DIRECT_DIMENSIONS = 3  # In more, the factors fill in.


@compiled
def _entries(system: System, pairs: Int[Array, "m 2"]) -> Array:
    def entry(pair: Int[Array, " 2"]) -> Array:
        a, b = take(system.features, pair[:1]), take(system.features, pair[1:])
        return system.k0.block(a, b)[0, 0] * system.held[pair].prod()

    return map_rows(entry, pairs)


def _matrix(system: System) -> sparse.csc_array | None:
    """The system's, if few enough pairs lie within the kernel's support."""
    (d, n), parts = system.features.points.shape, parts_of(system.k0.kernel)
    lengths = [np.broadcast_to(part.lengths(d), d) for part in parts if isinstance(part, Wendland)]
    if len(lengths) < len(parts):
        return None
    tree = KDTree(np.asarray(system.features.points).T / np.max(lengths, axis=0))
    if tree.count_neighbors(tree, 1.0) > min(MOST_ENTRIES, n * n / 4):
        return None
    own = np.column_stack([np.arange(n)] * 2)
    pairs = np.vstack([own, tree.query_pairs(1.0, output_type="ndarray")])
    values = np.array(_entries(system, pairs), float)
    values[:n] = (values[:n] + np.asarray(system.ridge)) / 2
    half = sparse.csc_array((values, tuple(pairs.T)), shape=(n, n))
    return (half + half.T).tocsc()


@eager_only
def solve_sparse(system: System, free: bool) -> Solution | None:
    """The solution with no bounds, or None if the matrix is not sparse."""
    held, b = np.asarray(system.held, float), np.asarray(system.b, float)
    # Centring fills the matrix in. Without it, K w = μ + ν, where the constraint sets ν.
    centred = isinstance(system.k0, CentredK0) and not free
    if centred:
        b = held * np.asarray(system.features.local)
        system = system._replace(features=system.features._replace(local=0 * b))  # pyright: ignore
    if (matrix := _matrix(system)) is None:
        return None
    sides = [b, held] if centred else [b]
    if len(system.features.points) <= DIRECT_DIMENSIONS:
        factors = linalg.splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        found = [(factors.solve(side), 0) for side in sides]
    else:
        jacobi = sparse.diags_array(1 / matrix.diagonal())
        options = {"rtol": RESIDUAL, "maxiter": MOST_PRODUCTS, "M": jacobi}
        found = [linalg.cg(matrix, side, **options) for side in sides]
    u, shift = found[0][0], found[-1][0]
    u = u + shift * (1 - u.sum()) / shift.sum() if centred else u
    return Solution(u, system.ridge, not any(failed for _, failed in found))  # pyright: ignore
