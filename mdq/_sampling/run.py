"""A run of chains on one mode, in rounds: warm-up windows, and then draws until there are enough.

Draws live in a buffer of fixed size. A longer run keeps every second draw, or every third.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from optax.tree_utils import tree_where

from mdq._runtime.compiling import SMALL_STAGE, stage
from mdq._runtime.control import loop, when
from mdq._sampling import schedule
from mdq._sampling.adaptation import (
    ScoredRows,
    fisher_divergence,
    largest_variance,
    learn_transport,
    learning_rows,
)
from mdq._sampling.affine import Affine
from mdq._sampling.atlas import MOST_LAYERS, Transport
from mdq._sampling.calibration import TailShortfall, worst_tail
from mdq._sampling.hmc import Chains, Steps, transition
from mdq._sampling.model import MeshDensity, Sampler, density_of, model_loop
from mdq._sampling.partition import Part
from mdq._sampling.schedule import Plan, Tally
from mdq._statistics.diagnostics import Mixing, mixing
from mdq.core._arrays import Index, Points, Scalar, Vector, Weights, with_member

STUCK = 0.45  # A chain that moves this much less often than the rest is restarted, in warm-up.
SUNK = 5  # So is one whose log-density lies this many times 4 + √d below theirs.


class Buffer(NamedTuple):
    """Successive states of each chain."""

    x: Float[Array, "steps chains d"]
    scores: Float[Array, "steps chains d"]
    log_p: Float[Array, "steps chains"]
    ratios: Float[Array, "steps chains"]  # The log of the density of u over that of N(0, I).

    @staticmethod
    def of(chains: Chains) -> "Buffer":
        ratios = chains.log_q + jnp.sum(chains.u**2, axis=1) / 2
        return Buffer(chains.x, chains.scores, chains.log_p, ratios)


class Fitted(NamedTuple):
    """A transport, the chains in its coordinates, and how it suits the latest draws."""

    transport: Transport
    chains: Chains
    misfit: Scalar
    time: Scalar  # Of a trajectory: a quarter turn of the widest axis.


class Run(NamedTuple):
    """All that chains carry from one round to the next."""

    fitted: Fitted
    draws: Buffer
    tally: Tally
    plan: Plan
    mixing: Mixing
    tail: TailShortfall

    @property
    def going(self) -> Array:
        return self.tally.going

    @property
    def used(self) -> Index:
        return self.tally.used


@stage
def begin_run(
    affine: Affine, part: Part, x: Points, found: tuple, first: Plan, used: Index, like: Weights
) -> Run:
    """A run whose chains stand at x, where log p was found. like is as long as its buffer."""
    log_p, scores = part.restrict(x, found[0], found[1])
    chains = Chains(x, scores, log_p, affine.pull(x), affine.pull_scores(scores), log_p)
    draws = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(like), *a.shape)), Buffer.of(chains))
    fitted, ones = Fitted(Transport.of(affine), chains, jnp.inf, np.pi / 2), jnp.ones(x.shape[1])  # pyright: ignore
    tally = schedule.fresh_tally(len(x), x.shape[1], used)
    return Run(fitted, draws, tally, first, Mixing(ones, ones), TailShortfall.none())


@stage
def _training_rows(run: Run) -> tuple[ScoredRows, Buffer, Fitted, Transport, Transport, Array]:
    """Rows to learn from, and where the chains go on from; and what learning starts with.

    Chains that are stuck, or lie far below the rest, are replaced by others. To reach a tail they
    all set out from its farthest draws, as in multilevel splitting.
    """
    (transport, chains, *_), (steps, count, d) = run.fitted, run.draws.x.shape
    middle = jnp.median(jnp.stack([run.tally.moves, chains.log_q]), axis=1)
    sound = (run.tally.moves >= STUCK * middle[0]) & (
        chains.log_q > middle[1] - SUNK * (4 + d**0.5)
    )
    sound |= ~sound.any() | run.plan.exploring
    ranks, places = jnp.cumsum(sound) - 1, jnp.arange(count)
    donors = jnp.argmax(sound & (ranks == (places % sound.sum())[:, None]), axis=1)
    donors = jnp.where(sound, places, donors)
    last, each = run.tally.count, learning_rows(d) // count
    times = last // 4 + jnp.arange(each) * (last - last // 4) // each
    rows = (times * count + donors[:, None]).ravel()
    far = run.tail.sign * jax.lax.dynamic_index_in_dim(run.draws.x, run.tail.coordinate, 2, False)
    far = jax.lax.top_k(jnp.where(jnp.arange(steps)[:, None] < last, far, -jnp.inf).ravel(), count)
    starts = jnp.where(run.plan.tail_stages > 0, far[1], (last - 1) * count + donors)
    x, scores, *_ = flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), run.draws)
    known = jnp.where(jnp.arange(MOST_LAYERS) < transport.count, transport.layers.driver, -1)
    return (
        ScoredRows(x[rows], scores[rows], jnp.minimum(last - last // 4, each) * sound.sum()),
        jax.tree.map(lambda a: a[starts], flat),
        run.fitted._replace(misfit=jnp.inf),
        transport._replace(count=transport.count * run.plan.layered),
        transport._replace(count=0),
        (known[:, None] == jnp.arange(d)).any(axis=0),
    )


@stage
def _better(transport: Transport, rows: ScoredRows, starts: Buffer, incumbent: Fitted) -> Fitted:
    """The transport and the chains in it, if it fits the rows better than the incumbent."""
    (count, d), log_p = starts.x.shape, starts.log_p
    x, scores = (jnp.vstack([a, b]) for a, b in zip(starts[:2], rows[:2], strict=True))
    u, g, log_volume = transport.straighten(x, scores)
    chains = Chains(
        starts.x, starts.scores, log_p, u[:count], g[:count], log_p + log_volume[:count]
    )
    variance = largest_variance(u[count:]) / (1 + jnp.sqrt(d / rows.distinct)) ** 2
    new = Fitted(
        transport, chains, fisher_divergence(u, g), np.pi / 2 * jnp.sqrt(jnp.fmax(variance, 1))
    )
    return tree_where(new.misfit < incumbent.misfit, new, incumbent)


def _adapt(run: Run) -> Run:
    rows, starts, fitted, old, blank, drivers = _training_rows(run)
    for transport in (old, learn_transport(rows, blank, drivers, run.plan.layered)):
        fitted = _better(transport, rows, starts, fitted)
    return run._replace(fitted=fitted)


@stage
def _resampled(draws: Buffer, count: Index, wanted: Index) -> Buffer:
    """The buffer with its first count states thinned, or repeated, to fill so many places."""
    places = (2 * jnp.arange(len(draws.x)) + 1) * count // (2 * jnp.maximum(wanted, 1))
    return jax.tree.map(lambda a: a[jnp.clip(places, 0, jnp.maximum(count - 1, 0))], draws)


@partial(stage, small=0)
def _transition(
    model: MeshDensity, part: Part, transport: Transport, chains: Chains, steps: Steps, noise: Array
) -> tuple[Chains, Weights]:
    return transition(
        lambda x: part.restrict(x, *density_of(model, x)), transport, chains, steps, noise
    )


@partial(stage, donate=(0,))
def _record(
    draws: Buffer, tally: Tally, plan: Plan, time: Scalar, before: Weights, after: tuple
) -> tuple[Buffer, Tally]:
    chains, gain = after
    tally = schedule.after_transition(tally, plan, time, gain, chains.log_p != before)
    return with_member(draws, tally.count - 1, Buffer.of(chains)), tally


@partial(stage, small=8 * SMALL_STAGE)
def _measure(x: Float[Array, "steps chains d"]) -> Mixing:
    return mixing(x.swapaxes(0, 1))


_open = stage(schedule.open_round)
_close = stage(schedule.next_plan)
_worst_tail = stage(worst_tail)


def with_diagnostics(run: Run) -> Run:
    """The run with its buffer filled, and its diagnostics."""
    draws = _resampled(run.draws, run.tally.count, run.plan.room)
    tail = when(
        run.tally.suspect, lambda _: _worst_tail(draws.x, draws.scores), TailShortfall.none()
    )
    return run._replace(draws=draws, mixing=_measure(draws.x), tail=tail)


@model_loop
def _advance(sampler: Sampler, run: Run, part: Part) -> Run:
    """One transition, recorded. If the model raises, it counts as a divergence."""
    (transport, chains, _, time), tally = run.fitted, run.tally
    noise = sampler.noise(2, tally.tick, chains.x)
    after = sampler.attempt(
        lambda: _transition(sampler.model, part, transport, chains, tally.steps, noise),
        lambda: (chains, np.full(len(chains.x), np.nan)),
    )
    sampler.tell(tally.steps.count)
    draws, tally = _record(run.draws, tally, run.plan, time, chains.log_p, after)
    return run._replace(fitted=run.fitted._replace(chains=after[0]), draws=draws, tally=tally)


def run_chains(sampler: Sampler, part: Part, run: Run, endless: Vector) -> Run:
    """Make rounds until the schedule pauses or ends. Past endless, the density is improper."""

    def one_round(run: Run) -> Run:
        run = when(run.plan.adapt, _adapt, run)
        draws = when(
            run.plan.keeps,
            lambda draws: _resampled(draws, run.tally.count, run.plan.kept),
            run.draws,
        )
        run = run._replace(draws=draws, tally=_open(run.tally, run.plan, run.fitted.time))
        run = _advance(sampler, run, part)
        run = when(run.tally.measured, with_diagnostics, run)
        x, log_p = run.fitted.chains.x, run.draws.log_p
        plan, tally = _close(run.plan, run.tally, log_p, run.mixing.ess, run.tail, x, endless)
        return run._replace(plan=plan, tally=tally)

    return loop(lambda run: run.plan.going, one_round, run)
