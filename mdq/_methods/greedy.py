"""Adding points one at a time, anywhere: Stein points and kernel herding."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mdq._defaults.placement import Box, place
from mdq._discrepancy.assembly import enter
from mdq._discrepancy.diagnosis import explain_nan
from mdq._discrepancy.problem import pose
from mdq._discrepancy.zero_mean import Features, ZeroMean, root
from mdq._inputs.checks import Array, as_count, is_traced, matmul
from mdq._methods.result import PointSet
from mdq._pairwise.tiles import Side, times_weights
from mdq._solvers.driver import RUNNING, Step, run

CANDIDATES, POLISHING_STEPS = 2048, 12


class _Growth(NamedTuple):
    count: Array
    status: Array
    cost: Array  # For each candidate, k₀(x, x) + 2 Σ k₀(x_i, x) over the points so far.
    chosen: Features  # With room for all points.


class _Cost(eqx.Module):
    """The same cost for any point."""

    k0: ZeroMean
    box: Box | None
    chosen: Features
    filled: Array

    def features(self, z: Array) -> Features:
        return self.k0.features((self.box.fold(z) if self.box else z)[None])

    def __call__(self, z: Array) -> Array:
        new = self.features(z)
        return self.k0.block(new, new)[0, 0] + 2 * matmul(
            self.k0.block(new, self.chosen)[0], self.filled
        )


class _Add(eqx.Module):
    """Take the best candidate, polish it by L-BFGS, and add it."""

    k0: ZeroMean
    box: Box | None
    candidates: Features
    given: int = eqx.field(static=True)

    def __call__(self, state: _Growth) -> _Growth:
        slot = self.given + state.count
        filled = (jnp.arange(state.chosen.points.shape[1]) < slot).astype(float)
        cost = _Cost(self.k0, self.box, state.chosen, filled)
        polish = Step(cost, None, jnp.zeros(()))
        pool = self.candidates.points
        rough = pool[:, jnp.nanargmin(state.cost)]
        polished = run(polish, polish.start(rough, POLISHING_STEPS), POLISHING_STEPS + 1, "").best
        # Far out in a heavy tail a point costs almost nothing, and stands for nothing.
        centre = pool.mean(axis=1)
        reach = jnp.sum((pool - centre[:, None]) ** 2, axis=0).max()
        new = cost.features(jnp.where(jnp.sum((polished - centre) ** 2) <= reach, polished, rough))
        chosen = jax.tree.map(
            lambda all, one: all.at[..., slot].set(one[..., 0]), state.chosen, new
        )
        column = self.k0.block(new, self.candidates)[0]
        return _Growth(state.count + 1, state.status, state.cost + 2 * column, chosen)


@eqx.filter_jit
def _begin(k0: ZeroMean, pool: Array, z: Array, given: int) -> tuple[Features, _Growth]:
    candidates, chosen = k0.features(pool), k0.features(z)
    sides = (
        Side(candidates, jnp.ones(len(pool))),
        Side(chosen, (jnp.arange(len(z)) < given).astype(float)),
    )
    cost = k0.diagonal(candidates) + (
        2 * times_weights(k0.block, *sides, k0.tiling) if given else 0
    )
    return candidates, _Growth(jnp.int32(0), jnp.int32(RUNNING), cost, chosen)


@eqx.filter_jit
def _history(k0: ZeroMean, chosen: Features) -> Array:
    return root(k0.running(chosen))


def greedy(
    target: Any, n: int, *, init: Any = None, kernel: Any = None, key: Any = None
) -> PointSet:
    """Add n points, each where it lowers the discrepancy most: argmin k₀(x, x)/2 + Σ k₀(x_i, x).

    Each is the best of 2,048 or more draws from the target, polished by gradient. Every first few
    of the points are a good set too, which `quantise` does not offer.

    Args:
        target: A `Density`, `Normal`, `Uniform`, `Mixture` or `Empirical`; or a bare log-density,
            with `init`.
        n: The number of new points.
        init: Points to keep and extend, such as an earlier result's.
        kernel: The default is fitted to the target's shape, and is returned in the result.
        key: A JAX key or a seed; None is a fixed seed.

    Returns:
        The points of `init`, then the new ones. `history[i]` is the discrepancy of the first i + 1.

    Example:
        >>> first = mdq.greedy(mdq.Normal([0, 0], 1.0), 10)
        >>> mdq.greedy(mdq.Normal([0, 0], 1.0), 5, init=first.points).points.shape
        (15, 2)
    """
    problem, n = pose(init, target, name="init"), as_count(n, "n")
    given = 0 if init is None else len(problem.x)
    count = max(CANDIDATES, 2 * (given + n))
    placement = place(problem, count, kernel, key, None, pool=True)
    k0, pool = placement.k0, placement.k0.frame.whiten(placement.draws[:count])
    z = enter(k0, placement.problem, "init")[0][:given]
    if is_traced(k0, z):
        raise TypeError("greedy cannot run under jit or vmap; call it outside")
    candidates, state = _begin(k0, pool, np.vstack([z, pool[:n]]), given)
    if not np.isfinite(state.cost).any():
        explain_nan(state.cost, k0, z if given else pool, None, "init" if given else "target")
    chosen = run(_Add(k0, placement.box, candidates, given), state, n, "greedy").chosen
    x = np.vstack(
        [placement.problem.x[:given], placement.restore(np.asarray(chosen.points).T[given:])]
    )
    return placement.finish(x, np.full(len(x), 1 / len(x)), _history(k0, chosen), True)
