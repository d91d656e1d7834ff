"""Moving all points at once, down the discrepancy."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mdq._defaults import constants, sphere
from mdq._defaults.placement import Placement, count_points, place
from mdq._discrepancy.problem import pose
from mdq._discrepancy.zero_mean import ZeroMean
from mdq._inputs.checks import as_count, as_finite, as_generator, require
from mdq._inputs.optimisers import as_optimiser
from mdq._methods.finish import finish
from mdq._methods.result import PointSet
from mdq._pairwise.arrays import Numbers, Points, Scalar, Weights, is_traced
from mdq._solvers.descent import Region
from mdq._solvers.driver import minimise
from mdq._targets.known import Uniform
from mdq.cube._search import search
from mdq.kernels._cube import CubeKernel


class _Objective(eqx.Module):
    """D² of points, or of (points, log-weights)."""

    k0: ZeroMean
    box: Region | None

    def __call__(self, params: Points | tuple[Points, Weights]) -> Scalar:
        z, logits = params if isinstance(params, tuple) else (params, jnp.zeros(len(params)))
        return self.k0.squared(self.box.fold(z) if self.box else z, jax.nn.softmax(logits))


def _search_cube(placement: Placement, z: Numbers | None, key: Any) -> tuple | None:
    """The global search, if the problem is a classical L2 discrepancy. z is None with no init."""
    k0, box = placement.k0, placement.k0.target
    if is_traced(k0, z) or k0.mesh or not isinstance(box, Uniform):
        return None
    whole = np.allclose([box.low, box.high - 1], 0, atol=1e-9)
    if not whole or not isinstance(k0.kernel, CubeKernel):
        return None
    n, d = placement.problem.x.shape
    init = None if z is None else np.clip(z, 0, 1)
    return search(k0.kernel.coefficients, n, d, as_generator(key), init)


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
    limit = constants.STEPS if steps is None else as_count(steps, "steps", least=0)
    share = as_finite(tolerance, "tolerance")
    share = sphere.tolerance(target, require(share >= 0, share, "tolerance", "zero or more"))
    placement = place(problem, n, kernel, key, mesh)
    z, weights = placement.start(), np.full(n, 1 / n)

    searching = optimiser is None and steps is None
    if searching and (found := _search_cube(placement, None if init is None else z, key)):
        z, history, converged = found
        if not weighted:
            return finish(placement, placement.restore(z), weights, history, converged)

    objective, start = _Objective(placement.k0, placement.box), (z, np.zeros(n)) if weighted else z
    end = minimise(objective, start, limit, "quantise", optimiser, share)
    z, weights = (
        (end.params[0], jax.nn.softmax(end.params[1])) if weighted else (end.params, weights)
    )
    x = placement.restore(z)
    return finish(placement, x, weights, end.history, end.converged, measured=True)


quantize = quantise
