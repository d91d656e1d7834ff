"""One transition of Hamiltonian Monte Carlo, for many chains in step.

All chains take the same number of leapfrog steps, so no gradient in a batch is wasted, as most are
when NUTS is vectorised. That suffices because the transport leaves one time scale to tune for.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mdq._sampling.atlas import Transport
from mdq.core._arrays import Index, Points, Scalar, Weights, where_rows

JITTER = 3  # The Weibull shape of a step's size: seldom twice the typical one, often half.
STEEP = 1.5  # Steps shorten where the score is this many times as long as a normal's.
DIVERGENCE = 1000.0  # The rise in energy that Stan calls a divergence.


class Chains(NamedTuple):
    """Where each chain stands: in the density's own coordinates, and in the transport's."""

    x: Points
    scores: Points
    log_p: Weights  # log p(x).
    u: Points
    g: Points
    log_q: Weights  # The log-density of u.


class Steps(NamedTuple):
    """A transition's leapfrog steps: their typical size, and their number."""

    size: Scalar
    count: Index  # pyright: ignore[reportIncompatibleMethodOverride]
    warming: Array | bool = False


def _shortening(g: Points, least: Scalar) -> Weights:
    """Where the score is far steeper than a normal's, as in a neck, steps are shorter."""
    typical = STEEP * jnp.maximum(g.shape[1] ** 0.5 + 1, least)
    return jax.lax.rsqrt(jnp.hypot(1, jnp.sum(g * g, axis=1) / typical**2))


def transition(
    density: Callable[[Points], tuple[Weights, Points]],
    transport: Transport,
    start: Chains,
    steps: Steps,
    noise: Float[Array, "chains d+4"],
) -> tuple[Chains, Weights]:
    """The next state, and each chain's fall in energy: NaN where it ran away."""
    p, (power, chance) = noise[:, :-4], jnp.sum(noise[:, -4:].T.reshape(2, 2, -1) ** 2, 1) / 2
    # If all chains have a steep score, they are only far from the mass, and must not crawl to it.
    least = jnp.where(steps.warming, jnp.linalg.norm(start.g, axis=1).min(), 0)
    here = _shortening(start.g, least)
    sizes = (steps.size * here * power ** (1 / JITTER))[:, None]

    def leap(_: Index, state: tuple) -> tuple:
        end, p, lost = state
        p += sizes * end.g
        u = end.u + sizes * p
        x, log_volume = transport.push(u)
        # Far out, a model may be slow or raise, so a runaway is evaluated at its start.
        lost |= ~(jnp.sum(p * p + 0 * x, axis=1) < 1e4 * DIVERGENCE)
        x = jnp.where(lost[:, None], start.x, x)
        log_p, scores = density(x)
        g = transport.straighten(x, scores)[1]
        return Chains(x, scores, log_p, u, g, log_p + log_volume), p, lost

    first = start, p - sizes / 2 * start.g, jnp.zeros(len(p), bool)
    end, last, lost = jax.lax.fori_loop(0, steps.count, leap, first)
    kinetic = jnp.sum(p * p - (last + sizes / 2 * end.g) ** 2, axis=1) / 2
    gain = jnp.where(lost, jnp.nan, end.log_q - start.log_q + kinetic)
    # The way back must draw the same size, from the law that holds at the other end.
    ratio = (here / _shortening(end.g, least)) ** JITTER
    moved = -chance < gain + jnp.log(ratio) + power * (1 - ratio)
    return where_rows(moved, end, start), gain
