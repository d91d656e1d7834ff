"""The draws of all modes in one buffer, with their weights and what is known of their quality."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mdq._runtime.compiling import stage
from mdq._sampling.atlas import Atlas, ModeLabels
from mdq._sampling.calibration import CUT_OFF, stein_weights
from mdq._sampling.partition import Part
from mdq._sampling.run import Buffer, Run
from mdq._statistics.diagnostics import by_columns
from mdq._statistics.rows import GOLDEN
from mdq._statistics.stein import violation
from mdq._statistics.surfaces import LogDensities
from mdq.core._arrays import (
    Flag,
    Index,
    Numbers,
    Points,
    Scalar,
    Vector,
    Weights,
    stack_of,
    subsample,
    where_rows,
    with_member,
)

HELD_OUT = 0.25  # The share of the draws, the last of each chain, that only judges the points.
VIOLATION = 0.1  # A mean control below this share of its sd is no fault, however sure.
UNSTEIN = (
    "the draws do not satisfy Stein's identity, so they miss some of the mass, or the density ends "
    "at an edge that is not among its bounds"
)
UNWARMED = "the budget was spent before the chains had warmed up"
ROUNDED = (
    "float32 is too coarse for this density, whose values or logarithm are large beside their "
    'spread: use jax.config.update("jax_enable_x64", True), or subtract the offsets'
)


class Sample(NamedTuple):
    """Draws to fit, draws to judge by, and what is known of them. Weights sum to one.

    Attributes:
        log_p: At the draws that are fitted, or at a stratified sample of them.
        lowest: The least log-density among the draws.
        ess: Of the whole run, as is r_hat.
        tail_ess: The least of any tail that was tested.
        faults: What may be wrong, each with whether it is.
        spent: Whether the budget ended the run.
        valid: False where an eager call would have raised.
    """

    x: Points
    weights: Weights
    scores: Points | None
    modes: ModeLabels
    atlas: Atlas
    log_p: LogDensities
    lowest: Scalar
    held_out: Points
    held_out_weights: Weights
    faults: dict[str, Flag]
    valid: Flag
    held_out_scores: Points | None = None
    ess: Vector | None = None
    r_hat: Vector | None = None
    divergences: Numbers | None = None
    transitions: Numbers | None = None
    gradients: Numbers | None = None
    spent: Flag | None = None
    tail_ess: Scalar | None = None


class ModeDiagnostics(NamedTuple):
    """What one mode's run has shown."""

    mass: Float[Array, " 2"]  # Its logarithm, and the variance of that.
    ess: Vector
    r_hat: Vector
    counts: Int[Array, " 2"]  # Divergences, and transitions.
    lowest: Scalar
    violation: Scalar
    faults: Bool[Array, " 4"]  # A tail that falls short, no warm-up, a spent budget, rounding.
    tail_ess: Scalar


class PooledDraws(NamedTuple):
    """Rows in order of time. Weights sum to one within each mode, fitted or held out."""

    x: Points
    log_p: Weights
    scores: Points
    weights: Weights
    modes: ModeLabels
    atlas: Atlas
    reports: ModeDiagnostics  # A stack.


def empty_pool(run: Run, steps: int, capacity: int) -> PooledDraws:
    """A pool for so many draws of each of this run's chains."""
    (_, chains, d), mass = run.draws.x.shape, jnp.array([-jnp.inf, 0])
    x, ones = jnp.zeros((steps * chains, d)), jnp.ones(d)
    endless, none = jnp.full((), jnp.inf), jnp.zeros(())
    counts, faults = jnp.zeros(2, int), jnp.zeros(4, bool)
    blank = ModeDiagnostics(mass, ones, ones, counts, endless, none, faults, tail_ess=endless)
    transport = run.fitted.transport
    nowhere = transport._replace(affine=transport.affine._replace(mean=ones * jnp.nan), count=0)
    atlas = Atlas(stack_of(nowhere, capacity), jnp.zeros((), int))
    return PooledDraws(
        x, x[:, 0], x, x[:, 0], jnp.zeros(len(x), int), atlas, stack_of(blank, capacity)
    )


@stage
def normal_draws(run: Run) -> Buffer:
    """Draws of the transport's own normal, in place of those of chains that never warmed up."""
    shape = run.draws.x.shape
    u = jax.random.normal(jax.random.key(0), (shape[0] * shape[1], shape[2]))
    x = run.fitted.transport.push(u)[0].reshape(shape)
    return run.draws._replace(x=x, log_p=jnp.full(shape[:2], -jnp.inf))


@stage
def add_run(pool: PooledDraws, run: Run, part: Part, portions: Weights, mass: Array) -> PooledDraws:
    """The pool with a mode's calibrated draws, in its portion of the rows."""
    (room, chains), transport, plan = run.draws.log_p.shape, run.fitted.transport, run.plan
    times = subsample(room, len(pool.x) // chains)
    x, scores, log_p, _ = jax.tree.map(lambda a: jax.lax.collapse(a[times], 0, 2), run.draws)
    u, g, _ = transport.straighten(x, scores)
    # The controls of the variances may mix half as fast as the means.
    even, least = jnp.full(len(x), 1 / len(x)), run.mixing.ess.min() / 2
    off = by_columns(lambda u, g: violation(u, g, even, least, x.shape[1])[0], u, g).max()

    places, edges = jnp.arange(len(x)), jnp.cumsum(portions)
    owners = jnp.sum((places * GOLDEN % 1)[:, None] * edges[-1] >= edges[:-1], axis=1)
    mine, late = owners == part.index, places >= (1 - HELD_OUT) * len(x)
    ess = jnp.minimum(run.mixing.ess, 2 * mine.sum())
    n_eff = (plan.warmed & (off == 0)) / jnp.mean(1 / ess)
    sets = jnp.stack([mine & ~late, mine & late]).astype(float)
    weights = stein_weights(u, g, sets, n_eff * sets.sum(axis=1) / mine.sum())
    eps = jnp.finfo(x.dtype).eps
    blurred = (eps * abs(transport.affine.mean) > transport.affine.scale / 4).any()
    blurred = (x.dtype.itemsize < 8) & (blurred | (eps * abs(run.fitted.chains.log_p).min() > 0.5))
    faults = run.tail.shortfall > CUT_OFF, ~plan.warmed, run.tally.used >= plan.limit, blurred
    counts = jnp.stack(run.tally.divergences())
    report = ModeDiagnostics(
        mass, ess, run.mixing.r_hat, counts, log_p.min(), off, jnp.stack(faults), run.tail.ess
    )
    whole = x, *part.restrict(x, log_p, scores, -1)
    x, log_p, scores = where_rows(mine, whole, (pool.x, pool.log_p, pool.scores))
    return PooledDraws(
        x,
        log_p,
        scores,
        jnp.where(mine, weights.sum(axis=0), pool.weights),
        jnp.where(mine, part.index, pool.modes),
        Atlas(with_member(pool.atlas.transports, part.index, transport), part.index + 1),
        with_member(pool.reports, part.index, report),
    )


@stage
def as_sample(pool: PooledDraws, faults: dict[str, Flag], gradients: Index, valid: Flag) -> Sample:
    """The pool's draws, with each mode in its share."""
    reports, cut = pool.reports, int((1 - HELD_OUT) * len(pool.x))
    shares = jax.nn.softmax(reports.mass[:, 0])
    weights = pool.weights * shares[pool.modes]
    variance = (shares * (1 - shares)) @ reports.mass[:, 1] + shares**2 @ (1 / reports.ess)
    matters = jnp.minimum(10 * shares, 1)
    short, unwarmed, _, blurred = (reports.faults & (matters[:, None] > 0.1)).any(axis=0)
    unstein = short | (matters @ reports.violation > VIOLATION)
    return Sample(
        x=pool.x[:cut],
        weights=weights[:cut] / weights[:cut].sum(),
        scores=pool.scores[:cut],
        modes=pool.modes[:cut],
        atlas=pool.atlas,
        log_p=LogDensities(pool.log_p[:cut], weights[:cut]),
        lowest=reports.lowest.min(),
        held_out=pool.x[cut:],
        held_out_weights=weights[cut:] / weights[cut:].sum(),
        faults={**faults, UNWARMED: unwarmed, UNSTEIN: unstein & ~unwarmed, ROUNDED: blurred},
        valid=valid,
        held_out_scores=pool.scores[cut:],
        ess=1 / variance,
        r_hat=jnp.sqrt(shares @ reports.r_hat**2),
        divergences=reports.counts[:, 0].sum(),
        transitions=reports.counts[:, 1].sum(),
        gradients=gradients,
        tail_ess=1 / (shares**2 @ (1 / reports.tail_ess)),
        spent=reports.faults[:, 2].any(),
    )
