"""Thinning: which rows may be picked, and by which of the greedy steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int

from mdq._fitting.descent import FAILED
from mdq._fitting.driver import history_from, run
from mdq._fitting.herding import apportion
from mdq._fitting.picking import (
    BLOCK,
    STRIP,
    AmongAll,
    AmongSome,
    LookingAhead,
    Offers,
    Picker,
    begin_among_all,
)
from mdq._inputs.digits import copies_of
from mdq._runtime.compiling import Effort, compiled, compiled_by_size
from mdq._runtime.host import to_host
from mdq._runtime.sharding import scatter
from mdq._statistics.clusters import MOST_MODES
from mdq._targets.zero_mean import CentredK0, Features, ZeroMean, root
from mdq.core._arrays import Key, Numbers, Weights, namespace

# Picking looks ahead from so many rows and coordinates. Below, it would not repay its compilation;
# and in few dimensions a plain pass is cheap, and the best row is too seldom on the shortlist.
AHEAD_ROWS, AHEAD_DIMENSIONS = 32_768, 30
# A job that reads fewer numbers than this takes under a tenth of a second even if it is compiled
# hastily, which saves more. Setting out the candidates counts as so many reads of each.
SMALL_WORK, WORK_TO_BEGIN = 10_000_000, 50

_running = compiled(lambda k0, chosen: root(k0.on_one_device().running(chosen)))
_own_means = compiled(CentredK0.of_own_sample)
_begin_among_all, _begin_among_some = compiled(begin_among_all), compiled(AmongSome.begin)


class Picking(NamedTuple):
    """What the user asked of the picks."""

    n: int
    unique: bool
    sweeps: int
    batch: int | None
    key: Key
    regularise: bool
    mesh: Mesh | None

    def with_sweeps(self, more: int) -> "Picking":
        return self._replace(sweeps=self.sweeps + more)


class Quotas(NamedTuple):
    """A group for each row, and the group that is to fill each slot."""

    groups: Numbers
    turns: Numbers


def _effort(reads: float) -> Effort:
    return "none" if reads < SMALL_WORK else "full"


@compiled_by_size
def share_out(groups: Int[Array, " N"], weights: Weights, n: int) -> Quotas:
    """Turns for n picks, in proportion to each group's weight."""
    shares = jax.ops.segment_sum(weights, groups, MOST_MODES)
    return Quotas(groups, apportion(shares, jnp.zeros_like(shares), n))


def eligible(x: Numbers, weights: Numbers, picking: Picking) -> Numbers:
    """Whether each row has weight and, with unique, is the first such among its equals."""
    held = weights > 0
    return held & (copies_of(x, held) == np.arange(len(x))) if picking.unique else held


def running(k0: ZeroMean, chosen: Features) -> Numbers:
    """The discrepancy of the first 1, 2, …, n points."""
    d, n = chosen.points.shape
    return to_host(_running(k0, chosen, effort=_effort(n * n * d)), float)


def own_means(k0: ZeroMean) -> Numbers:
    """What k₀ needs of each row of the sample that is its own target."""
    return _own_means(k0, effort=_effort(k0.target.points.size * len(k0.target.points) // 2))


def _prepare(picker: Picker, offers: Offers, picking: Picking) -> tuple:
    """The step that suits the problem, and its first state."""
    if picking.batch is not None:
        offers, key = jax.device_put((offers, picking.key))
        step = AmongSome(picker, offers, key, picking.batch)
        return step, _begin_among_some(step)
    (count, d), mesh = offers.z.shape, picker.k0.mesh
    ahead = count >= AHEAD_ROWS and d >= AHEAD_DIMENSIONS
    ahead = ahead and not picker.refining and mesh is None
    unit = STRIP if ahead else BLOCK * (mesh.size if mesh else 1)
    offers = offers._replace(
        allowed=namespace(offers.allowed).pad(offers.allowed, (0, -count % unit))
    )
    # A kernel mean that is still to be found may be much work.
    heavy = offers.local is None and isinstance(picker.k0, CentredK0)
    effort = "full" if heavy else _effort(count * d * WORK_TO_BEGIN)
    offers = Offers._make(scatter(a, mesh, unit) for a in offers)
    candidates, state = _begin_among_all(picker, offers, effort=effort)
    return (LookingAhead if ahead else AmongAll)(picker, candidates), state


def _first_copies(offers: Offers, indices: np.ndarray) -> np.ndarray:
    """The first rows that equal the picks: in a matrix product, rounding may favour a later one."""
    arrays = [a for a in offers if a is not None]
    if not all(isinstance(a, np.ndarray) for a in (indices, *arrays)):
        return indices
    alike = np.flatnonzero(np.isin(offers.z[:, 0], offers.z[indices, 0]))
    first = alike[copies_of(np.column_stack([a[alike] for a in arrays]))]
    return first[np.searchsorted(alike, indices)]


def pick(
    k0: ZeroMean,
    z: Numbers,
    local: Numbers | None,
    allowed: Numbers,
    picking: Picking,
    quotas: Quotas | None = None,
) -> tuple[Numbers, Numbers, Numbers]:
    """The picks among the rows z; D of the first 1, 2, …, n; and whether a step had no free row."""
    n, (groups, turns) = picking.n, quotas or (None, None)
    picker = Picker(
        k0, jax.device_put(turns), n, picking.unique, picking.sweeps > 0, picking.regularise
    )
    offers = Offers(z, local, allowed, groups)  # pyright: ignore
    step, state = _prepare(picker, offers, picking)
    steps = n * (1 + picking.sweeps)
    state = run(step, state, steps, "thin", effort=_effort(steps * z.size))

    indices, status, costs = jax.device_get((state.indices, state.status, state.costs))
    if picking.sweeps or picking.regularise or quotas:
        history = running(k0, state.chosen)
    else:  # Each cost was the pick's whole part in n² D², which spares a compilation.
        history = history_from(costs.astype(float).cumsum() / np.arange(1.0, n + 1) ** 2)
    history = namespace(status, history).where(status == FAILED, np.nan, history)
    indices = _first_copies(offers, indices) if isinstance(step, LookingAhead) else indices
    return indices, history, (costs == np.inf).any()
