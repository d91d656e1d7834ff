"""Closed forms of E k(x, Y) and E k(X, Y) for the built-in kernels and targets.

Each function takes a kernel and two independent operands: a point, a Normal or a Uniform.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import erf
from jaxtyping import Array, PyTree
from numpy.polynomial import Polynomial as Series

from mdq._targets.known import Normal, Uniform
from mdq._targets.sphere import Sphere
from mdq.core._arrays import Numbers, Scalar, add_up, matmul
from mdq.kernels import Energy, Gaussian, Kernel, Matern, Polynomial, Wendland, _profiles
from mdq.kernels._base import parts_of
from mdq.kernels._cube import CubeKernel
from mdq.kernels._radial import RadialKernel

Operand: TypeAlias = PyTree  # Each form takes only some of: a point, a Normal, a Uniform.


def _location(p: Operand) -> tuple[Numbers, Numbers]:
    """The mean and variances of an operand; a point has no variance."""
    return p.moments() if isinstance(p, Normal | Uniform) else (p, jnp.zeros_like(p))


def _over_box(once: Callable, twice: Callable, p: Operand, box: Uniform) -> Array:
    """E f(X − Y) for each coordinate, for an even f, from its first two antiderivatives."""
    width = box.high - box.low
    if not isinstance(p, Uniform):
        return (once(box.high - p) - once(box.low - p)) / width
    crossed = twice(box.high - p.low) + twice(box.low - p.high)
    return (crossed - twice(box.low - p.low) - twice(box.high - p.high)) / (
        width * (p.high - p.low)
    )


def _gaussian_normal(kernel: Gaussian, p: Operand, q: Normal) -> Scalar:
    """det(I + S)^(−1/2) exp(−Δᵀ(I + S)⁻¹Δ / 2), for the summed covariance S in lengthscales."""
    lengths = jnp.broadcast_to(kernel.lengths(len(q.mean)), q.mean.shape)
    gap = (_location(p)[0] - q.mean) / lengths
    normals = [r for r in (p, q) if isinstance(r, Normal)]
    if all(r.cov.ndim == 1 for r in normals):
        spread = 1 + sum(r.cov for r in normals) / lengths**2
        return jnp.exp(-0.5 * jnp.sum(gap**2 / spread + jnp.log(spread)))
    eye = jnp.eye(len(gap))
    factor = jnp.linalg.cholesky(
        eye + sum(r.cov_matrix() for r in normals) / jnp.outer(lengths, lengths)
    )
    z = matmul(jax.scipy.linalg.solve_triangular(factor, eye, lower=True), gap)
    return jnp.exp(-0.5 * jnp.sum(z**2) - jnp.log(factor.diagonal()).sum())


def _gaussian_uniform(kernel: Gaussian, p: Operand, q: Uniform) -> Scalar:
    """A product over coordinates of differences of error functions."""
    lengths = width = kernel.lengths(len(q.low))
    if isinstance(p, Normal):  # Smoothing a Gaussian by a normal gives a wider, lower Gaussian.
        p, width = p.mean, jnp.sqrt(lengths**2 + p.moments()[1])

    def once(u: Array) -> Array:
        return erf(u / (math.sqrt(2) * width)) * lengths * math.sqrt(math.pi / 2)

    def twice(u: Array) -> Array:
        return u * once(u) + lengths * width * jnp.expm1(-0.5 * (u / width) ** 2)

    return jnp.prod(_over_box(once, twice, p, q))


def _moment(form: _profiles.InRoot, m: int, r: Array) -> Array:
    """∫₀ʳ tᵐ φ(t) dt. Below r = 1 a series avoids the cancellation in the closed form."""

    def at(series: Series, r: Array) -> Array:
        return jnp.polyval(jnp.asarray(series.coef[::-1]), r)

    terms, near = Series([0] * m + [float(c) for c in form.polynomial]), jnp.where(r < 1, r, 1)
    if form.power is not None:
        return at((terms * Series([1, -1]) ** form.power).integ(), near)
    decay = Series([(-1) ** k / math.factorial(k) for k in range(19)])
    tail = sum((terms.deriv(k) for k in range(1, len(terms))), terms)
    return jnp.where(r < 1, at((terms * decay).integ(), near), tail(0) - at(tail, r) * jnp.exp(-r))


def _profile_uniform(kernel: Matern | Wendland, p: Operand, q: Uniform) -> Scalar:
    """On a line, where the profile's first two moments give both antiderivatives."""
    length = jnp.reshape(kernel.lengths(1), ())
    if isinstance(kernel, Matern):
        length, form = length / math.sqrt(2 * kernel.nu), _profiles.matern(kernel.nu)
    else:
        form = _profiles.wendland(kernel.smoothness, 1)

    def once(u: Array) -> Array:
        return jnp.where(u == 0, u, jnp.sign(u) * length * _moment(form, 0, abs(u) / length))

    def twice(u: Array) -> Array:
        return u * once(u) - length**2 * _moment(form, 1, abs(u) / length)

    return _over_box(once, twice, p, q)[0]


def _mean_gap(p: Operand, q: Uniform) -> Array:
    """E |X − Y| for each coordinate."""
    return _over_box(lambda u: u * abs(u) / 2, lambda u: abs(u) ** 3 / 6, p, q)


def _energy_normal(kernel: Energy, p: Operand, q: Normal) -> Scalar:
    (a, u), (b, v) = _location(p), _location(q)
    gap, width = (a - b)[0], jnp.sqrt(2 * (u + v))[0]
    return -gap * erf(gap / width) - width * jnp.exp(-((gap / width) ** 2)) / math.sqrt(math.pi)


def _cube_uniform(kernel: CubeKernel, p: Operand, q: Uniform) -> Scalar:
    (a, u), (b, v) = _location(p), _location(q)
    off_centre = _mean_gap(0.5, p) if isinstance(p, Uniform) else abs(p - 0.5)
    off_centre += _mean_gap(0.5, q)
    return kernel.coefficients.combine(
        jnp.add(a, b), off_centre, _mean_gap(p, q), jnp.square(a - b) + u + v
    )


def _raw_moment(p: Operand, k: int) -> Array:
    """E Xᵏ on a line, from the even central moments."""
    mean, variance = (value[0] for value in _location(p))

    def central(j: int) -> Array:
        ratio = 3 ** (j // 2) / (j + 1) if isinstance(p, Uniform) else math.prod(range(1, j, 2))
        return float(ratio) * variance ** (j // 2)

    return add_up(float(math.comb(k, j)) * central(j) * mean ** (k - j) for j in range(0, k + 1, 2))


def _polynomial(kernel: Polynomial, p: Operand, q: Operand) -> Scalar:
    n, offset = kernel.degree, kernel.offset
    return add_up(
        float(math.comb(n, k)) * offset ** (n - k) * _raw_moment(p, k) * _raw_moment(q, k)
        for k in range(n + 1)
    )


def _turns_freely(part: Kernel) -> bool:
    """Whether rotating both points leaves a kernel as it is."""
    return type(part) is Polynomial or (
        isinstance(part, RadialKernel) and not np.ndim(part.lengthscale)
    )


def _over_sphere(kernel: Kernel, p: Operand, q: Sphere) -> Scalar:
    """The same for any p: an integral over the angle, which is smooth, and so exact to rounding.

    Gauss's panels shrink toward zero, for narrow kernels, and stop where a Wendland kernel does.
    """
    edges = np.append(np.append(0, 2.0 ** np.arange(-30, -6)), np.linspace(0, 1, 65)[1:])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    halves = np.diff(edges)[:, None] / 2
    nodes, weights = (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    end = jnp.pi
    for part in parts_of(kernel):
        if isinstance(part, Wendland):
            short = part.lengthscale < 2
            reach = 2 * jnp.arcsin(jnp.where(short, part.lengthscale / 2, 0))
            end = jnp.minimum(end, jnp.where(short, reach, jnp.pi))
    pole, across = np.eye(2, q.d)

    def at(angle: Scalar) -> Scalar:
        point = jnp.cos(angle) * pole + jnp.sin(angle) * across
        return kernel(pole, point) * jnp.sin(angle) ** (q.d - 2)

    area = math.exp(math.lgamma((q.d - 1) / 2) - math.lgamma(q.d / 2)) * math.sqrt(math.pi)
    return end * matmul(weights, jax.vmap(at)(end * jnp.asarray(nodes))) / area


def closed_form(kernel: Kernel, p: object, q: object) -> Callable | None:
    """The closed form for E k(X, Y) with X ~ p and Y ~ q, if there is one in this order."""
    if isinstance(q, Sphere):
        return _over_sphere if all(map(_turns_freely, parts_of(kernel))) else None
    if not isinstance(q, Normal | Uniform) or not isinstance(p, Normal | Uniform | jax.Array):
        return None
    on_a_line = len(q.example()) == 1
    if type(kernel) is Polynomial and on_a_line:
        return _polynomial
    if isinstance(q, Normal):
        forms = {Gaussian: _gaussian_normal, Energy: _energy_normal if on_a_line else None}
        return None if isinstance(p, Uniform) else forms.get(type(kernel))
    if isinstance(p, Normal):
        return _gaussian_uniform if type(kernel) is Gaussian and p.independent else None
    if isinstance(kernel, CubeKernel):
        return _cube_uniform
    if type(kernel) is Energy and on_a_line:
        return lambda _, p, q: -_mean_gap(p, q)[0]
    if type(kernel) in (Matern, Wendland) and on_a_line:
        return _profile_uniform
    return _gaussian_uniform if type(kernel) is Gaussian else None
