"""The search for a density's separate modes, once a pilot run has warmed up.

The end of an ascent is a new mode if a valley parts it from those known (the hill–valley test of
Ursem, 1999), even by a curved path, and the pilot's chains do not pass through it freely.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from optax.tree_utils import tree_where

from mdq._runtime.compiling import stage
from mdq._runtime.control import loop, when
from mdq._sampling.adaptation import learning_rows
from mdq._sampling.affine import DENSE, Affine, fit_affine
from mdq._sampling.model import CHAINS, Sampler
from mdq._sampling.multistart import HOME, Ascents, Modes, ascend
from mdq._sampling.paths import STATIONS, Profile, Ridge, find_ridge, has_valley, profiles
from mdq._sampling.variational import MeanField, Variational, antithetic, mean_field
from mdq.core._arrays import (
    Flag,
    Index,
    Mask,
    Points,
    Scalar,
    Vector,
    Weights,
    stack_of,
    with_member,
)

NEGLIGIBLE = 12.0  # Laplace may misjudge a mass by several nats, but not by enough to lose 1%.
STARTS = 768  # They are divided by √d, as each is dearer and finds less.
FEWEST_STARTS = 16  # So many that find nothing are some assurance.
SCREENED = (16, 384)  # Candidates for each start of every other round: with one mode, or more.
PERSISTENCE = 6  # While a mode has been reached only once, the search goes on so many times longer.
# The first fits set out from the pilot's best draw, and then from that fit's centre, with these
# multiples of the widths: no ascent can part a spike from its slab.
FIRST_WIDTHS = (0.1, 1e-3, 100)
ROUGH = 2.5  # Over one mode, log p varies less than so many times as much as a normal law's does.
MISSES = 3  # After so many fits that find nothing, only ends as high as the pilot's draws get one.
VISITORS = 0.75  # The share of chains that must pass through a place that needs no run of its own.
RESERVE = 4 * len(STATIONS) + 2  # The batches that judging a round and a fit may take.


def capacity(d: int) -> int:
    """The most modes. Each holds a transport, whose size grows with d."""
    return int(np.clip(768 // d, 6, 48))


def one_mode(normal: MeanField, room: int) -> Modes:
    """The list with room for so many, which holds a first approximation and nothing else."""
    stacks = stack_of((Affine.diagonal(normal.centre, normal.widths), normal.widths), room)
    peaks = jnp.where(jnp.arange(room) == 0, 0.0, -jnp.inf)
    return Modes(stacks[0], stacks[1], peaks, jnp.zeros(room, int), jnp.ones((), int))


def log_masses(modes: Modes) -> Float[Array, " modes"]:
    """By the normal approximations, and −∞ for a mode that is not worth sampling."""
    masses = modes.peaks + jax.vmap(lambda affine: affine.log_volume)(modes.affines)
    return jnp.where(masses > masses.max() - NEGLIGIBLE, masses, -jnp.inf)


class PilotRun(NamedTuple):
    """The pilot's latest draws, and the affine map that suits them."""

    x: Float[Array, "steps chains d"]
    log_p: Float[Array, "steps chains"]
    affine: Affine


class ModeSearch(NamedTuple):
    """The modes so far, the ascents that are still to be judged, and what is left to spend."""

    modes: Modes
    x: Points  # The ends of the last ascents.
    log_p: Weights
    open: Mask  # Which of them may yet be new modes.
    highest: Scalar  # The best evidence lower bound of any fit.
    fits: Index
    misses: Index  # Fits that found nothing new.
    rounds: Index
    quota: Index
    used: Index
    limit: Index
    # The next turn.
    centre: Vector
    widths: Vector
    to_screen: Index
    left: Index  # The batches that each of its parts may take.
    ascending: Flag
    testing: Flag
    fitting: Flag
    confirming: Flag  # Whether the fit goes on from one that seemed to be new.
    going: Flag

    @property
    def singletons(self) -> Flag:
        """Whether a mode was reached only once: by Good and Turing's rule, others were missed."""
        kept = log_masses(self.modes) > -jnp.inf
        return (kept.sum() > 1) & (kept & (self.modes.hits < 2)).any()

    def faults(self, left_out: Flag) -> dict[str, Flag]:
        """Reasons to think that there are more modes."""
        several = jnp.sum(log_masses(self.modes) > -jnp.inf) > 1
        cut = (self.left <= 0) & (several | (self.rounds * len(self.x) < FEWEST_STARTS)) | left_out
        flags = cut, self.modes.count >= len(self.modes.peaks), self.singletons & ~cut
        return dict(zip(no_faults(self.modes), flags, strict=True))


def no_faults(modes: Modes) -> dict[str, Flag]:
    """The reasons that there may be, none of which holds."""
    reasons = (
        "the budget cut short the search for other modes",
        f"the search for modes stopped at {len(modes.peaks)}",
        "one of the modes was found only by luck, so there may be more",
    )
    return dict.fromkeys(reasons, jnp.zeros((), bool))


def _rounds(x: Points) -> int:
    """The rounds of ascents. However wide a batch is, one of them must screen its starts."""
    return max(int(np.ceil(STARTS / x.shape[1] ** 0.5 / len(x))), 1 + (len(x) > CHAINS))


def _plan(search: ModeSearch, tested: bool) -> ModeSearch:
    """The search, with its next turn chosen."""
    modes, first = search.modes, search.fits < len(FIRST_WIDTHS)
    best = search.x[jnp.where(search.open, search.log_p, -jnp.inf).argmax()]
    gain = jnp.asarray(FIRST_WIDTHS)[search.fits * first]
    more = search.quota * jnp.where(search.singletons, PERSISTENCE, 1)
    pending, left = search.open.any(), search.limit - search.used - RESERVE
    ascending = ~first & ~pending & (search.rounds < more)
    going = (first | pending | ascending) & (left > 0) & (modes.count < len(modes.peaks))
    to_screen = jnp.where(modes.count > 1, SCREENED[1], SCREENED[0])
    return search._replace(
        centre=jnp.where(first & (search.fits > 0), modes.affines.mean[0], best),
        widths=gain * modes.widths[0],
        to_screen=jnp.where(search.rounds % 2, jnp.minimum(to_screen, left // 4 + 1), 1),
        left=(left + 1) // 2,
        ascending=ascending,
        testing=~first & pending & (not tested),
        fitting=(first | (pending & tested)) & (left > 0),
        confirming=jnp.zeros((), bool),
        going=going,
    )


@stage
def _begin(modes: Modes, whole: PilotRun, count: Index, used: Index, limit: Index) -> tuple:
    """The pilot's draws, spread over so many places; and the search before its first turn."""
    (x, log_p, affine), rows = whole, jnp.arange(64) * count // 64
    pilot, chains = PilotRun(x[rows], log_p[rows], affine), x.shape[1]
    best = pilot.x.reshape(64 * chains, -1)[pilot.log_p.argmax()]
    ends = jnp.broadcast_to(best, x.shape[1:]), jnp.zeros(chains), jnp.zeros(chains, bool)
    counts = *jnp.zeros(3, int), _rounds(ends[0]), used, limit
    return pilot, _plan(ModeSearch(modes, *ends, -jnp.inf, *counts, *[None] * 9), False)  # pyright: ignore


def _counted(modes: Modes, x: Points, arrived: Mask) -> Modes:
    reached = arrived[:, None] & (modes.nearest(x)[0][:, None] == jnp.arange(len(modes.hits)))
    return modes._replace(hits=modes.hits + reached.sum(axis=0))


@stage
def _returned(search: ModeSearch, ascents: Ascents, pilot: PilotRun) -> ModeSearch:
    """Keep the ends of ascents that are high enough to matter, and have not come home."""
    modes, d = search.modes, ascents.x.shape[1]
    high = (
        ascents.log_p > jnp.where(modes.peaks > -jnp.inf, modes.peaks, jnp.inf).min() - 20 - 3 * d
    )
    high &= (search.misses < MISSES) | (ascents.log_p > pilot.log_p.min())
    away = modes.nearest(ascents.x)[1] > HOME**2
    search = search._replace(
        modes=_counted(modes, ascents.x, ~away),
        x=ascents.x,
        log_p=ascents.log_p,
        open=high & away,
        rounds=search.rounds + 1,
        used=search.used + ascents.used,
    )
    return _plan(search, False)


@stage
def _anchors(search: ModeSearch, pilot: PilotRun, x: Points) -> tuple[Points, Points, Mask]:
    """For each row, the nearest centre; its chain's nearest draw; and whether that goes as far.

    In many dimensions no draw is near, but a chain's reach in one direction can still be judged.
    Once several fits have found nothing new, the draws of all chains count.
    """
    modes, rows, lanes = search.modes, pilot.x.reshape(-1, x.shape[1]), jnp.arange(len(x))
    draws, u = pilot.affine.pull(rows), pilot.affine.pull(x)
    draws, u = draws - draws.mean(axis=0), u - draws.mean(axis=0)
    own = (jnp.arange(len(rows))[:, None] % len(x) == lanes) | (search.misses >= MISSES)
    along, length = jnp.where(own, draws @ u.T, -jnp.inf), jnp.linalg.norm(u, axis=1)
    nearest = (2 * along - jnp.sum(draws**2, axis=1, keepdims=True)).argmax(axis=0)
    reach = along.max(axis=0) >= length * (0.85 * length - 1)
    return modes.affines.mean[modes.nearest(x)[0]], rows[nearest], reach


@stage
def _tested(search: ModeSearch, homeward: Profile, chainward: Profile, reach: Mask) -> ModeSearch:
    apart, used = has_valley(homeward), search.used + 2 * len(STATIONS)
    modes = _counted(search.modes, search.x, search.open & ~apart)
    still = search.open & apart & (has_valley(chainward) | ~reach)
    return _plan(search._replace(modes=modes, open=still, used=used), True)


def _most_alike(modes: Modes, normal: MeanField) -> tuple[Vector, Vector]:
    """The centre and widths of the known mode with the least Bhattacharyya distance from a fit."""
    both = (modes.widths**2 + normal.widths**2) / 2
    gaps = (modes.affines.mean - normal.centre) ** 2 / both / 4 + jnp.log(
        both / modes.widths / normal.widths
    )
    likest = jnp.where(modes.peaks > -jnp.inf, gaps.sum(axis=1), jnp.inf).argmin()
    return modes.affines.mean[likest], modes.widths[likest]


@stage
def _ends(modes: Modes, normal: MeanField, noise: Array) -> tuple[Points, Points, tuple]:
    """A batch at a fit's centre, and a batch of draws of the mode most like it; and that mode."""
    centre, widths = _most_alike(modes, normal)
    centres = jnp.broadcast_to(normal.centre, normal.x.shape)
    return centres, centre + widths * antithetic(noise), (centre, widths)


class _Cloud(NamedTuple):
    """Draws of an approximation, and their scores, repeated to fill the rows to learn from."""

    x: Points
    scores: Points
    weights: Weights
    distinct: Index
    done: Index
    going: Flag


def _batches(x: Points) -> int:
    """Enough to show each correlation."""
    return -(-max(64, 2 * min(x.shape[1], DENSE)) // len(x))


@stage
def _verdict(
    search: ModeSearch,
    fit: Variational,
    pilot: PilotRun,
    homeward: Profile,
    chainward: Profile,
    reach: Mask,
    joined: Ridge,
) -> tuple[Flag, ModeSearch, _Cloud]:
    """Whether a fit is a new mode; the search as if it were not; and an empty cloud.

    Here the valley is in the evidence lower bound, which also parts a spike from its slab.
    """
    modes, best, d = search.modes, fit.best, len(fit.best.centre)
    widths = best.widths + np.array(STATIONS)[:, None] * (_most_alike(modes, best)[1] - best.widths)
    bounds, height = homeward.mean(axis=1) + jnp.log(widths).sum(axis=1), best.log_p.mean()
    level = (pilot.log_p.min(axis=0) < height + 1) & (height < pilot.log_p.max(axis=0) + 1)
    visited = jnp.mean(~has_valley(chainward) & reach & level) >= VISITORS
    # A fit that has not settled may only be on its way to a known mode.
    heavy = bounds[0] > search.highest - jnp.where(fit.settled, 2 * NEGLIGIBLE + d, 2)
    # A fit that set out wide may straddle several modes, which the ascents will find one by one.
    straddles = (search.fits < len(FIRST_WIDTHS)) & (best.log_p.std() > ROUGH * (d / 2) ** 0.5)
    apart = has_valley(bounds) & ~visited & ~joined.found & ~straddles
    new = jnp.isfinite(bounds[0]) & ((search.fits == 0) | (apart & heavy))
    # After a fit that finds nothing new, the lower ends of its round are not worth one.
    chosen = jnp.arange(len(reach)) == jnp.where(search.open, search.log_p, -jnp.inf).argmax()
    used = search.used + fit.used + joined.used + 2 * len(STATIONS)
    again = new & (search.fits > 0) & ~search.confirming
    ended = search._replace(
        open=search.open & ~chosen & new,
        highest=jnp.fmax(search.highest, bounds[0]),
        fits=search.fits + 1,
        misses=search.misses + (~new & (search.fits >= len(FIRST_WIDTHS))),
        used=used,
    )
    onward = _plan(search._replace(used=used), True)
    onward = onward._replace(centre=best.centre, widths=best.widths, confirming=again)
    search = tree_where(again, onward, _plan(ended, False))
    rows = jnp.zeros((learning_rows(d), d))
    return new & ~again, search, _Cloud(rows, rows, rows[:, 0], 0, 0, True)  # pyright: ignore


@stage
def _draw(normal: MeanField, noise: Array) -> Points:
    return normal.centre + normal.widths * noise[:, :-4]


@stage
def _add(cloud: _Cloud, x: Points, found: tuple, left: Index) -> _Cloud:
    places, good = jnp.arange(len(cloud.x)), found[0] > -jnp.inf
    mine = (places // len(x) % _batches(x) == cloud.done)[:, None]
    old, new = (cloud.x, cloud.scores, cloud.weights[:, None]), (x, found[1], good[:, None])
    x, scores, weights = (
        jnp.where(mine, b[places % len(b)], a) for a, b in zip(old, new, strict=True)
    )
    done = cloud.done + 1
    going = done < jnp.minimum(_batches(found[1]), left)
    return _Cloud(x, scores, weights[:, 0], cloud.distinct + good.sum(), done, going)


@stage
def _admit(search: ModeSearch, normal: MeanField, affine: Affine, batches: Index) -> ModeSearch:
    """Add a mode. The first takes the place of the pilot's own start."""
    modes, first = search.modes, search.fits == 1
    sound = jnp.isfinite(affine.log_volume) & jnp.isfinite(affine.inverse).all()
    plain = Affine.diagonal(normal.centre, normal.widths)
    affine = tree_where(sound, affine._replace(mean=normal.centre), plain)
    peak, place = normal.log_p.mean() + len(normal.centre) / 2, modes.count * ~first
    hits = jnp.where(search.fits <= len(FIRST_WIDTHS), 2, 1)
    stacks = with_member(modes[:4], place, (affine, normal.widths, peak, hits))
    modes = Modes._make([*stacks, place + 1])
    worthwhile = ~first & (log_masses(modes)[place] > -jnp.inf)
    quota = jnp.maximum(search.quota, worthwhile * (search.rounds + _rounds(search.x)))
    return _plan(search._replace(modes=modes, quota=quota, used=search.used + batches), False)


def find_modes(
    sampler: Sampler,
    modes: Modes,
    whole: PilotRun,
    count: Index,
    position: Vector,
    noise: Array,
    used: Index,
    limit: Index,
) -> ModeSearch:
    """The search at its end. The pilot's buffers hold so many draws of each chain."""
    pilot, search = _begin(modes, whole, count, used, limit)

    def explore(s: ModeSearch) -> ModeSearch:
        return _returned(
            s, ascend(sampler, s.modes, s.rounds, s.to_screen, position, s.x, s.left), pilot
        )

    def hill_valley(s: ModeSearch) -> ModeSearch:
        home, draws, reach = _anchors(s, pilot, s.x)
        return _tested(s, *profiles(sampler, [s.x, s.x], [home, draws]), reach)

    def fit(s: ModeSearch) -> ModeSearch:
        end = mean_field(sampler, s.centre, s.widths, noise, s.left, s.confirming)
        centres, home, likest = _ends(s.modes, end.best, noise)
        _, draws, reach = _anchors(s, pilot, centres)
        lines = profiles(sampler, [end.best.x, centres], [home, draws])
        joined = find_ridge(sampler, likest, end.best[:2], noise, s.left, s.confirming)
        new, s, empty = _verdict(s, end, pilot, *lines, reach, joined)

        def add(cloud: _Cloud) -> _Cloud:
            x = _draw(end.best, sampler.noise(5, cloud.done, s.x))
            return _add(cloud, x, sampler(x), s.left)

        def admit(s: ModeSearch) -> ModeSearch:
            cloud = loop(lambda cloud: cloud.going, add, empty)
            return _admit(s, end.best, fit_affine(*cloud[:4]), cloud.done)

        return when(new, admit, s)

    def turn(s: ModeSearch) -> ModeSearch:
        s = when(s.ascending, explore, s)
        s = when(s.testing, hill_valley, s)
        return when(s.fitting, fit, s)

    return loop(lambda s: s.going, turn, search)
