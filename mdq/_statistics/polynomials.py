"""Polynomial control variates, whose mean is zero by Stein's identity (Mira et al., 2013).

They calibrate the sampler's draws, tilt a user's, and are the first terms of `estimate`'s fit.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mdq.core._arrays import Points


def monomials(d: int, degree: int, mixed: bool = True) -> list[tuple[int, ...]]:
    """Each monomial of one degree, as the coordinates of its factors; if not mixed, only powers."""
    if not mixed:
        return [(j,) * degree for j in range(d)]
    return list(itertools.combinations_with_replacement(range(d), degree))


def stein_polynomials(
    z: Points, scores: Points, order: int, varies: Bool[Array, " d"], mixed: bool = True
) -> Float[Array, "n p"]:
    """Δφ + s·∇φ for each monomial φ of degree 1 to order, lowest first; 0 if a factor is fixed."""
    n, d = z.shape
    # Multiplying φ by z_j turns this L φ into z_j L φ + s_j φ + 2 ∂_j φ.
    places: dict[tuple, int] = {(): 0}
    lower = places
    powers = below = jnp.ones((n, 1), z.dtype)
    columns, used, found = jnp.zeros((n, 1), z.dtype), jnp.ones(1, bool), []
    for degree in range(order):
        terms = monomials(d, degree + 1, mixed)
        j, rest, twice, power = np.transpose(
            [(t[-1], places[t[:-1]], lower[t[:-2]], t.count(t[-1]) - 1) for t in terms]
        )
        slope = power.astype(z.dtype) * below[:, twice]
        columns = z[:, j] * columns[:, rest] + scores[:, j] * powers[:, rest] + 2 * slope
        below, powers, used = powers, z[:, j] * powers[:, rest], used[rest] & varies[j]
        lower, places = places, {term: i for i, term in enumerate(terms)}
        found.append(jnp.where(used, columns, 0))
    return jnp.hstack([z[:, :0], *found])
