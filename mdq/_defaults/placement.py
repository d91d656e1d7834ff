"""What quantise, svgd and greedy share: setting out, staying in a box, and handing back."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from mdq._defaults import kernels as defaults
from mdq._defaults.clusters import check_modes
from mdq._discrepancy.assembly import enter, has_cube, zero_mean
from mdq._discrepancy.diagnosis import explain_nan
from mdq._discrepancy.problem import Problem
from mdq._discrepancy.zero_mean import Centred, Stein, ZeroMean, discrepancy
from mdq._inputs.checks import (
    Array,
    as_count,
    as_generator,
    is_traced,
    namespace,
    precision,
    require,
)
from mdq._inputs.points import first_equal
from mdq._methods.result import PointSet, point_set
from mdq._targets.known import Uniform, components, is_made_of
from mdq.kernels._base import parts_of
from mdq.kernels._radial import RadialKernel


class Box(eqx.Module):
    """Limits on the points. Reflection at the faces turns any optimiser into a bounded one."""

    low: Array
    high: Array

    def fold(self, z: Array) -> Array:
        xp = namespace(z, self)
        low, high = xp.broadcast_to(self.low, z.shape), xp.broadcast_to(self.high, z.shape)
        width = high - low
        phase = (z - low) % (2 * width)
        return low + xp.where(phase <= width, phase, 2 * width - phase)

    def holds(self, x: Array) -> Array:
        """Which coordinates are inside, to within float32's rounding."""
        low, high = self.low - 1e-6 * abs(self.low), self.high + 1e-6 * abs(self.high)
        return (x >= low[None]) & (x <= high[None])


def _box_of(target: Any) -> Box | None:
    if not is_made_of(target, Uniform):
        return None
    xp, parts = namespace(target), [part for _, part in components(target)]
    return Box(xp.stack([p.low for p in parts]).min(0), xp.stack([p.high for p in parts]).max(0))


class Placement(NamedTuple):
    """A problem whose points are free to move."""

    problem: Problem  # Its x is the start.
    kernel: Any
    k0: ZeroMean
    box: Box | None  # In k₀'s frame.
    draws: Array  # From the target, if any were needed.

    def start(self) -> Array:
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

    def restore(self, z: Array) -> Array:
        """Flat coordinates from the frame's; on the host if they are concrete."""
        z = z if is_traced(z) else np.asarray(z, float)
        x = self.k0.frame.restore(self.box.fold(z) if self.box else z)
        box = _box_of(self.problem.target)
        return namespace(x, box).clip(x, box.low[None], box.high[None]) if box else x

    def finish(
        self, x: Array, weights: Array, history: Array, converged: Any, value: Array = None
    ) -> PointSet:
        """The result for flat coordinates x. A history that starts with NaN means a bad start."""
        if not is_traced(history) and np.isnan(history[0]):
            explain_nan(history, self.k0, self.start(), None, "init")
        x = _cast(x, _box_of(self.problem.target))
        z = self.k0.frame.whiten(x if is_traced(x) else np.asarray(x, float))
        # Measuring again costs a compilation, but rounding to float32 may have moved the points.
        if value is None or precision().bits == 32 or not isinstance(self.k0, Stein):
            value = discrepancy(self.k0, z, weights, None, False)
        explain_nan(value, self.k0, z, None, "the result")
        check_modes(self.k0, x if self.draws is None else self.draws, None, x, weights)
        value = value + 0 * history[0] if is_traced(history) else value
        points = self.problem.space.decode(x)
        return point_set(points, weights, value, self.kernel, history, converged)


def _cast(x: Array, box: Box | None) -> Array:
    """As a JAX array; unless float32 cannot hold points so far from zero, which stay float64."""
    if not isinstance(x, np.ndarray):
        return x
    cast = x.astype(precision().dtype)
    spread = np.ptp(x, axis=0)
    if (abs(cast - x).max(axis=0) > 1e-3 * np.where(spread > 0, spread, np.inf)).any():
        return x
    if box and not is_traced(box):  # Rounding must not carry a point over a face.
        cast = np.where(cast < box.low, np.nextafter(cast, np.inf), cast)
        cast = np.where(cast > box.high, np.nextafter(cast, -np.inf), cast)
    return jax.device_put(cast)


_total = eqx.filter_jit(lambda k0: k0.ready().total)


def ready(k0: ZeroMean) -> ZeroMean:
    """k0.ready(), leaving its host arrays on the host."""
    return dataclasses.replace(k0, total=_total(k0)) if isinstance(k0, Centred) else k0


def count_points(problem: Problem, n: Any) -> int:
    """The number of points to move, from n or from init."""
    if problem.x is None:
        if n is None:
            raise ValueError("n and init are both missing; pass a number, or starting points")
        return as_count(n, "n")
    if n is not None and as_count(n, "n") != len(problem.x):
        raise ValueError(f"n is {n} but init has {len(problem.x)} points; drop n, or make it equal")
    return len(problem.x)


def place(
    problem: Problem,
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
    if problem.x is None or kernel is None or pool:
        draws, default = defaults.for_placing(
            problem.target, count, as_generator(key), stein=stein, one_by_one=pool
        )
        kernel = default if kernel is None else kernel
        if problem.x is None:
            problem = problem._replace(x=draws[:count])
    if box := _box_of(problem.target):
        inside = box.holds(problem.x)
        problem = problem._replace(x=require(inside, problem.x, "init", "inside the target's box"))
    k0 = ready(zero_mean(problem, kernel, mesh, stein=stein))
    box = _box_of(k0.target) or (Box(np.zeros(()), np.ones(())) if has_cube(k0.kernel) else None)
    return Placement(problem, kernel, k0, box, draws)
