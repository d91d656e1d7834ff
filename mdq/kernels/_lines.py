"""Kernels on a line, whose sums over n points take O(n) work on a grid.

Each gives the `place` of a coordinate t on its grid, and the `potential` Σ_b f(t_a − t_b) m_b of
masses m at the nodes, which lie along the first axis.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import betaln
from jaxtyping import Array, Float

from mdq.core._arrays import Scalar
from mdq.kernels._splines import read

PERIOD = 4096  # In cells.
# A projection is about 1/√d of a distance, and a lengthscale's projection spans so many cells. The
# period is then the projection of some 680 lengthscales.
CELLS_PER_LENGTH = 6
LOG_CELLS = 2048


def frequencies(d: int) -> Float[Array, " k"]:
    """Those of the periodic grid, for a kernel with lengthscale one in d dimensions."""
    return jnp.arange(PERIOD // 2 + 1.0) * (2 * math.pi / PERIOD * CELLS_PER_LENGTH * d**0.5)


# A positive definite radial kernel is E cos(ω·(x − y)), so its form on a line is E cos(|ω| t).
# These give the chance of each frequency |ω|.


def gaussian_spectrum(d: int, length: float = 1.0) -> Float[Array, " k"]:
    """|ω| has the χ law with d degrees of freedom."""
    omega = length * frequencies(d)
    return jax.nn.softmax((d - 1) * jnp.log(omega) - omega**2 / 2)


def matern_spectrum(d: int, nu: float) -> Float[Array, " k"]:
    """|ω|² / 2ν has the beta prime law. What the grid is too coarse for is spread over the rest."""
    u = frequencies(d) / math.sqrt(2 * nu)
    log_density = -(d - 1) / 2 * jnp.log1p(u**-2) - (nu + 0.5) * jnp.log1p(u**2) - betaln(d / 2, nu)
    chances = 2 * u[1] * jnp.exp(log_density)
    return chances + jnp.maximum(1 - chances.sum(), 0) * (u > 0) / (PERIOD // 2)


def imq_spectrum(d: int) -> Float[Array, " k"]:
    """On a line, (1 + r²)^(−1/2) is (1 + t²)^(−d/2)."""
    t = jnp.fft.fftfreq(PERIOD) * (PERIOD / CELLS_PER_LENGTH / d**0.5)
    chances = jnp.fft.rfft(jnp.exp(-d / 2 * jnp.log1p(t**2))).real.clip(0) * (2 / PERIOD)
    return chances.at[0].divide(2)


class PeriodicLine(eqx.Module):
    """f(t) = Σ_k chances_k cos(ω_k t), whose sums are convolutions.

    The grid does not depend on the points, so no outlier can coarsen it. A pair that is more than
    a period apart meets f at a place that differs for each direction, and f averages about zero.
    """

    chances: Float[Array, " k"]
    d: int = eqx.field(static=True)
    cells: ClassVar[int] = PERIOD
    degree: ClassVar[int] = 2

    def place(self, t: Array) -> Array:
        return t * (CELLS_PER_LENGTH * self.d**0.5)

    def _eigenvalues(self) -> tuple[Array, Array]:
        """Those of f between nodes; and the cosine of each frequency's turn over one cell."""
        k = jnp.arange(PERIOD // 2 + 1)
        eigenvalues = self.chances * jnp.where(k % (PERIOD // 2) == 0, PERIOD, PERIOD / 2)
        return eigenvalues, jnp.cos(2 * math.pi / PERIOD * k)

    def potential(self, masses: Array) -> Array:
        eigenvalues, cosine = self._eigenvalues()
        # Depositing and reading blur as one quintic spline, which at the nodes has this spectrum.
        blur = (16 + 13 * cosine + cosine**2) / 30
        return jnp.fft.irfft(jnp.fft.rfft(masses.T) * (eigenvalues / blur), PERIOD).T

    def value(self, t: Array) -> Array:
        """f(t)."""
        eigenvalues, cosine = self._eigenvalues()
        blur = (3 + cosine) / 4  # The spectrum of the quadratic spline's values at nodes.
        table = jnp.fft.irfft(eigenvalues / blur, PERIOD)
        return read([self.place(t)], table, self.degree)


def distance_potential(nodes: Float[Array, " n"], masses: Float[Array, "n *stack"]) -> Array:
    """−Σ_b |t_a − t_b| m_b at sorted nodes t: each gap times the mass that lies beyond it."""
    gaps, axis = jnp.diff(nodes), masses.ndim - 1
    # Each tail's mass is summed from its own end, as a wide gap would magnify any rounding.
    left, right = jax.lax.cumsum(masses.T, axis), jax.lax.cumsum(masses.T, axis, reverse=True)
    zero = jnp.zeros_like(left[..., :1])
    left = jax.lax.cumsum(jnp.concatenate([zero, left[..., :-1] * gaps], axis), axis)
    right = jax.lax.cumsum(jnp.concatenate([right[..., 1:] * gaps, zero], axis), axis, reverse=True)
    return -(left + right).T


class LogLine(eqx.Module):
    """f(t) = −|t|, on nodes that are even in log(1 + |t| / scale), and reach the farthest point.

    Linear splines give |t − s| exactly unless t and s share a cell, so the tails need few nodes.
    """

    scale: Scalar
    reach: Scalar
    cells: ClassVar[int] = LOG_CELLS
    degree: ClassVar[int] = 1

    @property
    def _step(self) -> Scalar:
        return jnp.log(2 + self.reach / self.scale) / (LOG_CELLS // 2 - 2)

    def place(self, t: Array) -> Array:
        side = jnp.where(t < 0, -1, 1)  # Unlike sign(t), it leaves the right slope at zero.
        return jnp.log(1 + side * t * (1 / self.scale)) * (side / self._step) + LOG_CELLS // 2

    def width(self, t: Array) -> Array:
        """That of the cell at t."""
        return (self.scale + abs(t)) * self._step

    def potential(self, masses: Array) -> Array:
        logs = (jnp.arange(LOG_CELLS) - LOG_CELLS // 2) * self._step
        return distance_potential(jnp.sign(logs) * jnp.expm1(abs(logs)) * self.scale, masses)
