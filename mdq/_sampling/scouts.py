"""The search for a density's other modes, by ascents from scattered starts."""

from itertools import compress

import numpy as np
from jaxtyping import Bool

from mdq._defaults import sampling
from mdq._sampling.evaluator import Evaluator, Rows, Spent, Values
from mdq._sampling.modes import Mode, climb


def _separated(
    evaluate: Evaluator, x: Rows, heights: Values, y: Rows, others: Values
) -> Bool[np.ndarray, " n"]:
    """Whether a valley lies on the line from each row of x to that of y."""
    apart = np.zeros(len(x), bool)
    for t in (0.5, 0.25, 0.75, 0.1, 0.9):
        if not apart.all():
            between = evaluate((x + t * (y - x))[~apart])[0]
            apart[~apart] = between < np.minimum(heights, others)[~apart] - sampling.VALLEY
    return apart


def _scout(evaluate: Evaluator, x: Rows, home: Mode) -> tuple[Rows, Values]:
    """Barzilai–Borwein ascents in home's frame. Those that reach home, or nowhere, are dropped."""
    inverse, (heights, scores) = np.linalg.inv(home.factor), evaluate(x)
    z, g = (x - home.centre) @ inverse, scores @ home.factor.T
    near = min(1 + len(home.centre), sampling.HOME**2 if home.is_peak else np.inf)
    # First steps are short, so as to stay in the basin where they start.
    reach = 0.1 * np.linalg.norm(z, axis=1)
    sizes = np.minimum(0.5, reach / (np.linalg.norm(g, axis=1) + 1e-300))
    for _ in range(sampling.SCOUT_STEPS):
        away = np.isfinite(heights) & (np.sum(z**2, axis=1) > near)
        rows = np.flatnonzero(away & (sizes * np.sum(g**2, axis=1) > 1e-3))
        if not len(rows):
            break
        step = sizes[rows, None] * g[rows]
        higher, scores = evaluate(home.centre + (z[rows] + step) @ home.factor)
        slope, better = scores @ home.factor.T, higher > heights[rows]
        bend = np.sum(step * (g[rows] - slope), axis=1)
        secant = np.where(bend > 0, np.sum(step**2, axis=1) / bend, np.inf)
        sizes[rows] = np.where(better, np.minimum(secant, 4 * sizes[rows]), sizes[rows] / 4)
        rows = rows[better]
        z[rows], g[rows], heights[rows] = z[rows] + step[better], slope[better], higher[better]
    away = np.sum(z**2, axis=1) > near
    kept = away & (heights > home.height - 20 - 3 * len(home.centre))
    return home.centre + z[kept] @ home.factor, heights[kept]


def _starts(around: Mode, position: Values, count: int, rng: np.random.Generator) -> Rows:
    """Near to far: around a mode, in its own widths, and around the position, in the user's."""
    noise = rng.normal(size=(count, len(position)))
    # In many dimensions a random direction leads nowhere, so try few axes, and all axes alike.
    noise[::3] *= rng.random(noise[::3].shape) < 2 / len(position)
    noise[1::6] = np.sign(noise[1::6, :1]) * (1 + 0.1 * noise[1::6])
    radii = np.geomspace(*sampling.NEAR_MODE, count)[:, None]
    starts = around.centre + radii * noise @ around.factor
    starts[1::2] = (position + np.geomspace(*sampling.NEAR_POSITION, count)[:, None] * noise)[1::2]
    starts[:2] = -around.centre, 2 * position - around.centre  # A sign is often not identified.
    return starts


def _odd_starts(evaluate: Evaluator, modes: list[Mode], x: Rows, count: int) -> Rows:
    """The rows whose scores point least toward any known mode. A look costs less than a climb."""
    heights, scores = evaluate(x)
    homing = np.where(np.isfinite(heights), -1.0, 1.0)
    for mode in modes:
        z, g = (mode.centre - x) @ np.linalg.inv(mode.factor), scores @ mode.factor.T
        lengths = np.linalg.norm(z, axis=1) * np.linalg.norm(g, axis=1) + 1e-300
        homing = np.maximum(homing, np.sum(z * g, axis=1) / lengths)
    return x[np.sort(np.argsort(homing)[:count])]


def _layers(evaluate: Evaluator, peak: Mode, rng: np.random.Generator) -> list[Mode]:
    """A spike and its slab, which no ascent can part: two humps in the mass by radius."""
    d, scales = len(peak.centre), np.geomspace(*sampling.LAYERS)
    noise = rng.normal(size=(len(scales), 3, d))
    offsets = scales[:, None, None] * noise / np.sqrt(np.mean(noise**2, axis=2, keepdims=True))
    offsets = np.hstack([offsets, -offsets])
    heights = evaluate(peak.centre + offsets.reshape(-1, d) @ peak.factor)[0]
    # A slab lies on both sides of its spike, and another mode on only one.
    heights = np.median(heights.reshape(-1, 2, 3).min(axis=1), axis=1)
    masses = heights + d * np.log(scales)
    top, lowest = masses.argmax(), np.minimum.accumulate
    dips = np.r_[lowest(masses[top::-1])[:0:-1], lowest(masses[top:])]
    other = np.where(masses > dips + sampling.VALLEY, masses, -np.inf).argmax()
    humps = masses[other] > max(dips[other] + sampling.VALLEY, masses[top] - sampling.NEGLIGIBLE)
    if not humps or len(scales) - 1 in (top, other):
        return [peak]
    return [
        Mode(peak.centre, heights[i] + d / 2, scales[i] * peak.widths, scales[i] * peak.factor)
        for i in (top, other)
    ]


def _looks(
    modes: list[Mode], around: Mode, position: Values, count: int, rng: np.random.Generator
) -> Rows:
    """Places to look at. Once two modes are known, more are likely about as far off."""
    if len(modes) == 1:
        return _starts(around, position, count, rng)[: count * 3 // 4]
    centres = np.array([mode.centre for mode in modes])
    z = (centres - centres.mean(axis=0)) @ np.linalg.inv(around.factor)
    radii = np.sqrt(np.mean(z**2)) * np.geomspace(*sampling.NEAR_MODES, count)[:, None]
    middles = np.where(rng.random((count, 1)) < 0.5, centres.mean(axis=0), position)
    return middles + radii * rng.normal(size=(count, len(position))) @ around.factor


class Search:
    """The modes found so far, and how many scouts have reached each."""

    def __init__(self, evaluate: Evaluator, first: Mode) -> None:
        self.evaluate, self.modes, self.hits, self.misses = evaluate, [first], [np.inf], 0

    @property
    def worthwhile(self) -> list[int]:
        """The modes with a share worth sampling, largest first."""
        masses = np.array([mode.log_mass for mode in self.modes])
        return [i for i in np.argsort(-masses) if masses[i] > masses.max() - sampling.NEGLIGIBLE]

    def _beyond(self, known: Mode, x: Rows, heights: Values) -> tuple[Rows, Values]:
        """The rows that a valley parts from a mode, or that stand above its peak."""
        apart = _separated(self.evaluate, x, heights, known.centre[None], np.array([known.height]))
        apart |= known.is_peak & (heights > known.height + 1)
        for i, mode in enumerate(self.modes):
            self.hits[i] += np.sum(~apart) * (mode is known)
        return x[apart], heights[apart]

    def _admit(self, new: Mode) -> bool:
        """Add a new peak, in place of any saddle or shoulder that leads up to it."""
        centres, tops = (np.array([mode[field] for mode in self.modes]) for field in (0, 1))
        apart = _separated(self.evaluate, centres, tops, new.centre[None], np.array([new.height]))
        if is_new := new.is_peak and bool((apart | (new.height > tops + 0.5)).all()):
            self.modes = [*compress(self.modes, apart), new]
            self.hits = [*compress(self.hits, apart), 1 if apart.all() else np.inf]
        self.misses += not is_new
        return is_new

    def send(self, starts: Rows, around: Mode) -> list[Mode]:
        """Send scouts from these starts, and return the worthwhile modes that are new."""
        (x, heights), found = _scout(self.evaluate, starts, around), []
        for known in self.modes:
            x, heights = self._beyond(known, x, heights)
        while len(x) and self.misses / sampling.MOST_MISSES < len(self.modes) < sampling.MOST_MODES:
            best = heights.argmax()
            new = climb(self.evaluate, x[best], heights[best], around.widths)
            if self._admit(new) and len(self.modes) - 1 in self.worthwhile:
                found.append(new)
            x, heights = self._beyond(new, np.delete(x, best, 0), np.delete(heights, best))
        return found


def find_modes(
    evaluate: Evaluator, first: Mode, position: Values, rng: np.random.Generator
) -> tuple[list[Mode], list[str]]:
    """The modes worth sampling, largest first; and any reason to think that there are more."""
    search, queue, parties, doubts = Search(evaluate, first), [first] * sampling.PARTIES, 0, []
    layers, count = [first], sampling.SCOUTS / np.sqrt(len(position)) / sampling.PARTIES
    try:
        while queue and len(search.modes) < sampling.MOST_MODES:
            around, known = queue.pop(0), [search.modes[i] for i in search.worthwhile]
            size = int(max(count / len(known) ** 0.5, 16))
            starts = _starts(around, position, size // (2 if parties else 1), rng)
            if parties:
                alone = len(known) == 1
                looks = sampling.LOOKS * size if alone else sampling.MORE_LOOKS // len(known)
                places = _looks(known, around, position, looks, rng)
                starts = np.vstack([_odd_starts(evaluate, known, places, size // 2), starts])
            else:
                layers = _layers(evaluate, first, rng) if first.is_peak else layers
            queue, parties = queue + 2 * search.send(starts, around), parties + 1
    except Spent:  # A first party that found nothing is some assurance.
        if not parties or len(search.worthwhile) > 1:
            doubts.append("the budget cut short the search for other modes")
    kept = search.worthwhile
    if len(search.modes) >= sampling.MOST_MODES:
        doubts.append(f"the search for modes stopped at {sampling.MOST_MODES}")
    elif len(kept) > 1 and min(search.hits[i] for i in kept) <= sampling.LUCKY:
        doubts.append(f"one of {len(kept)} modes was found only by luck, so there may be more")
    modes = [search.modes[i] for i in kept]
    return [part for mode in modes for part in (layers if mode is first else [mode])], doubts
