"""Moving all points at once, down the discrepancy."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mdq._checks import Array, as_count, as_finite, as_generator, is_traced, require
from mdq._discrepancy.problem import pose
from mdq._discrepancy.zero_mean import ZeroMean, root
from mdq._methods.driver import CONVERGED, Step, as_optimiser, run
from mdq._methods.placement import Box, Placement, count_points, place
from mdq._methods.result import PointSet
from mdq._targets.known import Uniform
from mdq.kernels._cube import CubeKernel

STEPS = 1000


class _Objective(eqx.Module):
    """D² of points, or of (points, log-weights)."""

    k0: ZeroMean
    box: Box | None

    def __call__(self, params: Any) -> Array:
        z, logits = params if isinstance(params, tuple) else (params, jnp.zeros(len(params)))
        return self.k0.squared(self.box.fold(z) if self.box else z, jax.nn.softmax(logits))


def _fills_the_cube(placement: Placement) -> bool:
    """Whether the problem is a classical L2 discrepancy, which has a search of its own."""
    k0 = placement.k0
    if is_traced(k0, placement.problem.x) or not isinstance(k0.target, Uniform):
        return False
    whole = np.allclose(k0.target.low, 0, atol=1e-9) and np.allclose(k0.target.high, 1, atol=1e-9)
    return whole and isinstance(k0.kernel, CubeKernel) and k0.mesh is None


def quantise(
    target: Any,
    n: int | None = None,
    *,
    init: Any = None,
    kernel: Any = None,
    optimiser: Any = None,
    steps: int | None = None,
    key: Any = None,
    weighted: bool = False,
    tolerance: float = 3e-3,
    mesh: Any = None,
) -> PointSet:
    """Place n points so as to minimise their discrepancy from the target.

    A `Density` is fitted by KSD, and any other target by MMD. Each step costs O(n² d), and for a
    `Density` n gradients and Hessian-vector products. With `init`, `kernel` and `steps` given, it
    works under `jit` and `vmap`.

    Args:
        target: A `Density`, `Normal`, `Uniform`, `Mixture` or `Empirical`; or a bare log-density,
            with `init`. Points stay inside a `Uniform`'s box.
        n: The number of points, if there is no `init`.
        init: Starting points. The default is draws from the target, by short MCMC chains for a
            `Density`.
        kernel: The default is fitted to the target's shape, and is returned in the result.
        optimiser: Any Optax optimiser; it acts in the kernel's whitened coordinates. The default
            is L-BFGS.
        steps: The most steps to take; the default is 1,000. With neither this nor `optimiser`, a
            cube kernel on the whole cube gets a global search in place of a descent.
        key: A JAX key or a seed; None is a fixed seed.
        weighted: Optimise non-negative weights together with the positions.
        tolerance: Stop when the discrepancy falls by less than this share over ten steps (fifty
            with an `optimiser`).
        mesh: A `jax.sharding.Mesh`, or a list of devices, that shares the work.

    Returns:
        The best points met. `history` is the least discrepancy at the start and after each step.

    Example:
        >>> target = mdq.Density(lambda x: -jnp.sum((x - 3) ** 2) / 8, jnp.zeros(2))
        >>> result = mdq.quantise(target, 100)
        >>> np.asarray(result.points.mean(axis=0)).round(1).tolist()
        [3.0, 3.0]
    """
    problem = pose(init, target, name="init")
    n, optimiser = count_points(problem, n), as_optimiser(optimiser)
    limit = STEPS if steps is None else as_count(steps, "steps", least=0)
    tolerance = as_finite(tolerance, "tolerance")
    tolerance = require(tolerance >= 0, tolerance, "tolerance", "zero or more")
    placement = place(problem, n, kernel, key, mesh)
    z, weights = placement.start(), np.full(n, 1 / n)

    if optimiser is None and steps is None and _fills_the_cube(placement):
        from mdq._methods.cube_search import search

        factor, given = (
            placement.k0.kernel._coefficients,
            None if init is None else placement.box.fold(z),
        )
        z, history, converged = search(factor, *z.shape, as_generator(key), given)
        if not weighted:
            return placement.finish(placement.restore(z), weights, history, converged)

    step = Step(_Objective(placement.k0, placement.box), optimiser, tolerance)
    end = run(step, step.start((z, np.zeros(n)) if weighted else z, limit), limit + 1, "quantise")
    z, weights = (end.best[0], jax.nn.softmax(end.best[1])) if weighted else (end.best, weights)
    if is_traced(end):
        history, converged = root(jax.lax.cummin(end.history[: limit + 1])), end.status == CONVERGED
    else:
        history = np.sqrt(np.maximum(np.asarray(end.history)[: int(end.count)], 0))
        converged = int(end.status) == CONVERGED
    return placement.finish(placement.restore(z), weights, history, converged)


quantize = quantise
