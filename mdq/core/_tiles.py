"""The one loop over tiles of pairs, and the sums that are built on it.

A tile is a function from the features of n points and of m points to an (n, m) block. The loop
stores points on the last axis, and visits only half of the tiles of a symmetric matrix.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from mdq.core._arrays import (
    AXIS,
    WHOLE,
    Block,
    Index,
    Scalar,
    Weights,
    matmul,
    member,
    on_each_device,
    precision,
    take,
    to_columns,
    to_rows,
)
from mdq.core._batches import footprint, run_jaxpr
from mdq.core._geometry import is_direct, sums_along_rows
from mdq.core._platforms import (
    REVERSE_ONLY,
    Platform,
    by_platform,
    holding,
    on_cpu,
    platform,
    tracing_for,
)

# The points on a tile's edge: few enough for a CPU's cache, and enough to fill an accelerator.
TILE: dict[Platform, int] = {"cpu": 384, "accelerator": 4096}
# In float32 a larger one fits, and the matrix products gain from it.
PRODUCT_TILE: dict[Platform, int] = {"cpu": 576, "accelerator": 8192}
# An accelerator stores nothing of a direct tile's value. For its gradient it stores three numbers
# a pair, which for the smaller tile fit the cache.
DIRECT_TILE, DIRECT_GRADIENT_TILE = 8192, 1792
REGISTERS = 80  # The numbers that a thread of a GPU can hold of its rows.
NUMBERS_PER_PAIR = 16  # A tile that makes more than this for each pair is made smaller.
MOST_TILES = 40_000  # On a side, so that 32 bits can number their pairs. Past that, tiles grow.
ONE_ROUND = 24  # So few tiles are visited in one loop, which compiles sooner than two.


class WeightedRows(NamedTuple):
    """The rows, or the columns, of a matrix of pairs. Padding has weight zero."""

    features: PyTree
    weights: Float[Array, "n *stack"]


class Tiling(NamedTuple):
    """How to cut a matrix of pairs.

    Attributes:
        size: The most points on a tile's edge. With None, it follows from what a tile holds.
        fused: Whether entries are so cheap that it pays to add them as they are made.
        direct: Whether a tile is plain arithmetic on each pair, for an accelerator. Its sums along
            rows are then one fused reduction, which cannot also give those along columns.
        mesh: The devices that share the tiles.
    """

    size: int | None = None
    fused: bool = False
    direct: bool = False
    mesh: Mesh | None = None

    def size_for(self, visit: Callable, *rows: PyTree) -> int:
        """The edge of the tiles on which visit will be called, with parts of these rows."""
        if self.size is not None:
            return self.size
        edge = 16
        some = jax.tree.map(lambda a: jax.ShapeDtypeStruct((edge, *a.shape[1:]), a.dtype), rows)
        per_pair = footprint(jax.make_jaxpr(lambda sides: visit(*sides))(some).jaxpr) / edge**2
        return math.ceil(by_platform(TILE) * min(1, NUMBERS_PER_PAIR / max(per_pair, 1)) ** 0.5)


def product_tiling(d: int) -> Tiling:
    """For tiles that take a few inner products of d coordinates, and then scalar arithmetic."""
    if is_direct(d) and not on_cpu():
        return Tiling(DIRECT_TILE, direct=True)
    roomy = precision().bits == 32 and not is_direct(d)
    return Tiling(by_platform(PRODUCT_TILE if roomy else TILE))


def _cut(side: WeightedRows, size: int) -> WeightedRows:
    """Equal tiles, stacked on a new first axis, each with its points on the last."""
    n, side = len(side.weights), to_columns(side)
    count, lanes = min(math.ceil(n / size), MOST_TILES), min(size, 8)
    edge = lanes * math.ceil(n / count / lanes)

    def cut(leaf: Array, mode: str = "edge") -> Array:
        leaf = jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, count * edge - n)], mode)
        return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], count, edge), -2, 0)

    if count == 1:
        return take(side, None)
    return WeightedRows(jax.tree.map(cut, side.features), cut(side.weights, "constant"))


def _joined(tiles: PyTree, n: int) -> PyTree:
    """The inverse of `_cut`, for n rows."""
    return jax.tree.map(lambda a: jax.lax.collapse(jnp.moveaxis(a, -1, 1), 0, 2)[:n], tiles)


def _add_exactly(total: PyTree, lost: PyTree, part: PyTree) -> tuple[PyTree, PyTree]:
    """Kahan's summation: float32 would otherwise drift over a million tiles."""
    part = jax.tree.map(jnp.add, part, lost)
    result = jax.tree.map(jnp.add, total, part)
    return result, jax.tree.map(lambda p, new, old: p - (new - old), part, result, total)


def _steps_per_round(count: int) -> int:
    """Near √count, and such that the last round is as full as it can be.

    On an accelerator it is one: the parts of several tiles would be added in no fixed order.
    """
    if not on_cpu():
        return 1
    if count <= ONE_ROUND:
        return count
    root = math.isqrt(count)
    return min(
        range(root // 2, 2 * root + 1), key=lambda steps: (-count % steps, abs(steps - root))
    )


def _sweep(
    visit: Callable, rows: WeightedRows, columns: WeightedRows | None, mesh: Mesh | None
) -> tuple:
    """Add up visit(a, b) = (a total, a part for a's points, one for b's) over pairs of tiles.

    With no columns the matrix is symmetric, and half of it is visited: the diagonal, at half
    weight, and then each wrapped diagonal in turn.

    The pairs of tiles are taken in rounds, each of which holds about as many numbers as the points
    do. Reverse mode recomputes one round at a time, so it needs no more memory than that.
    """
    symmetric, columns = columns is None, columns or rows
    m, k = len(rows.weights), len(columns.weights)
    pairs, devices = m * (m + 1) // 2 if symmetric else m * k, mesh.size if mesh else 1
    if pairs == 1 and mesh is None:
        parts = visit(*take((rows, columns), 0))
        total, *sides = jax.tree.map(lambda part: part / 2 if symmetric else part, parts)
        return total, *take(sides, None)

    steps = _steps_per_round(math.ceil(pairs / devices))
    rounds = math.ceil(pairs / devices / steps)
    visit = jax.jit(visit)  # So that finding its shapes and looping over it share one trace.

    # A tile rides in the carry: XLA does not vectorise a loop that has its slicing fused in.
    def step(carry: tuple, upcoming: tuple) -> tuple:
        (tiles, total, lost), (following, share) = carry, upcoming
        parts = jax.tree.map(lambda part: share * part, jax.checkpoint(visit)(*tiles))
        return (following, *_add_exactly(total, lost, parts[0])), parts[1:]

    def run(rows: WeightedRows, columns: WeightedRows) -> tuple:
        def one_round(sums: tuple, number: Index | int) -> tuple:
            total, lost, left, right = sums
            pair = first + devices * (number * steps + jnp.arange(steps, dtype=jnp.int32))
            i, lap = pair % m, pair // m
            j = (i + lap) % k if symmetric else lap % k
            share = jnp.where(pair < pairs, jnp.where(symmetric & (lap == 0), 0.5, 1.0), 0.0)
            tiles = member(rows, i[0]), member(columns, j[0])
            if steps == 1:
                (_, total, lost), parts = step((tiles, total, lost), (None, share[0]))
                i, j = i[0], j[0]
            else:
                upcoming = (take(rows, jnp.roll(i, -1)), take(columns, jnp.roll(j, -1))), share
                (_, total, lost), parts = jax.lax.scan(step, (tiles, total, lost), upcoming)
            left = jax.tree.map(lambda all, part: all.at[i].add(part), left, parts[0])
            right = jax.tree.map(lambda all, part: all.at[j].add(part), right, parts[1])
            return (total, lost, left, right), None

        def zeros(part: PyTree, *axes: int) -> PyTree:
            return jax.tree.map(lambda leaf: jnp.zeros(axes + leaf.shape, leaf.dtype), part)

        first = jax.lax.axis_index(AXIS) if mesh else 0
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), (rows, columns))
        total, left, right = jax.eval_shape(visit, *shapes)
        sums = zeros(total), zeros(total), zeros(left, m), zeros(right, k)
        if rounds == 1:
            sums, _ = one_round(sums, 0)
        else:
            numbers = jnp.arange(rounds, dtype=jnp.int32)
            sums, _ = jax.lax.scan(jax.checkpoint(one_round), sums, numbers)
        total, _, left, right = sums
        return jax.lax.psum((total, left, right), AXIS) if mesh else (total, left, right)

    return (on_each_device(run, mesh, WHOLE, WHOLE) if mesh else run)(rows, columns)


def row_sums(
    visit: Callable[[WeightedRows, WeightedRows], tuple],
    rows: WeightedRows,
    columns: WeightedRows | None,
    tiling: Tiling,
) -> Float[Array, "n *stack"]:
    """For each row, the sum over tiles of visit(a, b) = (a part for a's points, one for b's).

    The second part is used only with no columns, where it stands for the mirrored tile.
    """

    def visit_columns(a: WeightedRows, b: WeightedRows) -> tuple:
        left, right = to_columns(visit(to_rows(a), to_rows(b)))
        return None, left, None if columns else right

    size = tiling.size_for(visit, rows, columns or rows)
    _, left, right = _sweep(visit_columns, *_both_cut(rows, columns, size), tiling.mesh)
    return _joined(left if columns else left + right, len(rows.weights))


def _times_vector(tile: Callable, a: WeightedRows, b: WeightedRows) -> Weights:
    """tile @ b.weights, for an accelerator. Strips of rows share each column that they read."""
    block = tile(a.features, b.features)
    width = sum(leaf.size for leaf in jax.tree.leaves(a.features)) // len(block)
    strips = math.gcd(len(block), 4 if 4 * width <= REGISTERS else 2)
    return jnp.concatenate(sums_along_rows(jnp.split(block * b.weights[None], strips)))


def times_weights(
    tile: Callable, rows: WeightedRows, columns: WeightedRows | None, tiling: Tiling
) -> Float[Array, "n *stack"]:
    """K w, where w is the columns' weights, or a stack of them."""
    if tiling.direct and (columns or rows).weights.ndim == 1:
        return row_sums(
            lambda a, b: (_times_vector(tile, a, b), None),
            rows,
            columns or rows,
            tiling,
        )

    def visit(a: WeightedRows, b: WeightedRows) -> tuple:
        block = tile(a.features, b.features)
        return matmul(block, b.weights), None if columns else matmul(a.weights.T, block).T

    return row_sums(visit, rows, columns, tiling)


def _tile_of_columns(tile: Callable, a: PyTree, b: PyTree) -> Block:
    return tile(to_rows(a), to_rows(b))


def bilinear_form(
    tile: Callable,
    rows: WeightedRows,
    columns: WeightedRows | None,
    tiling: Tiling,
    *,
    closure: bool = True,
) -> Scalar:
    """vᵀ K w. Its value and gradient take one pass together.

    With closure=False, the pytree `tile` is known to close over no traced value.
    """
    size = tiling.size_for(tile, rows.features, (columns or rows).features)
    tile = eqx.Partial(_tile_of_columns, tile)
    if closure:  # The rule for the derivative must be given all that the tile depends on.
        size = _gradient_size(tiling._replace(size=size))  # It then takes tiles of one size only.
        first = jax.eval_shape(lambda: [take(_cut(a, size), 0) for a in (rows, columns or rows)])
        tile = _with_closure_lifted(tile, *(side.features for side in first))
    return _bilinear_form(tile, rows, columns, tiling=tiling._replace(size=size), kind=platform())


def _gradient_size(tiling: Tiling) -> int:
    assert tiling.size is not None
    return min(tiling.size, DIRECT_GRADIENT_TILE) if tiling.direct else tiling.size


def _with_closure_lifted(tile: Callable, *shapes: PyTree) -> Callable:
    """The tile as a pytree whose leaves are the arrays that it reads.

    `jax.closure_convert` would find an earlier trace of the same function, which may be stale.
    """
    traced = jax.make_jaxpr(lambda a, b: tile(a, b))(*shapes)

    def lifted(constants: list, a: PyTree, b: PyTree) -> Block:
        return run_jaxpr(traced.jaxpr, constants, *jax.tree.leaves((a, b)))[0]

    return eqx.Partial(lifted, list(map(jnp.asarray, traced.consts)))


def _both_cut(
    rows: WeightedRows, columns: WeightedRows | None, size: int | None
) -> tuple[WeightedRows, WeightedRows | None]:
    assert size is not None
    return _cut(rows, size), columns and _cut(columns, size)


@eqx.filter_custom_jvp
def _bilinear_form(
    tile: Callable,
    rows: WeightedRows,
    columns: WeightedRows | None,
    *,
    tiling: Tiling,
    kind: Platform,
) -> Scalar:
    def visit(a: WeightedRows, b: WeightedRows) -> tuple:
        if kind != "cpu":
            return matmul(a.weights, _times_vector(tile, a, b)), None, None
        block = tile(a.features, b.features)
        if tiling.fused:
            return matmul(a.weights, jnp.sum(block * b.weights[None], axis=1)), None, None
        # On a CPU, adding up stored rows is faster than adding along them.
        return matmul(matmul(a.weights, block), b.weights), None, None

    total = _sweep(visit, *_both_cut(rows, columns, tiling.size), tiling.mesh)[0]
    return total if columns else 2 * total


@_bilinear_form.def_jvp
def _bilinear_form_jvp(primals: tuple, tangents: tuple, *, tiling: Tiling, kind: Platform) -> tuple:
    tile, rows, columns = primals
    symmetric = columns is None
    # By symmetry the columns' gradient is that of the rows, if these meet all columns.
    one_sided = symmetric and tiling.direct
    tangents = *tangents[:2], tangents[1] if symmetric else tangents[2]
    # An input that does not move has the tangent None. Its gradient must be dropped here, because
    # XLA does not see that it is unused once it is carried through a loop.
    moves = [jax.tree.leaves(tree, is_leaf=lambda leaf: leaf is None) for tree in tangents]
    if one_sided:
        columns, moves[2] = rows, [None] * len(moves[2])

    def wanted(gradient: PyTree, changes: list) -> list:
        leaves = jax.tree.leaves(gradient, is_leaf=lambda leaf: leaf is None)
        return [g for g, change in zip(leaves, changes, strict=True) if change is not None]

    def visit(a: WeightedRows, b: WeightedRows) -> tuple:
        with holding(REVERSE_ONLY, True):
            block, pull_back = eqx.filter_vjp(lambda f, *xs: f(*xs), tile, a.features, b.features)
        of_tile, of_a, of_b = pull_back(a.weights[:, None] * b.weights[None, :])
        left, right = matmul(block, b.weights), matmul(a.weights, block)
        of_tile, *sides = map(
            wanted, (of_tile, WeightedRows(of_a, left), WeightedRows(of_b, right)), moves
        )
        return (None if tiling.direct else matmul(a.weights, left), of_tile), *sides

    with tracing_for(kind):  # This rule is traced later than its function.
        stacks = _both_cut(rows, columns, _gradient_size(tiling))
        (value, of_tile), left, right = _sweep(visit, *stacks, tiling.mesh)
        if tiling.direct:  # A pass of its own costs less than the blocks that it would store here.
            value = _bilinear_form(*primals, tiling=tiling, kind=kind)
    left, right = _joined(left, len(rows.weights)), _joined(right, len((columns or rows).weights))
    if one_sided:
        right = left
    pairs = zip(of_tile + left + right, jax.tree.leaves(tangents), strict=True)
    change = sum((jnp.sum(g * t) for g, t in pairs), jnp.zeros_like(value))
    return (value, change) if columns else (2 * value, 2 * change)
