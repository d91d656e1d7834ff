"""The zero-mean kernel k₀, against which every method is written: D² = wᵀ K₀ w."""

import abc
import dataclasses
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from mdq._discrepancy import embeddings
from mdq._discrepancy.blocks import gram_block, stein_block, tiling
from mdq._inputs.checks import Array, matmul, precision
from mdq._inputs.frame import Frame
from mdq._pairwise.batches import map_rows
from mdq._pairwise.tiles import Side, Tiling, pair_sum, times_weights
from mdq._targets.density import value_and_score
from mdq.kernels._base import Kernel


class Features(NamedTuple):
    """What k₀ needs of each point, computed once. Points lie on the last axis."""

    points: Array
    local: Array  # The score for Stein's operator, and μ − c/2 for centring.


class ZeroMean(eqx.Module):
    """k₀ for a base kernel and a target, on points z in the kernel's frame."""

    kernel: Kernel
    target: Any
    frame: Frame
    mesh: Mesh | None = eqx.field(static=True)

    @abc.abstractmethod
    def local(self, z: Array) -> Array:
        """The per-point part of k₀, for rows z."""

    @abc.abstractmethod
    def block(self, a: Features, b: Features) -> Array:
        """k₀ for each pair of points."""

    @abc.abstractmethod
    def squared(self, z: Array, weights: Array, local: Array = None) -> Array:
        """D², which rounding may leave just below zero."""

    @abc.abstractmethod
    def magnitudes(self, a: Features) -> Array:
        """For each point, the size of the terms that cancel in k₀, which sets its rounding."""

    def ready(self) -> Self:
        """A copy that holds whatever is costly and the same for all points."""
        return self

    def on_one_device(self) -> Self:
        return dataclasses.replace(self, mesh=None)

    @property
    def tiling(self) -> Tiling:
        return tiling(self.kernel, len(self.frame.origin), self.mesh)

    def features(self, z: Array, local: Array = None) -> Features:
        return Features(z.T, (self.local(z) if local is None else local).T)

    def diagonal(self, a: Features) -> Array:
        """k₀(x, x) for each point."""
        return _on_diagonal(self.block, a)

    def times(self, a: Features, weights: Array) -> Array:
        """K₀ w, for one vector of weights or a stack of them."""
        return times_weights(self.block, Side(a, weights), None, self.tiling)

    def running(self, a: Features) -> Array:
        """D² of the first 1, 2, …, n points, with equal weights."""

        def before(a: tuple, b: tuple) -> Array:
            order = jnp.sign(a[1][:, None] - b[1][None, :]) + 1
            return self.block(a[0], b[0]) * order.astype(float)

        n = a.points.shape[1]
        side = Side((a, jnp.arange(n)), jnp.ones(n))
        sums = jnp.cumsum(times_weights(before, side, side, self.tiling))
        return sums / jnp.arange(1.0, n + 1) ** 2


def _on_diagonal(block: Any, a: Any) -> Array:
    def one(point: Any) -> Array:
        point = jax.tree.map(lambda leaf: leaf[..., None], point)
        return block(point, point)[0, 0]

    return jax.vmap(one, -1)(a)


class Stein(ZeroMean):
    """k₀ by Stein's operator. The target is in its own coordinates, or None if scores are given."""

    def log_p(self, z: Array) -> Array:
        return self.target.log_p(self.frame.restore(z))

    def local(self, z: Array) -> Array:
        x = self.frame.restore(z)
        scores = map_rows(lambda x: value_and_score(self.target.log_p, x)[1], x, self.mesh)
        return self.frame.whiten_scores(scores)

    def block(self, a: Features, b: Features) -> Array:
        return stein_block(self.kernel, *a, *b)

    def squared(self, z: Array, weights: Array, local: Array = None) -> Array:
        return pair_sum(self.block, Side(self.features(z, local), weights), None, self.tiling)

    def magnitudes(self, a: Features) -> Array:
        return abs(self.diagonal(a))


class Centred(ZeroMean):
    """k₀ = k − μ(x) − μ(y) + c. The target is in the frame's coordinates."""

    total: Array = None

    def ready(self) -> Self:
        if self.total is not None:
            return self
        return dataclasses.replace(
            self, total=embeddings.total(self.kernel, self.target, self.mesh)
        )

    def local(self, z: Array) -> Array:
        return embeddings.mean_at(self.kernel, z, self.target, self.mesh) - self.total / 2

    def of_own_sample(self) -> Array:
        """local() of an Empirical target's own points, in half of one pass and with no ready()."""
        side = Side(self.target.points.T, self.target.weights)
        means = times_weights(partial(gram_block, self.kernel), side, None, self.tiling)
        return means - matmul(side.weights, means) / 2

    def block(self, a: Features, b: Features) -> Array:
        return gram_block(self.kernel, a.points, b.points) - a.local[:, None] - b.local[None, :]

    def squared(self, z: Array, weights: Array, local: Array = None) -> Array:
        against = partial(embeddings.sample_sum, self.kernel, z, weights, mesh=self.mesh)
        return against(None) - 2 * against(self.target) + self.total

    def magnitudes(self, a: Features) -> Array:
        own = _on_diagonal(partial(gram_block, self.kernel), a.points)
        return abs(own) + 2 * abs(a.local) + abs(self.total)


def root(squared: Array) -> Array:
    """D from D², with a finite gradient at zero. NaN stays NaN."""
    zero = squared <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, squared)))


@eqx.filter_jit
def discrepancy(k0: ZeroMean, z: Array, weights: Array, scores: Array, squared: bool) -> Array:
    """D or D². It is NaN if D² is infinite, or further below zero than rounding can take it."""
    k0 = k0.ready()
    if isinstance(k0, Centred):
        features = Features(z.T, jnp.zeros(len(z)))  # μ is not worth a second pass here.
    else:
        features = k0.features(z, scores)
    value = k0.squared(z, weights, features.local.T)
    sizes = k0.magnitudes(features)
    slack = float(precision().eps) ** 0.5 * matmul(abs(weights), sizes) * abs(weights).sum()
    wrong = (value < -slack) & (slack > 0) | ~jnp.isfinite(value)
    value = jnp.where(value < 0, value - jax.lax.stop_gradient(value), value)
    return (value if squared else root(value)) * jnp.where(wrong, jnp.nan, 1)
