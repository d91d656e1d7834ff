"""Tiles of any function of two points, pair by pair, with derivatives from autodiff."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from mdq.core._arguments import call_traced
from mdq.core._arrays import Block, Index, Points, Scalar, Vector, flat_rows, matmul, to_columns
from mdq.core._tiles import WeightedRows

DIRECTIONS = 32  # A divergence is taken along so many axes at a time, so no pair holds d² numbers.


def each_pair(f: Callable, a: PyTree, b: PyTree) -> PyTree:
    """f(a_i, b_j) for rows a and b, with i and j on the last two axes of the result."""

    def row(one: PyTree) -> PyTree:
        return jax.vmap(lambda other: f(one, other), -1, -1)(to_columns(b))

    return jax.vmap(row, -1, -2)(to_columns(a))


def unflattener(rows: PyTree) -> Callable[[Vector], PyTree]:
    """From one row of `flat_rows(rows)` to a point in the form of these rows."""
    if isinstance(rows, jax.Array):
        return lambda flat: flat.reshape(rows.shape[1:])
    return ravel_pytree(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:]), rows))[1]


def _on_vectors(kernel: Callable, rows: PyTree) -> Callable[[Vector, Vector], Scalar]:
    unflatten = unflattener(rows)
    return lambda x, y: call_traced(kernel, "kernel", unflatten(x), unflatten(y))


def divergence(field: Callable[[Vector], Vector], y: Vector) -> Scalar:
    """Σ_k ∂ field_k / ∂ y_k."""
    d = len(y)

    def along(k: Index) -> Scalar:
        axis = (jnp.arange(d) == k).astype(y.dtype)  # It is zero for a k past the end.
        return jnp.sum(axis * jax.jvp(field, (y,), (axis,))[1])

    if d <= DIRECTIONS:
        return jnp.trace(jax.jacfwd(field)(y))
    axes = jnp.arange(d + -d % DIRECTIONS).reshape(-1, DIRECTIONS)
    return jax.lax.map(jax.checkpoint(jax.vmap(along)), axes).sum()


def stein_by_autodiff(kernel: Callable, a: tuple, b: tuple) -> Block:
    """`Kernel.stein_tile` for any kernel."""
    k = _on_vectors(kernel, a[0])

    def pair(first: tuple[Vector, Vector], second: tuple[Vector, Vector]) -> Scalar:
        (x, s), (y, r) = first, second

        def applied_in_x(y: Vector) -> Vector:
            value, gradient = jax.value_and_grad(k)(x, y)
            return gradient + value * s

        return divergence(applied_in_x, y) + jnp.sum(applied_in_x(y) * r)

    return each_pair(pair, tuple(map(flat_rows, a)), tuple(map(flat_rows, b)))


def svgd_by_autodiff(kernel: Callable, a: WeightedRows, b: WeightedRows) -> tuple[Points, Points]:
    """`Kernel.svgd_tile` for any kernel."""
    (x, s), (y, r) = map(flat_rows, a.features), map(flat_rows, b.features)
    k, v, w = _on_vectors(kernel, a.features[0]), a.weights, b.weights
    block, (in_x, in_y) = each_pair(jax.value_and_grad(k, (0, 1)), x, y)
    on_a = matmul(block, w[:, None] * r) + matmul(in_y, w).T
    return on_a, matmul(block.T, v[:, None] * s) + matmul(v, in_x).T
