"""Minimising uᵀ(K₀ + ridge) u − 2 bᵀu, over all u or over u ≥ 0: densely, or without holding K₀."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from mdq._runtime.compiling import compiled, compiled_by_size
from mdq._runtime.control import loop
from mdq._statistics.rows import quantile, subsample
from mdq._targets.zero_mean import CentredK0, Features, ZeroMean
from mdq.core._arrays import Block, Flag, Index, Points, Scalar, Weights, matmul
from mdq.core._tiles import take

DENSE_LIMIT = 5000  # Rows up to which the matrix is held, in 200 MB.
# Past that, the preconditioner's rank; less where it would hold over so many numbers.
RANK, MOST_HELD = 2000, 2**26
LEAST_SIZE = 1e-6  # No row's ridge is below this share of the median one, so that none is zero.
# Conjugate gradients stop at this relative residual, or after so many products.
RESIDUAL, PRODUCTS = 1e-6, 40
# The interior-point method's most steps, of which it takes about 20; and the duality gap that ends
# it. The gap is a sum of positive terms, so even float32 gets there, and then shows the zeros.
BARRIER_STEPS, GAP = 60, 1e-13
# Without the matrix: its most steps, the products in each, and the duality gap that ends it.
ROUGH_STEPS, ROUGH_PRODUCTS, ROUGH_GAP = 24, 4, 1e-7

Tick = Callable[[], object]  # It is called for each costly step, and moves a progress bar.


class System(NamedTuple):
    """A matrix K₀ + ridge and a vector b. A row that is not held is cut off from the others."""

    k0: ZeroMean
    features: Features
    held: Weights
    diagonal: Weights  # Of K₀.
    ridge: Weights
    b: Weights

    def times(self, u: Weights) -> Weights:
        return self.held * self.k0.times(self.features, self.held * u) + self.ridge * u

    def columns(self, rows: np.ndarray) -> Block:
        """Those of K₀, found in strips."""
        n, some = len(self.b), take(self.features, rows)
        count = -(-n // self.k0.tiling.size)
        strips = np.resize(np.arange(n), (count, -(-n // count)))
        blocks = jax.lax.map(lambda strip: self.k0.block(take(self.features, strip), some), strips)
        return blocks.reshape(-1, len(rows))[:n] * self.held[:, None] * self.held[rows][None]


class Solution(NamedTuple):
    u: Weights
    ridge: Weights  # The system's, or more if the matrix needed it to be positive definite.
    converged: Flag


@compiled_by_size
def system_of(k0: ZeroMean, z: Points, scores: Points | None, held: Weights, free: bool) -> System:
    """K₀ u = 1, whose solution is in proportion to the best weights; if they are free, K w = μ."""
    features, b = k0.features(z, scores), held
    # The ridge is the size of the rounding errors in the matrix, which the weights must not fit.
    sizes = k0.magnitudes(features)
    sizes = jnp.maximum(sizes, LEAST_SIZE * quantile(sizes, held, 0.5) + 1e-30)
    ridge = jnp.where(held > 0, jnp.finfo(sizes.dtype).eps * jnp.sqrt(held.sum()), 1) * sizes
    if free and isinstance(k0, CentredK0):
        b = held * (features.local + k0.constant() / 2)
        features = features._replace(local=jnp.zeros_like(b))
    diagonal = held * k0.diagonal(features)
    return System(dataclasses.replace(k0, target=None), features, held, diagonal, ridge, b)


def _factor(matrix: Block, ridge: Weights) -> tuple[Block, Weights]:
    """The Cholesky factor of matrix + ridge, with the ridge raised until there is one, or NaN."""

    def attempt(carry: tuple) -> tuple:
        count, _, ridge = carry
        return count + 1, jnp.linalg.cholesky(matrix + jnp.diag(4 * ridge)), 4 * ridge

    def failed(carry: tuple) -> Flag:
        return (carry[0] < 12) & jnp.isnan(carry[1][-1, -1])

    return jax.lax.while_loop(failed, attempt, (0, jnp.full_like(matrix, jnp.nan), ridge / 4))[1:]


@compiled_by_size
def _dense(system: System) -> tuple[Block, Solution]:
    matrix = system.columns(np.arange(len(system.b)))
    factor, ridge = _factor(matrix, system.ridge)
    u = cho_solve((factor, True), system.b)
    return matrix + jnp.diag(ridge), Solution(u, ridge, jnp.isfinite(u).all())


class _LowRank(NamedTuple):
    """K₀ + ridge ≈ L Lᵀ + diag(rest), exactly so on the diagonal."""

    low: Float[Array, "n rank"]
    rest: Weights


@compiled
def _nystrom(system: System, rank: int) -> _LowRank:
    """Landmarks are evenly spread: pivoting would spend them on outliers, which count least."""
    landmarks = subsample(len(system.b), rank)
    columns = system.columns(landmarks)
    # Their matrix is inverted, and not just solved, which magnifies its rounding.
    factor = _factor(columns[landmarks], 10 * system.ridge[landmarks])[0]
    low = solve_triangular(factor, columns.T, lower=True).T
    return _LowRank(low, jnp.maximum(system.diagonal - jnp.sum(low * low, 1), 0) + system.ridge)


class _Krylov(NamedTuple):
    """Conjugate gradients on (K₀ + ridge + shift) u = b, preconditioned by Woodbury's formula."""

    shift: Weights
    inverse: Weights  # Of the preconditioner's diagonal part.
    core: Float[Array, "rank rank"]
    u: Weights
    residual: Weights
    direction: Weights
    size: Scalar
    gains: Float[Array, " 4"]  # What the last three steps, and all, took off the objective.
    goal: Scalar
    count: Index  # pyright: ignore[reportIncompatibleMethodOverride]
    done: Flag


@compiled
def _begin(model: _LowRank, shift: Weights, b: Weights) -> _Krylov:
    """Factor I + Lᵀ D⁻¹ L, for the preconditioner (D + L Lᵀ)⁻¹, and start from u = 0."""
    # Near a landmark the rest is about zero, and would make that weight far too easy to move.
    inverse = 1 / (model.rest + quantile(model.rest, jnp.ones_like(b), 0.5) + shift)
    core = matmul(model.low.T, model.low * inverse[:, None])
    rounding = jnp.finfo(b.dtype).eps * core.diagonal()
    core, zeros = _factor(core, 1 + rounding)[0], jnp.zeros_like(b)
    start = jnp.ones(()), jnp.zeros(4), RESIDUAL * jnp.linalg.norm(b), jnp.int32(0)
    return _Krylov(shift, inverse, core, zeros, b, zeros, *start, jnp.zeros((), bool))


@compiled
def _conjugate(system: System, model: _LowRank, at: _Krylov, stall: Scalar) -> dict[str, Array]:
    """One step. It is the last if three have gained less than stall times what all have."""
    better = at.inverse * at.residual
    better -= at.inverse * matmul(model.low, cho_solve((at.core, True), matmul(better, model.low)))
    size = matmul(at.residual, better)
    direction = better + size / at.size * at.direction
    product = system.times(direction) + at.shift * direction
    curvature = matmul(direction, product)
    stride = jnp.where(curvature > 0, size / curvature, 0)
    u, residual = at.u + stride * direction, at.residual - stride * product
    gains = jnp.stack([*at.gains[1:3], stride * size, at.gains[3] + stride * size])
    done = (jnp.linalg.norm(residual) <= at.goal) | (gains[:3].sum() <= stall * gains[3])
    moved = {"u": u, "residual": residual, "direction": direction, "size": size, "gains": gains}
    return moved | {"count": at.count + 1, "done": done}


def _iterate(
    system: System, model: _LowRank, start: _Krylov, most: int, stall: float, tick: Tick
) -> _Krylov:
    def going(at: _Krylov) -> Flag:
        count, done = jax.device_get((at.count, at.done))
        return (count < most) & ~done

    def step(at: _Krylov) -> _Krylov:
        tick()
        return at._replace(**_conjugate(system, model, at, np.asarray(stall)))

    return loop(going, step, start)


class _Barrier(NamedTuple):
    """The primal-dual interior-point method: A u − b = slack, and u slack → 0, both positive."""

    u: Weights
    slack: Weights
    gradient: Weights  # A u − b.
    shift: Weights  # The next step solves (A + shift) du = aim − gradient.
    aim: Weights
    gap: Scalar  # Σ u slack, as a share of the objective.
    error: Scalar  # Σ u |gradient − slack|, likewise.
    count: Index  # pyright: ignore[reportIncompatibleMethodOverride]


@compiled_by_size
def _advance(at: _Barrier, change: Weights, residual: Weights) -> _Barrier:
    """Go as far along a Newton step, which left this residual, as keeps u and slack positive."""
    slack_change = at.aim - at.slack - at.shift * change
    stride = jnp.minimum(1, 0.995 / jnp.maximum(-change / at.u, -slack_change / at.slack).max())
    stride = jnp.where(stride > 0, stride, 1)
    u, slack = at.u + stride * change, at.slack + stride * slack_change
    gradient = at.gradient + stride * (at.aim - at.gradient - residual - at.shift * change)
    level = jnp.clip((1 - stride) ** 2, 0.05, 0.5) * jnp.mean(u * slack)
    gap, error = matmul(jnp.stack([slack, abs(gradient - slack)]), u) / u.sum()
    # A gap far below the error would pin weights to zero before it is known that they belong there.
    level = jnp.maximum(level, 1e-3 * error * u.mean())
    return _Barrier(u, slack, gradient, slack / u, level / u, gap, error, at.count + 1)


@compiled_by_size
def _inside(system: System) -> _Barrier:
    """A start at the best multiple of weights that are in inverse proportion to the diagonal."""
    u = 1 / (system.diagonal + system.ridge)
    product, b, one = system.times(u), 2 * system.held - 1, jnp.ones(())
    scale = u.sum() / matmul(u, product)
    u, slack = scale * u, jnp.ones_like(u)
    return _Barrier(u, slack, scale * product - b, 1 / u, u.mean() / u / 2, one, one, jnp.int32(0))


@compiled_by_size
def _newton(matrix: Block, at: _Barrier) -> _Barrier:
    factor = jnp.linalg.cholesky(matrix + jnp.diag(at.shift))
    return _advance(at, cho_solve((factor, True), at.aim - at.gradient), jnp.zeros_like(at.u))


@compiled_by_size
def _on_boundary(system: System, at: _Barrier) -> Weights:
    """Exact zeros, where the slack has outlasted the weight."""
    return at.u * (at.u / at.u.mean() > at.slack) * system.held


def _bounded(
    system: System, newton: Callable[[_Barrier], _Barrier], steps: int, least: float
) -> Solution:
    """Newton steps along the central path, until the duality gap is below least."""

    def unsettled(at: _Barrier) -> Flag:
        gap, error = jax.device_get((at.gap, at.error))
        return (gap > least) | (error > 100 * least)

    end = loop(
        lambda at: unsettled(at) & (jax.device_get(at.count) < steps), newton, _inside(system)
    )
    return Solution(_on_boundary(system, end), system.ridge, ~unsettled(end))


def solve(system: System, positive: bool, stall: float, tick: Tick) -> Solution:
    """The minimiser; if positive, over u ≥ 0, for b = 1. Only iterations can stall."""
    n = len(system.b)
    if n <= DENSE_LIMIT:
        matrix, found = _dense(system)
        if not positive:
            return found

        def exactly(at: _Barrier) -> _Barrier:
            tick()
            return _newton(matrix, at)

        return _bounded(system._replace(ridge=found.ridge), exactly, BARRIER_STEPS, GAP)

    # With bounds the preconditioner is factored at every step, so it has half the rank.
    model = _nystrom(system, min(RANK // (1 + positive), MOST_HELD // n + 50))
    if not positive:
        end = _iterate(system, model, _begin(model, np.zeros(n), system.b), PRODUCTS, stall, tick)
        return Solution(end.u, system.ridge, end.done)

    def roughly(at: _Barrier) -> _Barrier:
        start = _begin(model, at.shift, at.aim - at.gradient)
        end = _iterate(system, model, start, ROUGH_PRODUCTS, 0.0, tick)
        return _advance(at, end.u, end.residual)

    return _bounded(system, roughly, ROUGH_STEPS, ROUGH_GAP)


@compiled
def with_derivative(system: System, found: Solution, positive: bool) -> Weights:
    """A dense solution, with the derivative that the implicit function theorem gives it.

    On the rows S that no bound holds, A_SS du_S = db_S − dA_SS u_S; the others stay at zero.
    """
    u, ridge, _ = jax.lax.stop_gradient(found)
    free, rows = (u > 0) if positive else (system.held > 0), np.arange(len(u))
    ridge = system.ridge * jax.lax.stop_gradient(ridge / system.ridge)
    system = system._replace(held=1.0 * free, ridge=ridge, b=system.b * free)

    def invert(times: Callable[[Weights], Weights], b: Weights) -> Weights:
        fixed = jax.lax.stop_gradient(system.columns(rows) + jnp.diag(ridge))
        factor = jnp.linalg.cholesky(fixed)
        return jax.lax.custom_linear_solve(
            times, b, lambda _, b: cho_solve((factor, True), b), symmetric=True
        )

    def residual(u: Weights) -> Weights:
        return matmul(system.columns(rows), u) + ridge * u - system.b

    return jax.lax.custom_root(residual, u, lambda _, u: u, invert)
