"""What a run does next: the size of its steps, when it learns again, and when it has enough."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mdq._sampling.calibration import CUT_OFF, SHORTFALL, TailShortfall
from mdq._sampling.hmc import DIVERGENCE, Steps
from mdq._statistics.rows import GOLDEN
from mdq.core._arrays import Flag, Index, Points, Scalar, Vector, Weights

WARM_UP = (6, 8, 12, 20, 32, 64, 32)  # Transitions between changes of coordinates.
REPEATS = 40  # A window is repeated while the chains still climb, so often in all.
ACCEPTANCE = 0.82  # The usual aim of 0.8, and a little for the chains that draw a long step.
TUNING = 16  # The step size adapts for this many transitions after each change of coordinates.
LONGEST_STEP, MOST_LEAPS = 0.8, 64  # On N(0, I), leapfrog is unstable beyond a step of 2.
BLOCKED = 0.005  # With more divergences, the chains learn again and take some finer steps:
FINER, EVERY = 4, 5  # so many times shorter, in one transition of so many.
REFITS, REFIT_LENGTH = 4, 96  # How often the transport is refitted, and how long it is tested.
TAIL_RESTARTS, STAGES, STAGE = 8, 4, 24  # For a tail that falls short.
LONGEST_FOR_TAIL = 20  # For a tail that is seldom visited, a run grows to so many first lengths.
LEAST_ROOM = (2 + STAGES) * STAGE  # The places in a buffer that the longest round fills.
ESS_PER_CHAIN = 25  # With less, R-hat is high even for chains that mix.
SLOWEST = 2  # The slowest coordinate may have an ESS this many times too low.
FAR_SHORT = 2.5  # With so many times too few draws, better coordinates are worth a new start.
HOPELESS = 10  # With so many times too few, little is lost by one.


class Plan(NamedTuple):
    """The plan of a round, and what is left for later ones. Lengths are in places of the buffer."""

    wanted: Scalar  # The ESS.
    least: Index  # The length of the first round that may be the last.
    room: Index
    limit: Index  # The batches that may have been used at the end.
    pauses: Flag  # Whether to stop before the last window of warm-up.
    going: Flag
    window: Index
    repeats: Index
    refits: Index
    tail_restarts: Index
    tail_stages: Index  # The stages that are left of one.
    exploring: Flag  # Whether the buffer holds the draws of such a restart.
    adapt: Flag
    layered: Flag  # Whether the transport that is learnt may have layers.
    fine: Flag
    keeps: Flag
    kept: Index
    length: Index
    stride: Index
    final: Flag  # Whether this round may be the last.
    improper: Flag

    @property
    def warmed(self) -> Flag:
        return self.window >= len(WARM_UP)


def first_plan(wanted: Scalar, least: Index, room: int, limit: Index, pauses: Flag) -> Plan:
    counts = {"window": 0, "repeats": REPEATS, "refits": REFITS, "tail_restarts": TAIL_RESTARTS}
    counts |= {"tail_stages": 0, "kept": 0, "length": WARM_UP[0], "stride": 1}
    flags = dict.fromkeys(("exploring", "adapt", "fine", "keeps", "final", "improper"), False)
    return Plan(wanted, least, room, limit, pauses, going=True, layered=True, **counts, **flags)  # pyright: ignore


class Tally(NamedTuple):
    """What changes with each transition."""

    size: Scalar
    age: Index  # Transitions since the coordinates changed.
    tick: Index  # Transitions in all.
    used: Index  # Batches in all.
    began: Index  # The same, when the buffer was last emptied.
    done: Index  # Transitions in this round.
    count: Index  # pyright: ignore[reportIncompatibleMethodOverride]
    diverged: Int[Array, " 2"]  # Among plain transitions, and among fine ones.
    tried: Int[Array, " 2"]
    moves: Weights
    steps: Steps  # The next transition's.
    going: Flag
    measured: Flag  # Whether the round ends with diagnostics.
    blocked: Flag  # Whether many transitions diverge, counting those with steps of full length.
    suspect: Flag  # Whether any do, so that the tails are tested.

    def divergences(self) -> tuple[Index, Index]:
        """Their number among the transitions with the shortest steps, and the number of those."""
        kind = (self.tried[1] > 0).astype(int)
        return self.diverged[kind], self.tried[kind]


def fresh_tally(chains: int, d: int, used: Index) -> Tally:
    none, flags = jnp.zeros(2, int), (False,) * 4
    counts = 0, used, used, used, 0, 1, none, none
    return Tally(0.5 * d**-0.25, *counts, jnp.zeros(chains), Steps(0.0, 0), *flags)  # pyright: ignore


def _is_fine(tally: Tally, plan: Plan) -> Flag:
    return plan.fine & (tally.age % EVERY == EVERY - 1)


def _with_steps(tally: Tally, plan: Plan, time: Scalar) -> Tally:
    """The next trajectory, whose length varies so that no direction is in resonance with it."""
    leaps = time / tally.size * (0.8 + 0.8 * (tally.tick % 1597 * GOLDEN % 1)) + 0.5
    finer, left = jnp.where(_is_fine(tally, plan), FINER, 1), plan.limit - tally.used
    count = jnp.minimum(leaps.clip(1, MOST_LEAPS).astype(int) * finer, left)
    return tally._replace(
        steps=Steps(tally.size / finer, count, ~plan.warmed),
        going=(tally.done < (plan.length - plan.kept) * plan.stride) & (left > 0),
        measured=plan.final | (left <= 0),
        blocked=tally.diverged.sum() > BLOCKED * tally.tried.sum(),
        suspect=tally.diverged.sum() > 0,
    )


def open_round(tally: Tally, plan: Plan, time: Scalar) -> Tally:
    """The tally at the start of a round."""
    counted = ~plan.adapt & jnp.stack([True, plan.fine])
    tally = tally._replace(
        age=tally.age * ~plan.adapt,
        began=jnp.where(plan.keeps, tally.began, tally.used),
        done=0 * tally.done,
        count=jnp.where(plan.keeps, plan.kept, tally.count),
        diverged=tally.diverged * counted,
        tried=tally.tried * counted,
        moves=tally.moves * ~plan.adapt,
    )
    return _with_steps(tally, plan, time)


def after_transition(tally: Tally, plan: Plan, time: Scalar, gain: Weights, moved: Array) -> Tally:
    """In tuning, a divergence counts as two rejections. A wall of zero density does not count."""
    rates, counted = jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0))), gain != -jnp.inf
    miss = jnp.sum(counted * (rates - (rates == 0))) / counted.sum() - ACCEPTANCE
    fine, tuning = _is_fine(tally, plan), tally.age < TUNING
    size = jnp.clip(
        tally.size * jnp.exp(jnp.fmax(miss, -1) * 12 / (6 + tally.age)), 1e-20, LONGEST_STEP
    )
    kind = jnp.stack([~fine, fine]) & ~tuning
    tally = tally._replace(
        size=jnp.where(tuning & ~fine, size, tally.size),
        age=tally.age + 1,
        tick=tally.tick + 1,
        used=tally.used + tally.steps.count,
        done=tally.done + 1,
        count=plan.kept + tally.done // plan.stride + 1,
        diverged=tally.diverged + kind * jnp.sum(~(gain > -DIVERGENCE)),
        tried=tally.tried + kind * len(gain),
        moves=tally.moves + moved,
    )
    return _with_steps(tally, plan, time)


def _climbing(log_p: Float[Array, "steps chains"], count: Index) -> Flag:
    """Whether log p rose, in the last two thirds of a window, by more than it varies."""
    ends = jnp.sort(log_p[jnp.stack([count // 3, count - 1])], axis=1)
    low, middle, high = (ends[:, k * ends.shape[1] // 4] for k in (1, 2, 3))
    return middle[1] - middle[0] > 1 + high[1] - low[1]


def next_plan(
    plan: Plan,
    tally: Tally,
    log_p: Array,
    ess: Vector,
    tail: TailShortfall,
    x: Points,
    endless: Vector,
) -> tuple[Plan, Tally]:
    """The first that applies of: warm-up, a restart in a tail, a refit, more draws, the end."""
    repeat = ~plan.warmed & (plan.repeats > 0) & _climbing(log_p, tally.count)
    spent, (diverged, tried) = tally.used >= plan.limit, tally.divergences()
    window = plan.window + (~plan.warmed & ~repeat & ~spent)
    typical = jnp.minimum(1 / jnp.mean(1 / ess), SLOWEST * ess.min())
    lacking = jnp.maximum(plan.wanted / typical, ESS_PER_CHAIN * len(x) / ess.min())
    # Draws are dropped only if the budget could make them again, and more unless they are hopeless.
    margin = jnp.where(plan.final, 1 + (lacking < HOPELESS), 4)
    affordable = plan.limit - tally.used > margin * (tally.used - tally.began)

    warming, diverging = window < len(WARM_UP), diverged > BLOCKED * tried
    slow = plan.final & (lacking > FAR_SHORT) & (plan.refits > REFITS // 2)
    hopeless = slow & (lacking > HOPELESS) & (plan.refits < REFITS)
    refit = ~warming & ~plan.exploring & (diverging | slow) & (plan.refits > 0) & affordable
    short = plan.final & (tail.shortfall > CUT_OFF) & (plan.tail_restarts > 0) & affordable & ~refit
    tail_stages = jnp.where(short, STAGES, jnp.maximum(plan.tail_stages - 1, 0))
    adapt = warming | refit | (tail_stages > 0) | (plan.tail_stages > 0)

    made = tally.count * plan.stride
    # Chains enter a thin arm seldom and stay long, so only a longer run gives it its share.
    for_tail = jnp.where(tail.shortfall > SHORTFALL, jnp.inf, plan.wanted / SLOWEST / tail.ess)
    lacking = jnp.maximum(lacking, jnp.where(made < LONGEST_FOR_TAIL * plan.least, for_tail, 0))
    more = jnp.where(plan.final, made * jnp.clip(1.2 * lacking, 1.4, 3), plan.least)
    stride = jnp.where(adapt, 1, jnp.ceil(more / plan.room).astype(int))
    kept = jnp.where(
        adapt, jnp.where(short, 2 * STAGE, tally.count * (tail_stages > 0)), made // stride
    )
    length = jnp.select(
        [warming, tail_stages > 0, adapt, stride > 1],
        [jnp.asarray(WARM_UP)[window % len(WARM_UP)], kept + STAGE, REFIT_LENGTH, plan.room],
        jnp.maximum(more.astype(int), kept),
    )
    improper = ~(abs(x) < endless).all()
    going = ~spent & ~improper & (adapt | ~plan.final | (lacking > 1))
    plan = plan._replace(
        going=going & ~(plan.pauses & (window == len(WARM_UP) - 1)),
        window=window,
        repeats=plan.repeats - repeat,
        refits=plan.refits - refit,
        tail_restarts=plan.tail_restarts - short,
        tail_stages=tail_stages,
        exploring=(tail_stages > 0) | (plan.tail_stages > 0),
        adapt=adapt,
        # Layers that were fitted to a part of the mass can keep the chains in that part.
        layered=~hopeless,
        fine=(refit & diverging) | (plan.fine & tally.blocked),
        keeps=kept > 0,
        kept=kept,
        length=length,
        stride=stride,
        final=~adapt,
        improper=improper,
    )
    return plan, tally._replace(count=jax.lax.select(tally.measured, plan.room, tally.count))
