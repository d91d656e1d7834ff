"""Carathéodory's theorem in linear time: m + 1 weighted rows with the means of all N.

Groups of rows are reduced as single points and then halved, down to single rows (Litterer and
Lyons, 2012). The groups' sums are found once, so the cost is O(N m + m³ log N).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mdq._runtime.compiling import compiled_by_size
from mdq.core._arrays import Scalar, Values, Weights, matmul

RANK_ROUNDING = 16  # Singular values below so many eps of the largest show dependent columns.

Sums = Float[Array, "n width"]  # For each group of rows, Σ w and Σ w × each value.


def _eliminate(sums: Sums) -> Weights:
    """Multipliers c ≥ 0 with Σ c_i sums_i = Σ sums_i, of which at most the rank are not zero."""
    sizes = abs(sums).max(axis=1)
    held, sizes = sizes > 0, jnp.where(sizes > 0, sizes, 1)
    basis, singular, _ = jnp.linalg.svd(sums / sizes[:, None], full_matrices=False)
    spanned = singular > RANK_ROUNDING * jnp.finfo(sums.dtype).eps * singular[0]
    null = (jnp.eye(len(sums)) - matmul(basis * spanned[None], basis.T)) * jnp.outer(held, held)

    def remove_one(_: Array, carry: tuple[Weights, Array]) -> tuple[Weights, Array]:
        """Go along a null vector until a weight is zero; keep the null vectors that leave it so."""
        weights, null = carry
        direction = matmul(null, null[jnp.argmax(jnp.sum(null * null, axis=1))])
        reach = jnp.where(direction > 0, weights / direction, jnp.inf)
        gone = jnp.argmin(reach)
        weights = jnp.maximum(weights - reach[gone] * direction, 0).at[gone].set(0)
        row = null[gone] / abs(null[gone]).max()
        null -= jnp.outer(matmul(null, row), row / matmul(row, row))
        return weights, null.at[gone].set(0)

    steps = held.sum() - spanned.sum()
    return jax.lax.fori_loop(0, steps, remove_one, (sizes * held, null))[0] / sizes


@compiled_by_size
def _descend(sums: Sums) -> tuple[Int[Array, " width"], Weights]:
    """Of width × 2^levels groups, width with multipliers that give the total of all."""
    width, tree = sums.shape[1], [sums]
    while len(tree[0]) > width:
        tree.insert(0, tree[0].reshape(-1, 2, width).sum(axis=1))
    nodes = jnp.concatenate(tree[1:])

    def halve(carry: tuple[Array, Weights], start: Array) -> tuple[tuple[Array, Weights], None]:
        groups, factors = (2 * carry[0][:, None] + np.arange(2)[None]).ravel(), carry[1].repeat(2)
        factors *= _eliminate(nodes[start + groups] * factors[:, None])
        kept = jnp.argsort(factors == 0)[:width]
        return (groups[kept], factors[kept]), None

    starts = jnp.asarray(np.cumsum([0, *map(len, tree[1:-1])]))
    return jax.lax.scan(halve, (jnp.arange(width), jnp.ones(width)), starts)[0]


def _with_one(values: Values, squares: bool) -> Sums:
    return jnp.column_stack([jnp.ones(len(values)), values, *([values**2] if squares else [])])


@compiled_by_size
def _block_sums(
    values: Values, weights: Weights, floor: Float[Array, " m"], squares: bool, size: int
) -> tuple[Sums, Float[Array, " width"]]:
    """The sums of blocks of rows, in units of each column's mean size; and those units."""
    rows = min(size, len(values))

    def block(start: Array) -> tuple[Array, Array]:
        first = jnp.minimum(start, len(values) - rows)  # The last block overlaps its neighbour.
        some, w = (jax.lax.dynamic_slice_in_dim(a, first, rows) for a in (values, weights))
        w = w * (first + jnp.arange(rows) >= start)
        some = _with_one(jnp.where(w[:, None] > 0, some, 0), squares)
        return matmul(w, some), matmul(w, abs(some))

    sums, sizes = jax.lax.map(block, np.arange(0, len(values), size))
    units = jnp.maximum(sizes.sum(axis=0), _with_one(floor[None], squares)[0])
    units = jnp.where(units > 0, units, 1)
    return jnp.pad(sums / units[None], [(0, size * len(units) - len(sums)), (0, 0)]), units


@compiled_by_size
def _rows_of(
    values: Values, weights: Weights, blocks: tuple, units: Array, squares: bool, size: int
) -> tuple[Int[Array, " n"], Sums]:
    """The rows of some blocks that have multipliers, each as a group of its own."""
    rows = (blocks[0][:, None] * size + jnp.arange(size)[None]).ravel()
    w = weights[rows] * blocks[1].repeat(size) * (rows < len(values))
    some = _with_one(jnp.where(w[:, None] > 0, values[rows], 0), squares)
    return rows, w[:, None] * some / units[None]


@compiled_by_size
def _finish(whole: Sums, rows: Array, sums: Sums, found: tuple) -> tuple[Array, Weights, Scalar]:
    rows, sums = rows[found[0]], sums[found[0]] * found[1][:, None]
    sums /= sums[:, 0].sum()
    error = abs(sums.sum(axis=0) - whole.sum(axis=0)).max()
    return jnp.where(sums[:, 0] > 0, rows, rows[jnp.argmax(sums[:, 0])]), sums[:, 0], error


def reduce_rows(
    values: Values, weights: Weights, floor: Float[Array, " m"], squares: bool
) -> tuple[Int[Array, " width"], Weights, Scalar]:
    """Rows and weights, some perhaps zero, with the means of the values and perhaps their squares.

    Also the largest error of a mean, over its column's mean size or over its floor if that is more.
    Blocks are reduced first and then their rows, so that no copy of all values is made.
    """
    width = 1 + values.shape[1] * (1 + squares)
    size = 2 ** max(1, int(np.ceil(np.log2(len(values) / width) / 2)))
    whole, units = _block_sums(values, weights, floor, squares, size)
    rows, sums = _rows_of(values, weights, _descend(whole), units, squares, size)
    return _finish(whole, rows, sums, _descend(sums))
