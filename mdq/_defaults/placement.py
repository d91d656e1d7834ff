"""What quantise, svgd and greedy share: setting out, and staying in a box."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from mdq._defaults import kernels as defaults
from mdq._defaults.survey import Survey
from mdq._discrepancy.assembly import enter, has_cube, ready, zero_mean
from mdq._discrepancy.problem import Problem
from mdq._discrepancy.zero_mean import ZeroMean
from mdq._inputs.checks import as_count, as_generator, namespace, require, require_concrete
from mdq._inputs.points import first_equal
from mdq._pairwise.arrays import Numbers, is_traced, precision
from mdq._targets.density import Density, twice_differentiable
from mdq._targets.known import Uniform, components, is_made_of
from mdq._targets.sphere import Sphere
from mdq.kernels._base import parts_of
from mdq.kernels._radial import RadialKernel


class Box(eqx.Module):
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


def box_of(target: PyTree) -> Box | None:
    if not is_made_of(target, Uniform):
        return None
    xp, parts = namespace(target), [part for _, part in components(target)]
    return Box(xp.stack([p.low for p in parts]).min(0), xp.stack([p.high for p in parts]).max(0))


class Placement(NamedTuple):
    """A problem whose points are free to move."""

    problem: Problem  # Its x is the start.
    kernel: Callable
    k0: ZeroMean
    box: Box | Sphere | None  # In k₀'s frame.
    draws: Numbers | None  # From the target, if any were needed.
    survey: Survey | None = None  # Of a Density, if it was sampled or came with draws.

    def for_descent(self) -> "Placement":
        """With a k₀ that can be differentiated in the points, which takes a second derivative."""
        if not isinstance(self.k0.target, Density):
            return self
        target = twice_differentiable(self.k0.target, self.problem.x.shape[1])
        return self._replace(k0=dataclasses.replace(self.k0, target=target))

    def start(self) -> Numbers:
        """The starting points in k₀'s frame. Equal ones are nudged, or they would move as one."""
        z = enter(self.k0, self.problem, "init")[0]
        xp = namespace(z)
        repeated = first_equal(self.problem.x) != xp.arange(len(z))
        part = parts_of(self.k0.kernel)[0]
        length = part.lengths(z.shape[1]) if isinstance(part, RadialKernel) else 1.0
        size = 0.01 * namespace(length).reshape(length, (1, -1))
        size = size + 16 * float(precision().eps) * abs(z)
        nudges = size * np.random.default_rng(0).normal(size=z.shape)
        return z + nudges * repeated[:, None]

    def restore(self, z: Numbers) -> Numbers:
        """Flat coordinates from the frame's; on the host if they are concrete."""
        z = z if is_traced(z) else np.asarray(z, float)
        x = self.k0.frame.restore(self.box.fold(z) if self.box else z)
        box = box_of(self.problem.target)
        return namespace(x, box).clip(x, box.low[None], box.high[None]) if box else x


def count_points(problem: Problem, n: Any) -> int:
    """The number of points to move, from n or from init."""
    if problem.x is None:
        if n is None:
            raise ValueError("n and init are both missing; pass a number, or starting points")
        return as_count(n, "n")
    if n is not None and as_count(n, "n") != len(problem.x):
        raise ValueError(f"n is {n} but init has {len(problem.x)} points; drop n, or make it equal")
    return len(problem.x)


def survey_for(
    problem: Problem, n: int, kernel: Any, key: Any, draws: Any = None, budget: Any = None
) -> Survey | None:
    """Draws from a Density, unless init and kernel leave nothing to choose and none were given."""
    if not isinstance(problem.target, Density):
        if draws is not None or budget is not None:
            raise TypeError("draws and budget are for a Density; leave them out for other targets")
        return None
    if problem.x is not None and kernel is not None and draws is None:
        return None
    require_concrete(
        "defaults cannot be chosen under jit or vmap; pass init and kernel",
        problem.target,
        problem.x,
    )
    return Survey(problem.target, n, as_generator(key), draws, budget)


def place(
    problem: Problem,
    survey: Survey | None,
    count: int,
    kernel: Any,
    key: Any,
    mesh: Any,
    *,
    stein: bool = False,
    pool: bool = False,
) -> Placement:
    """Choose what the user left out. With pool, count draws are made even if there is an init."""
    if problem.target is None:
        raise TypeError("target is None; pass a Density, a log-density or another target")
    draws = None
    if survey:
        kernel = defaults.for_density(survey, one_by_one=pool) if kernel is None else kernel
        draws = survey.pool(count) if pool else survey.start() if problem.x is None else None
    elif problem.x is None or kernel is None or pool:
        draws, default = defaults.for_placing(
            problem.target, count, as_generator(key), stein=stein, one_by_one=pool
        )
        kernel = default if kernel is None else kernel
    problem = problem._replace(x=draws) if problem.x is None else problem
    if box := box_of(problem.target):
        inside = box.holds(problem.x)
        problem = problem._replace(x=require(inside, problem.x, "init", "inside the target's box"))
    k0 = ready(zero_mean(problem, kernel, mesh, stein=stein))
    box = box_of(k0.target) or (Box(np.zeros(()), np.ones(())) if has_cube(k0.kernel) else None)
    box = k0.target if isinstance(k0.target, Sphere) else box
    return Placement(problem, kernel, k0, box, draws, survey)
