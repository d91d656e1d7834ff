"""Stein's operator along the sphere."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from mdq.core._arrays import Block, Points, Scalar, Vector
from mdq.core._autodiff import divergence, each_pair
from mdq.core._geometry import separations
from mdq.core._kernel import Kernel
from mdq.core._radial import RadialForm, slope_of
from mdq.core._tiles import Tiling, product_tiling
from mdq.core._zero_mean import SteinKernel


def _by_autodiff(kernel: Kernel, a: tuple[Vector, Vector], b: tuple[Vector, Vector]) -> Scalar:
    """k₀ for any kernel, at two points with their scores."""
    (x, s), (y, r), bend = a, b, len(a[0]) - 1

    def applied_in_x(y: Vector) -> Vector:
        value, gradient = jax.value_and_grad(lambda x: kernel(x, y))(x)
        return gradient - x * jnp.sum(x * gradient) + value * (s - bend * x)

    field, outward = jax.jvp(applied_in_x, (y,), (y,))
    return divergence(applied_in_x, y) - jnp.sum(y * outward) + jnp.sum(field * (r - bend * y))


def _radial(form: RadialForm, a: tuple[Points, Points], b: tuple[Points, Points]) -> Block:
    """k₀ for φ(|x − y|²), from three inner products. Here x·y is the cosine."""
    # Scores are shrunk so that s·r does not drown the other term, which φ′ magnifies.
    unit, bend = jnp.minimum(form.lengths**2, 1), a[0].shape[1] - 1
    scores = a[1].T * unit, b[1].T * unit
    t, products, both = separations(a[0].T, b[0].T, jnp.ones(()), scores, exact=True)
    products, crossed = products / unit**2, (both - products) / unit
    cosine, sine_squared = 1 - t / 2, t * (1 - t / 4)

    def phi(t: Block) -> Block:
        return form.profile(t / form.lengths**2)

    return (
        phi(t) * (products + bend * crossed + bend**2 * cosine)
        - 2 * slope_of(phi)(t) * (cosine * crossed + bend - (2 * bend + 1) * sine_squared)
        - 4 * slope_of(slope_of(phi))(t) * cosine * sine_squared
    )


class SphereK0(SteinKernel):
    """k₀ = (Pₓ∇ₓ + u(x))·(Pᵧ∇ᵧ + u(y)) k, with P = I − xxᵀ and u = P ∇log p − (d − 1) x.

    Its features are those of any Stein kernel: the points, and their scores along the sphere.
    """

    def tile(self, a: PyTree, b: PyTree) -> Block:
        form = self.kernel.radial_form(a[0].shape[1])
        if form is not None and form.lengths.ndim == 0:
            return _radial(form, a, b)
        return each_pair(partial(_by_autodiff, self.kernel), a, b)

    def tiling(self, a: PyTree) -> Tiling:
        form = self.kernel.radial_form(d := a[0].shape[1])
        return Tiling() if form is None or form.lengths.ndim else product_tiling(d)

    def for_tiles(self) -> "SphereK0":
        return SphereK0(self.kernel, None)
