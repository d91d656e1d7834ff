"""Hamiltonian Monte Carlo on many chains in step, in coordinates that they learn as they go.

All chains take the same number of leapfrog steps, so no gradient in a batch is wasted, as most are
when NUTS is vectorised. That suffices because the transport leaves one time scale to tune for.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from mdq._defaults import sampling
from mdq._sampling import learning
from mdq._sampling.evaluator import LogDensity, Rows, Spent, Values, own_arithmetic
from mdq._sampling.transport import Transport
from mdq._sampling.whitening import subsample


class Trace(NamedTuple):
    """Successive states of each chain."""

    x: Float[np.ndarray, "chains steps d"]
    scores: Float[np.ndarray, "chains steps d"]
    heights: Float[np.ndarray, "chains steps"]
    diverged: Bool[np.ndarray, "chains steps"]
    careful: Bool[np.ndarray, "chains steps"]  # Whether the transition took short steps.

    def divergences(self) -> tuple[int, int]:
        """Their number among the transitions with the shortest steps, and the number of those."""
        counted = self.diverged[self.careful] if self.careful.any() else self.diverged
        return int(counted.sum()), counted.size

    def join(self, later: "Trace") -> "Trace":
        return Trace(*(np.concatenate(pair, axis=1) for pair in zip(self, later, strict=True)))

    def since(self, step: int) -> "Trace":
        return Trace(*(part[:, step:] for part in self))

    def rows(self) -> tuple[Rows, Rows]:
        """Draws and their scores, chain by chain."""
        return self.x.reshape(self.heights.size, -1), self.scores.reshape(self.heights.size, -1)


class State(NamedTuple):
    """Where each chain stands: in the transport's coordinates, and in the density's own."""

    u: Rows
    g: Rows
    x: Rows
    scores: Rows
    heights: Values  # log p(x).
    levels: Values  # The log-density of u.


class Chains:
    """The state of the chains on one density, with the coordinates and steps that suit it."""

    def __init__(
        self, density: LogDensity, x: Rows, frame: Transport, rng: np.random.Generator
    ) -> None:
        self.density, self.rng, self.x = density, rng, x
        self.heights, self.scores = density(x)
        self.wary = False
        self.frame, self.size, self.time, self.age = frame, 0.5 * x.shape[1] ** -0.25, np.pi / 2, 0

    @property
    def leaps(self) -> float:
        """The leapfrog steps in a typical trajectory."""
        return self.time / self.size

    def _size_at(self, g: Rows) -> Values:
        """Where the score is far steeper than a normal's, as in a neck, steps are shorter."""
        typical = sampling.STEEP * (np.sqrt(g.shape[1]) + 1)
        return self.size * (1 + (np.sum(g * g, axis=1) / typical**2) ** 2) ** -0.25

    def _state(self, u: Rows, p: Rows) -> tuple[State, np.ndarray]:
        """The state at u, and which chains have run away, to judge by their momenta."""
        x, log_volume, pull = self.frame.push(u)
        lost = ~(np.sum(p * p + 0 * x, axis=1) < 1e4 * sampling.DIVERGENCE)
        if lost.any():  # Far out, a model may be slow or raise, so a runaway stays at its start.
            x[lost] = self.x[lost]
        heights, scores = self.density(x)
        return State(u, pull(scores), x, scores, heights, heights + log_volume), lost

    def _transition(self, start: State, finer: int) -> tuple[State, Values]:
        """The next state, and each chain's fall in energy: NaN where it ran away."""
        rng, count = self.rng, len(start.u)
        p, luck = rng.normal(size=start.u.shape), rng.weibull(sampling.JITTER, count)
        leaps = int(np.clip(self.leaps * rng.uniform(0.8, 1.6) + 0.5, 1, sampling.MOST_LEAPS))
        here, before = self._size_at(start.g), np.sum(p * p, axis=1) / 2 - start.levels
        sizes, end, lost = (here * luck / finer)[:, None], start, np.zeros(count, bool)
        p = p - sizes / 2 * start.g
        for _ in range(leaps * finer):
            p = p + sizes * end.g
            end, gone = self._state(end.u + sizes * p, p)
            lost |= gone
        p = p + sizes / 2 * end.g
        gain = np.where(lost, np.nan, before + end.levels - np.sum(p * p, axis=1) / 2)
        # The way back must draw the same size, from the law that holds at the other end.
        ratio = (here / self._size_at(end.g)) ** sampling.JITTER
        odds = gain + np.log(ratio) + luck**sampling.JITTER * (1 - ratio)
        moved = np.log(rng.random(count)) < odds
        pairs = zip(end, start, strict=True)
        return State(*(np.where(moved, new.T, old.T).T for new, old in pairs)), gain

    def _tune(self, gain: Values) -> None:
        """A divergence counts as two rejections. A wall of zero density does not count."""
        rates = np.nan_to_num(np.exp(np.minimum(gain[gain != -np.inf], 0)))
        miss = np.mean(rates - (rates == 0)) - sampling.ACCEPTANCE if len(rates) else -1
        change = np.exp(max(miss, -1) * 12 / (6 + self.age))
        self.size = min(self.size * change, sampling.LONGEST_STEP)

    def advance(self, steps: int) -> Trace:
        """Make so many transitions, or as many as the budget allows if that is at least one."""
        u, path = self.frame.undo(self.x), []
        _, log_volume, pull = self.frame.push(u)
        levels = self.heights + log_volume
        state = State(u, pull(self.scores), self.x, self.scores, self.heights, levels)
        for _ in range(steps):
            careful = self.wary and self.age % sampling.EVERY == sampling.EVERY - 1
            try:
                state, gain = self._transition(state, sampling.FINER if careful else 1)
            except Spent:
                if not path:
                    raise
                break
            self.x, self.scores, self.heights = state.x, state.scores, state.heights
            diverged = ~(gain > -sampling.DIVERGENCE)
            path.append((self.x, self.scores, self.heights, diverged, np.full(len(u), careful)))
            if self.age < sampling.TUNING and not careful:
                self._tune(gain)
            self.age += 1
        return Trace(*(np.stack(part, axis=1) for part in zip(*path, strict=True)))

    @own_arithmetic()
    def adapt(self, trace: Trace) -> None:
        """Learn new coordinates from a trace. A trajectory is a quarter turn of the widest axis."""
        (x, scores), most = trace.rows(), sampling.LEARNING_ROWS + 6 * self.x.shape[1]
        rows = subsample(len(x), most)
        if len(x) > 2 * most:  # The draws that fit worst, deep in a neck, have most to teach.
            pool = subsample(len(x), 8 * most)
            misses = np.sum(np.add(*self.frame.straighten(x[pool], scores[pool])) ** 2, axis=1)
            rows = np.union1d(rows, pool[np.argsort(-misses)[: most // 16]])
        x, scores = x[rows], scores[rows]
        with contextlib.suppress(np.linalg.LinAlgError):  # The chains may have stood still.
            frame = learning.learn(x, scores, [bend.driver for bend in self.frame.bends])
            better = learning.misfit(frame, x, scores) < learning.misfit(self.frame, x, scores)
            if better and np.isfinite(frame.undo(self.x)).all():
                self.frame = frame
            widest = learning.widest(self.frame.undo(x)) / (1 + np.sqrt(x.shape[1] / len(x))) ** 2
            self.time = np.pi / 2 * np.sqrt(max(widest, 1))
        self.age = 0

    def rescue(self, trace: Trace) -> Trace:
        """Restart, from the others, the chains that are stuck or lie far below them.

        It returns the trace of the others, to learn from.
        """
        levels = self.heights + self.frame.push(self.frame.undo(self.x))[1]
        moves = np.mean(np.diff(trace.heights, axis=1) != 0, axis=1)
        stuck = moves < sampling.STUCK * np.median(moves)
        stuck |= ~(levels > np.median(levels) - 20 - 5 * np.sqrt(self.x.shape[1]))
        if stuck.all():
            return trace
        rows = np.arange(len(stuck))
        rows[stuck] = self.rng.choice(rows[~stuck], stuck.sum())
        self.x, self.scores, self.heights = self.x[rows], self.scores[rows], self.heights[rows]
        return Trace(*(part[~stuck] for part in trace))
