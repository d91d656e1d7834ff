"""Moving all points at once: toward a Density's draws, or down the discrepancy."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mdq._defaults import constants, sampling, sphere
from mdq._defaults.placement import Placement, count_points, place, survey_for
from mdq._defaults.survey import Survey
from mdq._discrepancy.problem import Problem, pose
from mdq._discrepancy.zero_mean import ZeroMean
from mdq._inputs.checks import as_count, as_finite, as_generator, require
from mdq._inputs.optimisers import as_optimiser
from mdq._methods.finish import finish
from mdq._methods.result import PointSet
from mdq._pairwise.arrays import Numbers, Points, Scalar, Weights, is_traced
from mdq._solvers.descent import Region
from mdq._solvers.driver import minimise
from mdq._targets.density import Density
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


class _Options(NamedTuple):
    weighted: bool
    steps: int
    tolerance: Numbers


def _descend(placement: Placement, z: Numbers, optimiser: Any, options: _Options) -> tuple:
    """Points, weights, history and whether they converged, down the discrepancy from z."""
    objective, n = _Objective(placement.for_descent().k0, placement.box), len(z)
    start = (z, np.zeros(n)) if options.weighted else z
    end = minimise(objective, start, options.steps, "quantise", optimiser, options.tolerance)
    z, logits = end.params if options.weighted else (end.params, None)
    weights = np.full(n, 1 / n) if logits is None else jax.nn.softmax(logits)
    return placement.restore(z), weights, end.history, end.converged


def _fit(problem: Problem, survey: Survey, mesh: Any, options: _Options) -> PointSet:
    """The default for a Density: fit to its draws. Many points first try KSD, which is finer."""
    if survey.n >= sampling.MANY_POINTS and survey.is_plain:
        placement = place(problem, survey, survey.n, None, None, mesh)
        x, weights, *rest = _descend(placement, placement.start(), None, options)
        if np.isfinite(rest[0]).all() and (verdict := survey.check(x, np.asarray(weights)))[0].ok:
            return finish(placement, x, weights, *rest, measured=True, verdict=verdict)
    init = None if problem.x is None else np.asarray(problem.x, float)
    fit, scores = survey.fit(init, **options._asdict())
    placement = place(problem._replace(x=fit.x), survey, survey.n, None, None, mesh)
    verdict = survey.check(fit.x, fit.weights)
    converged = fit.converged and verdict[0].ok
    return finish(placement, *fit[:3], converged, scores=scores, verdict=verdict)


def _shaped_by(draws: Any, target: Any) -> Any:
    """A bare log-density takes the form of its points from its draws."""
    if draws is None or isinstance(target, Density):
        return target
    return pose(draws, target, name="draws").target


def quantise(
    target: Any,
    n: int | None = None,
    *,
    init: Any = None,
    draws: Any = None,
    budget: int | None = None,
    kernel: Any = None,
    optimiser: Any = None,
    steps: int | None = None,
    key: Any = None,
    weighted: bool = False,
    tolerance: float = 3e-3,
    mesh: Any = None,
) -> PointSet:
    """Place n points so that they stand for the target as closely as they can.

    A `Density` is sampled, the points are fitted to the draws, and draws that the fit never saw
    check them: see `PointSet.check`. With a `kernel` or an `optimiser` the points descend its KSD
    instead, and for any other target its MMD; each step then costs O(n² d), and for a `Density` n
    gradients and Hessian-vector products. With `init`, `kernel` and `steps` given, it works under
    `jit` and `vmap`.

    Args:
        target: A `Density`, `Normal`, `Uniform`, `Mixture`, `Empirical` or `Sphere`; or a bare
            log-density, with `init` or `draws`. Points stay inside a `Uniform`'s box.
        n: The number of points, if there is no `init`.
        init: Starting points. The default is draws from the target.
        draws: Your own run on a `Density`, used in place of sampling: a NumPyro `MCMC`, an ArviZ
            object, a table, or arrays in the form of its position.
        budget: The most gradient evaluations to spend on a `Density`. If they are too few, the
            result comes with a warning. Scoring the result takes n, even from a smaller budget.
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
        The best points met. `history` is the least value of what was minimised, at the start and
        after each step: the discrepancy, or for a fit to draws the distance from them.

    Example:
        >>> target = mdq.Density(lambda x: -jnp.sum((x - 3) ** 2) / 8, jnp.zeros(2))
        >>> result = mdq.quantise(target, 100)
        >>> np.asarray(result.points.mean(axis=0)).round(1).tolist()
        [3.0, 3.0]
    """
    problem = pose(init, _shaped_by(draws, target) if init is None else target, name="init")
    n, optimiser = count_points(problem, n), as_optimiser(optimiser)
    limit = constants.STEPS if steps is None else as_count(steps, "steps", least=0)
    share = as_finite(tolerance, "tolerance")
    share = sphere.tolerance(target, require(share >= 0, share, "tolerance", "zero or more"))
    textbook = kernel is not None or optimiser is not None
    if textbook and budget is not None:
        raise ValueError("budget cannot cap a descent with your kernel or optimiser; limit steps")
    survey = survey_for(problem, n, kernel, key, draws, budget)
    options = _Options(bool(weighted), limit, share)

    if survey and not textbook:
        return _fit(problem, survey, mesh, options)
    placement = place(problem, survey, n, kernel, key, mesh)
    z = None if init is None else placement.start()
    if optimiser is None and steps is None and (found := _search_cube(placement, z, key)):
        z, history, converged = found
        if not weighted:
            return finish(placement, placement.restore(z), np.full(n, 1 / n), history, converged)
    z = placement.start() if z is None else z
    return finish(placement, *_descend(placement, z, optimiser, options), measured=True)


quantize = quantise
