"""Stein variational gradient descent."""

import dataclasses
from typing import cast

import jax
import numpy as np
import optax

from mdq._fitting.descent import Step
from mdq._fitting.drawing import posterior_for
from mdq._fitting.driver import Outcome, descend
from mdq._fitting.flow import RECORD_EVERY, Flow, is_small
from mdq._fitting.objective import Fit, Options
from mdq._fitting.placement import STEPS, count_points, place, require_room
from mdq._inputs.checks import PointsLike, Seed, Target
from mdq._inputs.devices import on_device_of_input
from mdq._inputs.optimisers import as_optimiser, require_no_objective
from mdq._methods.derivatives import refuse_result
from mdq._methods.finish import finish
from mdq._methods.result import PointSet
from mdq._runtime.gradients import detach
from mdq._runtime.host import eager_only
from mdq._targets.problem import pose, require_score
from mdq.core._arguments import Devices, as_count, as_key, as_mesh
from mdq.core._arrays import Numbers
from mdq.core._kernel import KernelLike
from mdq.core._zero_mean import SteinKernel
from mdq.kernels._warning import warn

CLUMP = 0.01  # In whitened units: a narrower start is jittered by this much, to let it open out.
COLLAPSED = 0.25  # Of the target's variance. With n points in d dimensions, SVGD gives about n/d.
RELAPSE = 3.0  # A sound run's KSD, or its spread past 1, does not grow by this factor.

_ADAM = optax.adam(0.05)  # In whitened units.
# The default kernel's field is of size 1 near the target. Adam remembers a larger one for a
# thousand steps, and points that came from afar would then barely move; so it is clipped.
_CLIPPED_ADAM = optax.chain(optax.clip(1.0), _ADAM)


def _loosen(z: Numbers) -> Numbers:
    """Whitened points, jittered along any coordinate in which they form a clump."""
    jitter = CLUMP * np.random.default_rng(0).normal(size=z.shape)
    return z + jitter * (z.std(axis=0, keepdims=True) < CLUMP) * (len(z) > 1)


@eager_only
def _review(end: Outcome, result: PointSet) -> PointSet:
    """Warn of a run that went astray; and end the history on the points as they were rounded."""
    history = np.append(end.history[:-1], result.discrepancy)
    first, last = np.asarray(end.notes)
    relapsed = history[-1] > RELAPSE * history.min()
    if end.failed or relapsed or last > RELAPSE * max(first, 1):
        warn(
            f"svgd diverged: its KSD fell to {history.min():.3g} and ended at {history[-1]:.3g}, "
            "so the points may be wrong. Lower the optimiser's learning rate or noise, or leave "
            "optimiser and kernel out"
        )
    elif len(result.weights) > 1 and len(history) > 2 and abs(last) < COLLAPSED:
        warn(
            f"svgd ended with its points in a clump, with about {abs(last) ** 0.5:.0%} of the "
            "target's spread. It does so with far fewer points than dimensions: use more points, "
            "or quantise. Otherwise spread init out, take more steps, or leave optimiser and "
            "kernel out"
        )
    return dataclasses.replace(result, history=jax.device_put(history))


@on_device_of_input
def svgd(
    target: Target,
    n: int | None = None,
    *,
    init: PointsLike = None,
    kernel: KernelLike | None = None,
    optimiser: optax.GradientTransformation | None = None,
    steps: int | None = None,
    key: Seed | None = None,
    median_rule: bool = False,
    mesh: Devices | None = None,
) -> PointSet:
    """Move points along the field (1/n) Σ_j [k(x, x_j) s(x_j) + ∇ k(x, x_j)].

    Each step costs n scores and O(n² d), and needs no second derivative of the log-density. It
    works under `jit` and `vmap`.

    Args:
        target: A `Density`, a `Normal` or a mixture of them; or a bare log-density, with `init`.
        n: The number of points, if there is no `init`.
        init: Starting points; the default is draws from the target.
        kernel: The default is fitted to the target's shape, and is returned in the result.
        optimiser: An Optax optimiser with no line search; the default is `optax.adam(0.05)`,
            on a clipped field if `kernel` is left out too. It acts in the kernel's whitened
            coordinates.
        steps: The most steps to take; the default is 1,000. It stops sooner once the field has
            died down and the KSD and the spread are steady.
        key: A JAX key or a seed; None is a fixed seed.
        median_rule: At each step, multiply the kernel's lengthscales by the median distance between
            the points over √(log n). `Gaussian(0.5**0.5)` then gives the usual form of SVGD. The
            reported KSD uses the kernel as given.
        mesh: A `jax.sharding.Mesh`, or a list of devices, that shares the work.

    Returns:
        The last points. `history` is their KSD at the start, every 50 steps, and at the end.

    Example:
        >>> result = mdq.svgd(mdq.Normal(3.0, 1.0), 30)
        >>> round(float(result.points.mean()), 1)
        3.0
    """
    problem = pose(init, target, name="init")
    require_score(problem, "svgd")
    inputs = problem.target, init, kernel
    problem, kernel = detach((problem, kernel))
    n, optimiser = count_points(problem.x, n), as_optimiser(optimiser)
    steps = STEPS if steps is None else as_count(steps, "steps", least=0)
    options = Options(n, as_key(key), steps, 0.0, mesh=as_mesh(mesh), init=problem.x)
    require_room("svgd", problem, options)
    posterior = posterior_for("svgd", problem, options, kernel)
    placement = place(problem, posterior, kernel, options, stein=True)
    z = placement.start() if kernel is not None else _loosen(placement.start())
    if optimiser is not None:
        require_no_objective(optimiser, z)
    optimiser = optimiser or (_CLIPPED_ADAM if kernel is None else _ADAM)
    k0 = cast(SteinKernel, placement.framed.k0)
    step = Step(Flow(k0, np.asarray(steps), placement.framed.mesh, bool(median_rule)), optimiser)
    effort = "none" if is_small(placement.framed, n, steps) else "full"
    end = descend(step, z, steps, "svgd", every=RECORD_EVERY, effort=effort)
    fit = Fit(placement.restore(end.params), np.full(n, 1 / n), end.history, end.converged)
    result = finish(placement, fit._replace(measured=True))
    return refuse_result(_review(end, result) or result, inputs, "svgd")
