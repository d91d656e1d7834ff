"""Gram matrices, products with them, discrepancies, and the direction of SVGD."""

import math

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from mdq.core._arguments import Devices, as_mesh, as_one_each, as_points, as_points_like, shapes_of
from mdq.core._arrays import Block, Points, Scalar, count_rows, matmul
from mdq.core._autodiff import unflattener
from mdq.core._batches import map_batches
from mdq.core._kernel import Kernel, KernelLike, ZeroMeanKernel, as_kernel, features_of, run_tiles
from mdq.core._meshes import takes_any_mesh
from mdq.core._tiles import DIRECT_TILE, WeightedRows, row_sums
from mdq.core._zero_mean import as_k0

STRIP_TILES = 16  # A Gram matrix is made in strips, each with the entries of so many tiles.


def _gram(kernel: Kernel, a: PyTree, b: PyTree) -> Block:
    size = kernel.tiling(a).size_for(kernel.tile, a, b)
    height = math.ceil(STRIP_TILES * size**2 / count_rows(b))
    return map_batches(lambda strip: kernel.tile(strip, b), a, height)


def gram_of_features(kernel: Kernel, a: PyTree, b: PyTree) -> Block:
    """The kernel's tile of any size, with bounded memory beside the result."""
    return run_tiles(_gram, kernel, a, b)


@takes_any_mesh
def gram(kernel: KernelLike, x: PyTree, y: PyTree = None) -> Block:
    """The matrix K with K_ij = k(x_i, y_j).

    Args:
        kernel: A `Kernel`, a k₀, or a plain function of two points.
        x: n points: an (n, d) array, or a pytree with a leading axis n.
        y: m points of the same form. The default is x.

    Returns:
        Shape (n, m).

    Example:
        >>> core.gram(kernels.Energy(), [[0, 0], [3, 4]], [[3, 0]]).tolist()
        [[-3.0], [-4.0]]
    """
    kernel, x = as_kernel(kernel), as_points(x, "x")
    a = features_of(kernel, x)
    b = a if y is None else features_of(kernel, as_points_like(y, "y", x, "x"))
    return gram_of_features(kernel, a, b)


@takes_any_mesh
def matvec(
    kernel: KernelLike, x: PyTree, y: PyTree, v: ArrayLike, *, mesh: Devices | None = None
) -> Array:
    """K v, with K_ij = k(x_i, y_j). Neither it nor its derivatives hold an n × m array.

    Args:
        kernel: A `Kernel`, a k₀, or a plain function of two points.
        x: n points: an (n, d) array, or a pytree with a leading axis n.
        y: m points of the same form. None stands for x, and takes half the time, by symmetry.
        v: Shape (m,) or (m, k).
        mesh: A `jax.sharding.Mesh`, or a list of devices, that shares the work.

    Returns:
        Shape (n,) or (n, k).

    Example:
        >>> core.matvec(kernels.Energy(), [0.0, 1.0], [2.0, 4.0], [1.0, 1.0]).tolist()
        [-6.0, -4.0]
    """
    kernel, x = as_kernel(kernel), as_points(x, "x")
    y = None if y is None else as_points_like(y, "y", x, "x")
    v = as_one_each(v, "v", count_rows(x if y is None else y), stack=True)
    return kernel.matvec(x, y, v, mesh=as_mesh(mesh))


@takes_any_mesh
def squared_discrepancy(
    k0: KernelLike,
    x: PyTree,
    weights: ArrayLike | None = None,
    *,
    unbiased: bool = False,
    mesh: Devices | None = None,
) -> Scalar:
    """D² = Σ w_i w_j k₀(x_i, x_j): the squared KSD or MMD.

    It costs O(n²) values of k₀ and O(n) memory, and its gradient takes the same pass. Rounding may
    leave it just below zero.

    Args:
        k0: A `ZeroMeanKernel`, or a plain function of two points that has mean zero.
        x: n points: an (n, d) array, or a pytree with a leading axis n.
        weights: Shape (n,), used as given; the default is 1/n each.
        unbiased: Leave out the terms with i = j, and divide by 1 − Σ w². The weights must sum to
            one. For independent draws, the mean of this is the D² of their law, and it may be
            negative. Use it as the loss when you fit a model to draws.
        mesh: A `jax.sharding.Mesh`, or a list of devices, that shares the work.

    Example:
        >>> k0 = core.stein(kernels.IMQ(1.0), lambda x: -x)
        >>> slope = jax.grad(lambda x: core.squared_discrepancy(k0, x))
        >>> slope(jnp.array([[3.0]])).tolist()
        [[6.0]]
    """
    k0, x, mesh = as_k0(k0), as_points(x, "x"), as_mesh(mesh)
    n = count_rows(x)
    w = jnp.full(n, 1 / n, float) if weights is None else as_one_each(weights, "weights", n)
    if unbiased and n < 2:
        raise ValueError(f"x has shape {shapes_of(x)}, but unbiased needs at least two points")
    value = k0.pair_sum(x, w, mesh=mesh)
    if not unbiased:
        return value
    return (value - matmul(w**2, k0.diagonal(features_of(k0, x, mesh)))) / (1 - matmul(w, w))


def _svgd_sums(kernel: Kernel, side: WeightedRows, mesh: Mesh | None) -> Points:
    tiling = kernel.stein_tiling(side.features[0])._replace(mesh=mesh)
    single = tiling.direct and len(side.weights) <= DIRECT_TILE  # Symmetry would save nothing.
    return row_sums(kernel.svgd_tile, side, side if single else None, tiling)


@takes_any_mesh
def svgd_direction(
    kernel: KernelLike, x: PyTree, scores: PyTree, *, mesh: Devices | None = None
) -> PyTree:
    """For each point x_i, the mean over j of k(x_j, x_i) s_j + ∇_j k(x_j, x_i).

    A step of SVGD adds a small multiple of this to the points. It costs O(n² d) time and O(n d)
    memory.

    Args:
        kernel: The base kernel k.
        x: n points: an (n, d) array, or a pytree with a leading axis n.
        scores: ∇ log p at each point, or an estimate of it, in the form of x.
        mesh: A `jax.sharding.Mesh`, or a list of devices, that shares the work.

    Returns:
        The directions, in the form of x.

    Example:
        >>> x = jnp.array([[2.0, 0.0]])
        >>> (x + 0.5 * core.svgd_direction(kernels.Gaussian(1.0), x, -x)).tolist()
        [[1.0, 0.0]]
    """
    if isinstance(kernel, ZeroMeanKernel):
        raise TypeError("kernel is a k0, but svgd_direction takes its base kernel")
    kernel, x = as_kernel(kernel), as_points(x, "x")
    scores, n = as_points_like(scores, "scores", x, "x"), count_rows(x)
    if count_rows(scores) != n:
        raise ValueError(f"scores has shape {shapes_of(scores)} but x has {shapes_of(x)}")
    side = WeightedRows((x, scores), jnp.full(n, 1 / n, float))
    return jax.vmap(unflattener(x))(run_tiles(_svgd_sums, kernel, side, as_mesh(mesh)))
