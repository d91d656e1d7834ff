"""Vector fields that carry a density along as its parameters change.

With g = ∂ log p/∂θ and the score s, Stein's identity gives, for any field v,

    d/dθ E f = E[∇f · v] + E[f r],   where r = g − E g + div v + s · v.

So points move by v, and their log-weights by r. The field is fitted to make r small on the draws,
in coordinates where they are nearly N(0, I). Everything here is linear in g.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mdq._pairwise.arrays import Points, Weights

Unknown = TypeVar("Unknown")

# Each feature that all coordinates share has d coefficients, and some thousands of draws can fix
# only so many. Half of the linear ones make rotations, which change nothing and so cost nothing.
MOST_LINEAR = 64
MOST_BUMPS = 60
COEFFICIENTS = 800
KNOTS = np.array([-2.0, -0.7, 0.7, 2.0])  # Where a coordinate's own term may bend.
RIDGE = 1e-3  # Beside features of unit variance. It bounds the condition number.
MOST_ITERATIONS = 300
BUMPS, LOOSE = 0.3, 0.01


class Features(NamedTuple):
    """Functions of u, of which v is a sum: v_i = Σ_k shared_k(u) C_ki + Σ_q own_q(u_i) D_qi.

    The shared ones are 1, u and bumps (1 + |u − c|²/d)^(−1/2), made orthonormal by `basis`.
    """

    u: Points
    centres: Float[Array, "bumps d"]
    bumps: Float[Array, "n bumps"]
    shared: Float[Array, "n m"]
    basis: Float[Array, "m m"]

    @staticmethod
    def at(u: Points, weights: Weights) -> "Features":
        d = u.shape[1]
        centres = np.random.default_rng(0).normal(size=(min(MOST_BUMPS, COEFFICIENTS // d), d))
        raw = _shared(u, centres := jnp.asarray(centres))
        values, vectors = jnp.linalg.eigh(raw.T * weights @ raw)
        basis = vectors * jax.lax.rsqrt(abs(values) + 1e-5 * values[-1])
        return Features(u, centres, raw[:, raw.shape[1] - len(centres) :], raw @ basis, basis)

    def zeros(self) -> tuple[Array, Array]:
        """Coefficients C and D."""
        d = self.u.shape[1]
        bends = len(KNOTS) * (len(KNOTS) * d <= COEFFICIENTS)
        return jnp.zeros((len(self.basis), d)), jnp.zeros((1 + bends, d))

    def field(self, coefficients: tuple[Array, Array]) -> tuple[Points, Weights]:
        """v, and its divergence."""
        (shared, own), u, d = coefficients, self.u, self.u.shape[1]
        _, linear, bumps = jnp.split(self.basis @ shared, [1, len(shared) - len(self.centres)])
        slopes = -(self.bumps**3) / d
        v = self.shared @ shared + u * own[0]
        divergence = jnp.trace(linear) + own[0].sum() + jnp.sum(slopes @ bumps * u, 1)
        divergence -= slopes @ jnp.sum(bumps * self.centres, 1)
        for knot, sizes in zip(KNOTS, own[1:], strict=False):
            root = jax.lax.rsqrt(1 + (u - knot) ** 2)
            v, divergence = v + root * sizes, divergence - (root**3 * (u - knot)) @ sizes
        return v, divergence

    def reweighting(self, weights: Weights, flows: Points, rates: Weights) -> Weights:
        """The least change in the first rows' weights that changes the moments as is asked.

        The change asked of E φ is Σ flow · ∇φ + rate φ over all rows. That of Σ weights is Σ rates.
        """
        n, total = len(weights), weights.sum()
        shares = weights / jnp.where(total > 0, total, 1)

        def moments(u: Points) -> Array:
            return jnp.hstack([u, u * u / 2, BUMPS * _shared(u, self.centres) @ self.basis])

        values, slopes = jax.jvp(moments, (self.u,), (flows,))
        values, roots = values - shares @ values[:n], jnp.sqrt(shares)
        asked = slopes.sum(axis=0) + rates @ values
        least = ridge_solve(lambda c: roots * c @ values[:n], roots, jnp.ones(()), asked, LOOSE)
        return roots * least + shares * (rates.sum() - roots @ least)


def _shared(u: Points, centres: Float[Array, "bumps d"]) -> Float[Array, "n m"]:
    d = u.shape[1]
    squares = jnp.sum(u**2, 1, keepdims=True) - 2 * u @ centres.T + jnp.sum(centres**2, 1)
    bumps = jax.lax.rsqrt(1 + abs(squares) / d)
    return jnp.hstack([jnp.ones((len(u), 1)), u[:, : d * (d <= MOST_LINEAR)], bumps])


def ridge_solve(
    apply: Callable[[Unknown], Weights],
    like: Unknown,
    weights: Weights,
    values: Weights,
    ridge: float = RIDGE,
) -> Unknown:
    """The c that minimises Σ w (apply(c) − values)² + RIDGE |c|², by conjugate gradients."""
    transpose = jax.linear_transpose(apply, like)

    def normal(c: Unknown) -> Unknown:
        return jax.tree.map(lambda a, b: a + ridge * b, transpose(weights * apply(c))[0], c)

    def solve(_: Callable, right: Unknown) -> Unknown:
        return jax.scipy.sparse.linalg.cg(normal, right, tol=1e-5, maxiter=MOST_ITERATIONS)[0]

    # JAX's cg alone cannot be transposed: it takes its start for a function of the right side.
    right = transpose(weights * values)[0]
    return jax.lax.custom_linear_solve(normal, right, solve, symmetric=True)


def stein_field(
    u: Points, scores: Points, weights: Weights, modes: Int[Array, " n"], most: int, g: Weights
) -> tuple[Points, Weights]:
    """v, and r up to a constant, at each row. Rows of weight zero have no say in the fit.

    No field carries mass across a gap, so each mode has its own, and r keeps g's mean in it.
    """
    features = Features.at(u, weights)

    def add_mode(sums: tuple, mode: Array) -> tuple[tuple, None]:
        inside = modes == mode
        mass = jnp.sum(weights * inside)
        shares = weights * inside / jnp.where(mass > 0, mass, 1)

        def stein(c: tuple) -> Weights:
            v, divergence = features.field(c)
            return jnp.where(inside, divergence + jnp.sum(scores * v, axis=1), 0)

        def centred(values: Weights) -> Weights:
            return values - shares @ values

        c = ridge_solve(lambda c: centred(stein(c)), features.zeros(), shares, -centred(g))
        return (sums[0] + inside[:, None] * features.field(c)[0], sums[1] + stein(c)), None

    return jax.lax.scan(add_mode, (jnp.zeros_like(u), g), jnp.arange(most))[0]
