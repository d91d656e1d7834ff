"""The greedy step over all of space: the best candidate, polished by gradient."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from mdq import core
from mdq._fitting.descent import RUNNING, Minimum, Region, Step
from mdq._fitting.framed import running_discrepancy
from mdq._runtime.compiling import compiled
from mdq.core._arrays import (
    Index,
    Numbers,
    Points,
    Vector,
    Weights,
    count_rows,
    matmul,
    take,
    with_member,
)
from mdq.core._kernel import Kernel

POLISHING_STEPS = 12  # More barely lower the discrepancy.


class _Growth(NamedTuple):
    count: Index  # pyright: ignore[reportIncompatibleMethodOverride]
    status: Index
    cost: Array  # For each candidate, k₀(x, x) + 2 Σ k₀(x_i, x) over the points so far.
    z: Points  # With room for all points.
    features: PyTree


class _Cost(eqx.Module):
    """The same cost for any point."""

    k0: Kernel
    box: Region | None
    chosen: PyTree
    filled: Weights

    def row(self, z: Vector) -> Points:
        return (self.box.fold(z) if self.box else z)[None]

    def __call__(self, z: Vector) -> Array:
        new = self.k0.features(self.row(z))
        beside = matmul(self.k0.tile(new, self.chosen)[0], self.filled)
        return self.k0.tile(new, new)[0, 0] + 2 * beside


class Add(eqx.Module):
    """Take the best candidate, polish it by L-BFGS, and add it."""

    k0: Kernel
    box: Region | None
    pool: Numbers
    features: PyTree  # Of the pool.
    given: int = eqx.field(static=True)

    def advance(self, state: _Growth, stop: Index) -> _Growth:
        return jax.lax.while_loop(lambda at: at.count < stop, lambda at: self._add_one(at), state)

    def _add_one(self, state: _Growth) -> _Growth:
        slot = self.given + state.count
        cost = _Cost(
            self.k0, self.box, state.features, (jnp.arange(len(state.z)) < slot).astype(float)
        )
        polish, steps = Step(Minimum(cost, jnp.zeros(()))), POLISHING_STEPS + 1
        rough = self.pool[jnp.nanargmin(state.cost)]
        polished = polish.advance(polish.start(rough, steps), steps).log.params
        # Far out in a heavy tail a point costs almost nothing, and stands for nothing.
        centre = self.pool.mean(axis=0)
        reach = jnp.sum((self.pool - centre[None]) ** 2, axis=1).max()
        row = cost.row(jnp.where(jnp.sum((polished - centre) ** 2) <= reach, polished, rough))
        new = self.k0.features(row)
        z, features = with_member((state.z, state.features), slot, (row, new))
        column = self.k0.tile(new, self.features)[0]
        return _Growth(state.count + 1, state.status, state.cost + 2 * column, z, features)


@compiled
def begin_growth(k0: Kernel, pool: Points, z: Points, given: int) -> tuple[PyTree, _Growth]:
    """The pool's features, and its costs beside the first so many rows of z."""
    both = k0.features(jnp.vstack([pool, z]))
    candidates, chosen = take(both, slice(len(pool))), take(both, slice(len(pool), None))
    cost = k0.diagonal(candidates)
    if given:
        cost += 2 * core.matvec(k0, pool, z[:given], jnp.ones(given))
    return candidates, _Growth(jnp.int32(0), jnp.int32(RUNNING), cost, z, chosen)


@compiled
def in_greedy_order(k0: Kernel, points: PyTree, given: int) -> tuple[Int[Array, " new"], Array]:
    """The rows after the given ones, each the best of those left; and D of each first few."""
    kept, new = take(points, slice(given)), take(points, slice(given, None))
    cost = 2 * core.matvec(k0, new, kept, jnp.ones(given))
    order = given + core.herd(k0, new, count_rows(new), cost=cost, unique=True)
    return order, running_discrepancy(k0, take(points, jnp.append(jnp.arange(given), order)))
