"""Points that descend the discrepancy itself: where they start, and the box that they stay in."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import numpy as np
import optax
from jaxtyping import Array, PyTree

from mdq import core
from mdq._fitting import default_kernels
from mdq._fitting.assembly import enter, ready, zero_mean
from mdq._fitting.driver import minimise
from mdq._fitting.framed import Framed, FramedScore
from mdq._fitting.objective import Fit, Objective, Options
from mdq._fitting.posterior_fit import start_among_draws
from mdq._fitting.thinning import herd_directions
from mdq._inputs.checks import require_at_most
from mdq._inputs.digits import copies_of
from mdq._runtime.compiling import compiled_by_size
from mdq._runtime.hardware import memory, speed
from mdq._runtime.host import is_known_true, padded, to_host
from mdq._sampling.posterior import Posterior
from mdq._targets.density import Density, twice_differentiable
from mdq._targets.freezing import FlatK0
from mdq._targets.known import Empirical, Known, Uniform, components, is_made_of, pooled_rows
from mdq._targets.problem import Problem
from mdq._targets.qmc import draw
from mdq._targets.sphere import PARTICLES, Sphere
from mdq.core._arguments import as_count, require
from mdq.core._arrays import (
    Numbers,
    Points,
    Scalar,
    Weights,
    matmul,
    namespace,
    precision,
    subsample,
)
from mdq.core._kernel import KernelLike, ZeroMeanKernel, parts_of
from mdq.core._zero_mean import CentredKernel, SteinKernel
from mdq.kernels import Energy, Kernel
from mdq.kernels._radial import RadialKernel
from mdq.kernels._trust import has_cube
from mdq.kernels._warning import warn

STEPS = 1000
ASTRAY = 3.0  # Points with so many times the D² of random draws have not found the target.
MOST_POINTS, MOST_NUMBERS = 1_000_000, 50_000_000  # A step takes n² d, and memory some 50 n d.
MOST_FITTED = 5_000_000  # The default fit holds some hundred numbers for each of the n d.


class ReflectingBox(eqx.Module):
    """Limits on the points. Reflection at the faces turns any optimiser into a bounded one."""

    low: Numbers
    high: Numbers

    def fold(self, z: Numbers) -> Array:
        xp = namespace(z, self)
        low, high = xp.broadcast_to(self.low, z.shape), xp.broadcast_to(self.high, z.shape)
        width = high - low
        phase = (z - low) % (2 * width)
        return low + xp.where(phase <= width, phase, 2 * width - phase)

    def holds(self, x: Numbers) -> Numbers:
        """Which coordinates are inside, to within float32's rounding."""
        low, high = self.low - 1e-6 * abs(self.low), self.high + 1e-6 * abs(self.high)
        return (x >= low[None]) & (x <= high[None])


def box_of(target: PyTree) -> ReflectingBox | None:
    """The least box that holds a Uniform, or a mixture of them."""
    if not is_made_of(target, Uniform):
        return None
    xp, parts = namespace(target), [part for _, part in components(target)]
    return ReflectingBox(
        xp.stack([p.low for p in parts]).min(0), xp.stack([p.high for p in parts]).max(0)
    )


def range_of(target: PyTree) -> ReflectingBox | None:
    """The range of each of a sample's columns."""
    if not is_made_of(target, Empirical):
        return None
    x, weights = pooled_rows(target)
    xp, held = namespace(x, weights), weights[:, None] > 0
    return ReflectingBox(
        xp.where(held, x, np.inf).min(axis=0), xp.where(held, x, -np.inf).max(axis=0)
    )


class Placement(NamedTuple):
    """A problem whose points are free to move."""

    problem: Problem  # Its x is the start.
    kernel: Callable
    framed: Framed
    box: ReflectingBox | Sphere | None  # In k₀'s frame.
    draws: Numbers | None  # From the target, if any were needed.
    posterior: Posterior | None = None  # Of a Density, if it was sampled or came with draws.

    def k0_for_descent(self) -> ZeroMeanKernel:
        """A k₀ that can be differentiated in the points, which takes a second derivative."""
        framed = self.framed
        if not isinstance(framed.target, Density):
            return framed.k0
        target = twice_differentiable(framed.target, self.problem.x.shape[1])
        return core.stein(framed.kernel, FramedScore(target, framed.frame))

    def start(self) -> Numbers:
        """The starting points in k₀'s frame. Equal ones are nudged, or they would move as one."""
        z = enter(self.framed, self.problem, "init")[0]
        repeated = copies_of(self.problem.x) != np.arange(len(z))
        part = parts_of(self.framed.kernel)[0]
        length = part.lengths(z.shape[1]) if isinstance(part, RadialKernel) else 1.0
        size = 0.01 * namespace(length).reshape(length, (1, -1))
        size = size + 16 * float(precision().eps) * abs(z)
        nudges = size * np.random.default_rng(0).normal(size=z.shape)
        return z + nudges * repeated[:, None]

    def restore(self, z: Numbers) -> Numbers:
        """Flat coordinates from the frame's; on the host if they are concrete."""
        z = to_host(z, float)
        x = self.framed.frame.restore(self.box.fold(z) if self.box else z)
        box = box_of(self.problem.target) or range_of(self.problem.target)
        return namespace(x, box).clip(x, box.low[None], box.high[None]) if box else x


def count_points(init: Numbers | None, n: int | None) -> int:
    """The number of points to move, from n or from init."""
    if init is None:
        if n is None:
            raise ValueError("n and init are both missing; pass a number, or starting points")
        return as_count(n, "n")
    if n is not None and as_count(n, "n") != len(init):
        raise ValueError(f"n is {n} but init has {len(init)} points; drop n, or make it equal")
    return len(init)


def require_room(verb: str, problem: Problem, options: Options, *, fitted: bool = False) -> None:
    """Refuse more points than a descent, or the default fit, could hold; before any sampling."""
    n, mesh = options.total, options.mesh
    size = n * problem.space.layout.size
    most = (MOST_FITTED if fitted else MOST_NUMBERS) * memory()
    require_at_most(verb, "n", n, MOST_POINTS * speed(mesh) ** 0.5, "ask for fewer points")
    require_at_most(verb, "n × d", size, most, "ask for fewer points, or fewer columns")


def _start_on_sphere(sphere: Sphere, options: Options, one_by_one: bool) -> tuple[Numbers, Kernel]:
    """Starting points, herded so that modes keep their shares; and a kernel for moving them."""
    n = options.n
    if sphere.logdensity is None:
        return draw(sphere, n, options.key), Energy()
    draws = sphere.tempered(max(n, PARTICLES), options.key)
    few = 4 * n < len(draws) and not one_by_one
    start = (
        to_host(herd_directions(draws, n, effort="least"), float)
        if few
        else draws[subsample(len(draws), n)]
    )
    return start, default_kernels.for_sphere(sphere, draws, one_by_one)


def _require_movable(k0: Kernel) -> None:
    for part in parts_of(k0):
        match part:
            case SteinKernel(score=None) | CentredKernel(embedding=None):
                raise TypeError(
                    "target is a k0 of stored values, which would be wrong for points that move; "
                    "give core.stein a score, or core.centred an embedding, or use thin or reweight"
                )


def place(
    problem: Problem,
    posterior: Posterior | None,
    kernel: KernelLike | None,
    options: Options,
    *,
    stein: bool = False,
    pool: bool = False,
    candidates: Numbers | None = None,
) -> Placement:
    """Choose what the user left out.

    With pool, n draws are made even if there is an init, unless the user has given candidates.
    """
    target, draws = problem.target, None
    wanted = (problem.x is None or pool) and candidates is None
    if target is None:
        raise TypeError("target is None; pass a Density, a log-density or another target")
    if isinstance(target, FlatK0):
        _require_movable(target.k0)
    if posterior:
        if kernel is None:
            kernel = default_kernels.for_draws(posterior.sample, one_by_one=pool)
        if pool:
            draws = posterior.pool(options.n)
        elif wanted:
            draws = start_among_draws(posterior, options)
    elif isinstance(target, Sphere) and (wanted or kernel is None):
        draws, default = _start_on_sphere(target, options, pool)
        kernel = default if kernel is None else kernel
    elif wanted or kernel is None:
        if kernel is None or not isinstance(target, Known):
            many = not pool and options.total >= default_kernels.MANY_POINTS
            by_mmd = partial(default_kernels.for_mmd, together=not pool, sliced=many)
            kernel = default_kernels.for_stein(target) if stein else by_mmd(target)
        draws = draw(cast(Known, target), options.n, options.key)
    draws = draws if candidates is None else candidates
    problem = problem._replace(x=draws) if problem.x is None else problem
    if box := box_of(target):
        inside = box.holds(problem.x)
        problem = problem._replace(x=require(inside, problem.x, "init", "inside the target's box"))
    assert kernel is not None
    framed = ready(zero_mean(problem, kernel, options.mesh, stein=stein))
    box = box_of(framed.target) or (
        ReflectingBox(np.zeros(()), np.ones(())) if has_cube(framed.kernel) else None
    )
    box = framed.target if isinstance(framed.target, Sphere) else box
    return Placement(problem, kernel, framed, box, draws, posterior)


@compiled_by_size
def _squared_if_random(k0: Kernel, z: Points, weights: Weights) -> Scalar:
    """Σ w² k₀(x, x), which is about the D² of as many random draws."""
    return matmul(weights**2, k0.diagonal(k0.features(z)))


def _went_astray(framed: Framed, fit: Fit) -> Numbers:
    """Whether points stopped where MMD has no slope, and far from the target.

    KSD grows without bound out there, and pulls them back.
    """
    if framed.is_stein:
        return np.zeros((), bool)
    z = framed.frame.whiten(fit.x)
    random = to_host(_squared_if_random(framed.k0, *padded(z, fit.weights)))
    astray = fit.converged & (fit.history[-1] ** 2 > ASTRAY * random) & (random > 0)
    if is_known_true(astray):
        warn(
            f"the points stopped with {fit.history[-1] / random**0.5:.1f} times the discrepancy of "
            "random draws, where the kernel cannot see the target. Start nearer to it, lengthen "
            "the lengthscale, or lower the optimiser's learning rate"
        )
    return astray


def descend_discrepancy(
    placement: Placement,
    z: Numbers,
    optimiser: optax.GradientTransformation | None,
    options: Options,
) -> Fit:
    """The kept points and new ones, which go down the discrepancy from z."""
    framed, kept = placement.framed, options.kept
    if kept is not None:
        kept = enter(framed, placement.problem._replace(x=kept), "keep")[0]
    fold = placement.box.fold if placement.box else None
    objective = Objective(placement.k0_for_descent(), fold, kept, framed.mesh)
    start, steps, tolerance = options.params(z), options.steps, options.tolerance
    redraw = not isinstance(framed.target, FlatK0)  # A user's k₀ is taken as it is.
    end = minimise(objective, start, steps, "quantise", optimiser, tolerance, redraw=redraw)
    fit = options.fit(end)
    fit = fit._replace(x=options.after_kept(placement.restore(fit.x)), measured=True)
    # Kept points may be as bad as they like.
    return (
        fit
        if kept is not None
        else fit._replace(converged=fit.converged & ~_went_astray(framed, fit))
    )
