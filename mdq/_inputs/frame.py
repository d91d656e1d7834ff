"""Affine changes of variables."""

import equinox as eqx
import numpy as np

from mdq._inputs.checks import Array, is_traced, matmul, namespace


def _apply(factor: Array, rows: Array) -> Array:
    if factor.ndim == 2:
        return matmul(rows, factor.T)
    if not is_traced(factor) and (factor == 1).all():
        return rows
    return rows * namespace(factor).broadcast_to(factor, rows.shape)


class Frame(eqx.Module):
    """Coordinates z = factor⁻¹(x − origin). The factor is a matrix, or a diagonal as a vector.

    NumPy input is transformed in NumPy, so float64 data is centred before any cast to float32.
    """

    origin: Array
    factor: Array
    inverse: Array

    def __init__(self, origin: Array, factor: Array, d: int) -> None:
        xp = namespace(origin, factor)
        self.origin = xp.broadcast_to(origin, (d,))
        if np.ndim(factor) == 2 and d > 1:
            # Rows are equilibrated because coordinates may differ in scale by many decades.
            size = abs(factor).max(axis=1)
            self.factor, self.inverse = factor, xp.linalg.inv(factor / size[:, None]) / size[None]
        else:
            self.factor = xp.broadcast_to(xp.ravel(factor), (d,))
            self.inverse = 1 / self.factor

    def whiten(self, x: Array) -> Array:
        """From rows of x to rows of z."""
        if is_traced(self.origin) or self.origin.any():
            x = x - namespace(self.origin).broadcast_to(self.origin, x.shape)
        return _apply(self.inverse, x)

    def restore(self, z: Array) -> Array:
        """From rows of z to rows of x."""
        return _apply(self.factor, z) + namespace(self.origin).broadcast_to(self.origin, z.shape)

    def whiten_scores(self, scores: Array) -> Array:
        """From gradients in x to gradients in z."""
        return _apply(self.factor.T, scores)

    def whiten_covariance(self, cov: Array) -> Array:
        """From a covariance of x, or its diagonal as a vector, to that of z."""
        if cov.ndim == self.inverse.ndim == 1:
            return cov * self.inverse**2
        cov = cov if cov.ndim == 2 else namespace(cov).diag(cov)
        return _apply(self.inverse, _apply(self.inverse, cov).T)
