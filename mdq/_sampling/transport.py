"""A change of variables in which a density is nearly N(0, I).

It is an affine map and then a few bends. A bend lets one coordinate, its driver, shift and scale
all the others, along axes of its own. That is the non-centred form of a hierarchical model, in
whatever degree the data call for, and it also straightens a curved ridge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mdq._defaults import sampling
from mdq._sampling.evaluator import Rows, Values

Matrix = Float[np.ndarray, "d d"]

KNOTS = np.array(sampling.KNOTS)


def basis_at(t: Values) -> tuple[Rows, Rows]:
    """1, t, soft hinges and t², and their slopes. A log-scale has no use for the last."""
    hinges = np.logaddexp(0, 2 * (t[:, None] - KNOTS))
    values, slopes = np.empty((2, len(t), len(KNOTS) + 3))
    values[:, 0], values[:, 1], values[:, 2:-1], values[:, -1] = 1, t, hinges, t * t
    slopes[:, 0], slopes[:, 1], slopes[:, 2:-1], slopes[:, -1] = 0, 1, -2 * np.expm1(-hinges), 2 * t
    return values, slopes


class Bend(NamedTuple):
    """x = centre + (shift(t) + scale(t) w) axes, where y = centre + w axes and t is the driver."""

    driver: int
    centre: Values
    axes: Matrix  # One in each row. The driver's own is its standard deviation.
    inverse: Matrix
    curves: Float[np.ndarray, "basis 2*d"]  # The shifts, and then the log-scales.

    def _at(self, x: Rows) -> tuple[Rows, Rows, Rows, Rows]:
        w = (x - self.centre) @ self.inverse
        values, slopes = basis_at(w[:, self.driver])
        curves, d = values @ self.curves, w.shape[1]
        return w, curves[:, :d], curves[:, d:], slopes

    def _along(self, g: Rows, stretched: Rows, slopes: Rows, volume: float) -> Values:
        """What the driver's score gains by moving the other coordinates."""
        return np.sum(np.hstack([g, g * stretched + volume]) @ self.curves.T * slopes, axis=1)

    def push(self, y: Rows) -> tuple[Rows, Values, Callable]:
        w, shift, log_scale, slopes = self._at(y)
        scale = np.exp(log_scale)
        stretched = scale * w

        def pull(gradient: Rows, volume: float) -> Rows:
            g = gradient @ self.axes.T
            back = g * scale
            back[:, self.driver] += self._along(g, stretched, slopes, volume)
            return back @ self.inverse.T

        return self.centre + (shift + stretched) @ self.axes, log_scale.sum(axis=1), pull

    def undo(self, x: Rows) -> Rows:
        w, shift, log_scale, _ = self._at(x)
        return self.centre + ((w - shift) * np.exp(-log_scale)) @ self.axes

    def straighten(self, x: Rows, scores: Rows) -> tuple[Rows, Rows]:
        y = self.undo(x)
        return y, self.push(y)[2](scores, 1.0)


class Transport(NamedTuple):
    """From u to x: mean + u factor, and then each bend from the last to the first."""

    mean: Values
    factor: Matrix
    bends: tuple[Bend, ...] = ()

    def push(self, u: Rows) -> tuple[Rows, Values | float, Callable]:
        """x; the bends' log-volume; and the map of ∇f(x) to ∇(f + volume × log-volume)(u)."""
        x, log_volume, pulls = self.mean + u @ self.factor, 0.0, []
        for bend in reversed(self.bends):
            x, change, pull = bend.push(x)
            log_volume, pulls = log_volume + change, [pull, *pulls]

        def pull_all(gradient: Rows, volume: float = 1.0) -> Rows:
            for pull in pulls:
                gradient = pull(gradient, volume)
            return gradient @ self.factor.T

        return x, log_volume, pull_all

    def undo(self, x: Rows) -> Rows:
        """The u of each x."""
        for bend in self.bends:
            x = bend.undo(x)
        return (x - self.mean) @ np.linalg.inv(self.factor)

    def straighten(self, x: Rows, scores: Rows) -> tuple[Rows, Rows]:
        """u, and the scores of its density."""
        for bend in self.bends:
            x, scores = bend.straighten(x, scores)
        return (x - self.mean) @ np.linalg.inv(self.factor), scores @ self.factor.T
