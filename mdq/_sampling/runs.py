"""A run of chains on one mode: its warm-up, and how long it goes on."""

import numpy as np

from mdq._defaults import sampling
from mdq._sampling import controls
from mdq._sampling.chains import Chains
from mdq._sampling.diagnostics import SHORTEST, effective_size, normal_scores
from mdq._sampling.evaluator import LogDensity, Rows, Spent, own_arithmetic
from mdq._sampling.modes import IMPROPER, Mode
from mdq._sampling.transport import Transport


def _scatter(density: LogDensity, mode: Mode, count: int, rng: np.random.Generator) -> Rows:
    """Draws from the mode's normal approximation, a little wide, but pulled in where it fails."""
    offsets = 1.2 * rng.normal(size=(count, len(mode.centre))) @ mode.factor
    low = np.arange(count)
    for _ in range(60):
        heights = density(mode.centre + offsets[low])[0]
        if not len(low := low[heights < mode.height - 6 - len(mode.centre)]):
            break
        offsets[low] /= 2
    return mode.centre + offsets


class Run:
    """Chains, the draws that they keep, and the mode's share of the mass."""

    def __init__(
        self, density: LogDensity, mode: Mode, count: int, rng: np.random.Generator
    ) -> None:
        start = _scatter(density, mode, count, rng)
        self.chains = Chains(density, start, Transport(mode.centre, mode.factor), rng)
        self.mode, self.share = mode, 1.0
        self.trace, self.ess = self.chains.advance(sampling.WARM_UP[0]), np.ones(1)

    @property
    def length(self) -> int:
        return self.trace.x.shape[1]

    @property
    def groups(self) -> int:
        """For Stein's identity the draws are grouped by chain; a few chains are cut in parts."""
        return max(len(self.trace.x), 8)

    @property
    def _blocked(self) -> bool:
        """Whether many transitions diverge, counting those with steps of full length."""
        return bool(self.trace.diverged.mean() > sampling.BLOCKED)

    def _extend(self, steps: int, kept: int) -> None:
        """Add so many draws to the last few of each chain. If the budget ends, all are kept."""
        more = self.chains.advance(steps)
        if more.x.shape[1] < steps:
            self.trace = self.trace.join(more)
            raise Spent
        self.trace = self.trace.since(self.length - kept).join(more)
        if not abs((self.chains.x - self.mode.centre) / self.mode.widths).max() < sampling.RUNAWAY:
            raise ValueError(IMPROPER.format("in some direction"))

    def _measure(self) -> None:
        """The ESS of each coordinate's ranks, or of their squares if that is far lower."""
        if self.length >= SHORTEST:
            z = normal_scores(self.trace.x)
            self.ess = np.minimum(effective_size(z), 2 * effective_size(z**2))

    @own_arithmetic()
    def cliff(self) -> tuple[int, int] | None:
        """A coordinate, and a sign, in which divergences have kept the draws from a tail."""
        if not self._blocked:
            return None
        x, scores = self.trace.rows()
        drivers = {bend.driver for bend in self.chains.frame.bends}
        shortfalls = {}
        for j in range(x.shape[1]) if x.shape[1] < sampling.FEW else drivers:
            others = np.delete(scores, j, axis=1)
            for sign in (-1, 1):
                pair = sign * x[:, j], sign * scores[:, j]
                shortfalls[j, sign] = controls.shortfall(*pair, others, self.groups)
        worst = max(shortfalls, key=shortfalls.__getitem__, default=None)
        return worst if worst and shortfalls[worst] > sampling.CLIFF else None

    def _foray(self, j: int, sign: int) -> None:
        """Learn what lies past a cliff, from chains that keep setting out from the farthest draws.

        A bend is a guess beyond the draws that taught it, and a wrong guess holds chains back.
        """
        chains, window = self.chains, sampling.WARM_UP[-1]
        seen = self.trace.since(self.length - window)
        for steps in sampling.STAGES:
            rows = np.argsort(-sign * seen.x[..., j], axis=None)[: len(seen.x)]
            chains.x, chains.scores = (part[rows] for part in seen.rows())
            chains.heights = seen.heights.ravel()[rows]
            chains.adapt(seen := seen.join(chains.advance(steps)))
        self._extend(window, kept=0)
        self._extend(3 * window, kept=0)

    def warm_up(self) -> None:
        for steps in sampling.WARM_UP[1:]:
            self.chains.adapt(self.chains.rescue(self.trace).since(self.length // 4))
            self._extend(steps, kept=0)
        self._measure()

    def sample(self, points: float) -> None:
        """Draw until the ESS is enough for so many points, or more if that takes few gradients."""
        (chains, _, d), lessons, window = self.trace.x.shape, sampling.LESSONS, sampling.WARM_UP[-1]
        least = max(2 * window, self.share * sampling.DRAWS_PER_COORDINATE * d / chains)
        most = max(sampling.MOST_NUMBERS, 4 * sampling.ENOUGH * points * d) / (chains * d)
        forays = sampling.FORAYS
        while self.length < most:
            length, (diverged, tried) = self.length, self.trace.divergences()
            ess = min(1 / np.mean(1 / self.ess), sampling.SLOWEST * self.ess.min())
            per_point = points * length / (ess * (1 - sampling.HELD_OUT))
            cheap = sampling.CHEAP * points / (1 + d / 20) / (chains * self.chains.leaps)
            needed = max(
                np.clip(cheap, sampling.ENOUGH * per_point, sampling.WANTED * per_point), least
            )
            needed = max(needed, sampling.ESS_PER_CHAIN * chains * length / self.ess.min())
            if diverged > sampling.BLOCKED * tried and (lessons := lessons - 1) >= 0:
                self.chains.wary = True
                self.chains.adapt(self.chains.rescue(self.trace))
                self._extend(min(length + length // 2, 3 * window), kept=0)
            elif forays and (cliff := self.cliff()):
                forays -= 1
                self._foray(*cliff)
            elif length >= needed:
                return
            else:
                self._go_on(needed, slow=ess < sampling.SLOW * chains * length)
            self._measure()

    def _go_on(self, needed: float, slow: bool) -> None:
        """Toward so many draws of each chain; in better coordinates, if many are still to come."""
        length, chains = self.length, self.chains
        chains.wary &= self._blocked
        learning = needed > 2 * length and (slow or chains.leaps > sampling.FEW_LEAPS)
        if learning:
            chains.adapt(self.trace)
        steps = np.clip(1.1 * needed - length, sampling.WARM_UP[-1], (3 - 1.5 * learning) * length)
        self._extend(int(steps), kept=length // 2 if learning and slow else length)
