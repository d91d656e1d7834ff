"""A test of goodness of fit, by the wild bootstrap of the KSD."""

from typing import NamedTuple

import numpy as np

from mdq._checking.bootstrap import bootstrap_statistics, sign_runs
from mdq._checking.independence import warn_of_dependence
from mdq._fitting.assembly import explain_nan
from mdq._inputs.checks import PerPoint, PointsLike, Seed, Target, as_key, require_at_most
from mdq._inputs.devices import on_device_of_input
from mdq._methods.measure import stein_problem
from mdq._runtime.gradients import detach, refuse
from mdq._runtime.host import is_known_true, to_host, to_python
from mdq._targets.problem import pose
from mdq.core._arguments import Devices, as_count
from mdq.core._arrays import namespace
from mdq.core._kernel import KernelLike
from mdq.kernels._warning import warn

FEW_INDEPENDENT = 50  # With fewer autocorrelation times than this, the p-value is rough.
MOST_SIGNS = 2e8


class KSDTest(NamedTuple):
    """The outcome of `ksd_test`.

    Attributes:
        statistic: n · KSD².
        p_value: The share of bootstrap statistics, this one included, that are at least as large.
    """

    statistic: float
    p_value: float


@on_device_of_input
def ksd_test(
    points: PointsLike,
    target: Target = None,
    *,
    scores: PerPoint = None,
    kernel: KernelLike | None = None,
    correlated: bool = False,
    resamples: int = 999,
    chains: bool = False,
    key: Seed | None = None,
    mesh: Devices | None = None,
) -> KSDTest:
    """Test whether points are draws from the target. A small p-value says that they are not.

    Each resample flips the signs of the points' weights at random. It costs
    O(n² (d + resamples)). The arguments not listed here are those of `ksd`.

    Args:
        correlated: Set this for Markov chains, in turn or interleaved, or for repeated rows.
            Signs then stay the same for equal rows, and for runs that are long beside the
            autocorrelation time, which is estimated. Without it, such rows give a warning.
        resamples: The number of bootstrap statistics.
        key: A JAX key or a seed; None is a fixed seed.

    Example:
        >>> draws = np.random.default_rng(0).normal(0.5, 1, 200)
        >>> mdq.ksd_test(draws, mdq.Normal(0, 1)).p_value
        0.001
    """
    problem = pose(points, target, scores, chains=chains, ordered=True, own_scores=True)
    problem, resamples = problem.in_draw_order(), as_count(resamples, "resamples")
    size = len(problem.x) * resamples
    require_at_most("ksd_test", "rows × resamples", size, MOST_SIGNS, "pass fewer of either")
    framed, z, scores = stein_problem(problem, kernel, mesh, "ksd_test")
    local = framed.companions(z, scores)
    framed, z, local = detach(inputs := (framed, z, local))
    explain_nan(local, framed, z, scores)
    runs = None
    if correlated:
        *runs, n_eff = sign_runs(z, local)
        if is_known_true(to_host(n_eff) < FEW_INDEPENDENT):
            warn(
                f"the chain holds only about {n_eff:.0f} independent draws, so the p-value "
                "is rough; run the chain for longer"
            )
    else:
        warn_of_dependence({"points": detach(problem.x)}, "pass correlated=True")
    values = to_host(
        bootstrap_statistics(
            *framed.on(z, local), runs and tuple(runs), resamples, as_key(key), framed.mesh
        )
    )
    explain_nan(values, framed, z, scores)
    xp = namespace(values)
    found = xp.stack([values[0], xp.mean(values >= values[0], dtype=float)])
    test = to_python(KSDTest(*xp.where(xp.isfinite(values).all(), found, np.nan)), inputs)
    return refuse(test, inputs, "ksd_test has no derivative; differentiate mdq.ksd")
