"""Affine changes of variables."""

from typing import TypeVar

import equinox as eqx
import jax
import numpy as np

from mdq.core._arrays import Numbers, matmul, namespace

RowsOrRow = TypeVar("RowsOrRow", np.ndarray, jax.Array, Numbers)  # Shape (n, d) or (d,).


def _like(vector: Numbers, rows: Numbers) -> Numbers:
    return vector[None] if rows.ndim == 2 else vector


def _apply(factor: Numbers, rows: RowsOrRow) -> RowsOrRow:
    return matmul(rows, factor.T) if factor.ndim == 2 else rows * _like(factor, rows)  # pyright: ignore


class Frame(eqx.Module):
    """Coordinates z = factor⁻¹(x − origin). The factor is a matrix, or a diagonal as a vector.

    NumPy input is transformed in NumPy, so float64 data is centred before any cast to float32.
    """

    origin: Numbers
    factor: Numbers
    inverse: Numbers
    is_identity: bool = eqx.field(static=True)  # Then rows are not even copied.

    def __init__(self, origin: Numbers, factor: Numbers, d: int) -> None:
        self.origin, xp = origin + np.zeros(d), namespace(origin, factor)
        if factor.ndim == 2 and d > 1:
            # Rows are equilibrated because coordinates may differ in scale by many decades.
            size = abs(factor).max(axis=1)
            self.factor, self.inverse = factor, xp.linalg.inv(factor / size[:, None]) / size[None]
        else:
            self.factor = factor.ravel() + np.zeros(d)
            self.inverse = 1 / self.factor
        self.is_identity = bool(xp is np and not np.any(origin) and np.all(factor == 1))

    @classmethod
    def identity(cls, d: int) -> "Frame":
        return cls(np.zeros(()), np.ones(()), d)

    def whiten(self, x: RowsOrRow) -> RowsOrRow:
        """From rows of x to rows of z."""
        return x if self.is_identity else _apply(self.inverse, x - _like(self.origin, x))  # pyright: ignore

    def restore(self, z: RowsOrRow) -> RowsOrRow:
        """From rows of z to rows of x."""
        return z if self.is_identity else _apply(self.factor, z) + _like(self.origin, z)  # pyright: ignore

    def whiten_scores(self, scores: RowsOrRow) -> RowsOrRow:
        """From gradients in x to gradients in z."""
        return scores if self.is_identity else _apply(self.factor.T, scores)

    def restore_scores(self, scores: RowsOrRow) -> RowsOrRow:
        """From gradients in z to gradients in x."""
        return scores if self.is_identity else _apply(self.inverse.T, scores)

    def whiten_covariance(self, cov: Numbers) -> Numbers:
        """From a covariance of x, or its diagonal as a vector, to that of z."""
        if cov.ndim == self.inverse.ndim == 1:
            return cov * self.inverse**2
        cov = cov if cov.ndim == 2 else cov[None] * np.eye(len(cov))
        return _apply(self.inverse, _apply(self.inverse, cov).T)
