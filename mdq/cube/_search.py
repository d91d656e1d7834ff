"""Equally weighted points of low discrepancy in the unit cube, by annealing from lattices.

A cube kernel has a kink wherever two points share a coordinate, so plain descent seldom changes
their order, and stops in the nearest of very many minima. Rounding the kinks lets points pass each
other, and noise lets them climb; both are then taken away slowly. The numbers here were fitted to
the sets of benchmarks/cube.py, from 2-d to 5-d. Effort is counted in work, so that a seed repeats.
"""

import heapq
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from mdq._runtime.hardware import cpu_device
from mdq._runtime.host import in_float64
from mdq._runtime.progress import progress
from mdq.cube._l2 import SINGLE_UP_TO, Factor, HostColumns, gradient, squared_discrepancy
from mdq.cube._sets import choose_generator, golden_steps, kronecker, lattice, sobol

# Every factor is positive below this, and the gradient divides by them.
TOP = 1 - 1e-6
WORK = 3.5e10  # Evaluations of the factor: about half a minute.
FEWEST_STEPS, MOST_STEPS = 30, 16_000


class Round(NamedTuple):
    """One run of the dynamics."""

    start: HostColumns | None  # None is the best set so far.
    widths: Float[ndarray, " steps"]  # Of the rounded kinks, one for each step.
    heat: float  # The first temperature, in units of D²/d.


def search(
    factor: Sequence[float],
    n: int,
    d: int,
    rng: np.random.Generator,
    init: Float[ndarray, "n d"] | None = None,
    effort: float = 1.0,
) -> tuple[Float[ndarray, "n d"], Float[ndarray, " rounds"], bool]:
    """Minimise the discrepancy of a product kernel over n points in [0, 1]ᵈ.

    A step costs O(n² d) time and O(n d) memory, and a large set gets fewer steps.

    Args:
        factor: The five coefficients of the kernel's factor for one coordinate.
        n: The number of points.
        d: The dimension.
        rng: The source of all random choices.
        init: Points of shape (n, d) to improve, in place of the lattices.
        effort: The share of the usual steps to take.

    Returns:
        The best points met; the lowest discrepancy at the start and after each round; and whether
        the last round, a plain descent, changed it by less than 0.1%.
    """
    # With a mean of one, products over many coordinates stay in range.
    scale = Factor(*factor).mean
    unit = Factor(*(float(coefficient / scale) for coefficient in factor))
    steps = max(int(effort * _steps(n, d)), min(_steps(n, d), FEWEST_STEPS))
    if init is None:
        starts = (on_midpoints(x.T, rng) for x in classical_sets(unit, n, d, steps, rng))
    else:
        given = np.array(init, dtype=float).T
        starts = [given, on_midpoints(given, rng)]

    # The steps are too short to gain from an accelerator.
    with in_float64(), jax.default_device(cpu_device()):
        scored = ((squared_discrepancy(unit, x), x) for x in starts)
        affordable = np.clip(steps // (600 + 2 * n), 1, 12)  # A start takes so long to settle.
        kept = heapq.nsmallest(affordable, scored, key=lambda pair: pair[0])
        lowest, best = kept[0]
        if not np.isfinite(lowest):
            raise ValueError(
                f"target has {d} coordinates, and a cube kernel's product over so many overflows; "
                "use mdq.cube.sobol"
            )
        history, value = [lowest], lowest
        rounds = _plan([x for _, x in kept], n, steps)
        with progress(sum(len(each.widths) for each in rounds), "quantise") as bar:
            for start, widths, heat in rounds:
                x = best if start is None else start
                x = _anneal(unit, x, widths, heat * lowest / d, rng, bar.update)
                value = squared_discrepancy(unit, x)
                if value < lowest:
                    lowest, best = value, x
                history.append(lowest)
    converged = abs(value - history[-2]) <= 2e-3 * history[-2]  # That is 0.1% of D.
    return best.T.copy(), np.sqrt(history) * scale ** (d / 2), converged


def _steps(n: int, d: int) -> int:
    """How many gradients to spend: fewer for a large set, and no more than a small one can use."""
    if d == 1:
        return 10  # On a line the midpoints are best, and one start is always on them.
    cost = n * (n + 100) * d * (2 if d > SINGLE_UP_TO else 1)  # The overhead is that of 100 points.
    return int(np.clip(WORK / cost, FEWEST_STEPS, min(MOST_STEPS, 2000 + 200 * n)))


def classical_sets(
    factor: Factor, n: int, d: int, steps: int, rng: np.random.Generator
) -> Iterator[Float[ndarray, "n d"]]:
    """Sobol's points, then Kronecker sets and good lattices with random shifts."""
    yield sobol(n, d, key=rng.integers(2**31))
    for _ in range(np.clip(steps // 80, 1, 50)):  # Scoring these four sets is worth 80 steps.
        yield kronecker(n, d, generator=[1 / n, *golden_steps(d - 1)], shift=rng.random(d))
        # Averaged over all shifts, the factor is 1 + (2·kink − curve)·B₂(|x − y|).
        generator = choose_generator(n, d, 2 * factor.kink - factor.curve, tries=64, rng=rng)
        for _ in range(3):
            yield lattice(n, d, generator=generator, shift=rng.random(d))


def on_midpoints(x: HostColumns, rng: np.random.Generator) -> HostColumns:
    """Space each coordinate evenly, in the same order; ties are broken at random."""
    return (np.lexsort([rng.random(x.shape), x]).argsort() + 0.5) / x.shape[1]


def _plan(starts: list[HostColumns], n: int, steps: int) -> list[Round]:
    """Descend from each start, anneal the best again and again, then polish it twice."""

    def widths(length: int) -> Float[ndarray, " length"]:
        """Shrinking slowly to a fifth, and then quickly to 1% of the gap 1/n between points."""
        # Points need about 50 steps to settle for each neighbour that they may pass.
        widest, last = min(0.25 * np.sqrt(n), 1 + length / 50) / n, min(length // 3, 100)
        slow = np.geomspace(widest, widest / 5, length - last)
        return np.append(slow, np.geomspace(widest / 5, 0.01 / n, last))

    # A large set gains more from one slow cooling than from several quick ones, and with too few
    # steps noise only does harm.
    coolings = np.clip(steps // (800 + 10 * n), 1, 8) if steps >= 1000 else 0
    cold, heats = steps // 4 if coolings else steps, np.geomspace(0.2, 0.05, coolings)
    descents = [Round(x, widths(cold // len(starts)), 0) for x in starts]
    anneals = [Round(None, widths((steps - cold) // coolings), heat) for heat in heats]
    polish = Round(None, np.full(min(steps // 10, 300), 1e-3 / n), 0)
    return [*descents, *anneals, polish, polish]


def _anneal(
    factor: Factor,
    x: HostColumns,
    widths: Float[ndarray, " steps"],
    temperature: float,
    rng: np.random.Generator,
    tick: Callable,
) -> HostColumns:
    """Langevin dynamics on n·D²/2, one step for each width, cooling to zero on the way."""
    # Coordinates pull on each other through the per-point terms, which limits a stable step.
    coupling = (len(x) - 1) * (factor.slope**2 + factor.centre**2) / (2 * factor.kink)
    stride = min(0.5, 2 / (1 + coupling))
    x, velocity = np.ascontiguousarray(x.clip(0, TOP)), np.zeros(x.shape)
    for step, width in enumerate(widths.tolist()):
        left = len(widths) - step
        momentum = min(0.97, max(0.5, 1 - 1 / (0.1 * left)))  # It lasts a tenth of what is left.
        slope, curvature = gradient(factor, x, width)
        rate = stride / curvature
        velocity = momentum * velocity - rate * slope
        heat = temperature * (left / len(widths) - 0.1)  # The last tenth is cold.
        if heat > 0:
            velocity += np.sqrt(heat * rate * (1 - momentum**2)) * rng.standard_normal(x.shape)
        if factor.periodic:
            x = (x + velocity) % 1
        else:
            moved = (x + velocity).clip(0, TOP)
            x, velocity = moved, moved - x
        tick()
    return x
