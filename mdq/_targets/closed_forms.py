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

from mdq._targets.known import Normal, Uniform
from mdq._targets.sphere import Sphere
from mdq.core._arrays import Numbers, Scalar, add_up, matmul
from mdq.core._kernel import parts_of
from mdq.kernels import Energy, Gaussian, Kernel, Matern, Polynomial, Wendland
from mdq.kernels._cube import CubeKernel
from mdq.kernels._radial import RadialKernel
from mdq.kernels._trust import is_plain

Operand: TypeAlias = PyTree  # Each form takes only some of: a point, a Normal, a Uniform.


def _location(p: Operand) -> tuple[Numbers, Numbers]:
    """The mean and variances of an operand; a point has no variance."""
    return p.moments() if isinstance(p, Normal | Uniform) else (p, jnp.zeros_like(p))


# In lengthscales: past this, each profile is below float64's rounding.
GAUSSIAN_REACH, MATERN_REACH = 9.0, 50.0
NARROW = 0.25  # A box whose half-width is less, in lengthscales, loses its digits in a difference.


def _middle_and_half(box: Uniform) -> tuple[Numbers, Numbers]:
    return (box.low + box.high) / 2, (box.high - box.low) / 2


def _gauss_legendre(edges: Array, count: int) -> tuple[Array, Array]:
    """Nodes and weights on the pieces between increasing edges, all along the first axis."""
    nodes, weights = (a[:, None, None] for a in np.polynomial.legendre.leggauss(count))
    middles, halves = (edges[1:] + edges[:-1])[None] / 2, (edges[1:] - edges[:-1])[None] / 2
    return jax.lax.collapse(middles + halves * nodes, 0, 2), jax.lax.collapse(
        halves * weights, 0, 2
    )


def _differences(
    p: Operand, box: Uniform, reach: Numbers | float, count: int
) -> tuple[Array, Array]:
    """A quadrature rule for the law of Y − X in each coordinate, as far as a reach from zero.

    For a point X that law is flat, and for a box it is a trapezoid. It is cut at its corners and at
    zero, so a kernel is smooth on each piece. Unlike differences of antiderivatives, the rule keeps
    its digits however narrow the boxes are.
    """
    middle, a = _middle_and_half(box)
    centre, b = _middle_and_half(p) if isinstance(p, Uniform) else (p, None)
    gap = jnp.asarray(middle - centre)
    corners = [-a, a] if b is None else [-a - b, b - a, a - b, a + b]
    zero = jnp.clip(-gap, corners[0], corners[-1])
    edges = jnp.sort(jnp.stack([*corners, zero]), axis=0)
    offsets, weights = _gauss_legendre(edges.clip((-gap - reach)[None], (reach - gap)[None]), count)
    if b is None:
        return gap[None] + offsets, weights / (2 * a[None])
    overlap = jnp.minimum(2 * jnp.minimum(a, b)[None], (a + b)[None] - abs(offsets))
    return gap[None] + offsets, weights * overlap / (4 * a * b)[None]


def _gaussian_normal(kernel: Gaussian, p: Operand, q: Normal) -> Scalar:
    """det(I + S)^(−1/2) exp(−Δᵀ(I + S)⁻¹Δ / 2), for the summed covariance S in lengthscales.

    In many dimensions S is small, and 1 + S would round it; so the determinant is found by log1p.
    """
    lengths = jnp.broadcast_to(kernel.lengths(len(q.mean)), q.mean.shape)
    gap = (_location(p)[0] - q.mean) / lengths
    normals = [r for r in (p, q) if isinstance(r, Normal)]
    if all(r.cov.ndim == 1 for r in normals):
        spread = sum(r.cov for r in normals) / lengths**2
        return jnp.exp(-0.5 * jnp.sum(gap**2 / (1 + spread) + jnp.log1p(spread)))
    eye, spread = (
        jnp.eye(len(gap)),
        sum(r.cov_matrix() for r in normals) / jnp.outer(lengths, lengths),
    )
    factor = jnp.linalg.cholesky(eye + spread)
    z = matmul(jax.scipy.linalg.solve_triangular(factor, eye, lower=True), gap)
    pivots = spread.diagonal() - jnp.sum(jnp.tril(factor, -1) ** 2, axis=1)
    return jnp.exp(-0.5 * jnp.sum(z**2 + jnp.log1p(pivots)))


def _gaussian_uniform(kernel: Gaussian, p: Operand, q: Uniform) -> Scalar:
    """A product over coordinates. Factors near one, as in many dimensions, are added as logs."""
    lengths, log_height = jnp.broadcast_to(kernel.lengths(len(q.low)), q.low.shape), 0.0
    if isinstance(p, Normal):  # Smoothing a Gaussian by a normal gives a wider, lower Gaussian.
        p, variances = p.moments()
        log_height = -0.5 * jnp.log1p(variances / lengths**2).sum()
        lengths = jnp.sqrt(lengths**2 + variances)
    middle, half = _middle_and_half(q)
    if isinstance(p, Uniform):
        u, weights = _differences(p, q, GAUSSIAN_REACH * lengths, 32)
        exponents = -0.5 * (u / lengths[None]) ** 2
        plain, peak = jnp.sum(weights * jnp.exp(exponents), axis=0), 0.0
        by_logs = exponents.min(axis=0) > -1
    else:
        ends = (jnp.stack([q.low, q.high]) - p[None]) / (math.sqrt(2) * lengths[None])
        plain = (erf(ends[1]) - erf(ends[0])) * lengths / half * math.sqrt(math.pi / 8)
        steps, weights = _gauss_legendre(jnp.array([[-1.0], [1.0]]), 8)
        exponents = -0.5 * (((middle - p)[None] + steps * half[None]) / lengths[None]) ** 2
        weights, peak = weights / 2, jax.lax.stop_gradient(exponents.max(axis=0))
        exponents, by_logs = exponents - peak[None], half < NARROW * lengths
    logs = peak + jnp.log1p(jnp.where(by_logs, jnp.sum(weights * jnp.expm1(exponents), axis=0), 0))
    return (
        jnp.exp(log_height + jnp.where(by_logs, logs, 0).sum())
        * jnp.where(by_logs, 1, plain).prod()
    )


def _profile_uniform(kernel: Matern | Wendland, p: Operand, q: Uniform) -> Scalar:
    """On a line."""
    length = jnp.reshape(kernel.lengths(1), ())
    reach = MATERN_REACH / math.sqrt(2 * kernel.nu) if isinstance(kernel, Matern) else 1.0
    u, weights = _differences(p, q, reach * length, 32 if isinstance(kernel, Matern) else 5)
    return jnp.sum(weights * kernel.phi((u / length) ** 2, 1))


def _mean_gap(p: Operand, q: Uniform) -> Array:
    """E |X − Y| for each coordinate."""
    if isinstance(p, Uniform):
        u, weights = _differences(p, q, np.inf, 2)
        return jnp.sum(weights * abs(u), axis=0)
    middle, half = _middle_and_half(q)
    gap = jnp.asarray(p - middle)
    return jnp.where(abs(gap) < half, (gap * (gap / half) + half) / 2, abs(gap))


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
    if isinstance(part, RadialKernel):
        return is_plain(part, RadialKernel) and not np.ndim(part.lengthscale)
    return type(part) is Polynomial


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
    if is_plain(kernel, CubeKernel):
        return _cube_uniform
    if type(kernel) is Energy and on_a_line:
        return lambda _, p, q: -_mean_gap(p, q)[0]
    if type(kernel) in (Matern, Wendland) and on_a_line:
        return _profile_uniform
    return _gaussian_uniform if type(kernel) is Gaussian else None
