"""Finding where a density has its mass, from one position that may be far from it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from scipy.optimize import minimize

from mdq._inputs.checks import Array, is_traced, precision
from mdq._targets.density import Density, value_and_score

IMPROPER = (
    "logdensity seems to be improper: it does not fall off {}. Check its sign, give each parameter "
    "a proper prior, and give the Density its bounds"
)


class Mode(NamedTuple):
    """A normal approximation around a point, and the log of the mass that it stands for."""

    centre: np.ndarray
    height: float
    widths: np.ndarray  # Conditional standard deviations.
    factor: np.ndarray

    @property
    def log_mass(self) -> float:
        return self.height + np.linalg.slogdet(self.factor)[1]

    @property
    def rough_log_mass(self) -> float:
        """Without correlations, which mean little away from a peak."""
        return self.height + np.log(self.widths).sum()


@partial(jax.jit, static_argnums=0)
def _value_and_score(static: Any, leaves: list, x: Array) -> tuple[Array, Array]:
    structure, others = static
    leaves = [other if leaf is None else leaf for leaf, other in zip(leaves, others, strict=True)]
    return value_and_score(jax.tree.unflatten(structure, leaves).log_p, x)


def on_host(target: Density) -> Callable:
    """log p and its gradient in NumPy; −inf where either is not finite. It is quick to call."""
    leaves, structure = jax.tree.flatten(target)
    leaves, others = eqx.partition(leaves, eqx.is_array)
    compiled = partial(_value_and_score, (structure, tuple(others)), jax.device_put(leaves))

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, score = compiled(x)
        if is_traced(value):
            raise TypeError(
                "the automatic start cannot run under jit or vmap; pass init and kernel"
            )
        score = np.asarray(score, float)
        return float(value) if np.isfinite(score).all() else -np.inf, score

    return evaluate


def _width(evaluate: Callable, x: np.ndarray, j: int, h: float) -> tuple[float, np.ndarray]:
    """The step along coordinate j over which log p bends by about one, and the Hessian's row."""
    low, high, row = 0.0, np.inf, np.zeros(len(x))
    axis, start = np.arange(len(x)) == j, h
    for _ in range(40):
        (left, before), (right, after) = evaluate(x - h * axis), evaluate(x + h * axis)
        bend = np.inf
        if np.isfinite(left + right):
            row = (before - after) / (2 * h)
            bend = max(row[j] * h * h, 1e-3)
        low, high = (h, high) if bend < 1 else (low, h)
        if 0.5 < bend < 2 or high < 1.5 * low:
            break
        if h > 1e15 * max(start, 1):
            raise ValueError(IMPROPER.format(f"along coordinate {j}"))
        guess = h / np.sqrt(min(bend, 1e3))
        h = guess if 1.2 * low < guess < high / 1.2 else np.sqrt(low * high)
    return h, row


def _approximate(evaluate: Callable, x: np.ndarray, height: float, widths: np.ndarray) -> Mode:
    found = [_width(evaluate, x, j, h) for j, h in enumerate(widths)]
    widths, rows = map(np.array, zip(*found, strict=True))
    scaled = rows * np.outer(widths, widths)
    scaled = (scaled + scaled.T) / 2
    np.fill_diagonal(scaled, np.clip(scaled.diagonal(), 0.5, 2))
    values, vectors = np.linalg.eigh(scaled)
    values = np.maximum(abs(values), precision().eps ** 0.7)
    return Mode(x, height, widths, widths[:, None] * vectors / np.sqrt(values))


def _ascend(evaluate: Callable, x: np.ndarray, factor: np.ndarray, steps: int) -> tuple:
    """L-BFGS in coordinates scaled by factor: the end, its height, and whether it is a peak."""
    base = evaluate(x)[0]
    if not np.isfinite(base):
        return x, base, False

    def cost(z: np.ndarray) -> tuple:
        value, score = evaluate(x + factor @ z)
        # SciPy gives up at an infinite value; a high, level one makes it shorten the step.
        return (base - value, -score @ factor) if np.isfinite(value) else (1 + abs(base), 0 * z)

    options = {"maxiter": steps, "maxls": 50, "gtol": 1e-3, "ftol": 10 * precision().eps}
    end = minimize(cost, np.zeros(len(x)), jac=True, method="L-BFGS-B", options=options)
    x = x + factor @ end.x
    return x, evaluate(x)[0], end.nit < steps


def _climb(evaluate: Callable, x: np.ndarray, widths: np.ndarray) -> tuple[Mode, bool]:
    """The place with most mass on the way uphill, and whether that is the peak.

    It is not in a funnel, where the density rises as the volume shrinks faster.
    """
    best = mode = _approximate(evaluate, x, evaluate(x)[0], widths)
    for steps in (2, 5, 15, 50, 150, 500, 500, 500):
        x, height, ended = _ascend(evaluate, mode.centre, np.diag(mode.widths), steps)
        if not abs(x).max() < 1e30 or not height < 1e30:
            raise ValueError(IMPROPER.format("but rises without limit"))
        if height - mode.height < 0.01 and ended:
            break
        mode = _approximate(evaluate, x, height, mode.widths)
        best = max(best, mode, key=lambda m: m.rough_log_mass)
        if mode.rough_log_mass < best.rough_log_mass - 30:
            break
    return (best, False) if best.rough_log_mass > mode.rough_log_mass + 3 else (mode, True)


def _separated(evaluate: Callable, x: np.ndarray, height: float, mode: Mode) -> bool:
    """Whether a valley lies on the line from x to a mode."""
    if np.linalg.norm((x - mode.centre) / mode.widths) < 1:
        return False
    heights = (evaluate(x + t * (mode.centre - x))[0] for t in (0.5, 0.3, 0.7, 0.1, 0.9))
    return any(between < min(height, mode.height) - 1 for between in heights)


def _require_falling(evaluate: Callable, peak: Mode) -> None:
    """Refuse a plateau, which bends like a peak at its edge but never falls on its other side."""
    for j, step in enumerate(np.diag(peak.widths)):
        for sign in (1, -1):
            heights = (evaluate(peak.centre + sign * far * step)[0] for far in (5, 100, 10_000))
            if all(height > peak.height - 0.1 for height in heights):
                raise ValueError(IMPROPER.format(f"along coordinate {j}"))


def find(evaluate: Callable, position: np.ndarray, rng: np.random.Generator) -> list[Mode]:
    """The modes with a share worth sampling that some scattered ascents reach, largest first."""
    if not np.isfinite(evaluate(position)[0]):
        raise ValueError(
            "position: the log-density or its gradient is not finite there; pass a point where the "
            "density is positive and smooth, and give the Density its bounds"
        )
    first, is_peak = _climb(evaluate, position, np.ones(len(position)))
    if is_peak:
        _require_falling(evaluate, first)
    modes = [first]
    radii = (3, -3, 6, -6, 12, -12, 24, -24) if is_peak else ()
    direction = position - first.centre
    for radius in (2, *radii) if is_peak else ():
        around = max(modes, key=lambda mode: mode.log_mass)
        x, height, ended = _ascend(evaluate, around.centre + radius * direction, around.factor, 100)
        if radius < 0 or radius == 2:
            direction = rng.normal(size=len(x))
            direction = around.factor @ (direction / np.sqrt(np.mean(direction**2)))
        joined = [m for m in modes if ended and not _separated(evaluate, x, height, m)]
        if (
            ended
            and height > around.height - 20 - 3 * len(x)
            and all(height > m.height + 0.5 for m in joined)
        ):
            mode, is_new_peak = _climb(evaluate, x, around.widths)
            if is_new_peak:  # It replaces a saddle or a shoulder that leads up to it.
                modes = [m for m in modes if not any(m is other for other in joined)] + [mode]
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - 7]
