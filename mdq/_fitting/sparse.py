"""Weights for many points under a kernel of compact support, whose matrix is sparse.

Its pattern depends on the values, so this is a short cut for eager calls only.
"""

import numpy as np
from jaxtyping import Array, Int
from scipy import sparse
from scipy.sparse import linalg
from scipy.spatial import KDTree

from mdq._fitting.framed import Framed
from mdq._runtime.compiling import compiled
from mdq._runtime.host import eager_only, to_host
from mdq.core._arrays import Numbers, take
from mdq.core._batches import map_rows
from mdq.core._kernel import Kernel, parts_of
from mdq.core._linear import RESIDUAL
from mdq.core._weights import Solution, System, system_of
from mdq.kernels import Wendland

MOST_ENTRIES, MOST_PRODUCTS = 20_000_000, 2000
DIRECT_DIMENSIONS = 3  # In more, the factors fill in.


_system_of = compiled(system_of)


@compiled
def _entries(system: System, pairs: Int[Array, "m 2"]) -> Array:
    def entry(pair: Int[Array, " 2"]) -> Array:
        a, b = take(system.features, pair[:1]), take(system.features, pair[1:])
        return system.kernel.tile(a, b)[0, 0] * system.held[pair].prod()

    return map_rows(entry, pairs)


def _near_pairs(kernel: Kernel, z: np.ndarray) -> Int[np.ndarray, "m 2"] | None:
    """Each row with itself, and then the pairs within the kernel's support, if these are few."""
    (n, d), parts = z.shape, parts_of(kernel)
    lengths = [np.broadcast_to(part.lengths(d), d) for part in parts if type(part) is Wendland]
    if len(lengths) < len(parts):
        return None
    tree = KDTree(z / np.max(lengths, axis=0))
    if tree.count_neighbors(tree, 1.0) > min(MOST_ENTRIES, n * n / 4):
        return None
    own = np.column_stack([np.arange(n)] * 2)
    return np.vstack([own, tree.query_pairs(1.0, output_type="ndarray")])


@eager_only
def solve_sparse(
    framed: Framed, z: Numbers, scores: Numbers | None, mask: Numbers, free: bool
) -> Solution | None:
    """`core.optimal_weights` with no bounds, or None if the matrix is not sparse."""
    if (pairs := _near_pairs(framed.kernel, np.asarray(z))) is None:
        return None
    # Centring fills the matrix in. Without it, K w = μ + ν, where the constraint sets ν.
    (n, d), centred = z.shape, not framed.is_stein
    system = _system_of(*framed.on(z, scores), mask, centred)
    held, b, ridge = to_host((system.held, system.b, system.ridge), float)
    values = np.array(_entries(system, pairs), float)
    values[:n] = (values[:n] + ridge) / 2
    half = sparse.csc_array((values, tuple(pairs.T)), shape=(n, n))
    matrix, sides = (half + half.T).tocsc(), [b, held] if centred and not free else [b]
    if d <= DIRECT_DIMENSIONS:
        factors = linalg.splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        found = [(factors.solve(side), 0) for side in sides]
    else:
        jacobi = sparse.diags_array(1 / matrix.diagonal())
        options = {"rtol": RESIDUAL, "maxiter": MOST_PRODUCTS, "M": jacobi}
        found = [linalg.cg(matrix, side, **options) for side in sides]
    u, shift = found[0][0], found[-1][0]
    if not centred:
        u = u / u.sum()
    elif not free:
        u = u + shift * (1 - u.sum()) / shift.sum()
    converged = not any(failed for _, failed in found)
    return Solution(u, ridge, converged, np.nan)  # pyright: ignore[reportArgumentType]
