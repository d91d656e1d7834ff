"""The greedy step over given candidates, on one device or sharded over many."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from mdq._discrepancy.zero_mean import Features, ZeroMean
from mdq._inputs.checks import Array, matmul
from mdq._pairwise.batches import map_rows
from mdq._pairwise.devices import AXIS, ROWS, WHOLE, on_each_device, pad_rows
from mdq._pairwise.geometry import coordinate_sum
from mdq._pairwise.tiles import take
from mdq._solvers.descent import FAILED, RUNNING

BLOCK, LAST_RESORT = 256, 1e15


class Outskirts(NamedTuple):
    """The rows beyond a whitened radius, and the share of picks that they get; None is no picks.

    KSD cannot be left to judge them. It does not see the share of a far mode, and far out in a
    heavy tail a point costs almost nothing.
    """

    radius: Array
    share: Array = None


class Candidates(NamedTuple):
    features: Features
    own_cost: Array  # k₀(x, x), with any penalty; infinite for a row that may not be picked.
    reward: Array  # Subtracted once for each pick so far; None unless regularised.
    far: Array  # Whether the row is in the outskirts; None if there are none.


class Picks(NamedTuple):
    count: Array
    status: Array
    indices: Array
    chosen: Features
    sums: Array  # For each candidate, Σ k₀(x_i, x) over the picks; None with mini-batches.


def _argmin(values: Array) -> Array:
    """Block minima first: on a CPU that is several times faster than one long argmin."""
    blocks = values.reshape(-1, BLOCK)
    block = jnp.argmin(blocks.min(axis=1))
    return (block * BLOCK + jnp.argmin(blocks[block])).astype(jnp.int32)


def _penalties(k0: Any, z: Array, n: int) -> tuple[Array, Array]:
    """Σ_j (∂²_j log p)⁺ and log p / n, both times k(x, x) so as to be on k₀'s scale."""

    def at(z: Array) -> tuple[Array, Array]:
        curvature = jnp.maximum(jax.hessian(k0.log_p)(z).diagonal(), 0).sum()
        return k0.kernel(z, z) * curvature, k0.kernel(z, z) * k0.log_p(z) / n

    return map_rows(at, z)


class Picker(eqx.Module):
    """Step t fills slot t mod n with the candidate that lowers the discrepancy most."""

    k0: ZeroMean
    outskirts: Outskirts | None
    n: int = eqx.field(static=True)
    unique: bool = eqx.field(static=True)
    refining: bool = eqx.field(static=True)
    regularise: bool = eqx.field(static=True)

    def offer(self, z: Array, local: Array, allowed: Array) -> Candidates:
        k0 = self.k0.on_one_device()
        features = k0.features(z, local)
        cost, reward, far = k0.diagonal(features), None, None
        if self.outskirts is not None:
            far = coordinate_sum(z.T**2) > self.outskirts.radius**2
            cost += far * (LAST_RESORT if self.outskirts.share is None else 0.0)
        if self.regularise:
            penalty, reward = _penalties(k0, z, self.n)
            cost += penalty
        cost = jnp.where(jnp.isfinite(cost), jnp.where(allowed, cost, jnp.inf), jnp.nan)
        return Candidates(features, cost, reward, far)

    def nothing_picked(self, like: Features, sums: Array, good: Array) -> Picks:
        status = jnp.where(good, RUNNING, FAILED).astype(jnp.int32)
        chosen = take(like, jnp.zeros(self.n, int))
        return Picks(jnp.int32(0), status, jnp.full(self.n, -1, jnp.int32), chosen, sums)

    def cost(self, candidates: Candidates, sums: Array, count: Array) -> Array:
        cost = candidates.own_cost + 2 * sums
        if self.outskirts is not None and self.outskirts.share is not None:
            before, after = (jnp.round(self.outskirts.share * (count % self.n + k)) for k in (0, 1))
            cost += (candidates.far != (after > before)) * LAST_RESORT
        return (
            cost - jnp.minimum(count + 1, self.n) * candidates.reward if self.regularise else cost
        )

    def put(self, state: Picks, least: Array, index: Array, new: Features, sums: Array) -> Picks:
        slot = state.count % self.n
        chosen = jax.tree.map(
            lambda all, one: all.at[..., slot].set(one[..., 0]), state.chosen, new
        )
        status = jnp.where(jnp.isfinite(least), state.status, FAILED)
        return Picks(state.count + 1, status, state.indices.at[slot].set(index), chosen, sums)


class AmongAll(eqx.Module):
    """Each step looks at every candidate, and costs one column of K₀ (two when refining)."""

    picker: Picker
    candidates: Candidates

    def __call__(self, state: Picks) -> Picks:
        mesh = self.picker.k0.mesh
        if mesh is None:
            return self._step(self.candidates, state)
        specs = Picks._make([WHOLE, WHOLE, WHOLE, WHOLE, ROWS])
        sharded = on_each_device(self._step, mesh, (_by_point(self.candidates), specs), specs)
        return sharded(self.candidates, state)

    def _step(self, candidates: Candidates, state: Picks) -> Picks:
        picker, k0, sums = self.picker, self.picker.k0, state.sums
        slot, again = state.count % picker.n, state.count >= picker.n
        offset = jax.lax.axis_index(AXIS) * len(sums) if k0.mesh else 0
        if picker.refining:
            old = take(state.chosen, slot[None])
            sums = jax.lax.cond(
                again, lambda: sums - k0.block(old, candidates.features)[0], lambda: sums
            )
        cost = picker.cost(candidates, sums, state.count)
        if picker.unique:
            rows = state.indices.at[slot].set(-1) - offset
            cost = cost.at[jnp.where(rows < 0, len(cost), rows)].set(jnp.inf, mode="drop")
        best = _argmin(cost)
        winner = cost[best], best + offset, take(candidates.features, best[None])
        if k0.mesh:
            offers = jax.lax.all_gather(winner, AXIS)
            winner = jax.tree.map(lambda leaf: leaf[jnp.argmin(offers[0])], offers)
        least, index, new = winner
        return picker.put(state, least, index, new, sums + k0.block(new, candidates.features)[0])


def _by_point(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: PartitionSpec(*[None] * (leaf.ndim - 1), AXIS), tree)


@eqx.filter_jit
def begin_among_all(
    picker: Picker, z: Array, local: Array, allowed: Array
) -> tuple[Candidates, Picks]:
    """Rows are padded to whole blocks on each device; allowed is as long as the padded rows."""

    def offer(z: Array, local: Array, allowed: Array) -> Candidates:
        z, local = jax.tree.map(lambda rows: pad_rows(rows, BLOCK), (z, local))
        return picker.offer(z, local, allowed)

    mesh = picker.k0.mesh
    if mesh is not None:
        offer = on_each_device(
            offer, mesh, ROWS, _by_point(jax.eval_shape(offer, z, local, allowed))
        )
    candidates = offer(z, local, allowed)
    good = ~jnp.isnan(candidates.own_cost).any()
    like = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[:-1], 1)), candidates.features)
    return candidates, picker.nothing_picked(like, jnp.zeros_like(candidates.own_cost), good)


class AmongSome(eqx.Module):
    """Each step looks at a random batch, so its cost does not depend on the number of rows."""

    picker: Picker
    z: Array
    local: Array
    allowed: Array
    seed: Array
    batch: int = eqx.field(static=True)

    def _offer(self, rows: Array) -> Candidates:
        return self.picker.offer(
            *jax.tree.map(lambda a: a[rows], (self.z, self.local, self.allowed))
        )

    @eqx.filter_jit
    def begin(self) -> Picks:
        return self.picker.nothing_picked(self._offer(jnp.zeros(1, int)).features, None, True)

    def __call__(self, state: Picks) -> Picks:
        picker, slot = self.picker, state.count % self.picker.n
        key = jax.random.fold_in(jax.random.key(self.seed), state.count)
        rows = jax.random.randint(key, (self.batch,), 0, len(self.z), jnp.int32)
        # The slot's present pick always competes, so refining cannot make things worse.
        rows = jnp.append(jnp.where(state.indices[slot] < 0, rows[0], state.indices[slot]), rows)
        candidates, others = self._offer(rows), state.indices.at[slot].set(-1)
        sums = matmul(
            picker.k0.block(candidates.features, state.chosen), (others >= 0).astype(float)
        )
        cost = picker.cost(candidates, sums, state.count)
        if picker.unique:
            cost = jnp.where(jnp.isin(rows, others), jnp.inf, cost)
        best = jnp.argmin(cost)
        return picker.put(
            state, cost[best], rows[best], take(candidates.features, best[None]), None
        )
