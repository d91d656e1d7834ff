"""Ascents of log p from scattered starts, which look for modes that are not yet known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mdq._runtime.compiling import stage
from mdq._runtime.control import when
from mdq._sampling.affine import TINY, Affine
from mdq._sampling.model import Sampler, model_loop
from mdq._sampling.variational import barzilai_borwein
from mdq.core._arrays import Flag, Index, Points, Vector, Weights, member, where_rows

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
    sparse, kind, where, radius = jax.scipy.special.ndtr(noise[:, -4:, None]).swapaxes(0, 1)
    noise = noise[:, :-4]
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


class Ascents(NamedTuple):
    """One batch of ascents. Each first screens some starts, for the score least toward a mode."""

    around: Affine
    x: Points
    log_p: Weights
    scores: Points
    alignment: Weights  # The cosine between a start's score and the way to any known mode.
    sizes: Weights
    trial: Points
    to_screen: Index  # Those that are left.
    used: Index
    screening: Flag
    going: Flag


@stage
def _begin(
    modes: Modes, number: Index, to_screen: Index, position: Vector, noise: Array
) -> Ascents:
    """The first starts: the reflections of a known mode, and scattered ones."""
    around, lanes = member(modes.affines, number % modes.count), jnp.arange(len(noise))[:, None]
    # A sign is often not identified.
    x = jnp.where(lanes == 0, -around.mean, 2 * position - around.mean)
    x = jnp.where(lanes < 2 * (number < modes.count), x, _scatter(modes, around, position, noise))
    zeros = jnp.zeros(len(x))
    return Ascents(
        around,
        x,
        zeros - jnp.inf,
        0 * x,
        zeros + 2,
        zeros,
        x,
        to_screen,
        0 * to_screen,
        to_screen > 1,
        to_screen > 0,
    )


@stage
def _step(
    ascents: Ascents, modes: Modes, found: tuple, position: Vector, noise: Array, limit: Index
) -> Ascents:
    """Judge a batch of trials, and choose the next: more starts, or Barzilai–Borwein steps."""
    (log_p, scores), around, screening = found, ascents.around, ascents.to_screen > 0
    u = jax.vmap(Affine.pull, (0, None))(modes.affines, ascents.trial)
    g = jax.vmap(Affine.pull_scores, (0, None))(modes.affines, scores)
    cosines = -jnp.sum(u * g, 2) / (jnp.linalg.norm(u, axis=2) * jnp.linalg.norm(g, axis=2) + TINY)
    alignment = jnp.where(modes.peaks[:, None] > -jnp.inf, cosines, -1).max(axis=0)
    odder = (alignment < ascents.alignment) & (log_p > -jnp.inf)
    better = jnp.where(screening, odder, log_p > ascents.log_p)

    old, new = around.pull_scores(ascents.scores), around.pull_scores(scores)
    fall = jnp.sum(old * (old - new), axis=1)
    sizes = barzilai_borwein(
        ascents.sizes, ascents.sizes * jnp.sum(old * old, axis=1), fall, better
    )
    kept = ascents.x, ascents.log_p, ascents.scores, ascents.alignment, old
    x, log_p, scores, alignment, g = where_rows(
        better, (ascents.trial, log_p, scores, alignment, new), kept
    )
    # First steps are short, so as to stay in the basin where they start.
    z, squares = around.pull(x), jnp.sum(g * g, axis=1)
    first = jnp.minimum(0.5, 0.1 * jnp.linalg.norm(z, axis=1) / (jnp.sqrt(squares) + TINY))
    sizes = jnp.where(screening, first, sizes)
    to_screen, used = ascents.to_screen - 1, ascents.used + 1
    ahead = around.push(z + sizes[:, None] * g)
    trial = jnp.where(to_screen > 0, _scatter(modes, around, position, noise), ahead)
    moving = (log_p > -jnp.inf) & (sizes * squares > 1e-3) & (modes.nearest(x)[1] > HOME**2)
    going = ((to_screen > 0) | moving.any()) & (to_screen > -STEPS) & (used < limit)
    return Ascents(
        around, x, log_p, scores, alignment, sizes, trial, to_screen, used, to_screen > 1, going
    )


@model_loop
def _climb(
    sampler: Sampler,
    ascents: Ascents,
    modes: Modes,
    number: Index,
    position: Vector,
    first: Array,
    limit: Index,
) -> Ascents:
    noise = when(
        ascents.screening, lambda _: sampler.noise(1, ascents.used, ascents.x, number), first
    )
    return _step(ascents, modes, sampler(ascents.trial), position, noise, limit)


def ascend(
    sampler: Sampler,
    modes: Modes,
    number: Index,
    to_screen: Index,
    position: Vector,
    like: Points,
    limit: Index,
) -> Ascents:
    """The ends of one batch of ascents, around each known mode in turn."""
    first = sampler.noise(4, number, like)
    start = _begin(modes, number, to_screen, position, first)
    return _climb(sampler, start, modes, number, position, first, limit)
