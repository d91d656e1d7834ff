"""Solving with a kernel matrix, which is positive definite only up to its rounding."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from mdq.core._arrays import Block, Flag, Index, Mask, Progress, Scalar, Weights, matmul
from mdq.core._loops import repeat

RESIDUAL = 1e-6  # Conjugate gradients stop at this relative residual.
RAISINGS = 12  # A ridge is raised fourfold at most so many times.


def median(values: Weights, mask: Mask) -> Scalar:
    """The lower median of the values that are not masked, with no derivative."""
    ordered = jnp.sort(jnp.where(mask, jax.lax.stop_gradient(values), jnp.inf), stable=False)
    return ordered[(mask.sum() - 1) // 2]


def raised_cholesky(matrix: Block, ridge: Weights) -> tuple[Block, Scalar]:
    """The Cholesky factor of matrix + gain × ridge, and the least gain that has one; or NaN."""

    def attempt(carry: tuple[Block, Scalar]) -> tuple[Block, Scalar]:
        gain = 4 * carry[1]
        return jnp.linalg.cholesky(matrix + jnp.diag(gain * ridge)), gain

    def failed(carry: tuple[Block, Scalar]) -> Flag:
        return jnp.isnan(carry[0][-1, -1]) & (carry[1] < 4.0 ** (RAISINGS - 1))

    start = jnp.full_like(matrix, jnp.nan), jnp.full((), 0.25, float)
    factor, gain = jax.lax.while_loop(failed, attempt, start)
    return factor, gain + 0 * factor[-1, -1]


class LowRank(NamedTuple):
    """K + ridge ≈ L Lᵀ + diag(rest)."""

    low: Float[Array, "n rank"]
    rest: Weights


def nystrom(columns: Block, landmarks: np.ndarray, diagonal: Weights, ridge: Weights) -> LowRank:
    """From K's columns at landmarks.

    These are evenly spread: pivoting would spend them on outliers, which count least.
    """
    # Their matrix is inverted, and not just solved, which magnifies its rounding.
    factor, _ = raised_cholesky(columns[landmarks], 10 * ridge[landmarks])
    low = solve_triangular(factor, columns.T, lower=True).T
    rest = jnp.maximum(diagonal - jnp.sum(low * low, axis=1), 0) + ridge
    # Near a landmark the rest is about zero, and would make that weight far too easy to move.
    return LowRank(low, rest + median(rest, jnp.ones(len(rest), bool)))


class Krylov(NamedTuple):
    """The state of conjugate gradients."""

    u: Weights
    residual: Weights
    direction: Weights
    size: Scalar  # The residual's squared norm under the preconditioner.
    gains: Float[Array, " 3"]  # What each of the last three steps took off the objective.
    gained: Scalar  # What all did.
    count: Index  # pyright: ignore[reportIncompatibleMethodOverride]
    done: Flag


def conjugate_gradients(
    times: Callable[[Weights], Weights],
    model: LowRank,
    shift: Weights,
    b: Weights,
    most: int,
    stall: float,
    progress: Progress | None,
) -> Krylov:
    """Solve (A + shift) u = b, where times(u) is A u, in at most so many products.

    The preconditioner (D + L Lᵀ)⁻¹ comes from the model by Woodbury's formula. The steps end early
    once three of them have gained less than stall times what all have.
    """
    inverse = 1 / (model.rest + shift)
    inner = matmul(model.low.T, model.low * inverse[:, None])
    factor, _ = raised_cholesky(inner, 1 + jnp.finfo(b.dtype).eps * inner.diagonal())

    def step(at: Krylov) -> Krylov:
        better = inverse * at.residual
        better -= inverse * matmul(model.low, cho_solve((factor, True), matmul(better, model.low)))
        size = matmul(at.residual, better)
        direction = better + size / at.size * at.direction
        product = times(direction) + shift * direction
        curvature = matmul(direction, product)
        stride = jnp.where(curvature <= 0, 0, size / curvature)
        u, residual = at.u + stride * direction, at.residual - stride * product
        gains, gained = jnp.append(at.gains[1:], stride * size), at.gained + stride * size
        small = jnp.linalg.norm(residual) <= RESIDUAL * jnp.linalg.norm(b)
        done = small | ~(gains.sum() > stall * gained)
        return Krylov(u, residual, direction, size, gains, gained, at.count + 1, done)

    zeros = jnp.zeros_like(b)
    start = Krylov(
        u=zeros,
        residual=b,
        direction=zeros,
        size=jnp.ones(()),
        gains=jnp.zeros(3),
        gained=jnp.zeros(()),
        count=jnp.int32(0),
        done=jnp.zeros((), bool),
    )
    return repeat(lambda at: (at.count < most) & ~at.done, step, start, progress)
