"""Squared distances and inner products for a tile of pairs.

Matrix products are the fast way for all but small d, but they lose eps·|z|², where z is the scaled
distance from the tile's centre. A tile that would lose too much takes direct differences.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.custom_batching
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from mdq.core._arrays import Block, Columns, Flag, Points, Scalar, matmul
from mdq.core._platforms import REVERSE_ONLY, Platform, by_platform, on_cpu, present_device

# Up to so many coordinates, differences are faster than matrix products. On a GPU they would be
# for a few more, but XLA cannot fuse a sum with so many operands, and stores tiles by the dozen.
DIRECT_DIMENSIONS: dict[Platform, int] = {"cpu": 5, "accelerator": 14}
# The most that a squared distance, in lengthscales, may lose to products; by bytes in a number.
DISTANCE_LOSS = {4: 1e-4, 8: 1e-10}
# Sums over coordinates are written out up to so many, past which compiling takes too long.
UNROLL_COLUMN = 64  # Against one point.
UNROLL_TILE = 16
UNROLL_LOOP = 8  # In each turn of a longer sum's loop.
# An accelerator takes so many differences sooner than the host could choose products for it.
SMALL_TILE = 2**24
TENSOR_CORES = ("8.", "9.", "10.", "12.")  # The compute capabilities of such NVIDIA GPUs.


def is_column(x: Columns, y: Columns) -> bool:
    """Whether one side is a single point, so that the work is in reading the other."""
    return min(x.shape[1], y.shape[1]) == 1


def is_direct(d: int) -> bool:
    """Whether tiles in so many dimensions are best found without matrix products."""
    return d <= by_platform(DIRECT_DIMENSIONS)


def inner(x: Columns, y: Columns) -> Block:
    """x_i · y_j."""
    if is_column(x, y) or (is_direct(len(x)) and not on_cpu()):
        return _sum_coordinates(lambda x, y: x[:, None] * y[None, :], (x, y), UNROLL_COLUMN)
    return jnp.matmul(x.T, y, precision=_full_precision(x.dtype))


def _full_precision(dtype: jnp.dtype) -> str:
    """From Ampere on, tensor cores give float32 products sooner by six passes in bfloat16."""
    capability = getattr(present_device(), "compute_capability", "0")
    splits = not on_cpu() and dtype == jnp.float32 and capability.startswith(TENSOR_CORES)
    return "BF16_BF16_F32_X6" if splits else "highest"


def coordinate_sum(x: Columns) -> Float[Array, " n"]:
    """x.sum(axis=0), in a form that XLA fuses with what follows."""
    return _sum_coordinates(lambda x: x, (x,), UNROLL_COLUMN)


@jax.custom_jvp
def sums_along_rows(blocks: PyTree) -> PyTree:
    """Each block's sum(axis=1), in one reduction."""
    zeros = jax.tree.map(lambda block: jnp.zeros((), block.dtype), blocks)
    return jax.lax.reduce(blocks, zeros, partial(jax.tree.map, jnp.add), (1,))


@sums_along_rows.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    return sums_along_rows(*primals), jax.tree.map(lambda block: block.sum(axis=1), *tangents)


def _sum_coordinates(term: Callable, arrays: tuple, cpu_unroll: int) -> PyTree:
    """Σ_k term(a[k], b[k], …). Written out, it is fused with all that follows."""
    if on_cpu():
        return _written_out(term, arrays, cpu_unroll)

    @jax.checkpoint  # A derivative would otherwise keep a large tile for each coordinate.
    def total(arrays: tuple) -> PyTree:
        if is_direct(d := len(arrays[0])):
            return _written_out(term, arrays, d)
        return jax.tree.map(lambda terms: terms.sum(axis=0), jax.vmap(term)(*arrays))

    return total(arrays)


def _written_out(term: Callable, arrays: tuple, unroll: int) -> PyTree:
    """The same as one expression; or as a loop, if there are more than so many terms."""

    def add(total: tuple, coordinate: tuple) -> tuple:
        return jax.tree.map(jnp.add, total, term(*coordinate)), None

    first, rest = jax.tree.map(lambda a: a[0], arrays), jax.tree.map(lambda a: a[1:], arrays)
    if len(arrays[0]) > unroll:
        return jax.lax.scan(
            jax.checkpoint(add), term(*first), rest, unroll=min(unroll, UNROLL_LOOP)
        )[0]
    total = term(*first)
    for k in range(len(arrays[0]) - 1):
        total, _ = add(total, jax.tree.map(lambda a, k=k: a[k], rest))
    return total


def _of_coordinate(x: Array, y: Array, scale: Scalar, scores: tuple) -> tuple:
    gap = (x[:, None] - y[None, :]) * scale
    if not scores:
        return (gap * gap,)
    s, r = scores[0][:, None], scores[1][None, :]
    return gap * gap, s * r, gap * (s - r)


def _direct(
    x: Columns, y: Columns, scale: Array, scores: tuple, unroll: int = UNROLL_TILE
) -> tuple:
    t, *others = _sum_coordinates(_of_coordinate, (x, y, scale, scores), unroll)
    return (t, others[0], others[0] + others[1]) if others else (t,)


@jax.custom_vjp
def _direct_in_reverse(x: Columns, y: Columns, scale: Array, scores: tuple) -> tuple:
    """`_direct`, whose gradient in all coordinates of x and s is one reduction along the rows.

    By itself, autodiff would make a pass over the tile for each coordinate.
    """
    return _direct(x, y, scale, scores)


def _direct_forward(*primals: PyTree) -> tuple:
    return _direct(*primals), primals


@jax.jit
def _pulled_back(cotangents: tuple, x: Array, y: Array, scale: Scalar, *scores: Array) -> list:
    """For one coordinate, each pair's share of the gradients in Δ and in s."""
    gap = (x[:, None] - y[None, :]) * scale
    if not scores:
        return [2 * cotangents[0] * gap]
    (of_t, of_products, of_both), s, r = cotangents, scores[0][:, None], scores[1][None, :]
    return [2 * of_t * gap + of_both * (s - r), (of_products + of_both) * r + of_both * gap]


def _direct_backward(primals: tuple, cotangents: tuple) -> tuple:
    x, y, scale, scores = primals
    _, of_y, of_scale, of_scores = jax.vjp(_direct, *primals)[1](cotangents)

    coordinates = zip(*map(jnp.unstack, (x, y, scale, *scores)), strict=True)
    sums = sums_along_rows([_pulled_back(cotangents, *each) for each in coordinates])
    of_gap, *of_s = (jnp.stack(each) for each in zip(*sums, strict=True))
    return of_gap * scale[:, None], of_y, of_scale, (*of_s, *of_scores[1:])


_direct_in_reverse.defvjp(_direct_forward, _direct_backward)


def _centre(x: Columns, y: Columns, scale: Array) -> tuple:
    centre = jax.lax.stop_gradient(y.mean(axis=1, keepdims=True))
    return (x - centre) * scale[:, None], (y - centre) * scale[:, None]


def _products(x: Columns, y: Columns, scores: tuple) -> tuple:
    """|x − y|², s·r and s·r + (x − y)·(s − r) − |x − y|²/2, by one matrix product each."""

    def form(a: Array, b: Array, left: Array, right: Array) -> Array:
        left, right = left.sum(axis=0), right.sum(axis=0)
        rows = jnp.vstack([a, left, jnp.ones_like(left)])
        return inner(rows, jnp.vstack([b, jnp.ones_like(right), right]))

    t = form(x, -2 * y, x * x, y * y)
    if not scores:
        return (t,)
    s, r = scores
    return t, inner(s, r), form(s - x, r - y, x * (s - x / 2), y * (r - y / 2))


def _from_products(t: Array, *others: Array) -> tuple:
    return (t, others[0], others[1] + t / 2) if others else (t,)


@jax.custom_batching.custom_vmap
def _in_whole_batch(flag: Flag) -> Flag:
    """Under vmap, one flag for all members. A choice that differed would run both its branches."""
    return flag


@_in_whole_batch.def_vmap
def _(size: int, batched: list, flag: Array) -> tuple[Flag, bool]:
    return _in_whole_batch(flag.all()), False


def _products_suffice(a: Columns, b: Columns) -> Flag:
    """Whether all points are so near the tile's centre that matrix products keep their digits."""
    a, b = jax.lax.stop_gradient((a, b))
    reach = jnp.concatenate([jnp.sum(a * a, axis=0), jnp.sum(b * b, axis=0)]).max()
    return _in_whole_batch(reach * jnp.finfo(a.dtype).eps <= DISTANCE_LOSS[a.dtype.itemsize])


def _by_products(x: Columns, y: Columns, scale: Array, scores: tuple) -> tuple:
    a, b = _centre(x, y, scale)
    return _products(a, b, scores)


def _by_differences(x: Columns, y: Columns, scale: Array, scores: tuple) -> tuple:
    """The same terms as `_products`, from a loop that is quick to compile, as it seldom runs."""

    def add(sums: tuple, coordinate: tuple) -> tuple:
        t, *others = _of_coordinate(*coordinate)
        terms = (t, others[0], others[0] + others[1] - t / 2) if others else (t,)
        return jax.tree.map(jnp.add, sums, terms), None

    zeros = (jnp.zeros((x.shape[1], y.shape[1]), x.dtype),) * (3 if scores else 1)
    return jax.lax.scan(jax.checkpoint(add), zeros, (x, y, scale, scores))[0]


@jax.custom_jvp
def _smooth(x: Columns, y: Columns, scale: Array, scores: tuple) -> tuple:
    """`separations` by matrix products, or by differences where those would lose too much."""
    if len(x) <= DIRECT_DIMENSIONS["cpu"]:  # An accelerator has taken these already.
        return _direct(x, y, scale, scores)
    a, b = _centre(x, y, scale)
    branches = partial(_products, a, b, scores), partial(_by_differences, x, y, scale, scores)
    # A while loop would be a little faster, but has no second derivative in reverse mode.
    sums = jax.lax.cond(_products_suffice(a, b), *branches)
    t, *others = _from_products(*sums)
    return jnp.maximum(t, 0), *others


@_smooth.defjvp
def _smooth_jvp(primals: tuple, tangents: tuple) -> tuple:
    # Even in few dimensions the tangent is best found by products, as the gradient then is too.
    def tangent_of(f: Callable) -> Callable:
        return lambda primals, tangents: jax.jvp(jax.checkpoint(f), primals, tangents)[1]

    branches = tangent_of(_by_products), tangent_of(_by_differences)
    a, b = _centre(*primals[:3])
    changes = jax.lax.cond(_products_suffice(a, b), *branches, primals, tangents)
    return _smooth(*primals), _from_products(*changes)


def _unfused(x: Columns) -> Columns:
    """A select keeps XLA from fusing a·x_i − a·x_j, which is not 0 at equal points."""
    return jnp.where(jnp.isnan(x), jnp.nan, x)


def separations(x: Columns, y: Columns, scale: Array, scores: tuple = (), *, exact: bool) -> tuple:
    """With Δ = scale·(x_i − y_j): |Δ|², and for scores (s, r) also s·r and s·r + Δ·(s − r).

    A function with a kink at Δ = 0 magnifies the smallest loss, and should ask to be exact.
    """
    scale = jnp.broadcast_to(scale, x.shape[:1]).astype(x.dtype)
    x, y = map(_unfused, (x, y)) if exact else (x, y)
    if is_column(x, y):
        return _direct(x, y, scale, scores, unroll=UNROLL_COLUMN)
    if is_direct(len(x)) and not on_cpu():
        return (_direct_in_reverse if REVERSE_ONLY.get() else _direct)(x, y, scale, scores)
    small = not on_cpu() and x.size * y.shape[1] <= SMALL_TILE
    return (_direct if exact or small else _smooth)(x, y, scale, scores)


def column_separations(x: Columns, y: Columns, s: Columns, r: Columns, *, exact: bool) -> tuple:
    """|x − y|², s·r and (x − y)·(s − r), unscaled: XLA would store a scaled copy of a long side."""

    def term(x: Array, y: Array, s: Array, r: Array) -> tuple:
        gap, s, r = x[:, None] - y[None, :], s[:, None], r[None, :]
        return gap * gap, s * r, gap * (s - r)

    x, y = map(_unfused, (x, y)) if exact else (x, y)
    return _sum_coordinates(term, (x, y, s, r), UNROLL_COLUMN)


def squared_distances(a: Points, b: Float[Array, "m d"]) -> Block:
    """|a_i − b_j|² by one matrix product, for rows of about unit scale."""
    squares = jnp.sum(a * a, axis=1)[:, None] + jnp.sum(b * b, axis=1)[None]
    return jnp.maximum(squares - 2 * matmul(a, b.T), 0)


def distances(x: Points, y: Float[Array, "m d"]) -> Block:
    """|x_i − y_j| by one matrix product, for rows of about unit scale."""
    return jnp.sqrt(squared_distances(x, y))
