"""A Gaussian process fitted to one output, with what leaving out each run shows of its errors.

The kernel has a lengthscale for each input, and the mean is an unknown constant. The kernel's
parameters maximise the marginal likelihood (Rasmussen and Williams 2006, §5.4).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float
from scipy.special import ndtr

from mdq._statistics.ranks import sort
from mdq._statistics.rows import systematic
from mdq.core._arrays import (
    Block,
    Mask,
    Points,
    Scalar,
    Vector,
    Weights,
    matmul,
    precision,
    subsample,
)
from mdq.core._geometry import squared_distances

TUNING_ROWS = 256  # Each step of the tuning is cubic in them, and more change little.
MAIN_EFFECTS = 6  # Up to so many inputs, runs are dense enough to show fine detail in each alone.
STEPS, STEP_SIZE = 120, 0.25  # Adam's, on logarithms.


class Inputs(NamedTuple):
    """Rows at about unit scale: as they are, and with skew and heavy tails taken out."""

    plain: Points
    warped: Points

    def take(self, rows: Array | np.ndarray) -> "Inputs":
        return Inputs(self.plain[rows], self.warped[rows])


def as_inputs(x: Points, draws: Points, weights: Weights) -> tuple[Inputs, Inputs]:
    """Points and draws as Inputs. The warp is asinh((x − a)/b), Johnson's, chosen for normality.

    Unlike the draws' own CDF it is smooth, so it adds no roughness for the surrogate to fit.
    """
    rows, scores = 2048, np.array([-3.1, -2, -1, -0.5, 0, 0.5, 1, 2, 3.1])
    sample = sort(draws[systematic(weights, rows)].T)
    table = sample[:, (ndtr(scores) * rows).astype(int)]
    centre, bulk, span = table[:, 4], (table[:, 6] - table[:, 2]) / 2, jnp.ptp(sample, axis=1)
    scale = jnp.where(bulk > 0, bulk, jnp.where(span > 0, span / 2, jnp.inf))
    table = (table - centre[:, None]) / scale[:, None]

    # The choices are of a (either end, or the median) and of b; the first is nearly no warp.
    widths = np.tile(2.0 ** np.arange(6, -12, -1), 3)
    origins = jnp.repeat(table[:, np.array([4, 0, -1])], len(widths) // 3, axis=1)
    tried = jnp.arcsinh((table[:, None, 1:-1] - origins[..., None]) / widths[None, :, None])
    tried = tried - tried.mean(axis=2, keepdims=True)
    slopes = matmul(tried, scores[1:-1])
    likeness = slopes / jnp.sqrt(jnp.sum(tried**2, axis=2) * np.sum(scores[1:-1] ** 2) + 1e-30)
    best = jnp.argmax(likeness + 1e-4 * np.log(widths)[None], axis=1)[:, None]
    origin, slope = (jnp.take_along_axis(a, best, axis=1).T for a in (origins, slopes))
    width = jnp.asarray(widths)[best].T
    slope = jnp.where(slope > 0, slope / np.sum(scores[1:-1] ** 2), 1 / width)

    def inputs(rows: Points) -> Inputs:
        plain = (rows - centre[None]) / scale[None]
        warped = (jnp.arcsinh((plain - origin) / width) + jnp.arcsinh(origin / width)) / slope
        return Inputs(plain, warped)

    return inputs(x), inputs(draws)


class Covariance(NamedTuple):
    """Gaussian and Matérn 5/2 on blends of inputs and their warps; main effects, trend, noise."""

    log_rates: Vector  # Of the inverse lengthscales.
    blend: Vector  # The logit of the plain input's share.
    log_noise: Scalar
    log_trend: Scalar
    roughness: Scalar  # The logit of the Matérn kernel's share.
    log_singles: Float[Array, " k"]  # Of the variance of a term in each input alone; or empty.
    log_single_rate: Scalar

    def __call__(self, a: Inputs, b: Inputs) -> Block:
        share, rates = jax.nn.sigmoid(self.blend)[None], jnp.exp(self.log_rates)[None]
        u, v = (share * rows.plain + (1 - share) * rows.warped for rows in (a, b))
        squares = squared_distances(u * rates, v * rates)
        r, rough = jnp.sqrt(5 * jnp.maximum(squares, 1e-20)), jax.nn.sigmoid(self.roughness)
        bumps = rough * (1 + r + r**2 / 3) * jnp.exp(-r) + (1 - rough) * jnp.exp(-(r**2) / 10)
        for j, log_variance in enumerate(self.log_singles):
            gaps = (u[:, j, None] - v[None, :, j]) * jnp.exp(self.log_single_rate)
            bumps += jnp.exp(log_variance - gaps**2 / 2)
        return bumps + matmul(a.plain * (jnp.exp(self.log_trend) * rates**2), b.plain.T)

    def diagonal(self, a: Inputs) -> Weights:
        trend = matmul(a.plain**2, jnp.exp(self.log_trend + 2 * self.log_rates))
        return 1 + jnp.exp(self.log_singles).sum() + trend

    def noise(self, x: Inputs) -> Weights:
        """The variance of the noise, and enough more for a Cholesky factor to exist."""
        rounding = max(1e-11, 2 * len(x.plain) * float(precision().eps))
        return jnp.exp(self.log_noise) + rounding * self.diagonal(x)

    def factor(self, x: Inputs, used: Mask) -> Block:
        """The Cholesky factor of the runs' covariance, with the identity in the unused rows."""
        gram = jnp.where(used[:, None] & used[None], self(x, x), 0)
        return jnp.linalg.cholesky(gram + jnp.diag(jnp.where(used, self.noise(x), 1)))


HIGHEST = (2.5, 12.0, 5.0, 8.0, 12.0, 8.0, 2.5)  # Of a Covariance's fields, against rounding.
PACES = (1.0, 1.0, 3.0, 2.0, 2.0, 3.0, 0.5)  # Variances have further to go than lengths.


def tune(x: Inputs, y: Weights, used: Mask) -> Covariance:
    """The most probable kernel, with the mean and the variance profiled out."""
    rows, d = subsample(len(y), TUNING_ROWS), x.plain.shape[1]
    x, y, used = x.take(rows), y[rows], used[rows]
    start = Covariance(
        log_rates=jnp.full(d, -0.5 - np.log(d) / 2),
        blend=jnp.full(d, -1.0),
        log_noise=jnp.asarray(-4.0, float),
        log_trend=jnp.asarray(-4.0, float),
        roughness=jnp.zeros(()),
        log_singles=jnp.full(d * (d <= MAIN_EFFECTS), -3.0),
        log_single_rate=jnp.asarray(0.5, float),
    )

    def loss(kernel: Covariance) -> Scalar:
        factor = kernel.factor(x, used)
        sides = jnp.where(used[:, None], jnp.stack([y, jnp.ones_like(y)], axis=1), 0)
        values, ones = solve_triangular(factor, sides, lower=True).T
        misfit = jnp.sum((values - ones * matmul(ones, values) / matmul(ones, ones)) ** 2)
        likelihood = used.sum() / 2 * jnp.log(misfit + 1e-20) + jnp.log(factor.diagonal()).sum()
        # Lengthscales differ only as far as the runs demand: with many inputs, free ones fit noise.
        spread = jnp.sum(jnp.sqrt(0.25 + (kernel.log_rates - kernel.log_rates.mean()) ** 2))
        return likelihood + spread + jnp.sum((kernel.blend - start.blend) ** 2) / 18

    adam = optax.adam(optax.cosine_decay_schedule(STEP_SIZE, STEPS, 0.1), b1=0.8, b2=0.9)

    def step(_: Array, state: tuple) -> tuple:
        kernel, memory = state
        updates, memory = adam.update(jax.tree.map(jnp.nan_to_num, jax.grad(loss)(kernel)), memory)
        fields = zip(kernel, jax.tree.leaves(updates), PACES, HIGHEST, strict=True)
        return Covariance(*(jnp.minimum(a + pace * b, top) for a, b, pace, top in fields)), memory

    return jax.lax.fori_loop(0, STEPS, step, (start, adam.init(start)))[0]


class Kriging(NamedTuple):
    """The predictor from the values of the used runs, whose covariance is K = L Lᵀ.

    For a smooth output K is nearly singular, so all is done by solves: the errors of an inverse
    would shift every prediction, and leaving runs out would not show it.
    """

    factor: Block  # L
    used: Mask
    ones: Weights  # L⁻¹ 1

    @classmethod
    def of(cls, kernel: Covariance, x: Inputs, used: Mask) -> "Kriging":
        factor = kernel.factor(x, used)
        return cls(factor, used, solve_triangular(factor, 1.0 * used, lower=True))

    def _whitened(self, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return solve_triangular(self.factor, jnp.where(self.used[:, None], columns, 0), lower=True)

    def _fitted(self, y: Float[Array, "n k"]) -> tuple[Float[Array, " k"], Float[Array, "n k"]]:
        """The constant mean of each column, and L⁻¹ (y − mean)."""
        white = self._whitened(y)
        mean = matmul(self.ones, white) / matmul(self.ones, self.ones)
        return mean, white - jnp.outer(self.ones, mean)

    def predict(self, cross: Block, y: Float[Array, "n k"]) -> Float[Array, "m k"]:
        """Predictions from each column of values, where the kernel to the runs is `cross`."""
        mean, white = self._fitted(y)
        return mean[None] + matmul(cross, solve_triangular(self.factor, white, lower=True, trans=1))

    def leave_out(self, y: Weights) -> tuple[Weights, Weights]:
        """Each run's residual when it is left out, and its precision (Dubrule, 1983)."""
        basis = self._fitted(jnp.eye(len(y)))[1]
        precisions = jnp.where(self.used, jnp.sum(basis**2, axis=0), 1)
        return matmul(self._fitted(y[:, None])[1][:, 0], basis) / precisions, precisions

    def variance(self, cross: Block, prior: Float[Array, " m"]) -> Float[Array, " m"]:
        """The posterior variance, in the kernel's units."""
        white = self._whitened(cross.T)
        of_mean = (1 - matmul(self.ones, white)) ** 2 / matmul(self.ones, self.ones)
        return jnp.maximum(prior - jnp.sum(white**2, axis=0) + of_mean, 0)
