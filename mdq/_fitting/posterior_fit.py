"""Fitting points to a Density's draws, such that they stay within its mass."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mdq._fitting import default_kernels, fitting
from mdq._fitting.assembly import zero_mean
from mdq._fitting.held_out import check_held_out
from mdq._fitting.measuring import discrepancy
from mdq._fitting.objective import Fit, Options
from mdq._fitting.picking import pick_rows
from mdq._inputs.decoding import plain_values
from mdq._runtime.compiling import compiled, compiled_hastily
from mdq._runtime.control import when
from mdq._runtime.host import to_host
from mdq._sampling.model import log_p_and_scores
from mdq._sampling.pool import Sample
from mdq._sampling.posterior import Posterior
from mdq._statistics.surfaces import LogDensities, log_p_errors
from mdq._statistics.whitening import sample_frame
from mdq._targets.density import Density
from mdq._targets.problem import Problem
from mdq.core._arguments import unless
from mdq.core._arrays import Flag, Numbers, Points, Weights, namespace

STRAY = 3.0  # A point this far below the lowest draw's log-density has left the mass.
FEW_STRAYS = 0.05  # If a larger share of the points have, they are all replaced by real draws.
# Moved points stand if their mean log p is within so many sds of the draws', and its sd is no wider
# than by this share. Both limits double for so few points, which cannot match a law closely.
LOG_P_SHIFT, LOG_P_WIDENING, FEW_POINTS = 0.15, 0.25, 10
WIDENING = 1.15  # KSD draws a tail in readily but is slow to push one out, so it starts wide.


@compiled_hastily
def _to_nearest(x: Points, strays: Array, draws: Points, weights: Weights) -> Points:
    """The points, with the nearest draw in place of each stray."""
    frame = sample_frame(draws, weights, robust=False)
    y = frame.whiten(draws)

    def nearest(z: Array) -> Array:
        return jnp.argmin(jnp.where(weights > 0, jnp.sum((y - z[None]) ** 2, axis=1), jnp.inf))

    return jnp.where(strays[:, None], draws[jax.lax.map(nearest, frame.whiten(x))], x)


@compiled_hastily
def _is_off_ridge(new: LogDensities, of_draws: LogDensities, held: int, d: int) -> Flag:
    """Whether the new points' law of log p is off.

    They have leeway if they make up for kept ones, or are few, or if the coordinates are so many
    that real draws would miss their means.
    """
    shift, spread = log_p_errors(new, of_draws)
    leeway = 1 + (held > 0) + (FEW_POINTS + d / 4) / len(new.values)
    return (abs(shift) > LOG_P_SHIFT * leeway) | (spread > 1 + LOG_P_WIDENING * leeway)


@compiled
def _with_picks(
    x: Points, kept_log_p: Weights, draws: Points, weights: Weights, log_p: LogDensities, n: int
) -> Points:
    """The points, with real draws in place of the last n."""
    log_p = log_p._replace(values=jnp.append(log_p.values, kept_log_p))
    rows = pick_rows(jnp.vstack([draws, x[:-n]]), weights, log_p, n)
    return jnp.vstack([x[:-n], draws[rows]])


def start_among_draws(posterior: Posterior, options: Options) -> Numbers:
    """Evenly spread draws for a descent on KSD."""
    s = posterior.sample
    x, wider = to_host(fitting.pick_draws((s.x, s.weights, s.modes), s.atlas, options, WIDENING))
    finite = to_host(log_p_and_scores(posterior.target, wider, posterior.budget)[0]) > -np.inf
    return namespace(finite, x).where(finite[:, None], wider, x)


def fit_posterior(posterior: Posterior, options: Options) -> Fit:
    """The kept points and new ones fitted to the draws, with their scores.

    If moving has spoilt the law of log p, as it does on a thin curved ridge, they are real draws.
    """
    s, target = posterior.sample, posterior.target
    draws = s.x, s.weights, s.modes
    fit = fitting.fit_draws(draws, s.atlas, lambda t: plain_values(target.space, t), options)
    x, held = options.after_kept(to_host(fit.x)), options.total - options.n
    heights, scores = to_host(log_p_and_scores(target, x, posterior.budget))
    strays = ~(heights > to_host(s.lowest) - STRAY) & (np.arange(len(x)) >= held)
    # A few strays are brought back one by one, and so are not judged here.
    counted = fit.weights * ~strays
    new = LogDensities(heights[held:], counted[held:])
    off_ridge = to_host(_is_off_ridge(new, s.log_p, held, x.shape[1]))
    off_ridge = off_ridge | (strays.mean() >= FEW_STRAYS)

    def real_draws(x: Numbers) -> Numbers:
        return _with_picks(x, heights[:held], s.x, s.weights, s.log_p, options.n, effort="least")

    def bring_back(_: tuple) -> tuple:
        nearer = when(off_ridge, real_draws, _to_nearest(x, strays, s.x, s.weights))
        return nearer, *log_p_and_scores(target, nearer, posterior.budget)

    moved = options.steps > 0
    state = when((strays.any() | off_ridge) & moved, bring_back, (x, heights, scores))
    x, heights, scores = to_host(state)
    fit = fit._replace(weights=options.equal_if(off_ridge & moved, fit.weights), log_p=heights)

    def message() -> str:
        row = np.isinf(heights).argmax()
        name = "keep" if row < held else "the result" if options.init is None else "init"
        return (
            f"{name}: the log-density or its gradient is not finite at row {row}; give the "
            "Density its bounds" + (", or raise budget" if s.spent else "")
        )

    return fit._replace(x=x, scores=unless((heights == -np.inf).any(), scores, message))


def precompile_fit(options: Options, stand_in: Sample) -> None:
    """Compile the default fit's stages, which hold no model, while the chains run."""
    s, d = to_host(stand_in), stand_in.x.shape[1]
    posterior = Posterior(Density(jnp.sum, np.zeros(d)), stand_in, None, None)
    fitting.fit_draws((s.x, s.weights, s.modes), s.atlas, np.asarray, options._replace(steps=0))
    space, x = posterior.target.space, np.resize(s.x, (options.total, d))
    weights = np.full(len(x), 1 / len(x))
    check_held_out(posterior, x, weights, s.held_out, space, x[:, 0])
    held = options.total - options.n
    _is_off_ridge(LogDensities(x[held:, 0], weights[held:]), s.log_p, held, d)
    framed = zero_mean(
        Problem(None, space, x=x, scores=x),
        default_kernels.for_draws(stand_in, robust=False),
        options.mesh,
    )
    discrepancy(framed, x, weights, x)
