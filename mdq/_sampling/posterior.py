"""The door to sampling: the budget, the errors, and the way from a position to the mass."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from mdq._inputs.decoding import decode
from mdq._runtime.compiling import stage
from mdq._runtime.host import eager_only, is_known_true, to_host
from mdq._runtime.progress import progress
from mdq._runtime.sharding import gather
from mdq._sampling.affine import DENSE
from mdq._sampling.job import SEARCH, first_job, run_job
from mdq._sampling.model import BUDGET, CHAINS, Sampler, count_chains
from mdq._sampling.pool import HELD_OUT, Sample
from mdq._sampling.search import capacity
from mdq._sampling.variational import mean_field
from mdq._statistics.rows import systematic
from mdq._targets import foreign
from mdq._targets.density import Density
from mdq.core._arrays import Key, Numbers, Points, Vector, namespace, precision

MANY_POINTS = 400  # Past so many, the default budget grows in step.
DRAWS, HUGE = 12_288, 512  # Those kept for each 128 points; half as many past so many coordinates.
FEWEST_STEPS = 24  # Those kept of each chain, however many chains there are.
FIRST_WIDTH = 0.01  # Narrow enough to stay in the position's basin. It doubles at each step.
IMPROPER = (
    "logdensity seems to be improper: it does not fall off {}. Check its sign, give each parameter "
    "a proper prior, and give the Density its bounds"
)

_precompiled: set[tuple] = set()  # The shapes whose later stages have been compiled.


class Posterior(NamedTuple):
    """A Density with draws from it, which were made here or handed over."""

    target: Density
    sample: Sample
    given: int | None  # The number of chains, if the draws are the user's.
    budget: int | None

    def pool(self, count: int) -> Numbers:
        """So many equally weighted draws."""
        return gather(to_host(self.sample.x), systematic(to_host(self.sample.weights), count))

    def joined(self, fitted: PyTree, held_out: PyTree) -> tuple[PyTree, Numbers]:
        """From values at the fitted and the held-out draws: those at all, with their weights."""
        weights, late = to_host((self.sample.weights, self.sample.held_out_weights))
        if self.given:
            return fitted, weights
        xp = namespace(fitted, weights)
        both = jax.tree.map(lambda a, b: xp.concatenate([a, b]), fitted, held_out)
        return both, xp.concatenate([(1 - HELD_OUT) * weights, HELD_OUT * late])

    @property
    def worth(self) -> Numbers | None:
        """The ESS of a typical coordinate; or of a tail that is seldom visited, if that is less."""
        ess, of_tail = to_host((self.sample.ess, self.sample.tail_ess))
        most = np.inf if of_tail is None else of_tail
        return None if ess is None else (1 / (1 / ess).mean()).clip(max=most)

    def decoded(self) -> tuple[PyTree, PyTree]:
        """The draws that are fitted and those that are held out, as the user sees them."""
        fitted = decode(self.target.space, self.sample.x)
        return fitted, fitted if self.given else decode(self.target.space, self.sample.held_out)


@stage
def _copies(position: Vector, noise: Array) -> Points:
    return position + 0 * noise[:, :-4]


@eager_only
def _try_position(target: Density, position: Numbers, most: float) -> int:
    """For a model outside JAX: raise what it raises there, and refuse a wrong score."""
    if target.score is None:
        return 0

    with np.errstate(all="ignore"):
        target.on_host(foreign.reraise)(np.asarray(position, float)[None])
        return 1 + foreign.require_gradient(target.on_host(id), np.asarray(position, float), most)


def sample(
    target: Density,
    n: int,
    key: Key,
    *,
    budget: int | None = None,
    mesh: Mesh | None = None,
    modes: bool = True,
    meanwhile: Callable[[Sample], object] | None = None,
) -> Sample:
    """Draws that are enough to place n points, and to judge them, in at most budget gradients.

    In a first eager call, meanwhile gets a stand-in of the same shapes on another thread, so that
    what comes next can compile while the chains run.
    """
    position, chains = target.space.origin(), count_chains(target, budget)
    total = budget or BUDGET * max(1, n / MANY_POINTS) * max(1, chains / CHAINS)
    d, points = len(position), float(np.clip(n, 50, 100 + n / 4))  # Many settle for fewer each.
    with progress(None, "sampling", unit=" gradients") as bar, foreign.unwrapped(target.score):
        sampler = Sampler(target, key, chains, mesh, bar.update)
        # The points are scored at the end, and again if some have strayed.
        total -= (1 + (total > 4 * n)) * (n + -n % chains * (not sampler.outside))
        extra = chains + (_try_position(target, position, SEARCH * total) or 0)
        limit = int(min((total - extra) // chains, 2**31 / chains - 1))
        noise = sampler.noise(0, 0, np.zeros((chains, d)))
        log_p = sampler(_copies(position, noise))[0]
        if is_known_true(to_host(log_p)[0] == -np.inf):
            raise ValueError(
                "position: the log-density or its gradient is not finite there; pass a point where "
                "the density is positive and smooth, and give the Density its bounds"
            )
        widths, allowed = np.full(d, FIRST_WIDTH), np.asarray(int(SEARCH * limit))
        start = mean_field(sampler, position, widths, noise, allowed, np.False_)  # pyright: ignore
        room = np.zeros(capacity(d) if modes else 1)
        job = first_job(start, log_p, np.asarray(points), np.asarray(limit), room)

        steps = max(DRAWS * int(np.ceil(points / 128)) // chains // (1 + (d > HUGE)), FEWEST_STEPS)
        shapes = n, d, chains, modes, precision().bits
        if (
            not is_known_true(job.going)
            or mesh
            or d > DENSE
            or n > MANY_POINTS
            or shapes in _precompiled
        ):
            meanwhile = None
        else:
            meanwhile = meanwhile or id
            _precompiled.add(shapes)
        found = run_job(sampler, job, position, noise, steps, extra, meanwhile)  # pyright: ignore
    if is_known_true(~to_host(found.valid)):
        flat = np.flatnonzero(~(np.asarray(start.best.widths) < np.asarray(start.endless)))
        where = f"along coordinate {flat[0]}" if len(flat) else "in some direction"
        raise ValueError(IMPROPER.format(where))
    return found
