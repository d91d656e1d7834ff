"""Distributions of directions."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdq._runtime.compiling import compiled
from mdq._runtime.host import to_host
from mdq._statistics.rows import systematic
from mdq._targets.known import Known
from mdq.core._arguments import as_count, as_function, call_traced, unless
from mdq.core._arrays import Key, Numbers, Points, Scalar, Vector, Weights, namespace, stream
from mdq.core._batches import map_rows
from mdq.kernels._frame import Frame

# A length may differ from 1 by this: float32, or six printed digits, stays well within it.
UNIT_SLACK = 1e-5
# Tempering so many particles gives the shares of far modes to about 0.02.
PARTICLES = 4096
# Each rise in power spreads the log-weights by this sd, which keeps over half the particles.
TEMPERING = 0.7
# Random-walk steps after each rise, with one more for every two dimensions; and their acceptance.
WALKS, ACCEPTANCE = 6, 0.3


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

    def __init__(self, d: int, logdensity: Callable | None = None) -> None:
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
        wrong = abs(lengths - 1) > UNIT_SLACK

        def message() -> str:
            return (
                f"{name} must be vectors of unit length, but row {wrong.argmax()} has length "
                f"{lengths[wrong.argmax()]:.7g}; divide each row by its length"
            )

        return self.fold(unless(wrong.any(), x, message))

    def log_p(self, z: Vector) -> Scalar:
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
        if self.logdensity is None:
            return np.asarray(self.fold(rng.normal(size=(n, self.d))))
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        return rng.permutation(self.tempered(max(n, PARTICLES), key))[:n]

    def tempered(self, count: int, key: Key) -> Numbers:
        """So many draws from the log-density. If it is not finite, an error; under jit, NaN."""
        x, values = to_host(_temper(self, count, key), float)
        bad = ~namespace(values).isfinite(values)

        def message() -> str:
            return (
                f"logdensity is {values[bad][0]} at {x[bad][0].round(4).tolist()}; "
                "it must be finite and smooth on the whole sphere"
            )

        return self.fold(unless(bad.any(), x, message))

    def whiten(self, frame: Frame) -> Self:
        raise ValueError("a Whitened kernel would bend the Sphere; pass its base kernel")

    def example(self) -> Numbers:
        return np.eye(1, self.d)[0]


@partial(compiled, effort="least")
def _temper(sphere: Sphere, count: int, key: Key) -> tuple[Points, Weights]:
    """Sequential Monte Carlo: raise the density's power, resample, and mix by random walks.

    The first walk starts at the centre, at power zero, and so draws the uniform law.
    """
    walks = WALKS + sphere.d // 2

    def walk(state: tuple) -> tuple:
        turn, x, values, power, stride = state
        noise = jax.random.normal(stream(key, turn), (count, sphere.d + 1))
        tried = sphere.fold(x + stride * noise[:, 1:])
        new = map_rows(lambda row: sphere.log_p(row), tried)
        taken = ~(power * (new - values) < jax.scipy.special.log_ndtr(noise[:, 0]))
        taken |= ~jnp.isfinite(new)  # So that it is reported.
        x, values = jnp.where(taken[:, None], tried, x), jnp.where(taken, new, values)
        stride = jnp.minimum(1.0, stride * jnp.exp(taken.astype(float).mean() - ACCEPTANCE))
        due = (turn % walks == 0) & jnp.isfinite(values).all()
        rise = jnp.where(due, jnp.minimum(1 - power, TEMPERING / values.std()), 0)
        kept = systematic(jnp.exp(rise * (values - values.max())), count)
        kept = jnp.where(rise > 0, kept, jnp.arange(count, dtype=kept.dtype))
        # One more round of walks follows the last rise.
        power = jnp.where(due & (power >= 1), 2, jnp.where(rise >= 1 - power, 1, power + rise))
        return turn + 1, x[kept], values[kept], power, stride

    def going(state: tuple) -> Array:
        return (state[3] <= 1) & jnp.isfinite(state[2]).all()

    start = 0, jnp.zeros((count, sphere.d)), jnp.zeros(count), jnp.zeros(()), jnp.ones(())
    return jax.lax.while_loop(going, walk, start)[1:3]
