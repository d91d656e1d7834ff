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
from jaxtyping import Array, Float, Int

from mdq._targets.blocks import PRODUCT_TILE
from mdq.core._arrays import (
    Block,
    Columns,
    Numbers,
    Points,
    Scalar,
    Vector,
    Weights,
    by_platform,
    matmul,
)
from mdq.core._tiles import Side, Tiling, pair_sum, times_weights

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

    def squared(self, x: Points, weights: Weights, groups: Array | None) -> Scalar:
        """The mean over columns of the squared errors, in units of one draw's."""
        members = _by_group(weights, groups, len(self.mean))
        f = (x - _own(self.mean, groups)) * _own(self.inverse_sd, groups)
        errors = matmul(members, f) ** 2 + matmul(members, f * f - 1) ** 2 / self.noise
        return jnp.sum(jnp.where(self.inverse_sd > 0, errors, 0) / self.share) / x.shape[1]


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


def _block(amplitudes: Amplitudes, x: Columns, y: Columns) -> Block:
    """The profile less its tangent, which sees only the mean, and would cost float32 its digits."""
    left = jnp.vstack([-2 * x, jnp.sum(x * x, axis=0), jnp.ones(x.shape[1])]) / len(x)
    t = matmul(left.T, jnp.vstack([y, jnp.ones(y.shape[1]), jnp.sum(y * y, axis=0)]))
    value, slope = _tangent(amplitudes)
    return _profile(amplitudes, t) - (value - 2 * slope) - slope * t


def _under_normal(amplitudes: Amplitudes, squares: Array, variance: float, d: int) -> Array:
    """The mean of `_block` at |x − Y|², for Y ~ N(0, variance I) and |x|² given."""
    value, slope = _tangent(amplitudes)
    total = sum(amplitudes.radial) - value - slope * (squares / d + variance - 2)
    for power, amplitude in enumerate(amplitudes.radial):
        width = d * (WIDEST / 2**power) ** 2
        exponent = squares / (width + variance) + d * math.log1p(variance / width)
        total += amplitude * jnp.expm1(-exponent / 2)
    return jnp.asarray(total)


class MatchedK0(eqx.Module):
    """k₀ for draws whose whitened scores have mean zero; or, with none, for a normal law."""

    amplitudes: Amplitudes
    draws: Side | None
    total: Scalar  # E k(Y, Y′) of the curved part, and the draws' own squared error.
    bumps: Float[Numbers, "centres d"]
    moments: list[GroupMoments]
    mesh: Mesh | None = eqx.field(static=True)

    @classmethod
    def of_normal(cls, amplitudes: Amplitudes, d: int, mesh: Mesh | None) -> "MatchedK0":
        one = jnp.ones((1, d))
        total = _under_normal(amplitudes, jnp.zeros(()), 2.0, d)
        moments = [GroupMoments(0 * one, one, 2 * one, one[:, :1])]
        return cls(amplitudes, None, total, NORMAL_BUMPS[:, None] * one, moments, mesh)

    @property
    def tiling(self) -> Tiling:
        return Tiling(by_platform(PRODUCT_TILE), self.mesh)

    def means_at_draws(self) -> Weights:
        """The curved part's mean under the draws, at each of them."""
        assert self.draws is not None
        return times_weights(eqx.Partial(_block, self.amplitudes), self.draws, None, self.tiling)

    def centred(self, means: Weights, z: Vector) -> Weights:
        """The radial part of k₀ between a point and each draw, up to a constant."""
        assert self.draws is not None
        y = self.draws.features
        linear = -2 * _tangent(self.amplitudes)[1] * matmul(z, y) / len(z)
        return _block(self.amplitudes, z[:, None], y)[0] - means + linear

    def centred_diagonal(self, means: Weights) -> Weights:
        """The radial part of k₀(y, y) for each draw, up to a constant."""
        assert self.draws is not None
        return -2 * (
            means + _tangent(self.amplitudes)[1] * jnp.mean(self.draws.features**2, axis=0)
        )

    def squared(self, at: Coordinates, weights: Weights) -> Scalar:
        """D², for weights that sum to one."""
        z, amplitudes, d = at.z, self.amplitudes, at.z.shape[1]
        tile, rows = eqx.Partial(_block, amplitudes), Side(z.T, weights)
        if self.draws is None:
            across = matmul(weights, _under_normal(amplitudes, jnp.sum(z * z, axis=1), 1.0, d))
        else:
            across = pair_sum(tile, rows, self.draws, self.tiling)
        value = pair_sum(tile, rows, None, self.tiling) - 2 * across + self.total
        value -= 2 * _tangent(amplitudes)[1] * jnp.mean(matmul(weights, z) ** 2)
        errors = matmul(bump(at.scores.T[None], CENTRES[:, None, None]), weights) - self.bumps
        value += jnp.sum(errors * matmul(_between_bumps(*amplitudes.margins), errors))
        for amplitude, moments, (x, groups) in zip(
            amplitudes.moments, self.moments, at.each(), strict=False
        ):
            value += amplitude * moments.squared(x, weights, groups)
        return value
