"""Ascents of log p from scattered starts, which look for modes that are not yet known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mdq._inputs.control import stage, when
from mdq._pairwise.arrays import Points, Weights
from mdq._sampling.affine import TINY, Affine, Vector
from mdq._sampling.atlas import Index, member
from mdq._sampling.model import Sampler, model_loop
from mdq._sampling.variational import spectral_size

Mask = Bool[Array, " chains"]

STEPS = 60  # Of one ascent.
HOME = 3.0  # An ascent within so many widths of a known centre has reached that mode.
# Starts lie so far from a mode in its widths; from the position in the user's units; and from the
# middle of several modes in their own spread.
NEAR_MODE, NEAR_POSITION, NEAR_MODES = (2, 50), (1, 20), (0.8, 2.5)


class Modes(NamedTuple):
    """The normal approximations of the modes that are known, in the first count places."""

    affines: Affine  # A stack.
    widths: Float[Array, "modes d"]  # Of each coordinate, given the others.
    peaks: Float[Array, " modes"]  # log p at each centre, or −∞ in an empty place.
    hits: Int[Array, " modes"]  # How many ascents have reached each.
    count: Index  # pyright: ignore[reportIncompatibleMethodOverride]

    def nearest(self, x: Points) -> tuple[Int[Array, " n"], Weights]:
        """For each row, the nearest mode, and the squared distance in its coordinates."""
        u = jax.vmap(Affine.pull, (0, None))(self.affines, x)
        squares = jnp.where(self.peaks[:, None] > -jnp.inf, jnp.sum(u * u, axis=2), jnp.inf)
        return squares.argmin(axis=0), squares.min(axis=0)


def _scatter(modes: Modes, around: Affine, position: Vector, noise: Array) -> Points:
    """Starts of several kinds, near to far."""
    (sparse, kind, where, radius), noise = (
        jax.scipy.special.ndtr(noise[:, -4:, None]).swapaxes(0, 1),
        noise[:, :-4],
    )
    # In many dimensions a random direction leads nowhere, so try few axes, and all axes alike.
    few = jax.scipy.special.ndtr(jnp.roll(noise, 1, 0)) < 2 / noise.shape[1]
    alike = jnp.sign(noise[:, :1]) * (1 + 0.1 * noise)
    noise = jnp.where(sparse < 1 / 3, noise * few, jnp.where(sparse > 5 / 6, alike, noise))
    near, far, among = (
        low * (high / low) ** radius for low, high in (NEAR_MODE, NEAR_POSITION, NEAR_MODES)
    )
    shares = (modes.peaks > -jnp.inf) / modes.count
    middle = shares @ modes.affines.mean
    spread = jnp.sqrt(
        jnp.mean(shares @ (around.pull(modes.affines.mean) - around.pull(middle)) ** 2)
    )
    several = (spread > 1) & (kind < 0.75)
    x = around.push(jnp.where(several, spread * among, near) * noise)
    x = jnp.where(several, x - around.mean + jnp.where(where < 0.5, middle, position), x)
    return jnp.where(several | (where < 0.5), x, position + far * noise)


class Party(NamedTuple):
    """One batch of ascents. It first looks at several starts for each, and keeps the oddest."""

    around: Affine
    x: Points
    heights: Weights
    scores: Points
    homing: Weights  # The cosine between a start's score and the way to any known mode.
    sizes: Weights
    trial: Points
    looks: Index  # Those that are left.
    used: Index
    looking: Bool[Array, ""]
    going: Bool[Array, ""]


@stage
def _begin(modes: Modes, number: Index, looks: Index, position: Vector, noise: Array) -> Party:
    around, lanes = member(modes.affines, number % modes.count), jnp.arange(len(noise))[:, None]
    # A sign is often not identified.
    x = jnp.where(lanes == 0, -around.mean, 2 * position - around.mean)
    x = jnp.where(lanes < 2 * (number < modes.count), x, _scatter(modes, around, position, noise))
    zeros = jnp.zeros(len(x))
    return Party(
        around,
        x,
        zeros - jnp.inf,
        0 * x,
        zeros + 2,
        zeros,
        x,
        looks,
        0 * looks,
        looks > 1,
        looks > 0,
    )


@stage
def _step(
    party: Party, modes: Modes, found: tuple, position: Vector, noise: Array, limit: Index
) -> Party:
    """Judge a batch of trials, and choose the next: more starts, or Barzilai–Borwein steps."""
    (heights, scores), around, looking = found, party.around, party.looks > 0
    u = jax.vmap(Affine.pull, (0, None))(modes.affines, party.trial)
    g = jax.vmap(Affine.pull_scores, (0, None))(modes.affines, scores)
    cosines = -jnp.sum(u * g, 2) / (jnp.linalg.norm(u, axis=2) * jnp.linalg.norm(g, axis=2) + TINY)
    homing = jnp.where(modes.peaks[:, None] > -jnp.inf, cosines, -1).max(axis=0)
    odder = (homing < party.homing) & (heights > -jnp.inf)
    better = jnp.where(looking, odder, heights > party.heights)

    old, new = around.pull_scores(party.scores), around.pull_scores(scores)
    fall = jnp.sum(old * (old - new), axis=1)
    sizes = spectral_size(party.sizes, party.sizes * jnp.sum(old * old, axis=1), fall, better)
    kept = party.x, party.heights, party.scores, party.homing, old
    x, heights, scores, homing, g = (
        jnp.where(better, a.T, b.T).T
        for a, b in zip((party.trial, heights, scores, homing, new), kept, strict=True)
    )
    # First steps are short, so as to stay in the basin where they start.
    z, squares = around.pull(x), jnp.sum(g * g, axis=1)
    first = jnp.minimum(0.5, 0.1 * jnp.linalg.norm(z, axis=1) / (jnp.sqrt(squares) + TINY))
    sizes, looks, used = jnp.where(looking, first, sizes), party.looks - 1, party.used + 1
    ahead = around.push(z + sizes[:, None] * g)
    trial = jnp.where(looks > 0, _scatter(modes, around, position, noise), ahead)
    moving = (heights > -jnp.inf) & (sizes * squares > 1e-3) & (modes.nearest(x)[1] > HOME**2)
    going = ((looks > 0) | moving.any()) & (looks > -STEPS) & (used < limit)
    return Party(around, x, heights, scores, homing, sizes, trial, looks, used, looks > 1, going)


@model_loop
def _climb(
    sampler: Sampler,
    party: Party,
    modes: Modes,
    number: Index,
    position: Vector,
    first: Array,
    limit: Index,
) -> Party:
    noise = when(party.looking, lambda _: sampler.noise(1, party.used, party.x, number), first)
    return _step(party, modes, sampler(party.trial), position, noise, limit)


def ascend(
    sampler: Sampler,
    modes: Modes,
    number: Index,
    looks: Index,
    position: Vector,
    like: Points,
    limit: Index,
) -> Party:
    """The ends of one batch of ascents, around each known mode in turn."""
    first = sampler.noise(4, number, like)
    start = _begin(modes, number, looks, position, first)
    return _climb(sampler, start, modes, number, position, first, limit)
