"""Lowering the star discrepancy in three or more dimensions, by balancing the worst boxes.

With the order on each axis fixed, so is the count in each box. Each coordinate then moves until the
boxes that it bounds are as much too full as too empty, as judged by an ever sharper soft maximum.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from mdq._runtime.progress import progress
from mdq.cube._boxes import volumes
from mdq.cube._star import star_discrepancy

WORK = 4e8  # Boxes visited: about fifteen seconds.
MOST_BOXES, STEPS = 100_000, 100  # In one round.


class Boxes(NamedTuple):
    """Boxes by the rank of each side, where rank n is the cube's own side."""

    ranks: Int[ndarray, "d k"]
    held: Float[ndarray, " k"]
    sign: Float[ndarray, " k"]  # 1 for a closed box, which may be too full; −1 for an open one.


def _worst_boxes(ranks: Int[ndarray, "d n"], sides: Float[ndarray, "d n+1"], least: float) -> Boxes:
    """The boxes whose error is above least, and which have a point on each face."""
    d, n = ranks.shape
    area, found = volumes(list(sides[1:])), []
    # held[r + 1] counts the points swept so far that are at or below the ranks r.
    held = np.zeros((n + 2,) * (d - 1), np.int16)

    def collect(rank: int, corner: ndarray, sign: int) -> None:
        part = tuple(slice(r + (sign < 0), n + (sign < 0)) for r in corner)
        counts = held[tuple(slice(p.start + (sign > 0), p.stop + (sign > 0)) for p in part)]
        errors = sign * (counts - n * sides[0, rank] * area[part])
        at = np.array(np.nonzero(errors > n * least)) + np.c_[[p.start for p in part]]
        count = held[tuple(at + (sign > 0))]
        tight = np.ones(len(count), bool)
        for axis, step in enumerate(np.eye(d - 1, dtype=int)):
            beside = held[tuple(at + (sign > 0) - sign * step[:, None])]
            tight &= (beside != count) | (at[axis] == n)
        boxes = np.vstack([np.full(len(count), rank), at, count, np.full(len(count), sign)])
        found.append(boxes[:, tight])

    for rank, corner in enumerate(ranks[1:, ranks[0].argsort()].T):
        collect(rank, corner, -1)
        held[tuple(slice(r + 1, None) for r in corner)] += 1
        collect(rank, corner, 1)
    collect(n, np.full(d - 1, -1), -1)
    table = np.hstack(found)
    boxes = Boxes(table[:d], table[d] / n, table[d + 1].astype(float))
    worst = np.argsort(-_errors(boxes, sides)[0])[:MOST_BOXES]
    return Boxes(*(each[..., np.sort(worst)] for each in boxes))


def _errors(boxes: Boxes, sides: Float[ndarray, "d n+1"]) -> tuple[ndarray, ndarray]:
    """Each box's error, and its volume."""
    volume = sides[0].take(boxes.ranks[0])
    for side, rank in zip(sides[1:], boxes.ranks[1:], strict=True):
        volume *= side.take(rank)
    return boxes.sign * (boxes.held - volume), volume


def _balance(boxes: Boxes, sides: Float[ndarray, "d n+1"], scale: float) -> Float[ndarray, "d n+1"]:
    """Newton's method on the soft maximum, for the logarithm of each coordinate alone."""
    d, size = sides.shape
    # A longer move might make the worst box one that is not among these.
    reach = 0.3 * (np.ptp(_errors(boxes, sides)[0]) if len(boxes.held) == MOST_BOXES else scale)
    velocity, low, high = np.zeros(sides.shape), sides - reach, sides + reach
    for sharpness in np.geomspace(15, 600, STEPS) / scale:
        errors, volume = _errors(boxes, sides)
        exponent = sharpness * (errors - errors.max())
        near = np.flatnonzero(exponent > -12)  # The others pull too little to matter.
        volume, ranks = volume[near], boxes.ranks[:, near]
        pull = np.exp(exponent[near]) * volume
        slope = np.array([np.bincount(r, pull * boxes.sign[near], size) for r in ranks])
        # The least curvature holds still a coordinate that bounds no box.
        curvature = np.array([np.bincount(r, pull * volume, size) for r in ranks]) + 1e-4
        velocity = 0.8 * velocity + slope / (sharpness * curvature * d)
        sides = np.sort((sides * np.exp(velocity)).clip(low, high).clip(max=1), axis=1)
        sides[:, -1] = 1
    return sides


def balance(starts: list[Float[ndarray, "n d"]], rng: np.random.Generator) -> Float[ndarray, "n d"]:
    """Settle each start in turn, and then shaken copies of the best; return the best set met."""
    (n, d), waiting = starts[0].shape, starts[1:]
    best = x = starts[0].T
    lowest = last = star_discrepancy(x.T)
    done = 0.0
    with progress(1, "minimise_star") as bar:
        while done < 1:
            ranks, sides = x.argsort().argsort(), np.c_[np.sort(x), np.ones(d)]
            boxes = _worst_boxes(ranks, sides, lowest / 4)  # No other becomes the worst in a round.
            x = np.take_along_axis(_balance(boxes, sides, lowest), ranks, axis=1)
            value = star_discrepancy(x.T)
            if value < lowest:
                best, lowest = x, value
            settled, last = value > 0.995 * last, value
            if settled and waiting and done < 0.4:  # The rest of the work goes on the best start.
                x, last = waiting.pop(0).T, np.inf
            elif settled:  # To try another order, about two points move by a rank or two.
                shaken = rng.random(n) < 2 / n
                x = (best + shaken * rng.normal(0, 1.5 / n, x.shape)).clip(0.1 / n, 1)
                last = lowest
            # A step's overhead is that of 5,000 boxes, and three cells of the grid cost one box.
            cost = STEPS * (len(boxes.held) + 5000) + (n + 1) ** d / 3
            share = max(cost / WORK, 1 / (50 * n))  # A small set gains nothing from more rounds.
            bar.update(min(share, 1 - done))
            done += share
    return best.T.copy()
