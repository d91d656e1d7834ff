"""The k₀ that points are fitted by: smooth at several scales, with a term for each coordinate.

With s the normal scores of a point, z their whitened form, and t = |z − z′|²/d,

    k = Σ_ℓ a_ℓ exp(−t/2ℓ²)  +  Σ_j Σ_ℓ b_ℓ exp(−(s_j − s′_j)²/2ℓ²)  +  Σ c f(x) f(x′),

centred on weighted draws, or exactly on a normal law. The features f are each coordinate and its
square, taken three ways: in normal scores, which exist for any tails; in the user's own values;
and in the sampler's coordinates within each mode, where a ridge is as wide as it is long.
Without them, points shrink toward the centre, the more so in many dimensions.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from mdq import core
from mdq._fitting.many import SlicedDraws
from mdq._targets.embeddings import Embedding
from mdq._targets.known import Empirical
from mdq.core._arrays import (
    Block,
    Numbers,
    Points,
    Scalar,
    Vector,
    Weights,
    matmul,
    take,
)
from mdq.core._autodiff import each_pair
from mdq.core._kernel import TiledKernel, ZeroMeanKernel
from mdq.core._platforms import by_platform
from mdq.core._tiles import PRODUCT_TILE, Tiling

WIDEST = 2.0  # Each further lengthscale is half the last, so each term is a power of the first.
STIFF = 20  # Past so many coordinates, correlated margins and moments would stall the descent.
# A Gaussian kernel on a line is a sum over bumps. These give lengthscales of 0.3 and 1.
BUMP, CENTRES = 0.3, np.linspace(-3.6, 3.6, 25)


class Amplitudes(NamedTuple):
    """The variances of the kernel's terms."""

    radial: tuple[Numbers | float, ...]  # From the widest down.
    margins: tuple[Numbers | float, Numbers | float]  # The narrow and the wide.
    moments: tuple[Numbers | float, ...]  # One for each kind of coordinates.
    # Only a closed form needs true Gaussians. Rational quadratics near them take half the time.
    gaussian: bool = False

    def in_dimension(self, d: int) -> "Amplitudes":
        """With many coordinates, the terms for each must not drown the radial ones."""
        share = min(1, STIFF / d)
        margins = share * self.margins[0], share * self.margins[1]
        # On a line, points stand so close that only two narrower terms can space them.
        radial = (*self.radial, *(self.radial[-1:] * 2 if d == 1 and not self.gaussian else ()))
        return Amplitudes(radial, margins, tuple(share * c for c in self.moments), self.gaussian)

    def gaussians(self, d: int) -> list[tuple[Numbers | float, float]]:
        """Each radial term's amplitude and lengthscale."""
        return [(a, d**0.5 * WIDEST / 2**power) for power, a in enumerate(self.radial)]


class Coordinates(NamedTuple):
    """Rows in each of the coordinates that the kernel looks at."""

    z: Points
    scores: Points
    plain: Points | None = None
    local: Points | None = None
    modes: Int[Array, " n"] | None = None

    def each(self) -> list[tuple[Points, Int[Array, " n"] | None]]:
        """The coordinates whose moments are held, with the group of each row."""
        kinds = (self.scores, None), (self.plain, None), (self.local, self.modes)
        return [(rows, groups) for rows, groups in kinds if rows is not None]


def _by_group(weights: Weights, groups: Int[Array, " n"] | None, count: int) -> Array:
    """Each group's weights, with zeros on the other rows."""
    if groups is None:
        return weights[None]
    return jnp.where(groups[None] == jnp.arange(count)[:, None], weights[None], 0)


def _own(table: Array, groups: Int[Array, " n"] | None) -> Array:
    return table if groups is None else table[groups]


class GroupMoments(NamedTuple):
    """The means and variances of some columns, within each group of rows."""

    mean: Float[Array, "groups d"]
    inverse_sd: Float[Array, "groups d"]  # Zero for a constant.
    noise: Float[Array, "groups d"]  # The variance of a standardised column's square.
    share: Float[Array, "groups 1"]

    @staticmethod
    def of(x: Points, weights: Weights, groups: Array | None, count: int) -> "GroupMoments":
        members = _by_group(weights, groups, count)
        share = jnp.maximum(members.sum(axis=1, keepdims=True), 1e-9)
        mean = matmul(members, x) / share
        variance = matmul(members, (x - _own(mean, groups)) ** 2) / share
        inverse = jnp.where(variance > 1e-10, jax.lax.rsqrt(variance), 0)
        standard = (x - _own(mean, groups)) * _own(inverse, groups)
        kurtosis = matmul(members, standard.clip(-1e4, 1e4) ** 4) / share
        return GroupMoments(mean, inverse, jnp.maximum(kurtosis - 1, 2), share)

    def errors(self, x: Points, weights: Weights, groups: Array | None) -> Array:
        """Of each group's means and squares, in units of one draw's. They are linear in weights."""
        members = _by_group(weights, groups, len(self.mean))
        f = (x - _own(self.mean, groups)) * _own(self.inverse_sd, groups)
        errors = jnp.stack(
            [matmul(members, f), matmul(members, f * f - 1) * jax.lax.rsqrt(self.noise)]
        )
        return (
            errors * jnp.where(self.inverse_sd > 0, jax.lax.rsqrt(self.share * x.shape[1]), 0)[None]
        )


def bump(scores: Array, centre: Numbers) -> Array:
    return jnp.exp(-(((scores - centre) * (1 / BUMP)) ** 2))


NORMAL_BUMPS = BUMP / math.sqrt(BUMP**2 + 2) * np.exp(-(CENTRES**2) / (BUMP**2 + 2))


def _between_bumps(narrow: Numbers | float, wide: Numbers | float) -> Numbers:
    """The matrix A for which bumps(s)ᵀ A bumps(s′) is the two Gaussian kernels on a line."""
    spacing, rest = CENTRES[1] - CENTRES[0], 1 - BUMP**2
    smoothing = np.exp(-(np.subtract.outer(CENTRES, CENTRES) ** 2) / (2 * rest)) / math.sqrt(rest)
    own = np.eye(len(CENTRES)) * spacing / (BUMP * math.sqrt(math.pi / 2))
    return narrow * own + wide * smoothing * spacing**2 / (BUMP**2 * math.pi)


def _profile(amplitudes: Amplitudes, t: Array) -> Array:
    """Σ a_ℓ exp(−t/2ℓ²), or the rational quadratics that stand in for those terms."""
    rate = 0.5 / WIDEST**2
    term = jnp.exp(-rate * t) if amplitudes.gaussian else (1 + t * (rate / 8)) ** -8
    value = amplitudes.radial[0] * term
    for amplitude in amplitudes.radial[1:]:
        term = term**4
        value += amplitude * term
    return jnp.asarray(value)


def _tangent(amplitudes: Amplitudes) -> tuple[Scalar, Scalar]:
    """The profile's value and slope at t = 2, the mean for two draws."""
    return jax.jvp(lambda t: _profile(amplitudes, t), (jnp.full((), 2.0),), (jnp.full((), 1.0),))


class Curved(TiledKernel):
    """The radial terms less their tangent, which sees only the mean and costs float32 digits."""

    amplitudes: Amplitudes

    def tile(self, a: Points, b: Points) -> Block:
        x, y = a.T, b.T
        left = jnp.vstack([-2 * x, jnp.sum(x * x, axis=0), jnp.ones(len(a))]) / len(x)
        t = matmul(left.T, jnp.vstack([y, jnp.ones(len(b)), jnp.sum(y * y, axis=0)]))
        value, slope = _tangent(self.amplitudes)
        return _profile(self.amplitudes, t) - (value - 2 * slope) - slope * t

    def tiling(self, a: Points) -> Tiling:
        return Tiling(by_platform(PRODUCT_TILE))

    def linear_amplitude(self, d: int) -> Scalar:
        """Once it is centred, the tangent that was left out is this times z·z′."""
        return -2 * _tangent(self.amplitudes)[1] / d


def _under_normal(amplitudes: Amplitudes, squares: Array, variance: float, d: int) -> Array:
    """The mean of `Curved` at |x − Y|², for Y ~ N(0, variance I) and |x|² given."""
    value, slope = _tangent(amplitudes)
    total = sum(amplitudes.radial) - value - slope * (squares / d + variance - 2)
    for power, amplitude in enumerate(amplitudes.radial):
        width = d * (WIDEST / 2**power) ** 2
        exponent = squares / (width + variance) + d * math.log1p(variance / width)
        total += amplitude * jnp.expm1(-exponent / 2)
    return jnp.asarray(total)


class _NormalEmbedding(eqx.Module):
    """That of `Curved` under N(0, I)."""

    amplitudes: Amplitudes
    d: int = eqx.field(static=True)

    def mean(self, z: Vector) -> Scalar:
        return _under_normal(self.amplitudes, jnp.sum(z * z), 1.0, self.d)

    def total(self) -> Scalar:
        return _under_normal(self.amplitudes, jnp.zeros(()), 2.0, self.d)


class _Errors(NamedTuple):
    """The weighted sums of the terms that are products of features, less their targets."""

    mean: Vector
    bumps: Float[Array, "centres d"]
    moments: list[Array]


class MatchedK0(TiledKernel, ZeroMeanKernel):
    """k₀ on `Coordinates`, for draws whose whitened scores have mean zero, or for a normal law.

    Only the curved radial terms need all pairs. The others are products of features, so the whole
    sum adds them up in O(n).
    """

    amplitudes: Amplitudes
    embedding: Embedding | _NormalEmbedding | SlicedDraws  # Of the curved terms.
    bumps: Float[Numbers, "centres d"]
    moments: list[GroupMoments]

    @classmethod
    def of_normal(cls, amplitudes: Amplitudes, d: int) -> "MatchedK0":
        one = jnp.ones((1, d))
        moments = [GroupMoments(0 * one, one, 2 * one, one[:, :1])]
        return cls(
            amplitudes, _NormalEmbedding(amplitudes, d), NORMAL_BUMPS[:, None] * one, moments
        )

    @property
    def draws(self) -> Empirical | None:
        """The rows z that the radial terms see."""
        return self.embedding.target if isinstance(self.embedding, Embedding) else None

    @property
    def curved(self) -> ZeroMeanKernel:
        return core.centred(Curved(self.amplitudes), self.embedding)

    def features(self, x: Coordinates) -> tuple[PyTree, _Errors]:
        own = jax.vmap(lambda one: self._errors(take(one, None), jnp.ones(1)))(x)
        return self.curved.features(x.z), own

    def tile(self, a: PyTree, b: PyTree) -> Block:
        return self.curved.tile(a[0], b[0]) + each_pair(self._product, a[1], b[1])

    def pair_sum(
        self,
        x: Coordinates,
        v: Weights,
        y: Coordinates | None = None,
        w: Weights | None = None,
        *,
        mesh: Mesh | None = None,
    ) -> Scalar:
        if y is not None:
            return super().pair_sum(x, v, y, w, mesh=mesh)
        errors = self._errors(x, v)
        radial = self.embedding if isinstance(self.embedding, SlicedDraws) else self.curved
        return radial.pair_sum(x.z, v, mesh=mesh) + self._product(errors, errors)

    def _errors(self, at: Coordinates, weights: Weights) -> _Errors:
        bumps = matmul(bump(at.scores.T[None], CENTRES[:, None, None]), weights)
        moments = [
            moments.errors(x, weights, groups)
            for moments, (x, groups) in zip(self.moments, at.each(), strict=False)
        ]
        return _Errors(matmul(weights, at.z), bumps - weights.sum() * self.bumps, moments)

    def _product(self, a: _Errors, b: _Errors) -> Scalar:
        amplitudes, linear = self.amplitudes, Curved(self.amplitudes).linear_amplitude(len(a.mean))
        value = linear * jnp.sum(a.mean * b.mean)
        value += jnp.sum(a.bumps * matmul(_between_bumps(*amplitudes.margins), b.bumps))
        for amplitude, mine, theirs in zip(amplitudes.moments, a.moments, b.moments, strict=False):
            value += amplitude * jnp.sum(mine * theirs)
        return value
