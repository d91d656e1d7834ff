"""Sets of low star discrepancy in the square: choose an order, then place its points exactly.

Fix which rank in y goes with each rank in x. That fixes the count in every box, and D* ≤ t then
bounds each product xᵢ yⱼ above and below. In logarithms these are difference constraints, which
Bellman and Ford's method either meets or refutes by a cycle. Errors here are in points: t = n D*.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy import ndarray

from mdq._runtime.progress import progress
from mdq._statistics.rows import GOLDEN

WORK = 6e8  # Boxes tested: about ten seconds.
GAIN = 1e-5  # A smaller fall in t is not worth looking for.
# The mean rise in t that a swap may bring: enough to leave a minimum, and to come back.
HEAT = 0.01


class Placed(NamedTuple):
    """An order, and sorted coordinates, each with a last entry of 1, that keep within t."""

    order: Int[ndarray, " n"]
    x: Float[ndarray, " n+1"]
    y: Float[ndarray, " n+1"]
    t: float


def _counts(order: Int[ndarray, " n"]) -> Int[ndarray, "n+2 n+2"]:
    """The points up to each pair of ranks, from rank 0 to n + 1, which is the square's side."""
    n = len(order)
    counts = np.zeros((n + 2, n + 2), np.int16)
    counts[1:-1, 1:] = order[:, None] <= np.arange(n + 1)
    return counts.cumsum(axis=0, dtype=np.int16)


def _place_exactly(order: Int[ndarray, " n"], t: float, y: Float[ndarray, " n+1"]) -> Placed | list:
    """Coordinates within t, from a guess at y; or the ranks (i, j) of boxes that rule them out."""
    n, counts = len(order), _counts(order)
    # An open box needs n xᵢ yⱼ ≤ its count + t, and a closed box n xᵢ yⱼ ≥ its count − t.
    above, below = counts[:-1, :-1] + float(t), counts[1:, 1:].T.copy() - float(t)
    np.reciprocal(above.clip(max=n, out=above), out=above)
    below[-1, -1] = n
    ranks, work = np.arange(n + 1), np.empty_like(above)
    for _ in range(60):  # Two or three passes are usual, so this many count as a failure.
        j = np.multiply(above, y, out=work).argmax(axis=1)
        inverse = work[ranks, j]
        i = np.multiply(below, inverse, out=work).argmax(axis=1)
        growth = work[ranks, i] / y
        if growth.max() < 1 + 1e-12:
            return Placed(order, inverse[-1] / inverse, y / y[-1], t)
        path = [growth.argmax()]
        while (step := j[i[path[-1]]]) not in path:
            path.append(step)
        cycle = path[path.index(step) :]
        if growth[cycle].prod() > 1 + 1e-12:
            return [(i[k], k) for k in cycle]
        y = y * np.maximum(growth, 1)
    return [(n // 2, n // 2)]


def _tighten(best: Placed, resolution: float) -> Placed:
    """Bisect down to the least t for this order."""
    low = 0.0
    while best.t - low > resolution:
        found = _place_exactly(best.order, (low + best.t) / 2, best.y)
        low, best = (low, found) if isinstance(found, Placed) else ((low + best.t) / 2, best)
    return best


def _golden_orders(n: int, rng: np.random.Generator) -> Iterator[Int[ndarray, " n"]]:
    """The orders of i·α + β mod 1: each shift for the golden ratio, then for α near to it."""
    order = (np.arange(n) * GOLDEN % 1).argsort().argsort()
    for shift in rng.permutation(n):
        yield from ((order + shift) % n, n - 1 - (order + shift) % n)
    while True:
        step = rng.choice([-1, 1]) * (GOLDEN + rng.standard_cauchy() / n**2)
        yield ((np.arange(n) * step + rng.random()) % 1).argsort().argsort()


def _swapped(
    order: Int[ndarray, " n"], boxes: list, rng: np.random.Generator
) -> Int[ndarray, " n"]:
    """Exchange two neighbouring ranks on one axis: at the side of one of the boxes, or anywhere."""
    n, axis = len(order), rng.integers(2)
    rank = boxes[rng.integers(len(boxes))][axis] - rng.integers(2)
    rank = rank if 0 <= rank < n - 1 and rng.random() < 0.5 else rng.integers(n - 1)
    swap = np.r_[:rank, rank + 1, rank, rank + 2 : n]
    return swap[order] if axis else order[swap]


def search_plane(n: int, rng: np.random.Generator) -> Float[ndarray, "n 2"]:
    """Try golden orders, and then walk from the best by swaps that keep it nearly as good."""
    # Past 500 points a try leaves the cache. A small set gains nothing after 1000 n tries.
    cost = (n * n + 25_000) * max(1, n / 500) ** 2
    tries = int(np.clip(WORK / cost, 2, 1000 * n)) if n > 1 else 1
    orders, lattices = _golden_orders(n, rng), max(1, min(tries * 2 // 3, 40 * n))
    best = Placed(np.arange(n), np.ones(n + 1), np.linspace(0.5 / n, 1, n + 1), n)
    here, boxes = best, [(0, 0)]
    with progress(tries, "minimise_star") as bar:
        for done in range(tries):
            bar.update(1)
            if done < lattices:
                order = next(orders)
            else:
                order = _swapped(here.order, boxes, rng)
                moved = _place_exactly(order, best.t + HEAT * rng.exponential(), here.y)
                if not isinstance(moved, Placed):
                    continue
                here = moved
            found = _place_exactly(order, best.t - GAIN, here.y)
            if isinstance(found, Placed):
                here = best = _tighten(found, GAIN)
            else:
                boxes = found
    best = _tighten(best, resolution=1e-9)
    return np.column_stack([best.x[:-1], best.y[best.order]]).clip(0, 1)
