"""The goal of SVGD: a field to follow, with no objective behind it."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from mdq import core
from mdq._fitting.descent import Descent, Log
from mdq._fitting.framed import Framed
from mdq.core._arrays import Flag, Index, Numbers, Points, Scalar
from mdq.core._batches import footprint
from mdq.core._kernel import features_of
from mdq.core._zero_mean import SteinKernel
from mdq.kernels._trust import cost_of_pair

RECORD_EVERY = 50  # The KSD costs about two steps, so this keeps it to a few per cent of the time.
STEADY = 0.01  # The share by which the KSD and the spread may change between records, at the end.
FADED_FIELD = 1e-2  # Of the first squared field.
MEDIAN_PAIRS = 1024  # They give the median distance to about 2%; sorting all pairs would be slow.
SMALL_DESCENT = 3e7  # So many matrix entries take 0.3 s unoptimised, and compile a second sooner.


def _median_length(z: Points) -> Scalar:
    """The median distance over √(log n)."""
    n = len(z)
    if n * (n - 1) // 2 <= MEDIAN_PAIRS:
        left, right = np.triu_indices(n, 1)
    else:  # Using each point equally often makes the estimate much steadier.
        order, places = np.random.default_rng(0).permutation(n), np.arange(MEDIAN_PAIRS)
        left, right = order[places % n], order[(places + 1 + places // n) % n]
    squares = jnp.sum((z[left] - z[right]) ** 2, axis=1)
    middle = jnp.sort(squares)[len(squares) // 2] if n > 1 else 0.0
    return jnp.sqrt(jnp.where(middle > 0, middle, 1) / math.log(max(n, 2)))


def is_small(framed: Framed, n: int, steps: int) -> bool:
    """Whether a flow is too little work to be worth optimising."""
    d = len(framed.frame.origin)
    allowed = SMALL_DESCENT / ((steps + 1) * n) - 2 * n * cost_of_pair(framed.kernel, d)
    if allowed < 0 or framed.mesh is not None:
        return False
    # A gradient makes about three times the numbers of its function.
    return (
        3 * footprint(jax.make_jaxpr(framed.target.log_p)(np.zeros(d)).jaxpr, math.inf) <= allowed
    )


class Flow(eqx.Module):
    """Minus the Stein field stands for a gradient. The log holds the last points, and their KSD.

    Its notes are the first and the last spread, −E (z − Ez)·s / d. By Stein's identity that is 1
    for any target; for a normal one it is the points' variance over the target's.
    """

    k0: SteinKernel
    steps: Numbers
    mesh: Mesh | None = eqx.field(static=True)
    median_rule: bool = eqx.field(static=True)

    def slope(self, params: Points) -> tuple[Scalar, Points]:
        z, scores = features_of(self.k0, params, self.mesh)
        length = _median_length(z) if self.median_rule else 1.0
        field = core.svgd_direction(self.k0.kernel, z / length, scores * length, mesh=self.mesh)
        return jnp.sum((field / length) ** 2), -field / length

    def offer(self, state: Descent) -> dict:
        return {}

    def record(self, state: Descent) -> tuple[Log, Flag]:
        z, (_, history, slot, (first, before)) = state.params, state.log
        scores = features_of(self.k0, z, self.mesh)[1]
        value = core.squared_discrepancy(self.k0.for_tiles(), (z, scores), mesh=self.mesh)
        value += 0 * state.value  # A field that is NaN must show.
        spread = -jnp.mean((z - z.mean(axis=0, keepdims=True)) * scores)
        steady = abs(value - history[jnp.maximum(slot - 1, 0)]) <= 2 * STEADY * value
        # Points that arrive in a clump have a steady KSD and no field while they draw apart.
        steady &= abs(spread - before) <= 2 * STEADY * abs(spread)
        faded = state.value <= FADED_FIELD * state.first[0]
        regular = (slot > 0) & (state.count % RECORD_EVERY == 1)
        notes = jnp.stack([jnp.where(slot == 0, spread, first), spread])
        return Log(z, history.at[slot].set(value), slot + 1, notes), regular & steady & faded

    def next_record(self, log: Log) -> Index:
        return 1 + jnp.minimum(RECORD_EVERY * log.length, self.steps)
