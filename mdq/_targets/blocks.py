"""Blocks of a kernel's Gram matrix and of its Stein kernel; x and y have shape (d, points).

Radial terms take the fused path: a few inner products for each pair, then scalar arithmetic.
So does the linear kernel. Any other term is evaluated pair by pair, with autodiff.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from mdq.core._arrays import Block, Columns, Weights, add_up, by_platform, matmul, precision
from mdq.core._geometry import (
    DIRECT_DIMENSIONS,
    column_separations,
    coordinate_sum,
    inner,
    is_column,
    separations,
)
from mdq.core._tiles import Side, Tiling
from mdq.kernels._base import Kernel, Polynomial, parts_of, terms_of
from mdq.kernels._radial import Gaussian, RadialKernel
from mdq.kernels._trust import is_trusted
from mdq.kernels._wrappers import stein_pair

# A tile's edge: small enough for a CPU's cache, and large enough to fill an accelerator.
TILE = {"cpu": 384, "accelerator": 4096}
# In float32 a larger one fits, and the matrix products gain from it.
PRODUCT_TILE = {"cpu": 576, "accelerator": 4096}


class _Group(NamedTuple):
    """Radial terms that share their distances, as one profile φ(|(x − y) / lengths|²)."""

    profile: Callable
    lengths: Array
    has_kink: bool
    is_gaussian: bool  # Then φ′ = −φ/2, which saves a matrix product.


def _split(kernel: Kernel, d: int) -> tuple[list[_Group], list]:
    """The radial groups of a kernel, and its other terms."""
    groups, isotropic, others = [], [], []
    for weight, term in terms_of(kernel):
        if not isinstance(term, RadialKernel):
            others.append((weight, term))
        elif jnp.ndim(lengths := term.lengths(d)) == 0:
            isotropic.append((weight, term))
        else:
            profile = partial(_scaled_profile, [(weight, term, 1.0)], d)
            groups.append(
                _Group(profile, jnp.asarray(lengths), term.has_kink(), type(term) is Gaussian)
            )
    if isotropic:
        unit = jax.lax.stop_gradient(reduce(jnp.minimum, [k.lengthscale for _, k in isotropic]))
        terms = [(weight, k, (unit / k.lengthscale) ** 2) for weight, k in isotropic]
        kink = any(k.has_kink() for _, k in isotropic)
        gaussian = [type(k) for _, k in isotropic] == [Gaussian]
        groups.append(_Group(partial(_scaled_profile, terms, d), unit, kink, gaussian))
    return groups, others


def _scaled_profile(terms: list, d: int, t: Array) -> Array:
    return add_up(weight * kernel.phi(t * ratio, d) for weight, kernel, ratio in terms)


def slope_of(f: Callable) -> Callable:
    """The derivative of an elementwise function."""
    return lambda t: jax.jvp(f, (t,), (jnp.ones_like(t),))[1]


def each_pair(f: Callable, left: tuple, right: tuple) -> Array:
    """f(*left, *right) for each pair of points, on the last two axes of the result."""

    def row(*mine: Array) -> Array:
        return jax.vmap(partial(f, *mine), -1, -1)(*right)

    return jax.vmap(row, -1, -2)(*left)


def _is_linear(term: Kernel) -> TypeGuard[Polynomial]:
    return isinstance(term, Polynomial) and term.degree == 1


def cost_of_pair(kernel: Kernel, d: int) -> float:
    """Roughly, in entries of a matrix product; unknown, so infinite, for a user's own code."""
    if not is_trusted(kernel):
        return math.inf
    parts = parts_of(kernel)
    fast = [_is_linear(k) or (isinstance(k, RadialKernel) and not k.has_kink()) for k in parts]
    fused = len(parts) == len(terms_of(kernel))
    return sum(1 if by_products else d for by_products in fast) * (1 if fused else d)


def tiling(kernel: Kernel, d: int, mesh: Mesh | None) -> Tiling:
    """Tiles that stay in a CPU's cache, or fill an accelerator."""
    roomy = precision().bits == 32 and d > DIRECT_DIMENSIONS
    size = by_platform(PRODUCT_TILE if roomy else TILE)
    if all(isinstance(term, RadialKernel) or _is_linear(term) for _, term in terms_of(kernel)):
        return Tiling(size, mesh)
    # Autodiff holds up to d² numbers for each pair.
    return Tiling(max(8, min(size, 2 * size // d)), mesh)


def gram_block(kernel: Kernel, x: Columns, y: Columns) -> Block:
    """k(x_i, y_j)."""
    groups, others = _split(kernel, len(x))
    blocks = [g.profile(*separations(x, y, 1 / g.lengths, exact=g.has_kink)) for g in groups]
    for weight, term in others:
        block = inner(x, y) + term.offset if _is_linear(term) else each_pair(term, (x,), (y,))
        blocks.append(weight * block)
    return add_up(blocks)


def _radial_stein(group: _Group, x: Columns, s: Columns, y: Columns, r: Columns) -> Block:
    """φ s·r − 2φ′ [(s − r)·Λ²(x − y) + tr Λ²] − 4φ″ |Λ²(x − y)|², with Λ = 1 / lengths."""
    unit = jnp.min(group.lengths)
    ratios = jnp.broadcast_to(unit / group.lengths, x.shape[:1])
    measure = partial(separations, x, y, exact=group.has_kink)
    if jnp.ndim(group.lengths) == 0 and is_column(x, y):
        t, products, crossed = column_separations(x, y, s, r, exact=group.has_kink)
        t, products = t * (1 / unit**2), products * unit**2
        stretched, trace = t, len(x)
    elif jnp.ndim(group.lengths) == 0:
        t, products, both = measure(1 / unit, (s * unit, r * unit))
        crossed, stretched, trace = both - products, t, len(x)
        if group.is_gaussian:
            return group.profile(t) * (both + trace - t) * (1 / unit**2)
    else:
        scores = tuple(a * unit * ratios[:, None] for a in (s, r))
        t, products, both = measure(1 / group.lengths, scores)
        crossed = both - products
        (stretched,) = measure(ratios / group.lengths)
        products, trace = inner(s * unit, r * unit), jnp.sum(ratios**2)
    phi, slope = group.profile, slope_of(group.profile)
    k0 = phi(t) * products - 2 * slope(t) * (crossed + trace) - 4 * slope_of(slope)(t) * stretched
    return k0 * (1 / unit**2)


def _other_stein(term: Kernel, x: Columns, s: Columns, y: Columns, r: Columns) -> Block:
    if not _is_linear(term):
        return each_pair(partial(stein_pair, term), (x, s), (y, r))
    own = coordinate_sum(x * s)[:, None] + coordinate_sum(y * r)[None, :]
    return (inner(x, y) + term.offset) * inner(s, r) + own + len(x)


def stein_block(kernel: Kernel, x: Columns, s: Columns, y: Columns, r: Columns) -> Block:
    """k₀(x_i, y_j), for scores s and r."""
    groups, others = _split(kernel, len(x))
    blocks = [_radial_stein(group, x, s, y, r) for group in groups]
    blocks += [weight * _other_stein(term, x, s, y, r) for weight, term in others]
    return add_up(blocks)


def _radial_drift(
    group: _Group, x: Columns, y: Columns, r: Columns, w: Weights, blocks: tuple
) -> Array:
    """Σ_j w_j [φ r_j + 2φ′ Λ²(y_j − x_i)], from blocks of φ and φ′ whose rows are y's."""
    stretch = jnp.broadcast_to(2 / group.lengths**2, x.shape[:1])[:, None]
    x, y = x - y[:, :1], y - y[:, :1]
    if len(blocks) == 1:  # A Gaussian.
        sums = matmul(jnp.vstack([r - stretch / 2 * y, jnp.ones_like(w)]) * w[None], blocks[0])
        return sums[:-1] + stretch / 2 * x * sums[-1:]
    sums = matmul(jnp.vstack([y, jnp.ones_like(w)]) * w[None], blocks[1])
    return matmul(r * w[None], blocks[0]) + stretch * (sums[:-1] - x * sums[-1:])


def drift_block(kernel: Kernel, a: Side, b: Side) -> tuple[Columns, Columns]:
    """Σ_j w_j [k(x_i, y_j) s(y_j) + ∇y k(x_i, y_j)] for a's points x, and likewise for b's."""
    (x, s), (y, r), v, w = a.features, b.features, a.weights, b.weights
    groups, others = _split(kernel, len(x))
    left = right = jnp.zeros(())
    for group in groups:
        (t,) = separations(x, y, 1 / group.lengths, exact=group.has_kink)
        blocks = (group.profile(t),) + (() if group.is_gaussian else (slope_of(group.profile)(t),))
        left += _radial_drift(group, x, y, r, w, tuple(block.T for block in blocks))
        right += _radial_drift(group, y, x, s, v, blocks)
    for weight, term in others:
        block = gram_block(term, x, y)
        if _is_linear(term):
            push_a, push_b = x * w.sum(), y * v.sum()
        else:
            in_x, in_y = each_pair(jax.grad(term.__call__, (0, 1)), (x,), (y,))
            push_a, push_b = matmul(in_y, w), matmul(v, in_x)
        left += weight * (matmul(r * w[None], block.T) + push_a)
        right += weight * (matmul(s * v[None], block) + push_b)
    return left, right
