"""The way into and out of the default fit: each kind of target in units of its own."""

import numpy as np

from mdq._fitting import default_kernels, fitting
from mdq._fitting.assembly import zero_mean
from mdq._fitting.likeness import like_rows
from mdq._fitting.objective import Fit, Options
from mdq._fitting.placement import Placement, range_of
from mdq._fitting.posterior_fit import fit_posterior
from mdq._inputs.checks import require_at_most
from mdq._runtime.hardware import memory
from mdq._runtime.host import to_host
from mdq._sampling.posterior import Posterior
from mdq._targets.known import Empirical, Known, Normal, Uniform, is_made_of, pooled_rows
from mdq._targets.problem import Problem
from mdq._targets.qmc import latin_hypercube
from mdq.core._arrays import Numbers, namespace
from mdq.kernels._frame import Frame

LONG_SAMPLE = 500_000  # In rows.
MOST_IN_LONG_SAMPLE = 5e7  # In numbers, of which the fit holds many copies.
# With fewer rows than this, or than so many for each point, a sample's quantiles are too coarse.
# Very many points are fitted all the same, since no other way is as fast.
FEWEST_ROWS, ROWS_PER_POINT = 256, 4
LEAST_SPREAD = 0.97  # Of an even set's sd: the least that points in a box may have.


def _in_frame(frame: Frame, options: Options) -> Options:
    init, kept = (None if x is None else frame.whiten(x) for x in (options.init, options.kept))
    return options._replace(init=init, kept=kept)


def _fit_normal(target: Normal, options: Options) -> Fit:
    """In the law's whitened coordinates, from a Latin hypercube."""
    xp, (mean, variances) = namespace(target), target.moments()
    d, sd = len(mean), xp.sqrt(variances)
    mixing = np.ones(d) if target.cov.ndim == 1 else xp.linalg.cholesky(target.cov) / sd[:, None]
    frame = Frame(mean, sd * mixing if mixing.ndim == 1 else sd[:, None] * mixing, d)
    inner = _in_frame(frame, options)
    start = latin_hypercube(options.n, d, options.key, normal=True)
    fit = fitting.fit_normal(mixing, start if inner.init is None else inner.init, inner)
    return fit._replace(x=options.after_kept(frame.restore(to_host(fit.x, float))))


def _fit_sample(target: Known, options: Options) -> Fit | None:
    """None if the rows are too few to show their quantiles."""
    (x, weights), box = pooled_rows(target), range_of(target)
    if len(x) > LONG_SAMPLE:
        most, way_out = (
            MOST_IN_LONG_SAMPLE * memory(),
            "pass a random subset of the rows, or use thin",
        )
        require_at_most("quantise", "the sample's rows × columns", x.size, most, way_out)
    many = options.total >= default_kernels.MANY_POINTS
    if box is None or len(x) < max(FEWEST_ROWS, 0 if many else ROWS_PER_POINT * options.n):
        return None
    frame = default_kernels.in_units(x, weights)
    fit = fitting.fit_sample(frame.whiten(x), weights, _in_frame(frame, options))
    new = frame.restore(to_host(fit.x, float))
    new = namespace(new, box).clip(new, box.low[None], box.high[None])
    unmoved = options.init is not None and not options.steps
    return fit._replace(x=options.after_kept(options.init if unmoved else new))  # pyright: ignore


def fill_box(target: object, x: Numbers, options: Options) -> Numbers:
    """New points in a box, as the Latin hypercube with the same ranks if they have shrunk.

    Product kernels draw points toward the centre once the coordinates are many for their number.
    """
    fresh = options.init is None and options.kept is None and not options.weighted
    if not isinstance(target, Uniform) or not fresh or not options.steps:
        return x
    low, width = target.low[None], (target.high - target.low)[None]
    u, n = (to_host(x) - low) / width, len(x)
    xp = namespace(u)
    ranks = xp.argsort(xp.argsort(u, axis=0), axis=0)
    shrunk = u.std(axis=0).min() < LEAST_SPREAD * ((1 - n**-2) / 12) ** 0.5
    return xp.where(shrunk, low + width * (ranks + 0.5) / n, x)


def fit_by_default(
    problem: Problem, posterior: Posterior | None, options: Options
) -> tuple[Placement, Fit] | None:
    """What measures the fit, and the fit; or None, if a descent serves better."""
    target = problem.target
    if not (posterior or isinstance(target, Normal) or is_made_of(target, Empirical)):
        return None
    if posterior:
        fit = fit_posterior(posterior, options)
        kernel = default_kernels.for_draws(posterior.sample, robust=False)
    else:
        fit = (_fit_normal if isinstance(target, Normal) else _fit_sample)(target, options)
        if fit is None:
            return None
        fit = like_rows(problem, fit, options)
        kernel = default_kernels.for_measuring(target, options.total)
    problem = problem._replace(x=fit.x)
    framed = zero_mean(problem, kernel, options.mesh)
    return Placement(problem, kernel, framed, None, None, posterior), fit
