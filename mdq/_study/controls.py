"""Fitting integrands by a constant and functions of mean zero, with residuals on held-out rows.

The functions are Δφ + s·∇φ for polynomials φ, and Stein kernels: the semi-exact control
functionals of South, Karvonen, Nemeth, Girolami and Oates (2022). A row of no share is a mask.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdq import core
from mdq.core._arrays import Block, Index, Points, Scalar, Values, Weights, matmul
from mdq.kernels import Kernel

FOLDS = 10  # A long chain is held out a tenth at a time, which costs a fit little.
PIECE = 2048  # The rows whose controls are made at once.


class Regression(NamedTuple):
    """A rule Σ wᵢ f(xᵢ), and f less its fit at each row when that row's block is held out."""

    weights: Weights
    residuals: Values
    freedom: Index  # Rows beyond those that the polynomial uses up.
    slopes: Float[Array, "p m"]  # The fit's coefficients: of the polynomial controls,
    loads: Values  # and of k₀(·, xᵢ).


def stein_gram(kernel: Kernel, z: Points, s: Points, centres: tuple[Points, Points]) -> Block:
    """k₀ between rows and centres, each with its scores."""
    return core.gram(core.stein(kernel), (z, s), centres)


class Projection(NamedTuple):
    """Least squares on a constant and some controls, with each row scaled by √share."""

    root: Float[Array, "n 1"]
    span: Float[Array, "n p"]  # Orthonormal columns, or zeros.
    solve: Float[Array, "p p"]  # From coordinates in the span to the coefficients.

    @property
    def freedom(self) -> Index:
        return jnp.sum(self.root > 0) - jnp.sum(self.span.any(axis=0))

    def rest(self, a: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """The part of each column that is not fitted."""
        return jnp.where(self.root > 0, a - matmul(self.span, matmul(self.span.T, a)), 0)


def project(controls: Float[Array, "n p"], shares: Weights) -> Projection:
    """Controls that are constant, or depend on others, are left out."""
    root, mean = jnp.sqrt(shares)[:, None], matmul(shares, controls)
    size = jnp.sqrt(matmul(shares, controls**2))
    size = jnp.where(size > 0, size, 1)
    design = root * jnp.column_stack([jnp.ones_like(shares), (controls - mean) / size])
    left, singular, right = jnp.linalg.svd(design, full_matrices=False)
    kept = singular > float(jnp.finfo(root.dtype).eps) ** 0.75
    solve = jnp.where(kept, right.T / singular, 0)
    slopes = solve[1:] / size[:, None]
    return Projection(root, left * kept, jnp.vstack([solve[0] - matmul(mean, slopes), slopes]))


def _held_out(factor: Block, pulled: Values, block: Array, widest: int) -> Values:
    """Each block's residuals from a fit to the others: M_bb⁻¹ (M f)_b, for M = factor factorᵀ.

    block is a power of two, so the blocks lie within stretches of the widest one, which is static.
    """
    parts, place = factor.reshape(-1, widest, len(factor)), jnp.arange(widest) // block
    squares = jnp.where(place[:, None] == place, matmul(parts, parts.mT), 0)
    floor = jnp.finfo(factor.dtype).eps * squares.max() + jnp.finfo(factor.dtype).tiny
    pulled = pulled.reshape(len(parts), widest, -1)
    return jnp.linalg.solve(squares + floor * jnp.eye(widest), pulled).reshape(len(factor), -1)


def _fit(
    on: Projection, weights: Weights, residuals: Values, rest: Values, loads: Values
) -> Regression:
    """From quantities that are scaled by √share. rest is what the polynomial has to fit."""
    residuals = jnp.where(on.root > 0, residuals / on.root, 0)
    slopes = matmul(on.solve[1:], matmul(on.span.T, rest))
    return Regression(on.root[:, 0] * weights, residuals, on.freedom, slopes, on.root * loads)


def polynomial_fit(values: Values, on: Projection, block: Array, widest: int) -> Regression:
    """The least-squares fit, whose constant is the estimate."""
    f, free = on.root * values, on.rest(jnp.eye(len(values), dtype=values.dtype))
    residuals = _held_out(free, on.rest(f), block, widest)
    return _fit(on, matmul(on.span, on.solve[0]), residuals, f, jnp.zeros_like(f))


def kernel_fits(
    values: Values,
    on: Projection,
    gram: Block,
    ridges: Float[Array, " r"],
    blocks: tuple[Array, int],
) -> Regression:
    """A stack of fits, with each ridge as a share of K₀'s trace; by one eigendecomposition.

    The weights minimise wᵀ(K₀ + ridge / shares) w among those that sum to one and give the controls
    mean zero.
    """
    f, gram = on.root * values, on.root * gram * on.root.T
    plain, trace = matmul(on.span, on.solve[0]), jnp.trace(gram)
    # The directions that the constraints fix are set far from the small eigenvalues, which matter.
    fixed = matmul(on.span, on.span.T) + jnp.diag(on.root[:, 0] == 0)
    spectrum, vectors = jnp.linalg.eigh(on.rest(on.rest(gram).T) + trace * fixed)
    basis = on.rest(vectors)
    pull, along = matmul(matmul(gram, plain), basis), matmul(basis.T, on.rest(f))

    def fit(ridge: Scalar) -> Regression:
        damped = jnp.maximum(spectrum, 0) + ridge * trace
        loads = matmul(basis, along / damped[:, None])
        residuals = _held_out(basis / jnp.sqrt(damped), loads, *blocks)
        weights = plain - matmul(basis, pull / damped)
        return _fit(on, weights, residuals, f - matmul(gram, loads), loads)

    return jax.lax.map(fit, ridges)


def long_fits(
    values: Values,
    shares: Weights,
    controls: Callable[[Points, Points], Float[Array, "rows p"]],
    rows: tuple[Points, Points],
    sizes: tuple[int, ...],
) -> Regression:
    """A stack of least-squares fits by the first so many controls, in time linear in the rows."""
    (n, m), count = values.shape, jnp.sum(shares > 0)
    each = math.ceil(n / FOLDS / PIECE)
    length = math.ceil(n / FOLDS / each)
    # The held rows come first, and are dealt in stretches to the folds.
    place = jnp.arange(n)
    stretch = -(-count // FOLDS)
    slots = jnp.where(place < count, place // stretch * each * length + place % stretch, -1)

    def dealt(a: Array) -> Array:
        room = jnp.zeros((FOLDS * each * length + 1, *a.shape[1:]), a.dtype).at[slots].set(a)
        return room[:-1].reshape(FOLDS * each, length, *a.shape[1:])

    folds = np.arange(FOLDS * each) // each
    pieces = (folds, *jax.tree.map(dealt, (rows, shares, values)))

    def design(piece: tuple[Points, Points]) -> Array:
        return jnp.column_stack([jnp.ones(length, values.dtype), controls(*piece)])

    def add(sums: Array, piece: tuple) -> tuple[Array, None]:
        fold, at, u, f = piece
        part = design(at)
        return sums.at[fold].add(matmul(part.T * u, jnp.hstack([part, f]))), None

    width = 1 + sizes[-1]
    sums = jax.lax.scan(add, jnp.zeros((FOLDS, width, width + m), values.dtype), pieces)[0]
    whole = sums.sum(axis=0)
    scale = jnp.sqrt(jnp.where(whole.diagonal() > 0, whole.diagonal(), 1))[:, None]

    def solve(left_out: Array, p: int) -> Array:
        part = (whole - left_out)[:p]
        # The ridge spares the constant, so a control that does not vary is left out.
        ridge = jnp.diag(jnp.arange(p) > 0) * 64 * jnp.finfo(part.dtype).eps
        sides = jnp.hstack([jnp.eye(p, 1, dtype=part.dtype), part[:, width:]]) / scale[:p]
        found = jnp.linalg.solve(part[:, :p] / scale[:p] / scale[:p].T + ridge, sides) / scale[:p]
        return jnp.pad(found, ((0, width - p), (0, 0)))

    sums = jnp.pad(sums, ((0, 1), (0, 0), (0, 0)))  # The last fit leaves nothing out.
    solved = jax.lax.map(lambda a: jnp.stack([solve(a, 1 + size) for size in sizes]), sums)

    def apply(piece: tuple) -> tuple[Array, Array]:
        fold, at, u, f = piece
        part = design(at)
        return u[:, None] * matmul(part, solved[-1, :, :, 0].T), f[:, None] - jnp.einsum(
            "np,kpm->nkm", part, solved[fold, :, :, 1:], precision="highest"
        )

    weights, residuals = (
        a.reshape(-1, *a.shape[2:])
        .at[slots]
        .get(mode="fill", fill_value=0, wrap_negative_indices=False)
        for a in jax.lax.map(apply, pieces)
    )
    freedom, slopes = count - 1 - np.array(sizes), solved[-1, :, 1:, 1:]
    no_loads = jnp.zeros((len(sizes), 0, m), values.dtype)
    return Regression(weights.T, residuals.swapaxes(0, 1), freedom, slopes, no_loads)
