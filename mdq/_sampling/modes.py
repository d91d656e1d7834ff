"""Climbing to where a density has its mass, from one position that may be far from it."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from mdq._defaults import sampling
from mdq._sampling.evaluator import Evaluator, Spent, Values

IMPROPER = (
    "logdensity seems to be improper: it does not fall off {}. Check its sign, give each parameter "
    "a proper prior, and give the Density its bounds"
)


class Mode(NamedTuple):
    """A normal approximation around a point, and the log of the mass that it stands for."""

    centre: Values
    height: float
    widths: Values  # Conditional standard deviations.
    factor: Float[np.ndarray, "d d"]  # Draws are centre + noise factor.
    is_peak: bool = False

    @property
    def log_mass(self) -> float:
        return self.height + np.linalg.slogdet(self.factor)[1]

    @property
    def rough_log_mass(self) -> float:
        """Without correlations, which mean little away from a peak."""
        return self.height + np.log(self.widths).sum()


def _approximate(evaluate: Evaluator, x: Values, height: float, widths: Values) -> Mode:
    """Find the step along each coordinate over which log p bends by about one, and the Hessian."""
    d, h = len(x), widths.copy()
    low, high, rows, todo = np.zeros(d), np.full(d, np.inf), np.zeros((d, d)), np.arange(d)
    for _ in range(40):
        steps = np.diag(h)[todo]
        heights, scores = evaluate(np.vstack([x - steps, x + steps]))
        finite = np.isfinite(heights.reshape(2, -1)).all(axis=0)
        rows[todo[finite]] = (np.subtract(*np.split(scores, 2)) / (2 * h[todo, None]))[finite]
        bend = np.ones(d)
        bend[todo] = np.where(finite, np.maximum(rows[todo, todo] * h[todo] ** 2, 1e-3), np.inf)
        low, high = np.where(bend < 1, h, low), np.where(bend > 1, h, high)
        todo = np.flatnonzero((abs(np.log2(bend)) >= 1) & (high >= 1.5 * low))
        if not len(todo):
            break
        if (far := h > 1e15 * np.maximum(widths, 1)).any():
            raise ValueError(IMPROPER.format(f"along coordinate {far.argmax()}"))
        guess = h / np.sqrt(np.minimum(bend, 1e3))
        inside = (1.2 * low < guess) & (guess < high / 1.2)
        h[todo] = np.where(inside, guess, np.sqrt(low * high))[todo]
    scaled = np.nan_to_num(rows * np.outer(h, h)).clip(-1e6, 1e6)
    scaled = (scaled + scaled.T) / 2
    np.fill_diagonal(scaled, np.clip(scaled.diagonal(), 0.5, 2))
    values, vectors = np.linalg.eigh(scaled)
    return Mode(x, height, h, (vectors / np.sqrt(np.maximum(abs(values), evaluate.eps**0.7))).T * h)


def _ascend(evaluate: Evaluator, mode: Mode, steps: int) -> tuple[Values, float, bool]:
    """L-BFGS in the mode's widths: the end, its height, and whether it is a peak."""

    def cost(z: Values) -> tuple:
        (value,), (score,) = evaluate((mode.centre + mode.widths * z)[None])
        # SciPy gives up at an infinite value; a high, level one makes it shorten the step.
        return min(mode.height - value, 1e4 + abs(mode.height)), -score * mode.widths

    options = {"maxiter": steps, "maxls": 50, "gtol": 1e-3, "ftol": 10 * evaluate.eps}
    end = minimize(cost, 0 * mode.centre, jac=True, method="L-BFGS-B", options=options)
    x = mode.centre + mode.widths * end.x
    return x, evaluate(x[None])[0][0], end.nit < steps


def climb(evaluate: Evaluator, x: Values, height: float, widths: Values) -> Mode:
    """The place with most mass on the way uphill, or the best so far when the budget is spent.

    It is not the peak in a funnel, where the density rises as the volume shrinks faster.
    """
    best = mode = Mode(x, height, widths, np.diag(widths))
    try:
        best = mode = _approximate(evaluate, x, height, widths)
        for steps in sampling.CLIMB:
            x, height, ended = _ascend(evaluate, mode, steps)
            if not abs(x).max() < 1e30 or not height < 1e30:
                raise ValueError(IMPROPER.format("but rises without limit"))
            if height - mode.height < 0.01 and ended:
                break
            mode = _approximate(evaluate, x, height, mode.widths)
            best = max(best, mode, key=lambda m: m.rough_log_mass)
            if mode.rough_log_mass < best.rough_log_mass - sampling.NEGLIGIBLE:
                break
    except Spent:
        return best
    return (
        best
        if best.rough_log_mass > mode.rough_log_mass + sampling.NECK
        else mode._replace(is_peak=True)
    )


def _require_falling(evaluate: Evaluator, peak: Mode) -> None:
    """Refuse a plateau, which bends like a peak at its edge but never falls on its other side."""
    steps = np.vstack([np.diag(peak.widths), -np.diag(peak.widths)])
    level = np.arange(len(steps))
    for far in (5, 100, 10_000):
        level = level[evaluate(peak.centre + far * steps[level])[0] > peak.height - 0.1]
        if not len(level):
            return
    raise ValueError(IMPROPER.format(f"along coordinate {level[0] % len(peak.widths)}"))


def _require_consistent(evaluate: Evaluator, x: Values, height: float) -> None:
    """Refuse a score that differences of log p contradict, at whatever size of step they show."""
    for j, axis in enumerate(np.eye(len(x))):
        wrong = None
        for step in (1 + abs(x[j])) * np.logspace(-2, -10, 5):
            heights, scores = evaluate(x + np.outer([step, 2 * step], axis))
            rise, slope = np.diff(heights)[0], scores[:, j].mean()
            if abs(rise - step * slope) <= 0.02 * abs(rise) < np.inf:
                break
            if not wrong and 1e-7 * (1 + abs(height)) < abs(rise - step * slope) < np.inf:
                wrong = (
                    f"{slope:.4g} for coordinate {j}, where logdensity's slope is {rise / step:.4g}"
                )
        else:
            if wrong:
                raise ValueError(
                    f"score is not the gradient of logdensity: near position it gives {wrong}"
                )


def first(evaluate: Evaluator, position: Values) -> Mode:
    """Climb from the user's position."""
    if not np.isfinite(height := evaluate(position[None])[0][0]):
        raise ValueError(
            "position: the log-density or its gradient is not finite there; pass a point where the "
            "density is positive and smooth, and give the Density its bounds"
        )
    with suppress(Spent):
        if not evaluate.in_jax:
            _require_consistent(evaluate, position, height)
    mode = climb(evaluate, position, height, np.ones(len(position)))
    with suppress(Spent):
        if mode.is_peak:
            _require_falling(evaluate, mode)
    return mode
