"""Sums of a kernel on a line over many directions, a few directions and rows at a time."""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from mdq.core._arrays import (
    AXIS,
    ROWS,
    WHOLE,
    Points,
    Scalar,
    count_rows,
    matmul,
    on_each_device,
    pad_rows,
    take,
)
from mdq.core._batches import map_batches
from mdq.core._platforms import Platform, by_platform, on_cpu
from mdq.kernels._lines import LogLine, PeriodicLine, distance_potential
from mdq.kernels._splines import deposit, read

Line: TypeAlias = PeriodicLine | LogLine
Directions: TypeAlias = Float[Array, "p d"]
Stack: TypeAlias = Float[Array, "n *stack"]

# So many rows are binned together: enough to pay for waking a thread, and few enough for the cache
# and for float32 to add up in one cell.
CHUNK: dict[Platform, int] = {"cpu": 16_384, "accelerator": 65_536}
GOLDEN_ANGLE = math.pi * (3 - 5**0.5)
BLOCK = 32  # Directions times columns of weights that share one pass over the rows.


def draw_directions(key: Array, count: int, d: int) -> Directions:
    """At least so many unit vectors, each of which is uniform, and which together are even.

    On a plane they have equal angles, and in space they are a Fibonacci lattice. In more dimensions
    they are whole orthonormal bases, which see a mean exactly; or a part of one, if d is larger.
    A line counts as part of a plane, so there they are that plane's cosines.
    """
    if d == 1:
        return draw_directions(key, count, 2)[:, :1]
    shape = (1, d, d) if d <= 3 else (math.ceil(count / d), d, min(count, d))
    bases = jnp.linalg.qr(jax.random.normal(key, shape, jnp.float32).astype(float))[0].mT
    if d > 3:
        return bases.reshape(-1, d)
    steps = np.arange(count) + 0.5
    height, angle = (
        (steps / count, steps * GOLDEN_ANGLE) if d == 3 else (0 * steps, steps * math.pi / count)
    )
    across = np.sqrt(1 - height**2)
    lattice = np.column_stack([across * np.cos(angle), across * np.sin(angle), height])
    return matmul(lattice[:, :d], bases[0])


def mean_over(
    f: Callable[[PyTree, Array], Array], directions: PyTree, block: int, mesh: Mesh | None
) -> Array:
    """The sum of f(some directions, their shares) over blocks of them. The shares add up to one.

    The directions may come in a pytree, with whatever else there is one of for each.
    """
    count, devices = count_rows(directions), mesh.size if mesh else 1
    blocks = devices * math.ceil(count / block / devices)
    size = math.ceil(count / blocks)
    padded = pad_rows(directions, blocks * size), (jnp.arange(blocks * size) < count) / count
    stacked = jax.tree.map(lambda a: a.reshape(blocks, size, *a.shape[1:]), padded)

    def total(stacked: tuple) -> Array:
        found = _add_up(lambda each: f(*each), stacked)
        return jax.lax.psum(found, AXIS) if mesh else found

    return (on_each_device(total, mesh, (ROWS,), WHOLE) if mesh else total)(stacked)


def _add_up(f: Callable, stack: tuple) -> Array:
    """Σ_i f(stack[i]). Reverse mode finds each term again, and so holds one at a time."""
    f = jax.jit(f)  # So that finding its shape and looping over it share one trace.
    zero = jnp.zeros_like(jax.eval_shape(f, take(stack, 0)))
    return jax.lax.scan(lambda total, one: (total + jax.checkpoint(f)(one), None), zero, stack)[0]


def _for_each_direction(f: Callable, *stacks: Array) -> Array:
    """A CPU bins twice as fast along one direction at a time, whose grid stays in its cache."""
    return jax.lax.map(lambda each: f(*each), stacks) if on_cpu() else jax.vmap(f)(*stacks)


def _in_chunks(rows: Array, mode: str) -> Array:
    count = math.ceil(len(rows) / by_platform(CHUNK))
    rows = jnp.pad(rows, [(0, -len(rows) % count)] + [(0, 0)] * (rows.ndim - 1), mode)
    return rows.reshape(count, -1, *rows.shape[1:])


def masses_along(line: Line, directions: Directions, z: Points, weights: Stack) -> Array:
    """For each direction, the masses that the rows' projections leave on the line's grid."""

    def of_chunk(chunk: tuple[Points, Stack]) -> Array:
        def binned(t: Array) -> Array:
            return deposit([line.place(t)], chunk[1], (line.cells,), line.degree)

        return _for_each_direction(binned, matmul(directions, chunk[0].T))

    return _add_up(of_chunk, (_in_chunks(z, "edge"), _in_chunks(weights, "constant")))


def squared_norm(line: Line, masses: Array, shares: Array) -> Scalar:
    """The sum over directions, by their shares, of mᵀ F m."""
    return matmul(shares, jnp.sum(masses * jax.vmap(line.potential)(masses), axis=1))


def _read_at(
    line: Line, x: Points, potentials: Array, directions: Directions, shares: Array
) -> Stack:
    def at(chunk: Points) -> Stack:
        def interpolated(t: Array, potential: Array) -> Stack:
            return read([line.place(t)], potential, line.degree)

        each = _for_each_direction(interpolated, matmul(directions, chunk.T), potentials)
        return jnp.tensordot(shares, each, 1, precision="highest")

    return map_batches(at, x, by_platform(CHUNK))


def sums_on_grids(
    line: Line, directions: Directions, x: Points | None, y: Points, v: Stack, mesh: Mesh | None
) -> Array:
    """The mean over directions θ of Σ_j f(θ·(x_i − y_j)) v_j; or with no x, of vᵀ F v among y."""

    def along(some: Directions, shares: Array) -> Array:
        masses = masses_along(line, some, y, v)
        if x is None:
            return squared_norm(line, masses, shares)
        return _read_at(line, x, jax.vmap(line.potential)(masses), some, shares)

    return mean_over(along, directions, max(1, BLOCK // math.prod(v.shape[1:])), mesh)


def sums_by_sorting(
    directions: Directions, x: Points | None, y: Points, v: Stack, mesh: Mesh | None
) -> Array:
    """The same for f(t) = −|t|, with a node at every point: exact, and some 50 times as slow."""
    rows, weights = y, v
    if x is not None:
        rows = jnp.vstack([x, y])
        weights = jnp.pad(v, [(len(x), 0)] + [(0, 0)] * (v.ndim - 1))

    def along(one: Directions, share: Array) -> Array:
        t, order = jax.lax.sort_key_val(matmul(rows, one[0]), jnp.arange(len(rows)))
        potential = share[0] * distance_potential(t, weights[order])
        if x is None:
            return matmul(weights[order], potential)
        return jnp.zeros_like(potential).at[order].set(potential, unique_indices=True)[: len(x)]

    return mean_over(along, directions, 1, mesh)
