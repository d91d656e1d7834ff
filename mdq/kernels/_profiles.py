"""Profiles φ(t) of the squared distance t, with exact derivatives of every order.

Autodiff through r = √t is infinite at equal points, and a clamped root gives wrong values there.
So each derivative is worked out in closed form, and is the JVP rule of the one before.
"""

from collections import defaultdict
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def derivative(formula: Callable, order: int, t: Array) -> Array:
    """formula(order, t), whose derivative is formula(order + 1, t)."""
    return formula(order, t)


@derivative.defjvp
def _derivative_jvp(formula: Callable, order: int, primals: tuple, tangents: tuple) -> tuple:
    (t,), (change,) = primals, tangents
    return derivative(formula, order, t), derivative(formula, order + 1, t) * change


def inverse_root(order: int, t: Array) -> Array:
    """Derivatives of (1 + t)^(−1/2). In float64 a CPU's reciprocal root is not vectorised."""
    if t.dtype.itemsize == 8:
        value = jnp.sqrt(inverse := 1 / (1 + t))
    else:
        value = jax.lax.rsqrt(1 + t)
        inverse = value * value
    for k in range(order):
        value = -(k + 0.5) * value * inverse
    return value


class InRoot(NamedTuple):
    """Derivatives of P(r)·exp(−decay·r), times (1 − r)₊^power if there is a power."""

    polynomial: tuple  # Coefficients, from the constant up.
    decay: int = 0
    power: int | None = None

    def _terms(self, order: int) -> dict:
        """P after some derivatives d/dt = (1/2r) d/dr. Fractions let 1/r cancel exactly."""
        terms = dict(enumerate(map(Fraction, self.polynomial)))
        for done in range(order):
            new = defaultdict(Fraction)
            for k, c in terms.items():
                new[k - 2] += c * k / 2
                new[k - 1] -= c * (self.decay if self.power is None else k + self.power - done) / 2
            terms = new
        return {k: float(c) for k, c in terms.items() if c}

    def __call__(self, order: int, t: Array) -> Array:
        # A pole is always multiplied by a difference, which makes it vanish at equal points.
        apart = t > float(jnp.finfo(t.dtype).tiny) ** (1 / max(order, 1))
        r, terms = jnp.sqrt(jnp.where(apart, t, 1)), self._terms(order).items()
        value = sum(c * (r**k if k >= 0 else (1 / r) ** -k) for k, c in terms) + jnp.zeros_like(t)
        if self.power is not None:
            value = jnp.where(r >= 1, 0, value * (1 - r) ** (self.power - order))
        elif self.decay:
            value *= jnp.exp(-r)
        # In a loop, JAX drops a custom rule after one reverse pass, and then differentiates this
        # formula itself. So at equal points it is the start of its own Taylor series.
        first, second, third = (self._terms(order + j).get(0, 0.0) for j in range(3))
        return jnp.where(apart, value, first + t * (second + t * (third / 2)))


def matern(nu: float) -> InRoot:
    """Matérn's profile, in r = √(2ν)·distance."""
    polynomials = {
        0.5: (1,),
        1.5: (1, 1),
        2.5: (1, 1, Fraction(1, 3)),
        3.5: (1, 1, Fraction(2, 5), Fraction(1, 15)),
    }
    return InRoot(polynomials[nu], decay=1)


def wendland(smoothness: int, d: int) -> InRoot:
    """Wendland's φ_{d, smoothness − 1}, scaled to be one at zero."""
    m = d // 2 + smoothness
    polynomials = {1: (1,), 2: (1, m + 1), 3: (1, m + 2, Fraction((m + 1) * (m + 3), 3))}
    return InRoot(polynomials[smoothness], power=m + smoothness - 1)
