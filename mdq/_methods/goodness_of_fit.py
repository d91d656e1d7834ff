"""A test of goodness of fit, by the wild bootstrap of the KSD."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from mdq import core
from mdq._checking.independence import Runs, find_runs, random_signs
from mdq._fitting.assembly import explain_nan
from mdq._fitting.default_kernels import for_testing
from mdq._inputs.checks import PerPoint, PointsLike, Seed, Target, as_shares, require_at_most
from mdq._inputs.devices import on_device_of_input
from mdq._methods.measure import stein_problem
from mdq._runtime.compiling import compiled
from mdq._runtime.gradients import detach, refuse
from mdq._runtime.hardware import memory
from mdq._runtime.host import to_host, to_python
from mdq._targets.problem import pose
from mdq._targets.sphere import Sphere
from mdq.core._arguments import Devices, as_count, as_key
from mdq.core._arrays import Key, Weights, namespace, stream
from mdq.core._kernel import Kernel, KernelLike

MOST_SIGNS = 2e8


class KSDTest(NamedTuple):
    """The outcome of `ksd_test`.

    Attributes:
        statistic: n · KSD².
        p_value: The share of bootstrap statistics, this one included, that are at least as large.
    """

    statistic: float
    p_value: float


@compiled
def _statistics(
    k0: Kernel,
    points: PyTree,
    shares: Weights,
    runs: Runs | None,
    resamples: int,
    key: Key,
    mesh: Mesh | None,
) -> Float[Array, " b"]:
    """n · KSD² under random signs. The first has none flipped."""
    n = len(shares)
    signed = random_signs(stream(key, 0), n, resamples + 1, runs).at[:, 0].set(1) * shares[:, None]
    return n * jnp.sum(signed * core.matvec(k0, points, None, signed, mesh=mesh), axis=0)


@on_device_of_input
def ksd_test(
    points: PointsLike,
    target: Target = None,
    *,
    scores: PerPoint = None,
    kernel: KernelLike | None = None,
    weights: PerPoint = None,
    correlated: bool | None = None,
    resamples: int = 999,
    chains: bool = False,
    key: Seed | None = None,
    mesh: Devices | None = None,
) -> KSDTest:
    """Test whether points are draws from the target. A small p-value says that they are not.

    Each resample flips the signs of the points' weights at random. It costs
    O(n² (d + resamples)). The arguments not listed here are those of `ksd`.

    Args:
        kernel: The default is an `IMQ` on coordinates that are scaled by the points' spread.
        weights: As from importance sampling, or counts of repeats; the default is the points' own.
        correlated: Whether the rows are Markov chains, in turn or interleaved, or are repeated.
            Signs then stay the same for equal rows, and for runs that are long beside the
            autocorrelation time. By default they do so if the input says that it is chains, or
            looks like them.
        resamples: The number of bootstrap statistics.
        key: A JAX key or a seed; None is a fixed seed.

    Example:
        >>> draws = np.random.default_rng(0).normal(0.5, 1, 200)
        >>> mdq.ksd_test(draws, mdq.Normal(0, 1)).p_value
        0.001
    """
    problem = pose(
        points, target, scores, chains=chains, weights=weights, needs_order=True, own_scores=True
    )
    declared = bool(correlated or chains) or problem.record.has_chains
    problem, resamples = problem.in_draw_order(), as_count(resamples, "resamples")
    size, shares = len(problem.x) * resamples, as_shares(problem.weights, len(problem.x))
    require_at_most(
        "ksd_test", "rows × resamples", size, MOST_SIGNS * memory(), "pass fewer of either"
    )
    if kernel is None and not isinstance(problem.target, Sphere):
        kernel = for_testing(*detach((problem.x, shares)))
    framed, z, scores = stein_problem(problem, kernel, mesh, "ksd_test")
    local = framed.companions(z, scores)
    framed, z, local, shares = detach(inputs := (framed, z, local, shares))
    explain_nan(local, framed, z, scores)
    runs = None if correlated is False else find_runs({"points": z}, [declared], local)
    settings = runs and runs[0], resamples, as_key(key), framed.mesh
    values = to_host(_statistics(*framed.on(z, local), shares, *settings))
    explain_nan(values, framed, z, scores)
    xp = namespace(values)
    found = xp.stack([values[0], xp.mean(values >= values[0], dtype=float)])
    test = to_python(KSDTest(*xp.where(xp.isfinite(values).all(), found, np.nan)), inputs)
    return refuse(test, inputs, "ksd_test has no derivative; differentiate mdq.ksd")
