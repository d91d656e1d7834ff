"""Whether a valley parts two places: on the straight line between them, or on the highest path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mdq._runtime.compiling import stage
from mdq._runtime.control import in_batches, loop
from mdq._sampling.affine import TINY
from mdq._sampling.model import Sampler
from mdq._sampling.variational import barzilai_borwein
from mdq.core._arrays import Flag, Index, Points, Vector, Weights

Profile = Float[Array, "stations chains"]

VALLEY = 1.5  # Chains cross a dip in log p that is shallower than this without noticing.
STATIONS = (0, 0.1, 0.25, 0.5, 0.75, 0.9, 1)  # Where a line is searched for one.
DRAGS = 60  # The steps in which a line is dragged up to a ridge.


@stage
def _stations(starts: list[Points], ends: list[Points]) -> Points:
    """A batch of rows at each station in turn, for each batch of lines."""
    start, end = (jnp.stack(each)[:, None] for each in (starts, ends))
    return jax.lax.collapse(start + jnp.asarray(STATIONS)[:, None, None] * (end - start), 0, 3)


def profiles(sampler: Sampler, starts: list[Points], ends: list[Points]) -> list[Profile]:
    """For some batches of lines, log p at the stations from each row's start to its end."""
    log_p = in_batches(lambda x: sampler(x)[0], _stations(starts, ends), len(starts[0]))
    return list(log_p.reshape(len(starts), len(STATIONS), -1))


def has_valley(log_p: Float[Array, "stations *lines"]) -> Bool[Array, "*lines"]:
    """Whether a profile dips between two higher places."""
    sides = jnp.minimum(jax.lax.cummax(log_p), jax.lax.cummax(log_p, reverse=True))
    return (log_p < sides - VALLEY).any(axis=0)


class _Path(NamedTuple):
    """Beads between two centres, in coordinates z = (x − origin) / widths."""

    origin: Vector
    widths: Vector
    chord: Vector
    z: Points
    log_p: Weights
    g: Points  # The scores in z, less their part along the chord.
    sizes: Weights
    x: Points  # The next to try.
    between: Points
    used: Index
    going: Flag


@stage
def _string(
    start: tuple[Vector, Vector], end: tuple[Vector, Vector], noise: Array, side: Index
) -> _Path:
    """Beads on a slight bow to the side of 1 or −1, so that all go the same way round a hollow."""
    widths, t = jnp.hypot(start[1], end[1]), jnp.linspace(0, 1, len(noise))[:, None]
    chord, bow = (end[0] - start[0]) / widths, side * noise[0, :-4]
    bow = bow * (chord @ chord) - chord * (bow @ chord)
    z = t * chord + 0.15 * bow * jnp.sqrt(t * (1 - t) * (chord @ chord) / (bow @ bow + TINY))
    x, zeros = start[0] + widths * z, jnp.zeros(len(z))
    return _Path(start[0], widths, chord, z, zeros - jnp.inf, 0 * z, zeros + 0.1, x, x, 0, True)  # pyright: ignore


@stage
def _drag(path: _Path, log_p: Weights, scores: Points, limit: Index) -> _Path:
    """Each bead climbs across the chord."""
    chord, g, better = path.chord, scores * path.widths, log_p > path.log_p
    g -= jnp.outer(g @ chord / (chord @ chord + TINY), chord)
    squares, fall = jnp.sum(path.g**2, axis=1), jnp.sum(path.g * (path.g - g), axis=1)
    sizes = barzilai_borwein(path.sizes, path.sizes * squares, fall, better)
    z = jnp.where(better[:, None], (path.x - path.origin) / path.widths, path.z)
    g, used = jnp.where(better[:, None], g, path.g), path.used + 1
    moving = (sizes * jnp.sum(g * g, axis=1) > 1e-3).any()
    return path._replace(
        z=z,
        log_p=jnp.maximum(log_p, path.log_p),
        g=g,
        sizes=sizes,
        x=path.origin + path.widths * (z + sizes[:, None] * g),
        between=path.origin + path.widths * (z + jnp.vstack([z[1:], z[-1:]])) / 2,
        used=used,
        going=moving & (used < jnp.minimum(DRAGS, limit)),
    )


class Ridge(NamedTuple):
    """The search for a path with no valley."""

    found: Flag
    used: Index
    side: Index  # Of the next bow.
    going: Flag


@stage
def _judged(ridge: Ridge, path: _Path, between: Weights, limit: Index) -> Ridge:
    # The chord between two beads cuts the corner of a curved ridge, so it may dip twice as far.
    between = jnp.minimum(between + VALLEY, path.log_p)
    level = ~has_valley(jnp.stack([path.log_p, between], axis=1).ravel())
    found, used = level & (path.chord @ path.chord > 1), ridge.used + path.used + 1
    # If every bead is high, but the path is broken, they may have parted to go round a hollow.
    parted = ~level & ~has_valley(path.log_p)
    return Ridge(found, used, -ridge.side, parted & (ridge.side > 0) & (used + DRAGS < limit))


def find_ridge(
    sampler: Sampler, start: tuple, end: tuple, noise: Array, limit: Index, wanted: Flag
) -> Ridge:
    """Whether a path with no valley joins two normals' distinct centres, if that is wanted.

    This is the drag method of chemistry. Its beads may hop from one mode to another, so the places
    between them are looked at too.
    """

    def attempt(ridge: Ridge) -> Ridge:
        path = _string(start, end, noise, ridge.side)
        path = loop(lambda p: p.going, lambda p: _drag(p, *sampler(p.x), limit), path)
        return _judged(ridge, path, sampler(path.between)[0], limit)

    untried = Ridge(found=np.False_, used=np.zeros((), int), side=np.ones((), int), going=wanted)  # pyright: ignore
    return loop(lambda ridge: ridge.going, attempt, untried)
