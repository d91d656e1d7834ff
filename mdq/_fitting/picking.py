"""The greedy step over given candidates, on one device or sharded over many."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PyTree

from mdq._fitting.descent import FAILED, RUNNING
from mdq._targets.zero_mean import Features, SteinK0, ZeroMean
from mdq.core._arrays import (
    AXIS,
    ROWS,
    WHOLE,
    Flag,
    Index,
    Key,
    Points,
    Scalar,
    Vector,
    matmul,
    on_each_device,
    pad_rows,
    stream,
)
from mdq.core._batches import map_rows
from mdq.core._tiles import take

BLOCK = 256  # Rows in each block of an argmin.
LAST_RESORT = 1e15  # The cost of a pick from the wrong group: above any other, yet within float32.
# Looking ahead guesses so many picks, from a shortlist of the cheapest one row in so many. The
# costs of a sample set its limit. A wrong guess loses only time.
GUESSES, ROWS_PER_LISTED, SAMPLED = 36, 24, 2048
STRIP = 2048  # The guesses' columns are found so many rows at a time, which stay in the cache.

Costs = Float[Array, " N"]


class Offers(NamedTuple):
    """The rows to choose from, in k₀'s frame."""

    z: Points
    local: Array | None  # None if k₀ is to work it out.
    allowed: Bool[Array, " N"]
    groups: Int[Array, " N"] | None


class Candidates(NamedTuple):
    features: Features
    own_cost: Costs  # k₀(x, x), with any penalty; infinite for a row that may not be picked.
    reward: Costs | None  # When regularised, this is subtracted once for each pick so far.
    groups: Int[Array, " N"] | None


class Picks(NamedTuple):
    count: Index  # pyright: ignore[reportIncompatibleMethodOverride]
    status: Index
    indices: Int[Array, " n"]
    costs: Float[Array, " n"]  # What each pick added to the objective when it was made.
    chosen: Features
    sums: Costs  # For each candidate, Σ k₀(x_i, x) over the picks; empty with batches.


def _argmin(values: Costs) -> Index:
    """Block minima first: on a CPU that is several times faster than one long argmin."""
    blocks = values.reshape(-1, BLOCK)
    block = jnp.argmin(blocks.min(axis=1))
    return (block * BLOCK + jnp.argmin(blocks[block])).astype(jnp.int32)


def _penalties(k0: SteinK0, z: Points, n: int) -> tuple[Costs, Costs]:
    """Σ_j (∂²_j log p)⁺ and log p / n, both times k(x, x) so as to be on k₀'s scale."""

    def at(z: Vector) -> tuple[Scalar, Scalar]:
        curvature = jnp.maximum(jax.hessian(k0.log_p)(z).diagonal(), 0).sum()
        return k0.kernel(z, z) * curvature, k0.kernel(z, z) * k0.log_p(z) / n

    return map_rows(at, z)


class Picker(eqx.Module):
    """Step t fills slot t mod n with the candidate that lowers the discrepancy most."""

    k0: ZeroMean
    turns: Int[Array, " n"] | None  # The group that is to fill each slot, if it can.
    n: int = eqx.field(static=True)
    unique: bool = eqx.field(static=True)
    refining: bool = eqx.field(static=True)
    regularise: bool = eqx.field(static=True)

    def describe(self, offers: Offers) -> Candidates:
        k0 = self.k0.on_one_device()
        features = k0.features(offers.z, offers.local)
        cost, reward = k0.diagonal(features), None
        if self.regularise and isinstance(k0, SteinK0):
            penalty, reward = _penalties(k0, offers.z, self.n)
            cost += penalty
        cost = jnp.where(jnp.isfinite(cost), jnp.where(offers.allowed, cost, jnp.inf), jnp.nan)
        return Candidates(features, cost, reward, offers.groups)

    def nothing_picked(self, like: Features, sums: Costs, good: Array | bool) -> Picks:
        status = jnp.where(good, RUNNING, FAILED).astype(jnp.int32)
        chosen = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[:-1], self.n)), like)
        indices = jnp.full(self.n, -1, jnp.int32)
        return Picks(jnp.int32(0), status, indices, jnp.zeros(self.n), chosen, sums)

    def cost(self, candidates: Candidates, sums: Costs, count: Index) -> Costs:
        cost = candidates.own_cost + 2 * sums
        if self.turns is not None:
            cost += (candidates.groups != self.turns[count % self.n]) * LAST_RESORT
        if candidates.reward is not None:
            cost -= jnp.minimum(count + 1, self.n) * candidates.reward
        return cost

    def bar_picks(self, cost: Costs, state: Picks, offset: Index | int = 0) -> Costs:
        """With unique, rule out the rows that hold the other slots."""
        if not self.unique:
            return cost
        rows = state.indices.at[state.count % self.n].set(-1) - offset
        return cost.at[jnp.where(rows < 0, len(cost), rows)].set(jnp.inf, mode="drop")

    def put(self, state: Picks, least: Scalar, index: Index, new: Features, sums: Costs) -> Picks:
        slot = state.count % self.n
        chosen = jax.tree.map(
            lambda all, one: all.at[..., slot].set(one[..., 0]), state.chosen, new
        )
        status = jnp.where(jnp.isfinite(least), state.status, FAILED)
        indices, costs = state.indices.at[slot].set(index), state.costs.at[slot].set(least)
        return Picks(state.count + 1, status, indices, costs, chosen, sums)


class AmongAll(eqx.Module):
    """Each step looks at every candidate, and costs one column of K₀ (two when refining)."""

    picker: Picker
    candidates: Candidates

    def __call__(self, state: Picks) -> Picks:
        mesh = self.picker.k0.mesh
        if mesh is None:
            return self._step(self.candidates, state)
        specs = Picks._make([WHOLE] * 5 + [ROWS])
        sharded = on_each_device(self._step, mesh, (_by_point(self.candidates), specs), specs)
        return sharded(self.candidates, state)

    def _step(self, candidates: Candidates, state: Picks) -> Picks:
        picker, k0, sums = self.picker, self.picker.k0, state.sums
        offset = jax.lax.axis_index(AXIS) * len(sums) if k0.mesh else 0
        if picker.refining:
            old = take(state.chosen, state.count[None] % picker.n)
            sums -= jnp.where(state.count >= picker.n, k0.block(old, candidates.features)[0], 0)
        cost = picker.bar_picks(picker.cost(candidates, sums, state.count), state, offset)
        best = _argmin(cost)
        winner = cost[best], best + offset, take(candidates.features, best[None])
        if k0.mesh:
            offers = jax.lax.all_gather(winner, AXIS)
            winner = jax.tree.map(lambda leaf: leaf[jnp.argmin(offers[0])], offers)
        least, index, new = winner
        return picker.put(state, least, index, new, sums + k0.block(new, candidates.features)[0])


class LookingAhead(eqx.Module):
    """The same picks as `AmongAll`, many to each pass over the candidates. It does not refine.

    A column of K₀ costs a read of all rows, and many columns cost little more. So the next picks
    are guessed on a shortlist, and their columns serve until the true best row is not among them.
    """

    picker: Picker
    candidates: Candidates

    def _choose(self, state: Picks) -> tuple[Scalar, Index]:
        cost = self.picker.cost(self.candidates, state.sums, state.count)
        cost = self.picker.bar_picks(cost, state)
        best = _argmin(cost)
        return cost[best], best

    def _guess(self, state: Picks, best: Index) -> Int[Array, " guesses"]:
        picker, sums = self.picker, state.sums
        cost = picker.bar_picks(picker.cost(self.candidates, sums, state.count), state)
        size, some = (
            -(-len(cost) // ROWS_PER_LISTED // BLOCK) * BLOCK,
            cost[:: len(cost) // SAMPLED],
        )
        listed = cost <= -jax.lax.top_k(-some, len(some) // (ROWS_PER_LISTED + 3))[0][-1]
        places = jnp.where(listed, jnp.cumsum(listed, dtype=jnp.int32), size)
        rows = (
            jnp.full(size, best).at[places].set(jnp.arange(len(cost), dtype=jnp.int32), mode="drop")
        )
        features = take(self.candidates.features, rows)

        def pick(carry: tuple[Costs, Index], _: None) -> tuple:
            cost, last = carry
            column = picker.k0.block(take(features, last[None]), features)[0]
            cost = (cost + 2 * column).at[last].set(jnp.inf)
            return (cost, _argmin(cost)), rows[last]

        start = jnp.where(rows == best, jnp.inf, cost[rows]), jnp.int32(0)
        return jax.lax.scan(pick, start, length=GUESSES)[1]

    def __call__(self, state: Picks) -> Picks:
        picker, features = self.picker, self.candidates.features
        least, best = self._choose(state)
        guesses = self._guess(state, best)
        guessed = take(features, guesses)

        def strip(start: Index) -> Float[Array, "guesses strip"]:
            cut = jax.tree.map(
                lambda a: jax.lax.dynamic_slice_in_dim(a, start, STRIP, -1), features
            )
            return picker.k0.block(guessed, cut)

        columns = jax.lax.map(strip, jnp.arange(0, features.points.shape[1], STRIP))

        def known(carry: tuple[Picks, Scalar, Index]) -> Flag:
            state, _, best = carry
            return (guesses == best).any() & (state.count < picker.n) & (state.status == RUNNING)

        def accept(carry: tuple[Picks, Scalar, Index]) -> tuple[Picks, Scalar, Index]:
            state, least, best = carry
            which = jnp.argmax(guesses == best)
            sums = state.sums + columns[:, which].ravel()
            state = picker.put(state, least, best, take(guessed, which[None]), sums)
            return state, *self._choose(state)

        return jax.lax.while_loop(known, accept, (state, least, best))[0]


def _by_point(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: PartitionSpec(*[None] * (leaf.ndim - 1), AXIS), tree)


def begin_among_all(picker: Picker, offers: Offers) -> tuple[Candidates, Picks]:
    """On each device, the other rows are padded to be as long as `allowed`."""

    def describe(offers: Offers) -> Candidates:
        return picker.describe(jax.tree.map(lambda a: pad_rows(a, len(offers.allowed)), offers))

    mesh = picker.k0.mesh
    if mesh is not None:
        describe = on_each_device(describe, mesh, ROWS, _by_point(jax.eval_shape(describe, offers)))
    candidates = describe(offers)
    good, sums = ~jnp.isnan(candidates.own_cost).any(), jnp.zeros_like(candidates.own_cost)
    return candidates, picker.nothing_picked(candidates.features, sums, good)


class AmongSome(eqx.Module):
    """Each step looks at a random batch, so its cost does not depend on the number of rows."""

    picker: Picker
    offers: Offers
    key: Key
    batch: int = eqx.field(static=True)

    def _describe(self, rows: Int[Array, " batch"]) -> Candidates:
        return self.picker.describe(jax.tree.map(lambda a: a[rows], self.offers))

    def begin(self) -> Picks:
        like = self._describe(jnp.zeros(1, int)).features
        state = self.picker.nothing_picked(like, jnp.zeros(0), True)
        return state._replace(chosen=take(like, jnp.zeros(self.picker.n, int)))

    def __call__(self, state: Picks) -> Picks:
        picker, slot = self.picker, state.count % self.picker.n
        key = stream(self.key, state.count)
        rows = jax.random.randint(key, (self.batch,), 0, len(self.offers.z), jnp.int32)
        # The slot's present pick always competes, so refining cannot make things worse.
        rows = jnp.append(jnp.where(state.indices[slot] < 0, rows[0], state.indices[slot]), rows)
        candidates, others = self._describe(rows), state.indices.at[slot].set(-1)
        sums = matmul(
            picker.k0.block(candidates.features, state.chosen), (others >= 0).astype(float)
        )
        cost = picker.cost(candidates, sums, state.count)
        if picker.unique:
            cost = jnp.where(jnp.isin(rows, others), jnp.inf, cost)
        best = jnp.argmin(cost)
        return picker.put(
            state, cost[best], rows[best], take(candidates.features, best[None]), state.sums
        )
