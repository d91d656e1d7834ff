"""Telling which separate mode each row belongs to, from the rows and their scores."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mdq._runtime.compiling import compiled_by_size
from mdq._runtime.sharding import gather
from mdq._statistics.rows import first_copy, systematic
from mdq._statistics.whitening import FULL_DIMENSIONS, bulk_weights, sample_frame, target_frame
from mdq.core._arrays import Flag, Index, Mask, Numbers, Points, Vector, Weights, matmul
from mdq.core._batches import map_rows
from mdq.core._geometry import squared_distances
from mdq.kernels._frame import Frame

# Rows that find the modes and their shapes: so many, and so many more for each row of a factor.
PILOT_ROWS, PILOT_ROWS_PER_COORDINATE = 1500, 20
# Rows are linked if each is among so many nearest to the other. With fewer, chance cuts a mode on a
# line in two. A group of fewer rows than the second figure is no evidence of a mode.
NEIGHBOURS, SMALLEST_MODE = 20, 8
MOST_MODES = 128  # The rows of smaller ones count with the nearest of these.
UPHILL = 0.5  # Before linking, rows go this share of the way to a normal mode's centre.
# In a mode, scores point both ways; in a burn-in, fewer than this share, and this number, oppose
# their mean.
OPPOSED, FEWEST_OPPOSED = 0.1, 3
DISTINCT = 3.8  # The gap between two modes' means, in their sds. A normal cut in two gives 2.7.
PULL = 0.25  # Along a line, a whole mode has Cov(x, −score) = 1, and the tip of a curved arm 0.
# There is another mode if this share of the rows lie outside the bulk with scores that point away.
OUTWARD = 0.025


class Pilot(NamedTuple):
    """A few rows that stand for all, and the shape of the target behind them."""

    rows: Int[Array, " m"]
    x: Float[Array, "m d"]
    scores: Float[Array, "m d"]
    held: Float[Array, " m"]  # One for the first of equal rows, and zero for the others.
    bulk: Float[Array, " m"]  # The same, but zero for burn-in too.
    frame: Frame


frame_of_sample = compiled_by_size(sample_frame)


@compiled_by_size
def _shape(x: Points, scores: Points) -> tuple[Weights, Weights, Frame]:
    held = (first_copy(x) == jnp.arange(len(x))) & jnp.isfinite(scores).all(axis=1)
    bulk = bulk_weights(x, scores, held.astype(float))
    return held.astype(float), bulk, target_frame(x, scores, bulk)


def pilot_of(x: Numbers, scores: Numbers, weights: Numbers) -> Pilot:
    """The pilot of weighted rows, which are centred."""
    d = x.shape[1] if x.shape[1] <= FULL_DIMENSIONS else 0
    most = PILOT_ROWS + PILOT_ROWS_PER_COORDINATE * d
    # If the rows are few and weigh the same, each comes once.
    rows = systematic(weights, len(x), 0.5) if len(x) <= most else systematic(weights, most)
    x, scores = gather(x, rows), gather(scores, rows)
    return Pilot(rows, x, scores, *_shape(x, scores))  # pyright: ignore


def _components(z: Points, s: Points, held: Mask) -> Int[Array, " n"]:
    """For each row, the first row of its component in the graph of mutual nearest neighbours."""
    own = jnp.arange(len(z), dtype=jnp.int32)

    def nearest(z: Points) -> tuple[Array, Array]:
        squares = jnp.where(held[None], squared_distances(z, z), jnp.inf)
        return jax.lax.top_k(-squares.astype(jnp.float32), NEIGHBOURS)

    # A step uphill, no longer than a row's links, clears valleys of rows that would bridge them.
    span = jnp.sqrt(-nearest(z)[0].min(axis=1).astype(float))
    steps = jnp.minimum(UPHILL, span / (jnp.linalg.norm(s, axis=1) + 1e-30))
    others = nearest(z + s * steps[:, None])[1]
    mutual = (others[others] == own[:, None, None]).any(axis=2) & held[:, None] & held[others]
    others = jnp.where(mutual, others, own[:, None])

    def spread(labels: tuple[Array, Array]) -> tuple[Array, Array]:
        least = jnp.minimum(labels[0], labels[0][others].min(axis=1))
        return least[least], labels[0]

    return jax.lax.while_loop(lambda pair: (pair[0] != pair[1]).any(), spread, (own, own - 1))[0]


def _true_modes(z: Points, s: Points, members: Float[Array, "groups n"]) -> Bool[Array, " groups"]:
    """The groups, largest first, whose scores cancel and hold them far from the larger modes."""
    sizes = members.sum(axis=1)
    average = members / jnp.maximum(sizes, 1)[:, None]
    means, drifts = matmul(average, z), matmul(average, s)
    opposed = matmul(members, 1.0 * (jnp.sum(s * matmul(members.T, drifts), axis=1) <= 0))
    whole = (sizes >= SMALLEST_MODE) & (opposed >= jnp.maximum(OPPOSED * sizes, FEWEST_OPPOSED))

    def along(rows: Points) -> Float[Array, "n groups"]:
        """Each row, times the line from each group's mean to that of its own."""
        products = matmul(rows, means.T)
        return jnp.sum(products * members.T, axis=1, keepdims=True) - products

    u = (z - matmul(members.T, means)) * members.sum(axis=0)[:, None]
    lines, errors = squared_distances(means, means), matmul(average, jnp.sum(u * u, axis=1))
    errors /= jnp.maximum(sizes, 1)
    sds, pulls = jnp.sqrt(matmul(average, along(u) ** 2)), -matmul(average, along(u) * along(s))
    spread = jnp.maximum(jnp.maximum(sds, sds.T), DISTINCT * (errors[:, None] + errors[None]))
    apart = (lines > DISTINCT * spread) & (pulls > PULL * lines)

    def admit(group: Array, modes: Array) -> Array:
        return modes.at[group].set(whole[group] & (apart[group] | ~modes).all())

    return jax.lax.fori_loop(0, len(sizes), admit, jnp.zeros(len(sizes), bool))


@compiled_by_size
def _label(x: Points, pilot: Pilot, precision: Frame) -> tuple[Int[Array, " n"], Index]:
    """Components of the mutual nearest-neighbour graph that are modes, and each row's nearest."""

    # The scores' covariance is the precision within a mode, however far apart the modes are.
    def whiten(rows: Points) -> Points:
        return precision.whiten_scores(rows - pilot.frame.origin[None])

    z, held = whiten(pilot.x), pilot.held > 0
    s = jnp.where(held[:, None], precision.whiten(pilot.scores + precision.origin[None]), 0)
    labels = _components(z, s, held)
    sizes = jnp.zeros(len(z), jnp.float32).at[labels].add(held.astype(jnp.float32))
    largest = jax.lax.top_k(sizes, min(MOST_MODES, len(z) // SMALLEST_MODE))[1]
    members = ((labels[None] == largest[:, None]) & held[None]).astype(float)
    modes = _true_modes(z, s, members) & (held.sum() > 2 * NEIGHBOURS)
    numbers = matmul(jnp.cumsum(modes) * modes * 1.0, members).astype(jnp.int32) - 1

    def nearest(row: Vector) -> Array:
        squares = squared_distances(whiten(row[None]), z)[0]
        return numbers[jnp.argmin(jnp.where(numbers >= 0, squares, jnp.inf))]

    count, one = jnp.maximum(modes.sum(dtype=jnp.int32), 1), jnp.zeros(len(x), jnp.int32)
    return jax.lax.cond(count > 1, lambda: map_rows(nearest, x), lambda: one), count


def label_modes(x: Numbers, pilot: Pilot) -> tuple[Numbers, Numbers]:
    """For each row its nearest mode, from 0; and the number of modes.

    A mode is a group of linked rows, apart from the others, whose scores cancel.
    """
    if len(x) <= 2 * NEIGHBOURS:
        return np.zeros(len(x), np.int32), np.ones((), np.int32)
    return jax.device_get(_label(x, pilot, frame_of_sample(pilot.scores, pilot.bulk)))


@compiled_by_size
def has_one_mode(pilot: Pilot) -> Flag:
    """A quick look, for work that needs no labels.

    In a tail or a burn-in all scores point back to the bulk; in another mode, half do not.
    """
    z, s = pilot.frame.whiten(pilot.x), pilot.frame.whiten_scores(pilot.scores)
    squares = jnp.sum(z * z, axis=1)
    edge = jnp.max(squares, where=pilot.bulk > 0, initial=z.shape[1])
    outward = (squares > edge) & (jnp.sum(z * s, axis=1) > 0)
    return jnp.sum(outward * pilot.held) <= OUTWARD * pilot.held.sum()
