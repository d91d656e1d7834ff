"""The kernels and starting points that the Build functions choose. These may improve."""

from functools import partial

import numpy as np

from mdq._defaults import sphere
from mdq._discrepancy.default_kernels import for_mmd, picking_kernel
from mdq._discrepancy.problem import Problem
from mdq._inputs.checks import require_concrete
from mdq._inputs.points import first_equal
from mdq._inputs.sharding import gather
from mdq._sampling import whitening
from mdq._targets.density import scores_of
from mdq._targets.sphere import Sphere
from mdq.kernels import IMQ, Energy, Kernel, Whitened

_require_concrete = partial(
    require_concrete, "defaults cannot be chosen under jit or vmap; pass init and kernel"
)


def _for_draws(x: np.ndarray, scores: np.ndarray) -> Kernel:
    distinct = first_equal(x) == np.arange(len(x))
    x, scores = x[distinct], scores[distinct]
    inside = whitening.bulk(x, scores)
    mean, factor = whitening.of_target(x[inside], scores[inside])
    radii = np.linalg.norm(np.linalg.solve(factor, (x - mean).T), axis=0)
    edge = np.maximum(radii[inside].max(), np.sqrt(len(mean)))
    # In a tail or a burn-in the scores all point back to the bulk; in another mode, half do not.
    outward = np.mean((radii > edge) & (np.sum((x - mean) * scores, axis=1) > 0))
    return Whitened(picking_kernel(len(mean), one_mode=outward <= 0.025), mean, factor)


def for_picking(problem: Problem, *, free: bool = False) -> Kernel:
    """A kernel for choosing among the problem's points, or for weights, whose sum may be free."""
    n, d = problem.x.shape
    if isinstance(problem.target, Sphere):
        _require_concrete(problem.target)
        return sphere.for_picking(problem.target, free)
    if not problem.is_stein:
        kernel = for_mmd(problem.target)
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
