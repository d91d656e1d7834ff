"""Kernel herding: picking, one at a time, the candidate that lowers the discrepancy most.

With picks x_i so far, a candidate x would add its cost k₀(x, x) + 2 Σ k₀(x_i, x) to n² D². There
are three ways to find the least cost: among all candidates, the same with a look ahead, and among
a random batch.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree
from numpy.typing import ArrayLike

from mdq.core._arguments import Devices, as_count, as_mesh, as_one_each, as_points
from mdq.core._arrays import (
    AXIS,
    ROWS,
    WHOLE,
    Flag,
    Index,
    Mask,
    Progress,
    Scalar,
    count_coordinates,
    count_rows,
    member,
    on_each_device,
    pad_rows,
    take,
    to_columns,
    to_rows,
)
from mdq.core._kernel import Kernel, KernelLike, features_of
from mdq.core._loops import repeat
from mdq.core._meshes import takes_any_mesh
from mdq.core._platforms import for_each_platform, on_cpu
from mdq.core._zero_mean import as_k0

BLOCK = 256  # Rows in each block of an argmin.
AHEAD_ROWS = 32_768  # With fewer candidates, looking ahead would not repay its compilation.
AHEAD_DIMENSIONS = 30  # In fewer, a plain pass is cheap, and the best row is seldom shortlisted.
GUESSES = 36  # The picks that a look ahead guesses. A wrong guess loses only time.
ROWS_PER_LISTED = 24  # The guesses come from a shortlist of the cheapest 1/24 of the rows.
SAMPLED = 2048  # The number of rows whose costs set the shortlist's limit.
STRIP = 2048  # The rows in each strip of the guesses' columns; a strip stays in the cache.

Costs: TypeAlias = Float[Array, " N"]


class _Candidates(NamedTuple):
    """The rows to choose from."""

    points: PyTree
    cost: Costs | None  # The caller's own, which is added to k₀(x, x).
    mask: Mask | None
    groups: Int[Array, " N"] | None


class _Picks(NamedTuple):
    count: Index  # pyright: ignore[reportIncompatibleMethodOverride]
    indices: Int[Array, " n"]  # −1 in a slot that is still empty.
    chosen: PyTree  # Their features.
    costs: Costs | None  # Of all candidates, if all are looked at.
    failed: Flag


class _Rule(eqx.Module):
    """What is asked of the picks. Step t fills slot t mod n."""

    k0: Kernel
    turns: Int[Array, " n"] | None
    n: int = eqx.field(static=True)
    sweeps: int = eqx.field(static=True)
    unique: bool = eqx.field(static=True)

    def describe(self, candidates: _Candidates) -> tuple[PyTree, Costs]:
        """Features, and costs before any pick: infinite if masked, and NaN if k₀ is not finite."""
        features = jax.lax.stop_gradient(features_of(self.k0, candidates.points))
        costs = self.k0.diagonal(features)
        costs = jnp.where(jnp.isfinite(costs), costs, jnp.nan)
        costs = costs if candidates.cost is None else costs + candidates.cost
        mask = candidates.mask
        return features, costs if mask is None else jnp.where(mask, costs, jnp.inf)

    def start(self, features: PyTree, costs: Costs | None) -> _Picks:
        chosen = jax.tree.map(lambda a: jnp.zeros((self.n, *a.shape[1:]), a.dtype), features)
        failed = jnp.zeros((), bool) if costs is None else jnp.isnan(costs).any()
        return _Picks(jnp.int32(0), jnp.full(self.n, -1, jnp.int32), chosen, costs, failed)

    def going(self, state: _Picks) -> Flag:
        return (state.count < self.n * (1 + self.sweeps)) & ~state.failed

    def take_steps(
        self, step: Callable[[_Picks], _Picks], state: _Picks, progress: Progress | None
    ) -> _Picks:
        """All steps, one pick each. Unless `progress` may stop it, the loop has a known length."""
        if progress is not None:
            return repeat(self.going, step, state, progress)
        steps = self.n * (1 + self.sweeps)
        return jax.lax.fori_loop(0, steps, lambda _, at: jax.lax.stop_gradient(step(at)), state)

    def in_turn(
        self, costs: Costs, groups: Array | None, state: _Picks, sharded: bool = False
    ) -> Costs:
        """The costs of the group whose turn it is, with the others infinite, if it has any left."""
        if self.turns is None:
            return costs
        own = jnp.where(groups == self.turns[state.count % self.n], costs, jnp.inf)
        any_left = (own < jnp.inf).any()
        any_left = jax.lax.all_gather(any_left, AXIS).any() if sharded else any_left
        return jnp.where(any_left, own, costs)

    def other_picks(self, state: _Picks) -> Int[Array, " n"]:
        return state.indices.at[state.count % self.n].set(-1)

    def open_costs(self, state: _Picks, groups: Array | None, offset: Index | None = None) -> Costs:
        """What this step goes by: among all candidates, or one device's from an offset on."""
        costs = state.costs
        assert costs is not None
        if self.unique:
            rows = self.other_picks(state) - (0 if offset is None else offset)
            costs = costs.at[jnp.where(rows < 0, len(costs), rows)].set(jnp.inf, mode="drop")
        return self.in_turn(costs, groups, state, sharded=offset is not None)

    def put(self, state: _Picks, least: Scalar, index: Index, new: PyTree) -> _Picks:
        """The state with one more pick, whose features are a batch of one."""
        slot = state.count % self.n
        return state._replace(
            count=state.count + 1,
            indices=state.indices.at[slot].set(index),
            chosen=jax.tree.map(lambda all, one: all.at[slot].set(one[0]), state.chosen, new),
            failed=state.failed | ~jnp.isfinite(least),
        )


def _argmin(values: Costs) -> Index:
    """Block minima first: on a CPU that is several times faster than one long argmin."""
    blocks = values.reshape(-1, BLOCK)
    block = jnp.argmin(blocks.min(axis=1))
    return (block * BLOCK + jnp.argmin(blocks[block])).astype(jnp.int32)


def _with_column_added(state: _Picks, column: Costs) -> _Picks:
    """The state with twice a column of K₀ added to the costs. A masked row may hold anything."""
    assert state.costs is not None
    return state._replace(
        costs=jnp.where(state.costs == jnp.inf, jnp.inf, state.costs + 2 * column)
    )


def _from_columns(columns: PyTree, rows: Int[Array, " k"]) -> PyTree:
    return to_rows(jax.tree.map(lambda leaf: leaf[..., rows], columns))


def _as_padded_columns(rule: _Rule, candidates: _Candidates, multiple: int) -> tuple:
    """All features as columns, the groups, and the first state; padded with masked rows."""
    features, costs = rule.describe(candidates)
    extra = -len(costs) % multiple

    def pad(leaf: Array) -> Array:
        return jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, extra)])

    columns, groups = jax.tree.map(pad, (to_columns(features), candidates.groups))
    return (
        columns,
        groups,
        rule.start(features, jnp.pad(costs, (0, extra), constant_values=jnp.inf)),
    )


def _among_all(
    rule: _Rule, candidates: _Candidates, progress: Progress | None, sharded: bool = False
) -> _Picks:
    """A step costs one column of K₀, or two in a sweep. If sharded, this is one device's part."""
    columns, groups, start = _as_padded_columns(rule, candidates, BLOCK)
    offset = jax.lax.axis_index(AXIS) * count_rows(candidates) if sharded else jnp.int32(0)
    if sharded:
        start = start._replace(failed=jax.lax.all_gather(start.failed, AXIS).any())

    def column(one: PyTree) -> Costs:
        return rule.k0.tile(one, to_rows(columns))[0]

    def step(state: _Picks) -> _Picks:
        if rule.sweeps:  # The slot's present pick gives up its place, and competes for it again.
            old = column(take(state.chosen, state.count[None] % rule.n))
            state = _with_column_added(state, jnp.where(state.count >= rule.n, -old, 0))
        costs = rule.open_costs(state, groups, offset if sharded else None)
        best = _argmin(costs)
        winner = costs[best], best + offset, _from_columns(columns, best[None])
        if sharded:
            offers = jax.lax.all_gather(winner, AXIS)
            winner = member(offers, jnp.argmin(offers[0]))
        return _with_column_added(rule.put(state, *winner), column(winner[2]))

    return rule.take_steps(step, start, progress)._replace(costs=None)


def _among_shards(
    rule: _Rule, candidates: _Candidates, mesh: Mesh, progress: Progress | None
) -> _Picks:
    """`_among_all`, with a share of the candidates on each device."""
    count = count_rows(candidates)
    mask = jnp.ones(count, bool) if candidates.mask is None else candidates.mask
    padded = pad_rows(candidates, mesh.size)._replace(mask=jnp.pad(mask, (0, -count % mesh.size)))
    own = partial(_among_all, rule, progress=progress, sharded=True)
    return on_each_device(lambda part: own(part), mesh, ROWS, WHOLE)(padded)


def _guesses(k0: Kernel, columns: PyTree, costs: Costs, best: Index) -> Int[Array, " guesses"]:
    """The best row, and the picks that would follow if only the cheapest rows could be picked."""
    size = BLOCK * math.ceil(len(costs) / ROWS_PER_LISTED / BLOCK)
    some = costs[:: len(costs) // SAMPLED]
    listed = costs <= -jax.lax.top_k(-some, len(some) // (ROWS_PER_LISTED + 3))[0][-1]
    places = jnp.where(listed, jnp.cumsum(listed, dtype=jnp.int32), size)
    rows = jnp.full(size, best).at[places].set(jnp.arange(len(costs), dtype=jnp.int32), mode="drop")
    shortlist = jax.tree.map(lambda leaf: leaf[..., rows], columns)

    def pick(carry: tuple[Costs, Index], _: None) -> tuple:
        costs, last = carry
        column = k0.tile(_from_columns(shortlist, last[None]), to_rows(shortlist))[0]
        costs = (costs + 2 * column).at[last].set(jnp.inf)
        return (costs, _argmin(costs)), rows[last]

    start = jnp.where(rows == best, jnp.inf, costs[rows]), jnp.int32(0)
    return jax.lax.scan(pick, start, length=GUESSES)[1]


def _looking_ahead(rule: _Rule, candidates: _Candidates, progress: Progress | None) -> _Picks:
    """The same picks as `_among_all` makes with no sweeps, many to each pass over the candidates.

    A column of K₀ costs a read of all rows, and many columns cost little more. So the next picks
    are guessed on a shortlist, and their columns serve until the true best row is not among them.
    """
    columns, groups, start = _as_padded_columns(rule, candidates, STRIP)

    def choose(state: _Picks) -> tuple[_Picks, Scalar, Index]:
        costs = rule.open_costs(state, groups)
        best = _argmin(costs)
        return state, costs[best], best

    def one_pass(state: _Picks) -> _Picks:
        costs, first = rule.open_costs(state, groups), choose(state)
        guesses = _guesses(rule.k0, columns, costs, first[2])
        guessed = _from_columns(columns, guesses)

        def strip(start: Index) -> Float[Array, "guesses strip"]:
            cut = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, STRIP, -1), columns)
            return rule.k0.tile(guessed, to_rows(cut))

        strips = jax.lax.map(strip, jnp.arange(0, len(costs), STRIP))

        def was_guessed(carry: tuple[_Picks, Scalar, Index]) -> Flag:
            return (guesses == carry[2]).any() & rule.going(carry[0])

        def accept(carry: tuple[_Picks, Scalar, Index]) -> tuple[_Picks, Scalar, Index]:
            state, least, best = carry
            which = jnp.argmax(guesses == best)
            state = rule.put(state, least, best, take(guessed, which[None]))
            return choose(_with_column_added(state, strips[:, which].ravel()))

        return jax.lax.while_loop(was_guessed, accept, first)[0]

    return repeat(rule.going, one_pass, start, progress)._replace(costs=None)


def _row_sampler(rule: _Rule, candidates: _Candidates, batch: int) -> Callable:
    """From a key and a slot to a batch of rows that are not masked; and one of the slot's group."""
    count, groups, turns = count_rows(candidates), candidates.groups, rule.turns
    mask = jnp.ones(count, bool) if candidates.mask is None else candidates.mask
    if groups is None or turns is None:
        order, ranges = jnp.flatnonzero(mask, size=count), None
    else:
        ranked, order = jax.lax.sort_key_val(
            jnp.where(mask, groups, jnp.iinfo(groups.dtype).max), jnp.arange(count)
        )
        ranges = [jnp.searchsorted(ranked, turns, side) for side in ("left", "right")]
    order, total = order.astype(jnp.int32), mask.sum()

    def draw(key: Array, slot: Index) -> Int[Array, " rows"]:
        bounds = [(0, total), *([(ranges[0][slot], ranges[1][slot])] if ranges else [])]
        places = [jax.random.randint(key, (batch,), low, high, jnp.int32) for low, high in bounds]
        return order[jnp.concatenate(places)]

    return draw


def _among_some(
    rule: _Rule, candidates: _Candidates, batch: int, key: Array, progress: Progress | None
) -> _Picks:
    """Each step looks at a random batch, so its cost does not depend on the number of rows."""
    draw = _row_sampler(rule, candidates, batch)

    def step(state: _Picks) -> _Picks:
        own_key, present = jax.random.fold_in(key, state.count), state.indices[state.count % rule.n]
        rows = draw(own_key, state.count % rule.n)
        # The slot's present pick always competes, so a sweep cannot make things worse.
        rows = jnp.append(jnp.where(present < 0, rows[0], present), rows)
        some, others = take(candidates, rows), rule.other_picks(state)
        features, costs = rule.describe(some)
        sums = jnp.where(others[None] >= 0, rule.k0.tile(features, state.chosen), 0).sum(axis=1)
        costs = jnp.where(costs == jnp.inf, costs, costs + 2 * sums)
        if rule.unique:
            costs = jnp.where(jnp.isin(rows, others), jnp.inf, costs)
        costs = rule.in_turn(costs, some.groups, state)
        best = jnp.argmin(costs)
        return rule.put(state, costs[best], rows[best], take(features, best[None]))

    like = jax.eval_shape(lambda: rule.describe(take(candidates, slice(1)))[0])
    return rule.take_steps(step, rule.start(like, None), progress)


def looks_ahead(candidates: PyTree) -> bool:
    """Whether there are enough rows and coordinates for a look ahead to pay, on a CPU."""
    widest = max(map(count_coordinates, jax.tree.leaves(candidates)))
    return count_rows(candidates) >= AHEAD_ROWS and widest >= AHEAD_DIMENSIONS


@takes_any_mesh
def herd(
    k0: KernelLike,
    candidates: PyTree,
    n: int,
    *,
    cost: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    unique: bool = False,
    sweeps: int = 0,
    groups: ArrayLike | None = None,
    turns: ArrayLike | None = None,
    batch: int | None = None,
    key: Array | int | None = None,
    mesh: Devices | None = None,
    progress: Progress | None = None,
) -> Int[Array, " n"]:
    """Pick n candidates, each the one with the least k₀(x, x) + 2 Σ k₀(x_i, x) over earlier picks.

    With a Stein kernel this is Stein thinning, and with a centred one it is kernel herding. For N
    candidates it costs N n values of k₀, and O(N) memory.

    Args:
        k0: A `ZeroMeanKernel`, or a plain function of two points that has mean zero.
        candidates: An (N, d) array, or a pytree with a leading axis N.
        n: The number of picks.
        cost: Shape (N,), added to each candidate's cost. To add to points that you have, pass
            `2 * matvec(k0, candidates, points, jnp.ones(len(points)))`.
        mask: Shape (N,): which candidates may be picked.
        unique: Never pick an index twice.
        sweeps: Further passes, which swap each pick for the best candidate beside all the others.
        groups: Shape (N,): a whole number for each candidate. It goes with `turns`.
        turns: Shape (n,): the group from which each pick comes, while that group has any left.
        batch: Choose each pick among this many random candidates. It goes with `key`.
        key: A JAX key, or a seed.
        mesh: A `jax.sharding.Mesh`, or a list of devices, over which the candidates are sharded.
        progress: A JAX function that is called in the loop with the number of steps taken, and
            that stops it by returning False.

    Returns:
        The indices, in the order picked. All are −1 if k₀ is not finite at a candidate that is not
        masked, or if `unique` leaves a step with no candidate. If `progress` stops the loop, the
        picks that were not made are −1.

    Example:
        >>> k0 = core.stein(kernels.IMQ(1.0), lambda x: -x)
        >>> core.herd(k0, [3.0, 0.1, -1.0, 1.2], 3).tolist()
        [1, 2, 3]
    """
    k0, points, mesh = as_k0(k0), as_points(candidates, "candidates"), as_mesh(mesh)
    count, n = count_rows(points), as_count(n, "n")
    if unique and n > count:
        raise ValueError(f"n is {n} but candidates has only {count} rows; lower n, or drop unique")
    if (groups is None) != (turns is None):
        raise ValueError("groups and turns go together; pass both or neither")
    if batch is not None and (key is None or mesh is not None):
        raise ValueError("batch needs a key, and works on one device; pass key, and no mesh")

    def optional(values: ArrayLike | None, name: str, length: int, dtype: type) -> Array | None:
        return None if values is None else as_one_each(values, name, length, dtype)

    rule = _Rule(
        k0=k0,
        turns=optional(turns, "turns", n, int),
        n=n,
        sweeps=as_count(sweeps, "sweeps", least=0),
        unique=bool(unique),
    )
    offered = _Candidates(
        points=points,
        cost=optional(cost, "cost", count, float),
        mask=optional(mask, "mask", count, bool),
        groups=optional(groups, "groups", count, int),
    )
    key = jax.random.key(key) if isinstance(key, int) else key

    def pick() -> _Picks:
        if batch is not None and key is not None:
            return _among_some(rule, offered, as_count(batch, "batch"), key, progress)
        if mesh is not None:
            return _among_shards(rule, offered, mesh, progress)
        if looks_ahead(points) and not sweeps and on_cpu():
            return _looking_ahead(rule, offered, progress)
        return _among_all(rule, offered, progress)

    picks = for_each_platform(pick)
    return jnp.where(picks.failed, -1, picks.indices)
