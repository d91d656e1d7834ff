"""The greedy step over all of space: the best candidate, polished by gradient."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from mdq._fitting.descent import RUNNING, Minimum, Region, Step
from mdq._fitting.driver import advance
from mdq._fitting.herding import herd
from mdq._runtime.compiling import compiled
from mdq._targets.zero_mean import Features, ZeroMean, root
from mdq.core._arrays import Index, Points, Vector, Weights, matmul
from mdq.core._tiles import Side, take, times_weights

POLISHING_STEPS = 12  # More barely lower the discrepancy.


class _Growth(NamedTuple):
    count: Index  # pyright: ignore[reportIncompatibleMethodOverride]
    status: Index
    cost: Array  # For each candidate, k₀(x, x) + 2 Σ k₀(x_i, x) over the points so far.
    chosen: Features  # With room for all points.


class _Cost(eqx.Module):
    """The same cost for any point."""

    k0: ZeroMean
    box: Region | None
    chosen: Features
    filled: Weights

    def features(self, z: Vector) -> Features:
        return self.k0.features((self.box.fold(z) if self.box else z)[None])

    def __call__(self, z: Vector) -> Array:
        new = self.features(z)
        return self.k0.block(new, new)[0, 0] + 2 * matmul(
            self.k0.block(new, self.chosen)[0], self.filled
        )


class Add(eqx.Module):
    """Take the best candidate, polish it by L-BFGS, and add it."""

    k0: ZeroMean
    box: Region | None
    candidates: Features
    given: int = eqx.field(static=True)

    def __call__(self, state: _Growth) -> _Growth:
        slot = self.given + state.count
        filled = (jnp.arange(state.chosen.points.shape[1]) < slot).astype(float)
        cost = _Cost(self.k0, self.box, state.chosen, filled)
        polish = Step(Minimum(cost, jnp.zeros(())))
        pool = self.candidates.points
        rough = pool[:, jnp.nanargmin(state.cost)]
        steps = POLISHING_STEPS + 1
        polished = advance(polish, polish.start(rough, steps), steps).log.params
        # Far out in a heavy tail a point costs almost nothing, and stands for nothing.
        centre = pool.mean(axis=1)
        reach = jnp.sum((pool - centre[:, None]) ** 2, axis=0).max()
        new = cost.features(jnp.where(jnp.sum((polished - centre) ** 2) <= reach, polished, rough))
        chosen = jax.tree.map(
            lambda all, one: all.at[..., slot].set(one[..., 0]), state.chosen, new
        )
        column = self.k0.block(new, self.candidates)[0]
        return _Growth(state.count + 1, state.status, state.cost + 2 * column, chosen)


@compiled
def begin_growth(k0: ZeroMean, pool: Points, z: Points, given: int) -> tuple[Features, _Growth]:
    """The candidates' features, and their costs beside the first so many rows of z."""
    candidates, chosen = k0.features(pool), k0.features(z)
    sides = (
        Side(candidates, jnp.ones(len(pool))),
        Side(chosen, (jnp.arange(len(z)) < given).astype(float)),
    )
    cost = k0.diagonal(candidates) + (
        2 * times_weights(k0.block, *sides, k0.tiling) if given else 0
    )
    return candidates, _Growth(jnp.int32(0), jnp.int32(RUNNING), cost, chosen)


@compiled
def history_of(k0: ZeroMean, chosen: Features) -> Array:
    """D of the first 1, 2, …, n points."""
    return root(k0.running(chosen))


@compiled
def in_greedy_order(k0: ZeroMean, z: Points, given: int) -> tuple[Int[Array, " new"], Array]:
    """The rows after the given ones, each the best of those left; and D of each first few."""
    features, rows = k0.features(z), jnp.arange(len(z))

    def column(row: Array) -> Array:
        return k0.block(take(features, row[None]), features)[0].at[row].set(jnp.inf)

    def given_first(cost: Array, turn: Array) -> Array:
        return jnp.where(turn < given, (rows != turn).astype(cost.dtype), cost)

    order, costs = herd(k0.diagonal(features), column, len(z), given_first)
    return order[given:], root(jnp.cumsum(costs) / jnp.arange(1.0, len(z) + 1) ** 2)
