"""The affine map in which a density is nearest to N(0, I), from draws and their scores.

It minimises the Fisher divergence E|u + score(u)|², which is zero for a normal density at any draws
at all: so a few poorly mixed ones are enough (Seyboldt, Carlson and Carpenter, in nutpie).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from mdq._runtime.compiling import stage
from mdq.core._arrays import Points, Scalar, Vector, Weights

Matrix = Float[Array, "r r"]

DENSE = 200  # Past so many coordinates, products with a full matrix cost more than most models.
RANK = 16  # There the map is a diagonal but for so many directions.
OUTLIER = 10.0  # Rows beyond this multiple of the typical squared length are pulled in to it.
TINY = 1e-30  # It keeps a quotient finite, in float32 too.


class Affine(NamedTuple):
    """x = mean + scale (u core), where core acts within the span of basis if there is one."""

    mean: Vector
    scale: Vector
    core: Matrix  # Triangular.
    inverse: Matrix
    basis: Float[Array, "r d"] | None

    @staticmethod
    def diagonal(mean: Vector, scale: Vector) -> "Affine":
        d = len(mean)
        core, basis = jnp.eye(d if d <= DENSE else RANK), None if d <= DENSE else jnp.eye(RANK, d)
        return Affine(mean, scale, core, core, basis)

    def _times(self, rows: Points, matrix: Matrix) -> Points:
        if self.basis is None:
            return rows @ matrix
        return rows + (rows @ self.basis.T) @ (matrix - jnp.eye(RANK)) @ self.basis

    def push(self, u: Points) -> Points:
        return self.mean + self.scale * self._times(u, self.core)

    def pull(self, x: Points) -> Points:
        return self._times((x - self.mean) / self.scale, self.inverse)

    def pull_scores(self, scores: Points) -> Points:
        """From gradients in x to gradients in u."""
        return self._times(scores * self.scale, self.core.T)

    @property
    def log_volume(self) -> Scalar:
        return jnp.log(self.scale).sum() + jnp.log(abs(self.core.diagonal())).sum()


def winsorising(squares: Weights, weights: Weights) -> Float[Array, "n 1"]:
    """A factor for each row that limits its squared length, beside their geometric mean."""
    typical = jnp.exp(weights @ jnp.log(squares.clip(TINY, 1 / TINY)) / weights.sum())
    return jnp.sqrt(jnp.minimum(1, OUTLIER * typical / (squares + TINY)))[:, None]


def principal_axes(rows: Points, count: int) -> Float[Array, "count d"]:
    """An orthonormal basis near the rows' leading principal axes, by subspace iteration."""

    def refine(_: Array, basis: Array) -> Array:
        return jnp.linalg.qr(rows.T @ (rows @ basis)).Q

    start = np.random.default_rng(0).normal(size=(len(rows), count))
    return jax.lax.fori_loop(0, 4, refine, rows.T @ jnp.asarray(start, rows.dtype)).T


def _geometric_mean(u: Points, g: Points, weights: Weights, few: Array) -> tuple[Vector, Matrix]:
    """The mean, and a factor of the geometric mean of Cov(u) and Cov(g)⁻¹.

    A second round mends the first one's rounding. With few rows, the directions that they miss keep
    the scale that they have.
    """
    r, eps = u.shape[1], float(jnp.finfo(u.dtype).eps)
    ridge = jnp.where(few, 1e-3, max(1e-9, 8 * eps)) * jnp.eye(r)

    def improve(_: Array, state: tuple) -> tuple:
        pair, mean, factor = state
        pull = winsorising(jnp.sum(pair**2, axis=(0, 2)), weights) * jnp.sqrt(weights)[:, None]
        shares = pull[:, 0] ** 2 / jnp.sum(pull**2)
        means = shares @ pair
        centred = jnp.sqrt(shares)[:, None] * (pair - means[:, None])
        covs = centred.mT @ centred
        covs += ridge * (jnp.trace(covs, axis1=1, axis2=2) / r + TINY)[:, None, None]
        root = jnp.linalg.cholesky(covs[0]).T
        values, vectors = jnp.linalg.eigh(root @ covs[1] @ root.T)
        gains = jnp.maximum(values, jnp.where(few, 1e-8, 1e-2)) ** 0.25
        step, back = (vectors / gains).T @ root, solve_triangular(root, vectors * gains)
        pair = (pair - means[:, None] * np.array([1, 0])[:, None, None]) @ jnp.stack([back, step.T])
        return pair, mean + means[0] @ factor, step @ factor

    return jax.lax.fori_loop(0, 2, improve, (jnp.stack([u, g]), jnp.zeros(r), jnp.eye(r)))[1:]


@stage
def fit_affine(x: Points, scores: Points, weights: Weights, distinct: Array) -> Affine:
    """The best map for weighted rows, of which so many differ. Rows of no weight may hold NaN."""
    weights, held = weights / weights.sum(), weights[:, None] > 0
    origin = x[jnp.argmax(weights)]
    pair = jnp.where(held, jnp.stack([x - origin, scores]), 0)
    means = weights @ pair
    sds, slopes = jnp.sqrt(weights @ (pair - means[:, None]) ** 2)
    sds = jnp.maximum(sds, jnp.finfo(x.dtype).eps * abs(origin) + TINY)
    scale = jnp.where(slopes * sds > 1e-6, jnp.sqrt(sds) / jnp.sqrt(slopes), sds)
    u, g, basis = (pair[0] - means[0]) / scale, pair[1] * scale, None
    if x.shape[1] > DENSE:  # The directions in which the diagonal map fits worst.
        miss = u + g - means[1] * scale
        pull = winsorising(jnp.sum(miss**2, axis=1), weights)
        basis = principal_axes(jnp.sqrt(weights)[:, None] * pull * miss, RANK)
        u, g = u @ basis.T, g @ basis.T
    shift, factor = _geometric_mean(u, g, weights, distinct < 4 * u.shape[1])
    # The eigenvectors point at these rows' noise, which would show in any test of the same rows.
    core = jnp.linalg.qr(factor, mode="r")
    core *= jnp.sign(core.diagonal())[:, None]
    mean = origin + means[0] + scale * (shift if basis is None else shift @ basis)
    return Affine(mean, scale, core, solve_triangular(core, jnp.eye(len(core))), basis)
