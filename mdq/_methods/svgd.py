"""Stein variational gradient descent."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
import optax

from mdq._defaults import constants
from mdq._defaults.placement import count_points, place, survey_for
from mdq._discrepancy.problem import pose, require_score
from mdq._inputs.checks import as_count, warn
from mdq._inputs.optimisers import as_optimiser
from mdq._methods.finish import finish
from mdq._methods.result import PointSet
from mdq._pairwise.arrays import Numbers, is_traced
from mdq._solvers.descent import Step
from mdq._solvers.driver import Outcome, descend
from mdq._solvers.flow import Flow, is_small

_ADAM = optax.adam(constants.FLOW_RATE)
_CLIPPED_ADAM = optax.chain(optax.clip(constants.FIELD_LIMIT), _ADAM)


def _loosen(z: Numbers) -> Numbers:
    """Whitened points, jittered along any coordinate in which they form a clump."""
    jitter = constants.CLUMP * np.random.default_rng(0).normal(size=z.shape)
    return z + jitter * (z.std(axis=0, keepdims=True) < constants.CLUMP) * (len(z) > 1)


def _review(end: Outcome, result: PointSet) -> PointSet:
    """Warn of a run that went astray; and end the history on the points as they were rounded."""
    if is_traced(result):
        return result
    history = np.append(end.history[:-1], result.discrepancy)
    first, last = np.asarray(end.notes)
    relapsed = history[-1] > constants.RELAPSE * history.min()
    if end.failed or relapsed or last > constants.RELAPSE * max(first, 1):
        warn(
            f"svgd diverged: its KSD fell to {history.min():.3g} and ended at {history[-1]:.3g}, "
            "so the points may be wrong. Lower the optimiser's learning rate or noise, or leave "
            "optimiser and kernel out"
        )
    elif len(result.weights) > 1 and len(history) > 2 and abs(last) < constants.COLLAPSED:
        warn(
            "svgd ended with its points in a clump, far narrower than the target. Spread init "
            "out, take more steps, or leave optimiser and kernel out"
        )
    return dataclasses.replace(result, history=jax.device_put(history))


def svgd(
    target: Any,
    n: int | None = None,
    *,
    init: Any = None,
    kernel: Any = None,
    optimiser: Any = None,
    steps: int | None = None,
    key: Any = None,
    median_rule: bool = False,
    mesh: Any = None,
) -> PointSet:
    """Move points along the field (1/n) Σ_j [k(x, x_j) s(x_j) + ∇ k(x, x_j)].

    Each step costs n scores and O(n² d), and needs no second derivative of the log-density. With
    `init`, `kernel` and `steps` given, it works under `jit` and `vmap`.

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
    n, optimiser = count_points(problem, n), as_optimiser(optimiser)
    steps = constants.STEPS if steps is None else as_count(steps, "steps", least=0)
    placement = place(
        problem, survey_for(problem, n, kernel, key), n, kernel, key, mesh, stein=True
    )
    z = placement.start() if kernel is not None else _loosen(placement.start())
    optimiser = optimiser or (_CLIPPED_ADAM if kernel is None else _ADAM)
    step = Step(Flow(placement.k0, np.asarray(steps), bool(median_rule)), optimiser)
    records = 1 + math.ceil(steps / constants.RECORD_EVERY)
    end = descend(step, z, steps, records, "svgd", work=0 if is_small(placement.k0, n, steps) else 2)
    x, weights = placement.restore(end.params), np.full(n, 1 / n)
    return _review(end, finish(placement, x, weights, end.history, end.converged, measured=True))
