"""The zero-mean kernel k₀, against which every method is written: D² = wᵀ K₀ w."""

import abc
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from mdq._runtime.compiling import compiled
from mdq._statistics.frame import Frame
from mdq._targets import embeddings
from mdq._targets.blocks import cost_of_pair, gram_block, stein_block, tiling
from mdq._targets.density import scores_of
from mdq._targets.known import Empirical, components
from mdq.core._arrays import (
    Block,
    Columns,
    Numbers,
    Points,
    Scalar,
    Vector,
    Weights,
    matmul,
    precision,
)
from mdq.core._tiles import Side, Tiling, pair_sum, times_weights
from mdq.kernels._base import Kernel
from mdq.kernels._cube import CubeKernel, Rescaled
from mdq.kernels._trust import is_trusted

# A sample up to so many times the points' number is pooled with them. A larger one is not, since a
# gradient in the points would then be taken for all of its pairs too.
POOLED = 2
# Work of up to so many matrix entries is not optimised: it then runs for up to 50 ms in place of
# 10, and compiles a second sooner.
SMALL_SUM = 5e6
# Past so many coordinates a product over them nears float32's limits, and is rescaled.
LONG_PRODUCT = 32


class Features(NamedTuple):
    """What k₀ needs of each point, computed once. Points lie on the last axis."""

    points: Columns
    local: Array  # The score for Stein's operator, and μ − c/2 for centring.


class ZeroMean(eqx.Module):
    """k₀ for a base kernel and a target, on points z in the kernel's frame."""

    kernel: Kernel
    target: PyTree
    frame: Frame
    mesh: Mesh | None = eqx.field(static=True)

    @abc.abstractmethod
    def local(self, z: Points) -> Array:
        """The per-point part of k₀, for rows z."""

    @abc.abstractmethod
    def block(self, a: Features, b: Features) -> Block:
        """k₀ for each pair of points."""

    @abc.abstractmethod
    def squared(self, z: Points, weights: Weights, local: Array | None = None) -> Scalar:
        """D², which rounding may leave just below zero."""

    @abc.abstractmethod
    def magnitudes(self, a: Features) -> Float[Array, " n"]:
        """For each point, the size of the terms that cancel in k₀, which sets its rounding."""

    def ready(self) -> Self:
        """A copy that holds whatever is costly and the same for all points."""
        return self

    def on_one_device(self) -> Self:
        return dataclasses.replace(self, mesh=None)

    @property
    def tiling(self) -> Tiling:
        return tiling(self.kernel, len(self.frame.origin), self.mesh)

    def features(self, z: Points, local: Array | None = None) -> Features:
        return Features(z.T, (self.local(z) if local is None else local).T)

    def diagonal(self, a: Features) -> Float[Array, " n"]:
        """k₀(x, x) for each point."""
        return _on_diagonal(self.block, a)

    def times(self, a: Features, weights: Weights) -> Array:
        """K₀ w, for one vector of weights or a stack of them."""
        return times_weights(self.block, Side(a, weights), None, self.tiling)

    def running(self, a: Features) -> Float[Array, " n"]:
        """D² of the first 1, 2, …, n points, with equal weights."""

        def before(a: tuple, b: tuple) -> Array:
            order = jnp.sign(a[1][:, None] - b[1][None, :]) + 1
            return self.block(a[0], b[0]) * order.astype(float)

        n = a.points.shape[1]
        side = Side((a, jnp.arange(n)), jnp.ones(n))
        sums = jnp.cumsum(times_weights(before, side, side, self.tiling))
        return sums / jnp.arange(1.0, n + 1) ** 2


def _on_diagonal(block: Callable, a: PyTree) -> Array:
    def one(point: PyTree) -> Array:
        point = jax.tree.map(lambda leaf: leaf[..., None], point)
        return block(point, point)[0, 0]

    return jax.vmap(one, -1)(a)


class SteinK0(ZeroMean):
    """k₀ by Stein's operator. The target is in its own coordinates, or None if scores are given."""

    def log_p(self, z: Vector) -> Scalar:
        return self.target.log_p(self.frame.restore(z))

    def local(self, z: Points) -> Array:
        return self.frame.whiten_scores(scores_of(self.target, self.frame.restore(z), self.mesh))

    def block(self, a: Features, b: Features) -> Block:
        return stein_block(self.kernel, *a, *b)

    def squared(self, z: Points, weights: Weights, local: Array | None = None) -> Scalar:
        return pair_sum(self.block, Side(self.features(z, local), weights), None, self.tiling)

    def magnitudes(self, a: Features) -> Float[Array, " n"]:
        return abs(self.diagonal(a))


class CentredK0(ZeroMean):
    """k₀ = k − μ(x) − μ(y) + c. The target is in the frame's coordinates."""

    total: Scalar | None = None

    def ready(self) -> Self:
        return dataclasses.replace(self, total=self.constant())

    def constant(self) -> Scalar:
        """c = E k(Y, Y′)."""
        if self.total is not None:
            return self.total
        return embeddings.total(self.kernel, self.target, self.mesh)

    def local(self, z: Points) -> Array:
        return embeddings.mean_at(self.kernel, z, self.target, self.mesh) - self.constant() / 2

    def of_own_sample(self) -> Array:
        """local() of an Empirical target's own points, in half of one pass and with no ready()."""
        side = Side(self.target.points.T, self.target.weights)
        means = times_weights(partial(gram_block, self.kernel), side, None, self.tiling)
        return means - matmul(side.weights, means) / 2

    def block(self, a: Features, b: Features) -> Block:
        return gram_block(self.kernel, a.points, b.points) - a.local[:, None] - b.local[None, :]

    def squared(self, z: Points, weights: Weights, local: Array | None = None) -> Scalar:
        sample = self.target
        if (
            self.total is None
            and isinstance(sample, Empirical)
            and len(sample.points) <= POOLED * len(z)
        ):
            # Two samples as one, with signed weights: one loop to compile in place of three.
            z, weights = jnp.vstack([z, sample.points]), jnp.concatenate([weights, -sample.weights])
            return embeddings.sample_sum(self.kernel, z, weights, None, self.mesh)
        against = partial(embeddings.sample_sum, self.kernel, z, weights, mesh=self.mesh)
        return against(None) - 2 * against(self.target) + self.constant()

    def magnitudes(self, a: Features) -> Float[Array, " n"]:
        own = _on_diagonal(partial(gram_block, self.kernel), a.points)
        return abs(own) + 2 * abs(a.local) + abs(self.constant())


def root(squared: Array) -> Array:
    """D from D², with a finite gradient at zero. NaN stays NaN."""
    zero = squared <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, squared)))


def _in_range(k0: ZeroMean, z: Points) -> tuple[ZeroMean, Scalar | None]:
    """k₀ over a unit that keeps a long product from under- or overflowing, and the unit's log."""
    kernel, d = k0.kernel, z.shape[1]
    if d <= LONG_PRODUCT or not isinstance(k0, CentredK0) or not isinstance(kernel, CubeKernel):
        return k0, None
    own = jnp.log(jax.vmap(jax.vmap(lambda x: kernel(x, x)))(jax.lax.stop_gradient(z))).sum(axis=1)
    log_unit = jnp.maximum(own.max(), d * jnp.log(kernel.coefficients.mean))
    kernel = Rescaled(kernel, jnp.exp(-log_unit / d))
    return dataclasses.replace(k0, kernel=kernel, total=None), -d * jnp.log(kernel.gain)


def _discrepancy(
    k0: ZeroMean, z: Points, weights: Weights, scores: Points | None, squared: bool
) -> Scalar:
    """D or D². It is NaN if out of range, or further below zero than rounding can take D²."""
    chex.assert_shape(z, (len(weights), len(k0.frame.origin)))
    k0, log_unit = _in_range(k0, z)
    if is_trusted(k0.kernel) and (isinstance(k0, SteinK0) or isinstance(k0.target, Empirical)):
        value = k0.squared(z, weights, scores)
        wrong = ~jnp.isfinite(value)
    else:
        k0 = k0.ready()  # For centring, μ is not worth a second pass here.
        features = k0.features(z, jnp.zeros(len(z)) if isinstance(k0, CentredK0) else scores)
        value = k0.squared(z, weights, features.local.T)
        size = matmul(abs(weights), k0.magnitudes(features)) * abs(weights).sum()
        negative = (value < -(float(precision().eps) ** 0.5) * size) & (size > 0)
        wrong = negative | ~jnp.isfinite(value)
    value = jnp.where(value < 0, value - jax.lax.stop_gradient(value), value)
    value = value if squared else root(value)
    if log_unit is not None:
        positive, value = value > 0, value * jnp.exp(log_unit if squared else log_unit / 2)
        wrong |= positive & (value == 0) | ~jnp.isfinite(value)
    return value * jnp.where(wrong, jnp.nan, 1)


_local = compiled(SteinK0.local)
_measure = compiled(_discrepancy)


def discrepancy(
    k0: ZeroMean, z: Numbers, weights: Numbers, scores: Numbers | None, squared: bool
) -> Scalar:
    """D or D². The scores are a program of their own, so that all targets share the rest."""
    n, d = z.shape
    if type(k0) is SteinK0:
        scores = _local(k0, z) if scores is None else scores
        k0 = dataclasses.replace(k0, target=None)
    n += sum(len(part.points) for _, part in components(k0.target) if isinstance(part, Empirical))
    work = n * n / 2 * cost_of_pair(k0.kernel, d) * (3 if isinstance(k0, SteinK0) else 1)
    effort = "none" if work <= SMALL_SUM and k0.mesh is None else "full"
    return _measure(k0, z, weights, scores, squared, effort=effort)
