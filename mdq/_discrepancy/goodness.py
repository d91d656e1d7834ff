"""A test of goodness of fit, by the wild bootstrap of the KSD."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from mdq._defaults import constants
from mdq._discrepancy.diagnosis import explain_nan
from mdq._discrepancy.measure import stein_problem
from mdq._discrepancy.problem import pose
from mdq._discrepancy.zero_mean import ZeroMean
from mdq._inputs.checks import as_count, as_generator, require_concrete, warn
from mdq._pairwise.arrays import Points, compiled
from mdq._targets.density import scores_of


class KSDTest(NamedTuple):
    """The outcome of `ksd_test`.

    Attributes:
        statistic: n · KSD².
        p_value: The share of bootstrap statistics, this one included, that are at least as large.
    """

    statistic: float
    p_value: float


@compiled
def _statistics(k0: ZeroMean, z: Points, scores: Points, signs: Int[Array, "resamples n"]) -> Array:
    signs = signs.astype(float)
    return jnp.sum(signs * k0.times(k0.features(z, scores), signs), axis=1) / len(z)


def _memory(series: np.ndarray) -> float:
    """The longest autocorrelation time of any column, summed up to the first negative lag."""
    series = series - series.mean(axis=0)
    power = abs(np.fft.rfft(series, 2 * len(series), axis=0)) ** 2
    covariances = np.fft.irfft(power, axis=0)[: len(series)]
    correlations = covariances / np.where(covariances[0] > 0, covariances[0], 1)
    positive = np.cumprod(correlations > 0, axis=0)
    return max(1.0, 2 * (correlations * positive).sum(axis=0).max() - 1)


def ksd_test(
    points: Any,
    target: Any = None,
    *,
    scores: Any = None,
    kernel: Any = None,
    correlated: bool = False,
    resamples: int = 999,
    chains: bool = False,
    key: Any = None,
    mesh: Any = None,
) -> KSDTest:
    """Test whether points are draws from the target. A small p-value says that they are not.

    Each resample flips the signs of the points' weights at random. It costs
    O(n² (d + resamples)). The arguments not listed here are those of `ksd`.

    Args:
        correlated: Set this for a Markov chain, in order. Signs then stay the same for runs that
            are long beside the chain's autocorrelation time, which is estimated.
        resamples: The number of bootstrap statistics.
        key: A JAX key or a seed; None is a fixed seed.

    Example:
        >>> draws = np.random.default_rng(0).normal(0.5, 1, 200)
        >>> mdq.ksd_test(draws, mdq.Normal(0, 1)).p_value
        0.001
    """
    problem = pose(points, target, scores, chains=chains, ordered=True)
    k0, z, scores = stein_problem(problem, kernel, mesh, "ksd_test")
    require_concrete("ksd_test needs concrete input; call it outside jit", k0, z, scores)
    n, resamples, rng = len(z), as_count(resamples, "resamples"), as_generator(key)
    given = scores_of(k0.target, problem.x, k0.mesh) if scores is None else problem.scores
    local = k0.frame.whiten_scores(np.asarray(given))
    explain_nan(local, k0, z, scores)
    flip = 0.5
    if correlated:
        memory = _memory(np.hstack([np.asarray(z), local]))
        flip = min(0.5, 1 / (constants.RUN_LENGTH * memory ** (2 / 3) * n ** (1 / 3)))
        if n < constants.FEW_INDEPENDENT * memory:
            warn(
                f"the chain holds only about {n / memory:.0f} independent draws, so the p-value "
                "is rough; run the chain for longer"
            )
    flips = np.array([rng.random(n) < flip for _ in range(resamples + 1)])
    flips[0] = False  # The first row is the observed statistic.
    signs = 1 - 2 * np.logical_xor.accumulate(flips, axis=1).astype(np.int8)
    values = np.asarray(_statistics(k0, z, local, signs))
    explain_nan(values, k0, z, scores)
    return KSDTest(float(values[0]), float(np.mean(values >= values[0])))
