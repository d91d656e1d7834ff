"""The one loop over tiles of pairs, and the sums that are built on it."""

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
    Index,
    Numbers,
    Scalar,
    matmul,
    member,
    on_each_device,
    with_member,
)


class Side(NamedTuple):
    """The rows, or the columns, of a matrix of pairs. Padding has weight zero."""

    features: PyTree
    weights: Float[Array, "*stack n"]


class Tiling(NamedTuple):
    """The most points on a tile's edge, and the devices that share the tiles."""

    size: int
    mesh: Mesh | None = None
    fused: bool = False  # Whether entries are so cheap that it pays to add them as they are made.


def take(features: PyTree, indices: Numbers) -> PyTree:
    """The features of some of the points."""
    return jax.tree.map(lambda leaf: leaf[..., indices], features)


def _cut(side: Side, size: int) -> Side:
    """Stack equal tiles on a new first axis."""
    n = side.weights.shape[-1]
    count = math.ceil(n / size)
    edge = n if count == 1 else 8 * math.ceil(n / count / 8)

    def cut(leaf: Array, mode: str = "edge") -> Array:
        leaf = jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, count * edge - n)], mode)
        return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], count, edge), -2, 0)

    if count == 1:
        return jax.tree.map(lambda leaf: leaf[None], side)
    return Side(jax.tree.map(cut, side.features), cut(side.weights, "constant"))


def _add_at(stack: PyTree, index: Index, part: PyTree) -> PyTree:
    return with_member(stack, index, jax.tree.map(jnp.add, part, member(stack, index)))


def _add_exactly(total: PyTree, lost: PyTree, part: PyTree) -> tuple[PyTree, PyTree]:
    """Kahan's summation: float32 would otherwise drift over a million tiles."""
    part = jax.tree.map(jnp.add, part, lost)
    result = jax.tree.map(jnp.add, total, part)
    return result, jax.tree.map(lambda p, new, old: p - (new - old), part, result, total)


def _sweep(visit: Callable, rows: Side, columns: Side | None, mesh: Mesh | None) -> tuple:
    """Add up visit(a, b) = (a total, a part for a's points, one for b's) over pairs of tiles.

    With no columns the matrix is symmetric, and half of it is visited: the diagonal, at half
    weight, and then each wrapped diagonal in turn.
    """
    symmetric, columns = columns is None, columns or rows
    m, k = len(rows.weights), len(columns.weights)
    pairs, devices = m * (m + 1) // 2 if symmetric else m * k, mesh.size if mesh else 1
    visit = jax.jit(visit)  # So that finding its shapes and looping over it share one trace.

    def locate(pair: Index) -> tuple:
        i, j = pair % m, pair // m
        share = jnp.where(symmetric & (j == 0), 0.5, 1.0) * (pair < pairs)
        return i, (i + j) % k if symmetric else j % k, share

    def run(rows: Side, columns: Side) -> tuple:
        def fetch(pair: Index) -> tuple:
            i, j, _ = locate(pair)
            return member(rows, i), member(columns, j)

        # Tiles ride in the carry: XLA does not vectorise a loop that has their slicing fused in.
        def step(carry: tuple, _: None) -> tuple:
            pair, tiles, total, lost, left, right = carry
            i, j, share = locate(pair)
            parts = jax.tree.map(lambda part: share * part, jax.checkpoint(visit)(*tiles))
            total, lost = _add_exactly(total, lost, parts[0])
            left, right = _add_at(left, i, parts[1]), _add_at(right, j, parts[2])
            return (pair + devices, fetch(pair + devices), total, lost, left, right), None

        first = jax.lax.axis_index(AXIS) if mesh else jnp.int32(0)
        total, left, right = (
            jax.tree.map(lambda leaf, axes=axes: jnp.zeros(axes + leaf.shape, leaf.dtype), part)
            for part, axes in zip(
                jax.eval_shape(visit, *fetch(first)), [(), (m,), (k,)], strict=True
            )
        )
        start = (first, fetch(first), total, total, left, right)
        (_, _, total, _, left, right), _ = jax.lax.scan(step, start, length=-(-pairs // devices))
        return jax.lax.psum((total, left, right), AXIS) if mesh else (total, left, right)

    if mesh is not None:
        return on_each_device(run, mesh, WHOLE, WHOLE)(rows, columns)
    if pairs > 1:
        return run(rows, columns)
    parts = visit(*jax.tree.map(lambda leaf: leaf[0], (rows, columns)))
    total, *sides = jax.tree.map(lambda part: part / 2 if symmetric else part, parts)
    return total, *jax.tree.map(lambda part: part[None], sides)


def row_sums(
    visit: Callable, rows: Side, columns: Side | None, tiling: Tiling
) -> Float[Array, "*stack n"]:
    """For each row, the sum over tiles of visit(a, b) = (a part for a's points, one for b's).

    The second part is used only with no columns, where it stands for the mirrored tile.
    """
    stacks = _cut(rows, tiling.size), columns and _cut(columns, tiling.size)
    _, left, right = _sweep(lambda a, b: (None, *visit(a, b)), *stacks, tiling.mesh)
    sums = jnp.moveaxis(left if columns else left + right, 0, -2)
    return sums.reshape(*sums.shape[:-2], -1)[..., : rows.weights.shape[-1]]


def times_weights(
    tile: Callable, rows: Side, columns: Side | None, tiling: Tiling
) -> Float[Array, "*stack n"]:
    """K w, where tile gives blocks of K and w is the columns' weights, or a stack of them."""

    def visit(a: Side, b: Side) -> tuple:
        block = tile(a.features, b.features)
        return matmul(block, b.weights.T).T, matmul(a.weights, block)

    return row_sums(visit, rows, columns, tiling)


def pair_sum(tile: Callable, rows: Side, columns: Side | None, tiling: Tiling) -> Scalar:
    """vᵀ K w, where tile gives blocks of K. Its value and gradient take one pass together."""
    rows, columns = _cut(rows, tiling.size), columns and _cut(columns, tiling.size)
    # The rule must see what a user's function closes over. A trace from here is not valid inside
    # shard_map, so on a mesh only the arrays in the pytree `tile` can be differentiated.
    if tiling.mesh is None:
        examples = jax.tree.map(lambda leaf: leaf[0], (rows.features, (columns or rows).features))
        tile = eqx.filter_closure_convert(tile, *examples)
    return _pair_sum(tile, rows, columns, tiling=tiling)


@eqx.filter_custom_jvp
def _pair_sum(tile: Callable, rows: Side, columns: Side | None, *, tiling: Tiling) -> Scalar:
    def visit(a: Side, b: Side) -> tuple:
        block = tile(a.features, b.features)
        if tiling.fused:
            return matmul(a.weights, jnp.sum(block * b.weights[None], axis=1)), None, None
        # On a CPU, adding up stored rows is faster than adding along them.
        return matmul(matmul(a.weights, block), b.weights), None, None

    return _sweep(visit, rows, columns, tiling.mesh)[0] * (1 if columns else 2)


@_pair_sum.def_jvp
def _pair_sum_jvp(primals: tuple, tangents: tuple, *, tiling: Tiling) -> tuple:
    tile, rows, columns = primals
    tangents = *tangents[:2], tangents[2] if columns else tangents[1]
    # An input that does not move has the tangent None. Its gradient must be dropped here, because
    # XLA does not see that it is unused once it is carried through a loop.
    moves = [jax.tree.leaves(tree, is_leaf=lambda leaf: leaf is None) for tree in tangents]

    def wanted(gradient: PyTree, changes: list) -> list:
        leaves = jax.tree.leaves(gradient, is_leaf=lambda leaf: leaf is None)
        return [g for g, change in zip(leaves, changes, strict=True) if change is not None]

    def visit(a: Side, b: Side) -> tuple:
        block, pull_back = eqx.filter_vjp(lambda f, *xs: f(*xs), tile, a.features, b.features)
        of_tile, of_a, of_b = pull_back(a.weights[:, None] * b.weights[None, :])
        left, right = matmul(block, b.weights), matmul(a.weights, block)
        of_tile, *sides = map(wanted, (of_tile, Side(of_a, left), Side(of_b, right)), moves)
        return (matmul(a.weights, left), of_tile), *sides

    (value, of_tile), left, right = _sweep(visit, rows, columns, tiling.mesh)
    pairs = zip(of_tile + left + right, jax.tree.leaves(tangents), strict=True)
    change = sum((jnp.sum(g * t) for g, t in pairs), jnp.zeros_like(value))
    return (value, change) if columns else (2 * value, 2 * change)
