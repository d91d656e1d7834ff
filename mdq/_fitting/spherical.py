"""Stein's operator along the sphere."""

from functools import partial

import jax
import jax.numpy as jnp

from mdq._targets.blocks import each_pair, slope_of
from mdq._targets.zero_mean import Features, SteinK0
from mdq.core._arrays import Block, Scalar, Vector, add_up
from mdq.core._geometry import separations
from mdq.kernels import Kernel
from mdq.kernels._base import terms_of
from mdq.kernels._radial import RadialKernel


def _pair(kernel: Kernel, x: Vector, s: Vector, y: Vector, r: Vector) -> Scalar:
    """k₀ for any kernel, by autodiff."""
    bend = len(x) - 1

    def applied_in_x(y: Vector) -> Vector:
        value, gradient = jax.value_and_grad(kernel.__call__)(x, y)
        return gradient - x * jnp.sum(x * gradient) + value * (s - bend * x)

    divergence = jnp.sum(jax.jacfwd(applied_in_x)(y) * (jnp.eye(len(y)) - jnp.outer(y, y)))
    return divergence + jnp.sum(applied_in_x(y) * (r - bend * y))


def _radial(kernel: RadialKernel, a: Features, b: Features) -> Block:
    """k₀ for φ(|x − y|²), from three inner products. Here x·y is the cosine."""
    d = len(a.points)
    # Scores are shrunk so that s·r does not drown the other term, which φ′ magnifies.
    unit = jnp.minimum(kernel.lengthscale**2, 1)
    scores = a.local * unit, b.local * unit
    t, products, both = separations(a.points, b.points, jnp.ones(()), scores, exact=True)
    products, crossed = products / unit**2, (both - products) / unit
    cosine, sine_squared, bend = 1 - t / 2, t * (1 - t / 4), d - 1

    def phi(t: Block) -> Block:
        return kernel.phi(t / kernel.lengthscale**2, d)

    return (
        phi(t) * (products + bend * crossed + bend**2 * cosine)
        - 2 * slope_of(phi)(t) * (cosine * crossed + bend - (2 * bend + 1) * sine_squared)
        - 4 * slope_of(slope_of(phi))(t) * cosine * sine_squared
    )


class SphereK0(SteinK0):
    """k₀ = (Pₓ∇ₓ + u(x))·(Pᵧ∇ᵧ + u(y)) k, with P = I − xxᵀ and u = P ∇log p − (d − 1) x."""

    def block(self, a: Features, b: Features) -> Block:
        def of(term: Kernel) -> Block:
            if isinstance(term, RadialKernel) and jnp.ndim(term.lengthscale) == 0:
                return _radial(term, a, b)
            return each_pair(partial(_pair, term), a, b)

        return add_up(weight * of(term) for weight, term in terms_of(self.kernel))
