"""Draws from a Density: reach its mass, run a pilot, find its modes, and sample and weigh each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from mdq._inputs.checks import unless
from mdq._inputs.control import loop, stage, when
from mdq._inputs.progress import progress
from mdq._pairwise.arrays import Key, Numbers, Points, Weights, is_traced
from mdq._sampling import run as runs
from mdq._sampling.affine import Affine, Vector
from mdq._sampling.atlas import Index, member
from mdq._sampling.model import Sampler, own_errors
from mdq._sampling.multistart import Modes
from mdq._sampling.partition import BRIDGE, Part, log_mass
from mdq._sampling.pool import HELD_OUT, Pool, Sample, add_run, as_sample, empty_pool, guessed
from mdq._sampling.run import Run
from mdq._sampling.schedule import Round, first_round
from mdq._sampling.search import Search, find_modes, log_masses, no_doubts, one_mode
from mdq._sampling.variational import Ascent, approximate, paired
from mdq._targets import foreign
from mdq._targets.density import Density

Flag = Bool[Array, ""]

BUDGET, MANY_POINTS = 3_000_000, 400  # Several times what NUTS needs when hard, for so many points.
SEARCH = 0.15  # The share of a budget for reaching the mass, and again for finding other modes.
ENOUGH = 28  # The ESS for each point. The draws then add 1/28 to the energy.
DRAWS, HUGE = 12_288, 512  # Those kept for each 128 points; half as many past so many coordinates.
LEAST_SHARE = 0.04  # Even a smaller mode gets this share of the ESS.
FIRST_WIDTH = 0.01  # Narrow enough to stay in the position's basin. It doubles at each step.
IMPROPER = (
    "logdensity seems to be improper: it does not fall off {}. Check its sign, give each parameter "
    "a proper prior, and give the Density its bounds"
)


class Job(NamedTuple):
    """The pilot's run, and then each mode's in turn. With one mode, the pilot's goes on."""

    modes: Modes
    part: Part
    portions: Float[Array, " modes"]  # Of the pool's rows.
    doubts: dict[str, Flag]
    points: Array  # How many the draws must serve.
    used: Index
    limit: Index
    fresh: Flag  # Whether the next turn starts a run.
    piloting: Flag
    going: Flag
    improper: Flag


@stage
def _first_job(start: Ascent, points: Array, limit: Index) -> Job:
    modes, improper = one_mode(start.best), ~(start.best.widths < start.endless).all()
    part, portions = Part(modes.affines, modes.peaks, 0, False), jax.nn.softmax(modes.peaks)  # pyright: ignore
    flags = True, True, ~improper, improper
    return Job(modes, part, portions, no_doubts(modes), points, start.used, limit, *flags)  # pyright: ignore


@stage
def _setting_out(job: Job, noise: Array, like: Weights) -> tuple[Affine, Points, Round, Index]:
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
    first = first_round(
        ENOUGH * job.points * share / (1 - HELD_OUT), least, room, limit, job.piloting
    )
    return affine, affine.mean + widths * paired(noise), first, used


@stage
def _search_limit(job: Job, run: Run) -> tuple[Index, Index]:
    used = run.tally.used
    return used, jnp.minimum(used + (SEARCH * job.limit).astype(int), job.limit)


@stage
def _after_search(job: Job, search: Search, run: Run) -> tuple[Job, Round, Index]:
    """The job of sampling each mode that is worth it; and the pilot's round, should that go on."""
    modes, masses = search.modes, log_masses(search.modes)
    kept, left = masses > -jnp.inf, job.limit - search.used
    split = kept[1:].any() & (left > 40 * kept.sum())
    # A normal approximation may misjudge a mass, so half of the rows are shared evenly.
    portions = jnp.where(split, (jax.nn.softmax(masses) + kept / kept.sum()) / 2, job.portions)
    part = Part(
        modes.affines, jnp.where(kept, modes.peaks, -jnp.inf), portions.astype(bool).argmax(), split
    )
    doubts = search.doubts(left_out=kept[1:].any() & ~split)
    job = job._replace(modes=modes, part=part, portions=portions, doubts=doubts, used=search.used)
    job = job._replace(
        fresh=split, piloting=False, going=~run.round.improper, improper=run.round.improper
    )
    going = run.round.going | (run.tally.used < job.limit)
    return job, run.round._replace(going=going, pauses=False), search.used


@stage
def _after_run(job: Job, run: Run, weighing: Index) -> Job:
    later = (job.portions > 0) & (jnp.arange(len(job.portions)) > job.part.index)
    return job._replace(
        part=job.part._replace(index=later.argmax()),
        used=run.tally.used + weighing,
        fresh=True,
        going=later.any() & ~run.round.improper,
        improper=run.round.improper,
    )


@stage
def _stands(job: Job, run: Run) -> tuple[Flag, Flag, Index]:
    """Whether a run has ended, whether it has yet to warm up, and the batches left to weigh it."""
    return ~job.piloting, ~run.round.warmed, jnp.maximum(job.limit - run.tally.used, 1)


_empty_pool = stage(lambda run, job: empty_pool(run, len(job.portions)))


def _sample(
    sampler: Sampler, job: Job, start: Ascent, noise: Array, position: Vector, room: int
) -> tuple[Job, Pool]:
    like = np.zeros(room)

    def begin(job: Job) -> Run:
        affine, x, first, used = _setting_out(job, noise, like)
        return runs.begin(affine, job.part, x, sampler(x), first, used, like)

    def explore(state: tuple[Job, Run, Pool]) -> tuple[Job, Run, Pool]:
        job, run, pool = state
        draws = run.draws.x, run.draws.heights, run.tally.count
        search = find_modes(sampler, job.modes, draws, position, noise, *_search_limit(job, run))
        job, plan, used = _after_search(job, search, run)
        return job, run._replace(round=plan, tally=run.tally._replace(used=used)), pool

    def collect(state: tuple[Job, Run, Pool]) -> tuple[Job, Run, Pool]:
        job, run, pool = state
        _, cold, left = _stands(job, run)
        fitted, alone = run.fitted, (np.zeros(2), np.zeros((), int))
        mass, used = when(
            job.part.split,
            lambda _: log_mass(
                sampler, job.part, fitted.transport, run.draws.ratios, start.x, left
            ),
            alone,
        )
        run = run._replace(draws=when(cold, lambda _: guessed(run), run.draws))
        return _after_run(job, run, used), run, add_run(pool, run, job.part, job.portions, mass)

    def turn(state: tuple[Job, Run, Pool]) -> tuple[Job, Run, Pool]:
        job, run, pool = state
        run = runs.go_on(
            sampler, job.part, when(job.fresh, lambda _: begin(job), run), start.endless
        )
        state = when(job.piloting, explore, (job, run, pool))
        return when(_stands(job, run)[0], collect, state)

    run = begin(job)
    state = job._replace(fresh=np.False_), run, _empty_pool(run, job)
    job, _, pool = loop(lambda state: state[0].going, turn, state)
    return job, pool


@stage
def _copies(position: Vector, noise: Array) -> Points:
    return position + 0 * noise[:, :-4]


@stage
def _totals(job: Job, start: Ascent, heights: Weights, extra: Index) -> tuple[Index, Flag]:
    return job.used * len(heights) + extra, ~job.improper & (heights[0] > -jnp.inf)


def _try_position(target: Density, position: Numbers, most: float) -> int:
    """For a model outside JAX: raise what it raises there, and refuse a wrong score."""
    if target.score is None or is_traced(position, target):
        return 0

    def fail(error: Exception) -> None:
        raise error

    with np.errstate(all="ignore"):
        target.on_host(fail)(np.asarray(position, float)[None])
        return 1 + foreign.require_gradient(target.on_host(id), np.asarray(position, float), most)


def sample(
    target: Density, n: int, key: Key, *, budget: int | None = None, mesh: Mesh | None = None
) -> Sample:
    """Draws that are enough to place n points, and to judge them, in at most budget gradients."""
    position, total = target.space.origin(), budget or BUDGET * max(1, n / MANY_POINTS)
    d, points = len(position), float(np.clip(n, 50, 100 + n / 4))  # Many settle for fewer each.
    with progress(None, "sampling", unit=" gradients") as bar, own_errors(target):
        sampler = Sampler(target, key, total, mesh, bar.update)
        chains = sampler.chains
        # The points are scored at the end, and again if some have strayed.
        total -= (1 + (total > 4 * n)) * (n + -n % chains * (not sampler.outside))
        extra = chains + _try_position(target, position, SEARCH * total)
        limit = int(min((total - extra) // chains, 2**31 / chains - 1))
        noise = sampler.noise(0, 0, np.zeros((chains, d)))
        heights = sampler(_copies(position, noise))[0]
        if not is_traced(heights):
            unless(
                ~np.isfinite(np.asarray(heights)[0]),
                position,
                "position: the log-density or its gradient is not finite there; pass a point where "
                "the density is positive and smooth, and give the Density its bounds",
            )
        first = np.asarray(int(SEARCH * limit))
        start = approximate(sampler, position, np.full(d, FIRST_WIDTH), noise, first, np.False_)
        room = DRAWS * int(np.ceil(points / 128)) // chains // (1 + (d > HUGE))
        job = _first_job(start, np.asarray(points), np.asarray(limit))
        job, pool = _sample(sampler, job, start, noise, position, room)
        if not is_traced(job.improper) and job.improper:
            flat = np.flatnonzero(~(np.asarray(start.best.widths) < np.asarray(start.endless)))
            where = f"along coordinate {flat[0]}" if len(flat) else "in some direction"
            raise ValueError(IMPROPER.format(where))
        return as_sample(pool, job.doubts, *_totals(job, start, heights, np.asarray(extra)))
