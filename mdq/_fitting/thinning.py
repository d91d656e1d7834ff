"""Thinning on `core.herd`: which rows may be picked, the turns of modes, and regularisation."""

import math
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from mdq import core
from mdq._fitting.framed import Framed, FramedScore, running_discrepancy
from mdq._inputs.digits import copies_of
from mdq._runtime.compiling import Effort, compiled, compiled_by_size
from mdq._runtime.host import to_host
from mdq._runtime.progress import loop_progress
from mdq._runtime.sharding import scatter
from mdq._statistics.clusters import MOST_MODES
from mdq.core._arguments import is_traced
from mdq.core._arrays import (
    Block,
    Key,
    Mask,
    Numbers,
    Points,
    Progress,
    Scalar,
    Vector,
    Weights,
    as_jax_key,
    matmul,
    namespace,
    take,
)
from mdq.core._batches import map_rows
from mdq.core._herding import looks_ahead
from mdq.core._kernel import Kernel, TiledKernel, ZeroMeanKernel
from mdq.core._zero_mean import SteinKernel
from mdq.kernels._radial import Energy

# A job that reads fewer numbers than this takes under a tenth of a second even if it is compiled
# hastily, which saves more. One that reads more than the second figure gets a progress bar.
SMALL_WORK, LONG_WORK = 1e7, 4e9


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


def apportion(shares: Float[Array, " groups"], seats: Array, n: int) -> Int[Array, " n"]:
    """The group that gets each of n more seats, by Sainte-Laguë's rule.

    Any first few of them are in proportion too.
    """

    def turn(seats: Array, _: None) -> tuple[Array, Array]:
        group = jnp.argmax(shares / (seats + 0.5))
        return seats.at[group].add(1), group

    return jax.lax.scan(turn, seats, length=n)[1]


@compiled_by_size
def share_out(groups: Int[Array, " N"], weights: Weights, n: int) -> Quotas:
    """Turns for n picks, in proportion to each group's weight."""
    shares = jax.ops.segment_sum(weights, groups, MOST_MODES)
    return Quotas(groups, apportion(shares, jnp.zeros_like(shares), n))


def eligible(x: Numbers, weights: Numbers, picking: Picking) -> Numbers:
    """Whether each row has weight and, with unique, is the first such among its equals."""
    held = weights > 0
    return held & (copies_of(x, held) == np.arange(len(x))) if picking.unique else held


_running = compiled(running_discrepancy)


def running(framed: Framed, z: Numbers, companions: Numbers | None) -> Numbers:
    """The discrepancy of the first 1, 2, …, n rows."""
    return to_host(_running(*framed.on(z, companions), effort=_effort(len(z) * z.size)), float)


def _own_offsets(kernel: Kernel, z: Points, weights: Weights, mesh: Mesh | None) -> Weights:
    means = core.matvec(kernel, z, None, weights, mesh=mesh)
    return means - matmul(weights, means) / 2


_offsets = compiled(_own_offsets)


def own_offsets(framed: Framed, z: Numbers, weights: Numbers) -> Numbers:
    """μ − c/2 at each row of a sample that is its own target, in half of one pass."""
    return _offsets(framed.kernel, z, weights, framed.mesh, effort=_effort(len(z) * z.size / 2))


@compiled
def herd_directions(draws: Points, n: int) -> Points:
    """n of some unit vectors, each the one that lowers the energy distance most."""
    offsets = _own_offsets(Energy(), draws, jnp.full(len(draws), 1 / len(draws)), None)
    return draws[core.herd(core.centred(Energy()), (draws, offsets), n)]


class Regularised(TiledKernel, ZeroMeanKernel):
    """The objective of regularised Stein thinning for n picks (Bénard et al., 2023), as a kernel.

    Pick t has the penalty Σ_j (∂²_j log p)⁺ and the reward t log p / n, both times k(x, x) so as to
    be on k₀'s scale. Herding adds up a reward that is split between the two points of each pair.
    """

    k0: SteinKernel
    score: FramedScore
    n: int = eqx.field(static=True)

    def features(self, x: PyTree) -> PyTree:
        def terms(z: Vector) -> tuple[Scalar, Scalar]:
            curvature = jnp.maximum(jax.hessian(self.score.log_p)(z).diagonal(), 0).sum()
            size = self.k0.kernel(z, z)
            return size * self.score.log_p(z) / self.n, size * curvature

        own = self.k0.features(x)
        return own, *map_rows(terms, own[0])

    def tile(self, a: PyTree, b: PyTree) -> Block:
        return self.k0.tile(a[0], b[0]) - (a[1][:, None] + b[1][None, :]) / 2

    def diagonal(self, a: PyTree) -> Float[Array, " n"]:
        own, reward, penalty = a
        return self.k0.diagonal(own) - reward + penalty


@compiled
def _herd(
    k0: Kernel,
    points: PyTree,
    allowed: Mask,
    quotas: Quotas | None,
    picking: Picking,
    score: FramedScore | None,
    progress: Progress | None,
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    groups, turns = quotas or (None, None)
    indices = core.herd(
        k0 if score is None else Regularised(cast(SteinKernel, k0), score, picking.n),
        points,
        picking.n,
        mask=allowed,
        unique=picking.unique,
        sweeps=picking.sweeps,
        groups=groups,
        turns=turns,
        batch=picking.batch,
        key=as_jax_key(picking.key),
        mesh=picking.mesh,
        progress=progress,
    )
    return indices, jnp.where(indices < 0, jnp.nan, running_discrepancy(k0, take(points, indices)))


def _first_copies(arrays: list[Numbers], indices: Numbers) -> Numbers:
    """The first rows that equal the picks: in a matrix product, rounding may favour a later one."""
    if is_traced(indices, arrays) or np.any(indices < 0):
        return indices
    column = np.asarray(arrays[0][:, 0])
    alike = np.flatnonzero(np.isin(column, column[indices]))
    first = alike[copies_of(np.column_stack([a[alike] for a in arrays]))]
    return first[np.searchsorted(alike, indices)]


def pick(
    framed: Framed,
    z: Numbers,
    companions: Numbers | None,
    allowed: Numbers,
    picking: Picking,
    quotas: Quotas | None = None,
) -> tuple[Numbers, Numbers]:
    """The picks among the rows z, and D of the first 1, 2, …, n. A failure is −1 and NaN."""
    (count, d), mesh, steps = z.shape, picking.mesh, picking.n * (1 + picking.sweeps)
    if mesh is not None:
        allowed = namespace(allowed).pad(allowed, (0, -count % mesh.size))
        z, companions, allowed = (scatter(a, mesh) for a in (z, companions, allowed))
        quotas = quotas and quotas._replace(groups=scatter(quotas.groups, mesh))
    if picking.batch is None:
        companions = framed.companions(z, companions)
    k0, points = framed.on(z, companions)
    score = cast(SteinKernel, framed.k0).score if picking.regularise else None

    reads = d * (count if picking.batch is None else picking.batch * picking.n)
    effort = "full" if companions is None or picking.regularise else _effort(steps * reads)
    long, every = steps * reads > LONG_WORK and mesh is None, math.ceil(SMALL_WORK / reads)
    with loop_progress(steps, "thin", wanted=long, every=every) as progress:
        found = _herd(k0, points, allowed, quotas, picking, score, progress, effort=effort)
    indices, history = jax.device_get(found)
    if looks_ahead(z) and not (picking.sweeps or picking.batch or mesh):
        indices = _first_copies(
            jax.tree.leaves((points, allowed, quotas and quotas.groups)), indices
        )
    return indices, to_host(history, float)
