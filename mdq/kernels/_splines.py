"""Weighted points as masses on a periodic grid, and a grid's values at points, by B-splines.

A place is counted in cells, with node i at the place i. Reading is the transpose of depositing, so
a kernel between nodes gives a kernel between points that is as symmetric and as definite.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from mdq.core._arrays import add_up


def _along_axis(places: Array, cells: int, degree: int) -> list[tuple[Array, Array]]:
    """The degree + 1 nodes that each place touches, with its share of each (de Boor's rule)."""
    first = jnp.floor(shifted := places - (degree - 1) / 2)
    fraction, shares = shifted - first, [jnp.ones_like(places)]
    for k in range(1, degree + 1):
        neighbours = enumerate(itertools.pairwise([0, *shares, 0]))
        shares = [
            ((fraction + k - j) * left + (1 - fraction + j) * right) / k
            for j, (left, right) in neighbours
        ]
    # A far place is brought onto the grid while it is a float, which cannot overflow.
    first = (first - cells * jnp.floor(first / cells)).astype(jnp.uint32)
    return [((first + j) % cells, share) for j, share in enumerate(shares)]


def _nodes(places: Sequence[Array], shape: tuple[int, ...], degree: int) -> Iterator[tuple]:
    axes = [_along_axis(*axis, degree) for axis in zip(places, shape, strict=True)]
    for corner in itertools.product(*axes):
        index, shares = zip(*corner, strict=True)
        yield index, math.prod(shares)


def _times(values: Array, share: Array) -> Array:
    return values * jnp.expand_dims(share, range(share.ndim, values.ndim))


def deposit(
    places: Sequence[Array], weights: Float[Array, "n *stack"], shape: tuple[int, ...], degree: int
) -> Array:
    """The mass at each node of a grid, from n places along each of its axes."""
    masses = jnp.zeros(shape + weights.shape[1:], weights.dtype)
    for index, share in _nodes(places, shape, degree):
        masses = masses.at[index].add(_times(weights, share), mode="promise_in_bounds")
    return masses


def read(places: Sequence[Array], values: Array, degree: int) -> Float[Array, "n *stack"]:
    """A grid's values at n places along each of its axes."""
    nodes = _nodes(places, values.shape[: len(places)], degree)
    return add_up(
        _times(values.at[index].get(mode="promise_in_bounds"), share) for index, share in nodes
    )
