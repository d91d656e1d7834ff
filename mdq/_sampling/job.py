"""The runs of one job: a pilot, the search for modes, and then a run and a mass for each mode."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mdq._runtime.compiling import stage
from mdq._runtime.control import ahead_of_time, loop, when
from mdq._sampling import run as runs
from mdq._sampling.affine import Affine
from mdq._sampling.model import Sampler
from mdq._sampling.multistart import Modes
from mdq._sampling.partition import BRIDGE, Part, log_mass
from mdq._sampling.pool import (
    HELD_OUT,
    PooledDraws,
    Sample,
    add_run,
    as_sample,
    empty_pool,
    normal_draws,
)
from mdq._sampling.run import Buffer, Run
from mdq._sampling.schedule import LEAST_ROOM, Plan, first_plan
from mdq._sampling.search import ModeSearch, PilotRun, find_modes, log_masses, no_faults, one_mode
from mdq._sampling.variational import Variational, antithetic
from mdq.core._arrays import Flag, Index, Points, Vector, Weights, member

SEARCH = 0.15  # The share of a budget for reaching the mass, and again for finding other modes.
ENOUGH = 28  # The ESS for each point. The draws then add 1/28 to the energy.
LEAST_SHARE = 0.04  # Even a smaller mode gets this share of the ESS.


class Job(NamedTuple):
    """The pilot's run, and then each mode's in turn. With one mode, the pilot's goes on."""

    modes: Modes
    part: Part
    portions: Float[Array, " modes"]  # Of the pool's rows.
    faults: dict[str, Flag]
    points: Array  # How many the draws must serve.
    endless: Vector  # Past these values the density is improper.
    used: Index
    limit: Index
    fresh: Flag  # Whether the next turn starts a run.
    piloting: Flag
    going: Flag
    invalid: Flag  # Whether the density is improper, or not finite at the position.


@stage
def first_job(
    start: Variational, log_p: Weights, points: Array, limit: Index, places: Weights
) -> Job:
    """The job that sets out from a first approximation. log_p is that at the position.

    It has room for a mode in each of the places. With room for one, it searches for no others.
    """
    modes = one_mode(start.best, len(places))
    valid = (start.best.widths < start.endless).all() & (log_p[0] > -jnp.inf)
    part = Part(modes.affines, modes.peaks, 0, False)  # pyright: ignore[reportArgumentType]
    rest = points, start.endless, start.used, limit, False, len(places) > 1, valid, ~valid
    return Job(modes, part, jax.nn.softmax(modes.peaks), no_faults(modes), *rest)  # pyright: ignore


@stage
def _initial_state(job: Job, noise: Array, like: Weights) -> tuple[Affine, Points, Plan, Index]:
    """A run's first coordinates, batch and round. The modes that wait share what is left."""
    affine, widths, share = member((*job.modes[:2], job.portions), job.part.index)
    d, room, used = len(widths), len(like), job.used + 1
    waiting = jnp.sum((job.portions > 0) & (jnp.arange(len(job.portions)) >= job.part.index))
    limit = used + (job.limit - used) // waiting
    limit -= job.part.split * jnp.minimum((limit - used) // 8 + 1, BRIDGE // len(noise))
    share = jnp.where(
        job.part.split, jnp.maximum(2 * share - 1 / jnp.sum(job.portions > 0), LEAST_SHARE), 1
    )
    # With fewer than a hundred draws for each coordinate, noise in the covariances shows.
    draws = 128 * jnp.maximum(job.points, d) * jnp.minimum(2 * share, 1)
    least = jnp.clip(draws / len(noise), 96, room).astype(int)
    first = first_plan(
        ENOUGH * job.points * share / (1 - HELD_OUT), least, room, limit, job.piloting
    )
    return affine, affine.mean + widths * antithetic(noise), first, used


@stage
def _search_limit(job: Job, run: Run) -> tuple[Index, Index]:
    used = run.tally.used
    return used, jnp.minimum(used + (SEARCH * job.limit).astype(int), job.limit)


@stage
def _after_search(job: Job, search: ModeSearch, run: Run) -> tuple[Job, Plan, Index]:
    """The job of sampling each mode that is worth it; and the pilot's round, should that go on."""
    modes, masses = search.modes, log_masses(search.modes)
    kept, left = masses > -jnp.inf, job.limit - search.used
    split = kept[1:].any() & (left > 40 * kept.sum())
    # A normal approximation may misjudge a mass, so half of the rows are shared evenly.
    portions = jnp.where(split, (jax.nn.softmax(masses) + kept / kept.sum()) / 2, job.portions)
    part = Part(
        modes.affines, jnp.where(kept, modes.peaks, -jnp.inf), portions.astype(bool).argmax(), split
    )
    faults = search.faults(left_out=kept[1:].any() & ~split)
    job = job._replace(modes=modes, part=part, portions=portions, faults=faults, used=search.used)
    job = job._replace(
        fresh=split, piloting=False, going=~run.plan.improper, invalid=run.plan.improper
    )
    going = run.plan.going | (run.tally.used < job.limit)
    return job, run.plan._replace(going=going, pauses=False), search.used


@stage
def _after_run(job: Job, run: Run, weighing: Index) -> Job:
    """The job, moved on to the next mode."""
    later = (job.portions > 0) & (jnp.arange(len(job.portions)) > job.part.index)
    return job._replace(
        part=job.part._replace(index=later.argmax()),
        used=run.tally.used + weighing,
        fresh=True,
        going=later.any() & ~run.plan.improper,
        invalid=run.plan.improper,
    )


@stage
def _status(job: Job, run: Run) -> tuple[Flag, Flag, Index]:
    """Whether a run has ended, whether it has yet to warm up, and the batches left to weigh it."""
    return ~job.piloting, ~run.plan.warmed, jnp.maximum(job.limit - run.tally.used, 1)


@stage
def _emptied(run: Run, job: Job, like: Weights) -> PooledDraws:
    return empty_pool(run, len(like), len(job.portions))


@stage
def _totals(job: Job, run: Run, extra: Index) -> tuple[Index, Flag]:
    return job.used * len(run.tally.moves) + extra, ~job.invalid


def _precompile(
    job: Job, run: Run, pool: PooledDraws, meanwhile: Callable[[Sample], object]
) -> None:
    """The stages that come after the chains, on normal draws."""
    x = jax.device_put(np.random.default_rng(0).normal(size=run.draws.x.shape))
    blank = jax.device_put(np.zeros(x.shape[:2]))
    tally = run.tally._replace(count=run.plan.room)
    run = runs.with_diagnostics(run._replace(draws=Buffer(x, x, blank, blank), tally=tally))
    pool = add_run(pool, run, job.part, job.portions, np.zeros(2))
    _after_run(job, run, np.zeros((), int))
    meanwhile(as_sample(pool, job.faults, *_totals(job, run, np.asarray(0))))


def run_job(
    sampler: Sampler,
    job: Job,
    position: Vector,
    noise: Array,
    steps: int,
    extra: int,
    meanwhile: Callable[[Sample], object] | None,
) -> Sample:
    """The draws of a job, so many of each chain. extra are the gradients that came before."""
    like, searching = np.zeros(max(steps, LEAST_ROOM)), len(job.portions) > 1

    def begin(job: Job) -> Run:
        affine, x, first, used = _initial_state(job, noise, like)
        return runs.begin_run(affine, job.part, x, sampler(x), first, used, like)

    def explore(state: tuple[Job, Run, PooledDraws]) -> tuple[Job, Run, PooledDraws]:
        job, run, pool = state
        pilot = PilotRun(run.draws.x, run.draws.log_p, run.fitted.transport.affine), run.tally.count
        search = find_modes(sampler, job.modes, *pilot, position, noise, *_search_limit(job, run))
        job, plan, used = _after_search(job, search, run)
        return job, run._replace(plan=plan, tally=run.tally._replace(used=used)), pool

    def collect(state: tuple[Job, Run, PooledDraws]) -> tuple[Job, Run, PooledDraws]:
        job, run, pool = state
        (_, cold, left), (transport, chains, *_) = _status(job, run), run.fitted
        alone: tuple = np.zeros(2), np.zeros((), int)
        mass, used = when(
            searching and job.part.split,
            lambda _: log_mass(sampler, job.part, transport, run.draws.ratios, chains.x, left),
            alone,
        )
        run = run._replace(draws=when(cold, lambda _: normal_draws(run), run.draws))
        return _after_run(job, run, used), run, add_run(pool, run, job.part, job.portions, mass)

    def turn(state: tuple[Job, Run, PooledDraws]) -> tuple[Job, Run, PooledDraws]:
        job, run, pool = state
        run = when(searching and job.fresh, lambda _: begin(job), run)
        run = runs.run_chains(sampler, job.part, run, job.endless)
        state = when(searching and job.piloting, explore, (job, run, pool))
        return when(_status(job, run)[0], collect, state)

    pool = _emptied(run := begin(job), job, np.zeros(steps))
    with (
        ahead_of_time(partial(_precompile, job, run, pool, meanwhile))
        if meanwhile
        else nullcontext()
    ):
        job, run, pool = loop(lambda state: state[0].going, turn, (job, run, pool))
    return as_sample(pool, job.faults, *_totals(job, run, np.asarray(extra)))
