"""The kernels and starting points that the Build functions choose. These may improve."""

from functools import partial

import numpy as np
from jaxtyping import PyTree

from mdq._defaults import sphere
from mdq._defaults.survey import Survey
from mdq._discrepancy.problem import Problem
from mdq._inputs.checks import require_concrete
from mdq._inputs.points import first_equal
from mdq._inputs.sharding import gather
from mdq._pairwise.arrays import Numbers
from mdq._sampling import whitening
from mdq._targets.density import scores_of
from mdq._targets.known import Empirical, Known, Normal, Uniform, components, is_made_of
from mdq._targets.sphere import Sphere
from mdq.kernels import IMQ, CentredL2, Energy, Gaussian, Kernel, Polynomial, Whitened


def _moving_kernel(d: int) -> Kernel:
    """For KSD in whitened coordinates, where two draws are about √(2d) apart.

    The narrow term spaces the points. The wide one holds their spread, which otherwise collapses;
    in high dimensions the linear one, which sees the covariance, has to help it.
    """
    typical, linear = np.sqrt(2 * d), Polynomial(1, offset=0.0)
    narrow = typical / 2 * min(1, d / 4)  # On a line or a plane, points stand much closer.
    return IMQ(narrow) + 36 * IMQ(3 * typical) + min(d / 500, 5 / d) * linear


def _picking_kernel(d: int, one_mode: bool | np.bool) -> Kernel:
    """Among fixed points a wide term would favour outliers, which an IMQ kernel barely sees.

    The linear term sees them at any distance, and holds the spread too; but it would shun any mode
    that lies far from the centre.
    """
    narrow = IMQ(0.6 * np.sqrt(2 * d) * d / (d + 1))
    return narrow + 1.5 * d / (d + 4) ** 2 * Polynomial(1, offset=0.0) if one_mode else narrow


_require_concrete = partial(
    require_concrete, "defaults cannot be chosen under jit or vmap; pass init and kernel"
)


def _pooled_factor(target: PyTree, centre: Numbers | None = None) -> np.ndarray:
    """The Cholesky factor of Normals' mean covariance, about their own means or about a centre."""
    cov = 0
    for share, part in components(target):
        offset = part.mean - (part.mean if centre is None else centre)
        cov = cov + share * (part.cov_matrix() + np.outer(offset, offset))
    return np.linalg.cholesky(cov)


def _for_mmd(target: PyTree) -> Whitened:
    _require_concrete(target)
    if not isinstance(target, Known):
        raise TypeError("a target of your own has no defaults; pass kernel, and init if any")
    if isinstance(target, Uniform):
        return Whitened(CentredL2(), target.low, target.high - target.low)
    if is_made_of(target, Empirical):
        sample = target.sample(4096, np.random.default_rng(0))
        return Whitened(Energy(), *whitening.of_sample(sample))
    mean, variances = map(np.asarray, target.moments())
    factor = _pooled_factor(target, mean) if is_made_of(target, Normal) else np.sqrt(variances)
    # Gaussians, from below the narrowest component's scale to above the whole target's. With
    # multipliers in step with their lengthscales they resemble the Energy kernel; more of the
    # widest holds a single component's spread, but would drown a mixture's narrow ones.
    parts = [part for _, part in components(target) if not isinstance(part, Empirical)]
    narrowest = min(np.min(part.moments()[1] / variances) for part in parts)
    lengths = np.geomspace(0.2 * np.sqrt(narrowest), 2.0, 3 if len(parts) == 1 else 5)
    *narrow, widest = (length * Gaussian(length * np.sqrt(len(mean))) for length in lengths)
    return Whitened(sum(narrow, (8 if len(parts) == 1 else 1) * widest), mean, factor)


def for_density(survey: Survey, *, one_by_one: bool) -> Kernel:
    """A kernel for placing points freely, in the shape of the survey's draws."""
    mean, factor = survey.shape(core=one_by_one)
    d, one_mode = len(mean), len(survey.sample.strata) == 1
    return Whitened(_picking_kernel(d, one_mode) if one_by_one else _moving_kernel(d), mean, factor)


def for_placing(
    target: PyTree, count: int, rng: np.random.Generator, *, stein: bool, one_by_one: bool
) -> tuple[Numbers, Kernel]:
    """So many draws from a known target, and a kernel for placing points freely."""
    _require_concrete(target)
    if isinstance(target, Sphere):
        return sphere.for_placing(target, count, rng, one_by_one)
    if stein:
        mean = target.moments()[0]
        kernel = Whitened(_moving_kernel(len(mean)), mean, _pooled_factor(target))
    else:
        kernel = _for_mmd(target)
    return target.sample(count, rng), kernel


def _for_draws(x: np.ndarray, scores: np.ndarray) -> Kernel:
    distinct = first_equal(x) == np.arange(len(x))
    x, scores = x[distinct], scores[distinct]
    inside = whitening.bulk(x, scores)
    mean, factor = whitening.of_target(x[inside], scores[inside])
    radii = np.linalg.norm(np.linalg.solve(factor, (x - mean).T), axis=0)
    edge = np.maximum(radii[inside].max(), np.sqrt(len(mean)))
    # In a tail or a burn-in the scores all point back to the bulk; in another mode, half do not.
    outward = np.mean((radii > edge) & (np.sum((x - mean) * scores, axis=1) > 0))
    return Whitened(_picking_kernel(len(mean), one_mode=outward <= 0.025), mean, factor)


def for_picking(problem: Problem, *, free: bool = False) -> Kernel:
    """A kernel for choosing among the problem's points, or for weights, whose sum may be free."""
    n, d = problem.x.shape
    if isinstance(problem.target, Sphere):
        _require_concrete(problem.target)
        return sphere.for_picking(problem.target, free)
    if not problem.is_stein:
        kernel = _for_mmd(problem.target)
        if free and isinstance(kernel.base, Energy):
            kernel = Whitened(IMQ(np.sqrt(d)), kernel.mean, kernel.factor)
        return kernel
    some = whitening.subsample(n, 2000 + 20 * d)
    x = gather(problem.x, some)
    scores = (
        scores_of(problem.target, x) if problem.scores is None else gather(problem.scores, some)
    )
    _require_concrete(x, scores)
    x, scores = np.asarray(x, float), np.asarray(scores, float)
    good = np.isfinite(scores).all(axis=1)  # The method itself names any row that is not.
    return _for_draws(x[good], scores[good]) if good.any() else IMQ(1.0)
