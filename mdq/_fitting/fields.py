"""Vector fields that carry a density along as its parameters change.

With g = ∂ log p/∂θ and the score s, Stein's identity gives, for any field v,

    d/dθ E f = E[∇f · v] + E[f r],   where r = g − E g + div v + s · v.

So points move by v, and their log-weights by r. The field is fitted to make r small on the draws,
in coordinates where they are nearly N(0, I). Everything here is linear in g.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mdq.core._arrays import Numbers, Points, Weights
from mdq.core._geometry import squared_distances

Unknown = TypeVar("Unknown")
FieldCoefficients: TypeAlias = tuple[Float[Array, "shared d"], Float[Array, "own d"]]

# Each feature that all coordinates share has d coefficients, and some thousands of draws can fix
# only so many of each kind. Half of the linear ones make rotations, which change nothing.
COEFFICIENTS = 600
MOST_LINEAR = 64
MOST_BUMPS = 40
KNOTS = np.array([-2.0, -0.7, 0.7, 2.0])  # Where a coordinate's own term may bend.
RIDGE = 1e-3  # Beside features of unit variance. It bounds the condition number.
CHEAPEST = 3e-3  # The least cost of moving one way, over the most. So does this.
MOST_ITERATIONS = 500
# A hundred weights cannot follow every moment: those of the fine features count for less.
FINE, LOOSE = 0.3, 1e-2
MOBILITY = 8.0  # A move of this many sds costs as much as a unit change of a log-weight.


def _landmarks(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions a and centres c. With few coordinates, the (a · u)² span all quadratics."""
    rng, room = np.random.default_rng(0), COEFFICIENTS // d
    count = min(d * (d + 1) // 2, room) * (d <= room)
    directions = np.vstack([np.eye(min(count, d), d), rng.normal(size=(count, d)) / d**0.5])
    return directions[:count], rng.normal(size=(min(MOST_BUMPS, room), d))


def _shared(u: Points) -> tuple[Array, Array, Array, Array]:
    """1, u, squares (a · u)² and bumps (1 + |u − c|²/d)^(−1/2)."""
    (n, d), (directions, centres) = u.shape, _landmarks(u.shape[1])
    bumps = jax.lax.rsqrt(1 + squared_distances(u, jnp.asarray(centres, u.dtype)) / d)
    return jnp.ones((n, 1)), u[:, : d * (d <= MOST_LINEAR)], (u @ directions.T) ** 2, bumps


class FieldFeatures(NamedTuple):
    """Functions of u, of which v is a sum: v_i = Σ_k shared_k(u) C_ki + Σ_q own_q(u_i) D_qi."""

    u: Points
    bumps: Float[Array, "n bumps"]
    shared: Float[Array, "n m"]  # Made orthonormal by the basis.
    basis: Float[Array, "m m"]

    @staticmethod
    def at(u: Points, weights: Weights) -> "FieldFeatures":
        raw = jnp.hstack(kinds := _shared(u))
        values, vectors = jnp.linalg.eigh(raw.T * weights @ raw)
        basis = vectors * jax.lax.rsqrt(abs(values) + 3e-6 * values[-1])
        return FieldFeatures(u, kinds[-1], raw @ basis, basis)

    def zeros(self) -> FieldCoefficients:
        d = self.u.shape[1]
        bends = len(KNOTS) * (len(KNOTS) * d <= COEFFICIENTS)
        return jnp.zeros((len(self.basis), d)), jnp.zeros((1 + bends, d))

    def field(self, coefficients: FieldCoefficients) -> tuple[Points, Weights]:
        """v, and its divergence."""
        (shared, own), u, d = coefficients, self.u, self.u.shape[1]
        directions, centres = _landmarks(d)
        cuts = len(shared) - len(centres) - np.array([len(directions), 0])
        _, linear, squares, bumps = jnp.split(self.basis @ shared, [1, *cuts])
        slopes = -(self.bumps**3) / d
        v = self.shared @ shared + u * own[0]
        divergence = jnp.trace(linear) + own[0].sum()
        divergence += 2 * u @ (jnp.sum(squares * directions, 1) @ directions)
        divergence += jnp.sum(slopes @ bumps * u, 1) - slopes @ jnp.sum(bumps * centres, 1)
        for knot, sizes in zip(KNOTS, own[1:], strict=False):
            root = jax.lax.rsqrt(1 + (u - knot) ** 2)
            v, divergence = v + root * sizes, divergence - (root**3 * (u - knot)) @ sizes
        return v, divergence

    def least_change(
        self, weights: Weights, flows: Points, rates: Weights, free: Array
    ) -> tuple[Points, Weights]:
        """Velocities and rates of weight for the first rows that change their moments as is asked.

        The change asked of each E φ is Σ flow · ∇φ + rate φ, over all rows. Moving, along the free
        coordinates, costs far less, so the weights take only what it cannot do.
        """
        n, roots = len(weights), jnp.sqrt(weights)

        def moments(u: Points) -> Array:
            return jnp.hstack([u, u * u / 2, FINE * jnp.hstack(_shared(u)) @ self.basis])

        values, slopes = jax.jvp(moments, (self.u,), (flows,))
        values -= weights @ values[:n]
        asked = slopes.sum(axis=0) + rates @ values
        along = jax.linearize(moments, self.u[:n])[1]

        def change(c: tuple[Points, Weights]) -> Array:
            return along(MOBILITY * free * roots[:, None] * c[0]).sum(0) + roots * c[1] @ values[:n]

        moves, least = ridge_solve(change, (self.u[:n], roots), np.ones(()), asked, LOOSE)
        velocities = MOBILITY * free * moves / jnp.where(roots > 0, roots, 1)[:, None]
        return velocities, roots * least - weights * (roots @ least)


def ridge_solve(
    apply: Callable[[Unknown], Array],
    like: Unknown,
    weights: Numbers,
    values: Array,
    ridge: float = RIDGE,
) -> Unknown:
    """The c that minimises Σ w (apply(c) − values)² + ridge |c|², by conjugate gradients."""
    transpose = jax.linear_transpose(apply, like)

    def normal(c: Unknown) -> Unknown:
        return jax.tree.map(lambda a, b: a + ridge * b, transpose(weights * apply(c))[0], c)

    def solve(_: Callable, right: Unknown) -> Unknown:
        return jax.scipy.sparse.linalg.cg(normal, right, tol=1e-5, maxiter=MOST_ITERATIONS)[0]

    # JAX's cg alone cannot be transposed: it takes its start for a function of the right side.
    right = transpose(weights * values)[0]
    return jax.lax.custom_linear_solve(normal, right, solve, symmetric=True)


def _by_cost(probes: Points, shares: Weights) -> Callable[[FieldCoefficients], FieldCoefficients]:
    """Coefficients whose norm says how far the field moves points in the user's coordinates.

    Many fields fit alike. One that slides points along a curved ridge, where it could carry them
    across, makes ∇f · v large terms that a few points cannot cancel.
    """
    if probes.shape[1] > MOST_LINEAR:
        return lambda c: c
    costs, axes = jnp.linalg.eigh(probes.T * shares @ probes)
    costs = jnp.fmax(costs / costs[-1], CHEAPEST)
    return lambda c: (c[0] @ (axes * jax.lax.rsqrt(costs)).T, c[1])


def stein_field(
    u: Points,
    scores: Points,
    probes: Points,
    weights: Weights,
    modes: Int[Array, " n"],
    most: int,
    g: Weights,
) -> tuple[Points, Weights]:
    """v, and r up to a constant, at each row. Rows of weight zero have no say in the fit.

    No field carries mass across a gap, so each mode has its own, and r keeps g's mean in it. The
    probes are the gradients in u of the user's standardised coordinates, one at each row.
    """
    features = FieldFeatures.at(u, weights)

    def add_mode(sums: tuple, mode: Array) -> tuple[tuple, None]:
        inside = modes == mode
        mass = jnp.sum(weights * inside)
        shares = weights * inside / jnp.where(mass > 0, mass, 1)
        scaled = _by_cost(probes, shares)

        def stein(c: FieldCoefficients) -> Weights:
            v, divergence = features.field(scaled(c))
            return jnp.where(inside, divergence + jnp.sum(scores * v, axis=1), 0)

        def centred(values: Weights) -> Weights:
            return values - shares @ values

        c = ridge_solve(lambda c: centred(stein(c)), features.zeros(), shares, -centred(g))
        v = inside[:, None] * features.field(scaled(c))[0]
        return (sums[0] + v, sums[1] + stein(c)), None

    return jax.lax.scan(add_mode, (jnp.zeros_like(u), g), jnp.arange(most))[0]
