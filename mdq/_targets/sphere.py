"""Distributions of directions."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdq._defaults import directions as rules
from mdq._inputs.checks import as_count, as_function, call_traced, namespace, unless
from mdq._inputs.frame import Frame
from mdq._pairwise.arrays import Numbers, Points, Scalar, compiled
from mdq._pairwise.batches import map_rows
from mdq._targets.known import Known, systematic


class Sphere(Known):
    """Unit vectors in ℝ^d: uniform, and measured by MMD; or with a log-density, and by KSD.

    Kernels see the straight distance between two vectors. A row that is not of unit length, to
    within 1e-5, is refused.

    Args:
        d: The length of a vector, 2 or more: 2 for a circle, and 3 for the globe.
        logdensity: A JAX function of one unit vector, up to a constant, relative to surface area.

    Example:
        >>> result = mdq.quantise(mdq.Sphere(3), 12, kernel=kernels.Energy())
        >>> round(float(result.discrepancy) ** 2, 5)  # The icosahedron.
        0.01968
    """

    d: int = eqx.field(static=True)
    logdensity: Callable | None
    mixes: ClassVar[bool] = False

    def __init__(self, d: int, logdensity: Any = None) -> None:
        self.d = as_count(d, "d", least=2)
        self.logdensity = None if logdensity is None else as_function(logdensity, "logdensity")

    def fold(self, z: Numbers) -> Array:
        """The nearest unit vector to each row."""
        lengths = (z * z).sum(axis=-1, keepdims=True) ** 0.5
        # The choice also keeps XLA from fusing this into x − y, which must be zero for equal rows.
        return namespace(z).where(lengths > 0, z / lengths, np.nan)

    def admit(self, x: Numbers, name: str) -> Numbers:
        """The user's rows, less their rounding, if they are unit vectors."""
        lengths = (x * x).sum(axis=1) ** 0.5
        wrong = abs(lengths - 1) > rules.UNIT_SLACK

        def message() -> str:
            return (
                f"{name} must be vectors of unit length, but row {wrong.argmax()} has length "
                f"{lengths[wrong.argmax()]:.7g}; divide each row by its length"
            )

        return self.fold(unless(wrong.any(), x, message))

    def log_p(self, z: Float[Array, " d"]) -> Scalar:
        """It is constant along rays, so its gradient is tangent to the sphere."""
        if self.logdensity is None:
            return jnp.zeros(())
        return call_traced(self.logdensity, "logdensity", self.fold(z))

    def moments(self) -> tuple[Numbers, Numbers]:
        if self.logdensity is not None:
            raise TypeError("a Sphere with a log-density has no known moments; use ksd")
        return np.zeros(self.d), np.full(self.d, 1 / self.d)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """With a log-density, by tempering from the uniform law, which keeps the modes' shares."""
        count = n if self.logdensity is None else max(n, rules.PARTICLES)
        x = np.asarray(self.fold(rng.normal(size=(count, self.d))))
        return x if self.logdensity is None else rng.permutation(_temper(self, x, rng))[:n]

    def whiten(self, frame: Frame) -> Self:
        raise ValueError("a Whitened kernel would bend the Sphere; pass its base kernel")

    def example(self) -> Numbers:
        return np.eye(1, self.d)[0]


@compiled
def _log_p(sphere: Sphere, x: Points) -> Float[Array, " n"]:
    return map_rows(lambda row: sphere.log_p(row), x)


def _temper(sphere: Sphere, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sequential Monte Carlo: raise the density's power, resample, and mix by random walks."""

    def log_p(x: np.ndarray) -> np.ndarray:
        values = np.asarray(_log_p(sphere, x), float)
        if (bad := ~np.isfinite(values)).any():
            raise ValueError(
                f"logdensity is {values[bad][0]} at {x[bad][0].round(4).tolist()}; it must be "
                "finite and smooth on the whole sphere"
            )
        return values

    values, power, stride = log_p(x), 0.0, sphere.d**-0.5
    while power < 1:
        rise = min(1 - power, rules.TEMPERING / (values.std() + np.finfo(float).tiny))
        kept = systematic(np.exp(rise * (values - values.max())), len(x), rng)
        x, values, power = x[kept], values[kept], power + rise
        for _ in range(rules.WALKS + sphere.d // 2):
            tried = np.asarray(sphere.fold(x + stride * rng.normal(size=x.shape)))
            new = log_p(tried)
            taken = power * (values - new) < rng.exponential(size=len(x))
            x, values = np.where(taken[:, None], tried, x), np.where(taken, new, values)
            stride = min(1.0, stride * np.exp(taken.mean() - rules.ACCEPTANCE))
    return x
