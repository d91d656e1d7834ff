"""The kernels and starting points that the Build functions choose. These may improve."""

from typing import Any

import equinox as eqx
import numpy as np

from mdq._checks import Array, is_traced
from mdq._discrepancy.problem import Problem
from mdq._methods import whitening
from mdq._methods.sampler import explore
from mdq._pairwise.batches import map_rows
from mdq._targets.density import Density, value_and_score
from mdq._targets.known import Empirical, Known, Normal, Uniform, components, is_made_of
from mdq.kernels import IMQ, CentredL2, Energy, Gaussian, Kernel, Polynomial, Whitened


def _moving_kernel(d: int) -> Kernel:
    """For KSD in whitened coordinates, where two draws are about √(2d) apart.

    The narrow term spaces the points. The wide one holds their spread, which otherwise collapses;
    in high dimensions the linear one, which sees the covariance, has to help it.
    """
    typical, linear = np.sqrt(2 * d), Polynomial(1, offset=0.0)
    return IMQ(typical / 2) + 36 * IMQ(3 * typical) + min(d / 500, 5 / d) * linear


def _picking_kernel(d: int) -> Kernel:
    """Among fixed points a wide term would favour outliers, which an IMQ kernel barely sees.

    The linear term sees them at any distance, and holds the spread too.
    """
    length = 0.6 * np.sqrt(2 * d) * d / (d + 1)
    return IMQ(length) + 1.5 * d / (d + 4) ** 2 * Polynomial(1, offset=0.0)


def _require_concrete(*trees: Any) -> None:
    if is_traced(trees):
        raise TypeError("defaults cannot be chosen under jit or vmap; pass kernel, and init if any")


def _for_known(target: Any, stein: bool) -> Kernel:
    _require_concrete(target)
    if not isinstance(target, Known):
        raise TypeError("a target of your own has no defaults; pass kernel, and init if any")
    if isinstance(target, Uniform):
        return Whitened(CentredL2(), target.low, target.high - target.low)
    if is_made_of(target, Empirical):
        return Whitened(
            Energy(), *whitening.of_sample(target._sample(4096, np.random.default_rng(0)))
        )
    mean, variances = map(np.asarray, target._moments())
    d, factor, parts = len(mean), np.sqrt(variances), components(target)
    if is_made_of(target, Normal):
        cov = sum(w * (p._matrix() + np.outer(p.mean - mean, p.mean - mean)) * 1 for w, p in parts)
        if stein:
            return Whitened(
                _moving_kernel(d),
                mean,
                np.linalg.cholesky(sum(w * p._matrix() for w, p in parts)),
            )
        factor = np.linalg.cholesky(cov)
    # Gaussians at scales from below the narrowest component's to above the whole target's.
    narrowest = min(
        np.min(p._moments()[1] / variances) for _, p in parts if not isinstance(p, Empirical)
    )
    lengths = np.geomspace(0.2 * np.sqrt(narrowest), 2.0, 3 if len(parts) == 1 else 5)
    first, *rest = (length * Gaussian(length * np.sqrt(d)) for length in lengths)
    return Whitened(sum(rest, first), mean, factor)


def for_moving(
    target: Any, count: int, rng: np.random.Generator, stein: bool = False
) -> tuple[Array, Kernel]:
    """At least count draws from the target, and a kernel for placing points freely."""
    if not isinstance(target, Density):
        kernel = _for_known(target, stein)
        return target._sample(count, rng), kernel
    _require_concrete(target)
    draws, mean, factor = explore(target, count, rng)
    return draws, Whitened(_moving_kernel(len(mean)), mean, factor)


@eqx.filter_jit
def scores_of(target: Any, x: Array) -> Array:
    """∇ log p at each row."""
    return map_rows(lambda x: value_and_score(target._log_p, x)[1], x)


def for_picking(problem: Problem, *, free: bool = False) -> Kernel:
    """A kernel for choosing among the problem's points, or for weights, whose sum may be free."""
    if not problem.is_stein:
        kernel = _for_known(problem.target, stein=False)
        if free and isinstance(kernel.base, Energy):
            return Whitened(IMQ(np.sqrt(problem.x.shape[1])), kernel.mean, kernel.factor)
        return kernel
    n, d = problem.x.shape
    some = whitening.subsample(n, 2000 + 20 * d)
    x = problem.x[some]
    scores = scores_of(problem.target, x) if problem.scores is None else problem.scores[some]
    _require_concrete(x, scores)
    good = np.isfinite(scores).all(axis=1)  # The method itself names any row that is not.
    if not good.any():
        return IMQ(1.0)
    return Whitened(
        _picking_kernel(d),
        *whitening.of_target(np.asarray(x)[good], np.asarray(scores)[good]),
    )
