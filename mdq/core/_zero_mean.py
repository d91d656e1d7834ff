"""The two ways to a kernel of mean zero: Stein's operator, and centring."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from mdq.core._arguments import (
    as_function,
    as_one_each,
    as_points_like,
    call_in_jax,
    call_traced,
    shapes_of,
)
from mdq.core._arrays import Block, Scalar, Weights, count_rows, matmul
from mdq.core._batches import map_rows, share_rows
from mdq.core._kernel import Kernel, KernelLike, TiledKernel, ZeroMeanKernel, as_kernel, parts_of
from mdq.core._tiles import Tiling


def as_two(x: PyTree, second: str) -> tuple:
    if not isinstance(x, tuple | list) or len(x) != 2:
        raise ValueError(
            f"this k0 has no function for the {second}, so its points are pairs (x, {second}); "
            f"got shape {shapes_of(x)}"
        )
    return tuple(x)


class SteinKernel(TiledKernel, ZeroMeanKernel):
    """What `stein` makes."""

    kernel: Kernel
    score: Callable | None

    def features(self, x: PyTree) -> PyTree:
        x = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), x)
        if self.score is None:
            x, scores = as_two(x, "scores")
            return self.kernel.stein_features(x, as_points_like(scores, "scores", x, "x"))
        return self.kernel.stein_features(x, map_rows(partial(score_at, self.score), x))

    def tile(self, a: PyTree, b: PyTree) -> Block:
        return self.kernel.stein_tile(a, b)

    def tiling(self, a: PyTree) -> Tiling:
        return self.kernel.stein_tiling(a[0])

    def for_tiles(self) -> "SteinKernel":
        return SteinKernel(self.kernel, None)


def score_at(score: Callable, x: PyTree) -> PyTree:
    """A user's score at one point, once it is known to have that point's form."""
    try:
        found = call_in_jax(score, "score", x)
    except TypeError as error:
        error.add_note(f"score was given one of the points, of shape {shapes_of(x)}")
        raise
    if jax.tree.structure(found) != jax.tree.structure(x) or shapes_of(found) != shapes_of(x):
        raise ValueError(
            f"score returned shape {shapes_of(found)} for a point of shape {shapes_of(x)}; it must "
            "be the gradient of log p at one point, such as jax.grad(log_p)"
        )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), found)


def require_differentiable(kernel: Kernel) -> None:
    """Refuse a kernel that has no Stein kernel."""
    for part in parts_of(kernel):
        if part.is_near_linear() and not part.is_differentiable():
            raise ValueError("kernel: Sliced serves MMD, and has no Stein kernel; pass its base")
        if not part.is_differentiable():
            raise ValueError(
                f"kernel: this {type(part).__name__} is not differentiable at equal points, so it "
                "has no Stein kernel; use IMQ, Matern with nu ≥ 1.5 or Wendland with smoothness ≥ 2"
            )


def stein(kernel: KernelLike, score: Callable | None = None) -> ZeroMeanKernel:
    """The Stein kernel k₀(x, y) = ∇x·∇y k + ∇x k·s(y) + ∇y k·s(x) + k s(x)·s(y).

    It has mean zero under p, and its discrepancy is the KSD. The sums find each score once.

    Args:
        kernel: The base kernel k. It must be differentiable at equal points.
        score: s = ∇ log p, a JAX function of one point, such as `jax.grad(log_p)`. Without it, the
            points of k₀ are pairs `(x, scores)`, as a chain has stored them.

    Example:
        >>> k0 = core.stein(kernels.IMQ(1.0), jax.grad(lambda x: -jnp.sum(x**2) / 2))
        >>> float(k0(jnp.ones(2), jnp.ones(2)))
        4.0
        >>> x = jnp.ones((1, 2))
        >>> float(core.squared_discrepancy(core.stein(kernels.IMQ(1.0)), (x, -x)))
        4.0
    """
    require_differentiable(kernel := as_kernel(kernel))
    if isinstance(score, Kernel):
        raise TypeError("score is a kernel; the order is stein(kernel, score)")
    if score is not None and not callable(score):
        raise TypeError(
            f"score must be a function; got {type(score).__name__}. For stored scores, leave it "
            "out, and pass (x, scores) as the points"
        )
    return SteinKernel(kernel, None if score is None else as_function(score, "score"))


class CentredKernel(TiledKernel, ZeroMeanKernel):
    """What `centred` makes. A point's features are the base kernel's, and its offset μ − c/2."""

    kernel: Kernel
    embedding: Any

    def features(self, x: PyTree) -> PyTree:
        x, offsets = self._with_offsets(x)
        return self.kernel.features(x), offsets

    def _with_offsets(self, x: PyTree) -> tuple[PyTree, Weights]:
        if self.embedding is None:
            x, offsets = as_two(x, "offsets")
            return x, as_one_each(offsets, "offsets", count_rows(x))
        x = self.coordinates(x)
        return x, self.means(x) - self.total() / 2

    def tile(self, a: PyTree, b: PyTree) -> Block:
        return self.kernel.tile(a[0], b[0]) - a[1][:, None] - b[1][None, :]

    def pair_sum(
        self,
        x: PyTree,
        v: Weights,
        y: PyTree = None,
        w: Weights | None = None,
        *,
        mesh: Mesh | None = None,
    ) -> Scalar:
        if self.embedding is None or w is not None:
            if self.is_near_linear():
                return matmul(v, self.matvec(x, y, v if w is None else w, mesh=mesh))
            return super().pair_sum(x, v, y, w, mesh=mesh)
        x, mass = self.coordinates(x), v.sum()
        if getattr(self.embedding, "needs_pooling", False):
            return self.embedding.pooled_sum(x, v, mass, mesh)
        within, across = self.kernel.pair_sum(x, v, mesh=mesh), self.weighted_mean(x, v, mesh)
        return within - 2 * mass * across + mass**2 * self.total()

    def matvec(self, x: PyTree, y: PyTree, v: Array, *, mesh: Mesh | None = None) -> Array:
        if not self.is_near_linear():
            return super().matvec(x, y, v, mesh=mesh)
        x, a = self._with_offsets(x)
        y, b = (None, a) if y is None else self._with_offsets(y)
        offsets = jnp.tensordot(a, v.sum(axis=0), 0) + matmul(b, v)[None]
        return self.kernel.matvec(x, y, v, mesh=mesh) - offsets

    def is_near_linear(self) -> bool:
        return self.kernel.is_near_linear()

    def tiling(self, a: PyTree) -> Tiling:
        return self.kernel.tiling(a[0])._replace(fused=False)

    def for_tiles(self) -> "CentredKernel":
        return CentredKernel(self.kernel, None)

    def is_differentiable(self) -> bool:
        return all(part.is_differentiable() for part in parts_of(self.kernel))

    def magnitudes(self, a: PyTree) -> Float[Array, " n"]:
        return abs(self.kernel.diagonal(a[0])) + 4 * abs(a[1])

    def coordinates(self, x: PyTree) -> PyTree:
        """The points as the base kernel and the embedding see them."""
        return self.embedding.coordinates(x) if hasattr(self.embedding, "coordinates") else x

    def means(self, x: PyTree) -> Float[Array, " n"]:
        """μ at each point."""
        if hasattr(self.embedding, "means"):
            return self.embedding.means(x)
        return map_rows(partial(call_traced, self.embedding.mean, "embedding.mean"), x)

    def weighted_mean(self, x: PyTree, weights: Weights, mesh: Mesh | None) -> Scalar:
        """Σ w_i μ(x_i)."""
        if hasattr(self.embedding, "weighted_mean"):
            return self.embedding.weighted_mean(x, weights, mesh=mesh)
        return matmul(weights, share_rows(self.means, x, mesh))

    def total(self) -> Scalar:
        """c."""
        return call_traced(self.embedding.total, "embedding.total")


def centred(kernel: KernelLike, embedding: Any = None) -> ZeroMeanKernel:
    """The centred kernel k₀(x, y) = k(x, y) − μ(x) − μ(y) + c.

    With μ(x) = E k(x, Y) and c = E k(Y, Y′), it has mean zero under the law of Y, and its
    discrepancy is the MMD.

    Args:
        kernel: The base kernel k.
        embedding: Any object with `mean(x)`, which is μ at one point, and `total()`, which is c.
            `mdq.embed(kernel, target)` makes one. For speed it may also have `means(x)`, for n
            points, and `weighted_mean(x, weights, *, mesh)`. If it has `coordinates(x)`, k and μ
            act on what that makes of n points. If it has `for_kernel(kernel)`, what that returns is
            used in its place. Without an embedding, the points of k₀ are pairs `(x, offsets)`,
            where the offsets are μ(x) − c/2.

    Example:
        >>> kernel = kernels.Gaussian(1.0)
        >>> k0 = core.centred(kernel, mdq.embed(kernel, mdq.Normal(0.0, 1.0)))
        >>> round(float(core.squared_discrepancy(k0, [-1.0, 1.0]) ** 0.5), 3)
        0.209
    """
    methods = (getattr(embedding, name, None) for name in ("mean", "total"))
    if embedding is not None and not all(map(callable, methods)):
        raise TypeError(
            f"embedding must have the methods mean(x) and total(); got {type(embedding).__name__}. "
            "Make one from a target or a sample with mdq.embed(kernel, target)"
        )
    kernel = as_kernel(kernel)
    if embedding is not None and hasattr(embedding, "for_kernel"):
        embedding = embedding.for_kernel(kernel)
    return CentredKernel(kernel, embedding)


def as_k0(k0: object) -> Kernel:
    """A kernel of mean zero. A plain function is taken at its word."""
    if isinstance(k0, Kernel) and not isinstance(k0, ZeroMeanKernel):
        raise TypeError(
            f"k0 must have mean zero under the target, but a {type(k0).__name__} has no target; "
            "pass core.stein(kernel, score), core.centred(kernel, embedding) or a ZeroMeanKernel"
        )
    return as_kernel(k0, "k0")
