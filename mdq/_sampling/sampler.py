"""Draws from a log-density: find its modes, run chains on each, and weigh them."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from mdq._defaults import sampling
from mdq._sampling import controls, learning, modes, shares
from mdq._sampling.diagnostics import SHORTEST, Mixing, effective_size, mixing
from mdq._sampling.evaluator import Evaluator, Rows, Spent, Values, own_arithmetic
from mdq._sampling.runs import Run
from mdq._sampling.scouts import find_modes
from mdq._sampling.transport import Transport
from mdq._sampling.whitening import of_sample, subsample

UNSTEIN = (
    "the draws do not satisfy Stein's identity, so they miss some of the mass, or the density ends "
    "at an edge that is not among its bounds"
)


class Stratum(NamedTuple):
    """The draws of one mode."""

    frame: Transport
    x: Rows
    weights: Values  # They sum to the mode's share.
    lowest: float  # The least log-density among the draws, or −∞ if that is unknown.


class Sample(NamedTuple):
    """Draws to fit, draws to judge by, and what is known of them."""

    strata: list[Stratum]
    judges: list[Stratum]
    mixing: Mixing | None = None
    divergences: int | None = None
    transitions: int | None = None
    faults: tuple[str, ...] = ()
    spent: bool = False


def pooled(strata: list[Stratum]) -> tuple[Rows, Values]:
    """The draws of all modes, with weights that sum to one."""
    weights = np.concatenate([stratum.weights for stratum in strata])
    return np.concatenate([stratum.x for stratum in strata]), weights / weights.sum()


def _covers(run: Run, found: list[modes.Mode]) -> bool:
    """Whether the chains pass freely among all the modes, as along a curved ridge."""
    x = run.trace.rows()[0]
    claims = [m.height - np.sum(Transport(m.centre, m.factor).undo(x) ** 2, 1) / 2 for m in found]
    inside = np.eye(len(found))[np.argmax(claims, axis=0)].reshape(-1, run.length, len(found))
    often = inside.any(axis=1).mean(axis=0).min() >= sampling.VISITORS
    return bool(often and effective_size(inside).min() > sampling.MIXING_WELL * len(x))


def _weigh(runs: list[Run], count: int) -> float:
    """Give each run its share, and return the variance that their errors add to a mean."""
    masses, variances = np.transpose([shares.log_mass(r.chains, r.trace, count) for r in runs])
    for run, share in zip(runs, softmax(masses), strict=True):
        run.share = share
    return sum(run.share * (1 - run.share) * v for run, v in zip(runs, variances, strict=True))


def _split(run: Run) -> tuple[Stratum, Stratum, float]:
    """The draws to fit, those held out, and how far they are from Stein's identity."""
    frame, (x, scores) = run.chains.frame, run.trace.rows()
    u, g = frame.straighten(x, scores)
    violation = controls.violation(u, g, run.groups)
    late = np.arange(len(x)) % run.length >= int((1 - sampling.HELD_OUT) * run.length)

    def stratum(rows: np.ndarray) -> Stratum:
        worth = 0 if violation else rows.mean() / np.mean(1 / run.ess)
        weights = run.share * controls.weights(u[rows], g[rows], worth)
        return Stratum(frame, x[rows], weights, run.trace.heights.min())

    return stratum(late if late.all() else ~late), stratum(late), violation


@own_arithmetic()
def _collect(runs: list[Run], unsure: float, faults: list[str], spent: bool) -> Sample:
    strata, judges, violations = zip(*map(_split, runs), strict=True)
    counts = [min(10 * run.share, 1) for run in runs]
    cliffs = any(count == 1 and run.cliff() for count, run in zip(counts, runs, strict=True))
    if cliffs or np.dot(violations, counts) > sampling.VIOLATION:
        faults.append(UNSTEIN)
    overall = None
    if min(run.length for run in runs) >= SHORTEST:
        each = [(run.share, mixing(run.trace.x)) for run in runs]
        variance = unsure + np.sum([share**2 / found.ess for share, found in each], axis=0)
        squares = sum(share * np.asarray(found.r_hat) ** 2 for share, found in each)
        overall = Mixing(1 / variance, np.sqrt(squares))
    diverged, tried = np.sum([run.trace.divergences() for run in runs], axis=0).tolist()
    return Sample(list(strata), list(judges), overall, diverged, tried, tuple(faults), spent)


def draw(
    evaluate: Evaluator, position: Values, n: int, rng: np.random.Generator, phase: Callable
) -> Sample:
    """Draws that are enough to place n points, and to judge them. phase is told each stage."""
    phase("finding modes")
    with evaluate.within(sampling.SEARCH * evaluate.budget):
        first = modes.first(evaluate, position)
    with evaluate.within(sampling.SEARCH * evaluate.budget):
        found, doubts = find_modes(evaluate, first, position, rng)
    runs, unsure, spent = [], 0.0, False
    faults = ["the budget was spent before the chains had warmed up"]
    try:
        phase("warming up")
        runs.append(Run(evaluate, found[0], evaluate.chains, rng))
        runs[0].warm_up()
        if len(found) > 1 and not _covers(runs[0], found):
            parts = []
            for index, mode in enumerate(found):
                parts.append(Run(shares.part(evaluate, found, index), mode, evaluate.chains, rng))
                parts[-1].warm_up()
            unsure, runs = _weigh(parts, 8 * evaluate.chains), parts
        faults = doubts if len(runs) == len(found) else []  # Chains that pass freely need no list.
        phase("sampling")
        points = float(np.clip(n, 50, 100 + n / 4))  # Many points settle for fewer draws each.
        for run in runs:
            run.sample(points * max(run.share, sampling.LEAST_SHARE))
        if len(runs) > 1:
            unsure = _weigh(runs, max(sampling.BRIDGE // len(runs), 1024))
    except Spent:
        spent = True
    if runs:
        return _collect(runs, unsure, faults, spent)
    frame = Transport(found[0].centre, found[0].factor)
    x = frame.push(rng.normal(size=(max(4 * n, 1024), len(position))))[0]
    guess = [Stratum(frame, x, np.full(len(x), 1 / len(x)), -np.inf)]
    return Sample(guess, guess, faults=tuple(faults), spent=True)


def mixing_of(x: Rows, chains: int, weights: Values | None) -> Mixing | None:
    """The diagnostics of rows that are so many chains in turn. Weights lower the ESS."""
    if len(x) < chains * SHORTEST:
        return None
    ess, r_hat = mixing(x.reshape(chains, -1, x.shape[1]))
    if weights is None or np.ptp(weights) == 0:
        return Mixing(ess, r_hat)
    # Weighted draws may come in any order, as from nested sampling.
    return Mixing(np.full(x.shape[1], weights.sum() ** 2 / np.sum(weights**2)), None)


def adopt(evaluate: Evaluator, x: Rows, weights: Values | None, chains: int) -> Sample:
    """A user's own draws. A few are scored, to learn their shape and to test them."""
    shares = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
    count = int(min(sampling.SCORED_DRAWS, len(x), evaluate.budget - evaluate.width))
    rows = np.searchsorted(shares.cumsum(), (subsample(len(x), max(count, 256)) + 0.5) / len(x))
    rows = rows.clip(max=len(x) - 1)
    mean, factor = of_sample(x[rows])
    frame, lowest, faults = Transport(mean, factor.T), -np.inf, ()
    if count >= len(rows) >= 64:
        heights, scores = evaluate(x[rows])
        if (bad := np.isinf(heights)).any():
            raise ValueError(
                f"draws: the log-density or its gradient is not finite at row "
                f"{rows[bad.argmax()]}; pass draws of this model, as its own parameters"
            )
        lowest, groups = heights.min(), 16
        if len(np.unique(x[rows], axis=0)) > 4 * x.shape[1]:
            with own_arithmetic(), suppress(np.linalg.LinAlgError):
                frame = learning.learn(x[rows], scores, [])
        if controls.violation(*frame.straighten(x[rows], scores), groups) > sampling.VIOLATION:
            faults = (f"{UNSTEIN}, or they are of another model or still hold their warm-up",)
    whole = [Stratum(frame, x[shares > 0], shares[shares > 0], lowest)]
    return Sample(whole, whole, mixing_of(x, chains, weights), faults=faults)
