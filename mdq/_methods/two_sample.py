"""A test of whether two samples share a distribution, by permutations of the MMD."""

from typing import NamedTuple

import numpy as np

from mdq._checking.independence import find_runs
from mdq._checking.permutations import Wild, combine_scales, lengthscales_of, permuted_squares
from mdq._fitting.assembly import enter, explain_nan, zero_mean
from mdq._inputs.checks import PointsLike, Seed, as_shares, require_at_most
from mdq._inputs.devices import on_device_of_input
from mdq._inputs.digits import comparable
from mdq._runtime.gradients import detach, refuse
from mdq._runtime.hardware import memory, speed
from mdq._runtime.host import to_host, to_python
from mdq._targets.known import Empirical
from mdq._targets.problem import Problem, pose
from mdq.core._arguments import as_count, as_key
from mdq.core._arrays import namespace
from mdq.core._kernel import KernelLike, as_kernel
from mdq.kernels import Gaussian

MOST_ROWS, MOST_RESAMPLES, MOST_NUMBERS = 200_000, 1e6, 1e8
MOST_SLICED = 10_000_000  # Rows, if the kernel's sums are near-linear. A split counts in float32.


class MMDTest(NamedTuple):
    """The outcome of `mmd_test`.

    Attributes:
        statistic: n m / (n + m) · MMD², under the kernel that tells the samples apart best.
        p_value: The share of splits of the pooled rows, this one included, that differ as much.
    """

    statistic: float
    p_value: float


@on_device_of_input
def mmd_test(
    x: PointsLike,
    y: PointsLike,
    *,
    kernel: KernelLike | None = None,
    resamples: int = 999,
    key: Seed | None = None,
    chains: bool = False,
) -> MMDTest:
    """Test whether two samples share a distribution. A small p-value says that they do not.

    Each resample splits the pooled rows at random, so for independent rows the level is exact at
    any sizes. Rows that have weights, are repeated or are chains get a wild bootstrap instead. With
    N rows in all, each kernel costs O(N² (d + resamples)) time, and the memory is linear in N.
    With a `kernels.Sliced` the time is linear too.

    Args:
        x: Shape (n, d) or (n,), a pytree with a leading axis n, or an ArviZ object.
        y: Likewise, with any number m of rows.
        kernel: The default is several Gaussians, from fine to coarse, on coordinates scaled alike;
            their evidence is combined, and the combination is itself permuted.
        resamples: The number of random splits. The least p-value is 1 / (resamples + 1).
        key: A JAX key or a seed; None is a fixed seed.
        chains: Whether x and y have two leading axes, (chains, draws).

    Example:
        >>> rng = np.random.default_rng(0)
        >>> mdq.mmd_test(rng.normal(0, 1, 200), rng.normal(0, 2, 100)).p_value
        0.001
    """
    resamples, key = as_count(resamples, "resamples"), as_key(key)
    first = pose(x, None, chains=chains, name="x", weights=None)
    second = pose(y, None, chains=chains, name="y", weights=None, like=first.space)
    declared = [bool(chains) or sample.record.has_chains for sample in (first, second)]
    first, second = first.in_draw_order(), second.in_draw_order()
    inputs = first.x, second.x, kernel, (first.weights, second.weights)
    x, y, kernel, weights = detach(inputs)
    x, y = to_host(x, float), to_host(y, float)
    n, m = len(x), len(y)
    most, way_out = MOST_ROWS * speed() ** 0.5, "pass subsamples, or a kernels.Sliced"
    if kernel is not None and as_kernel(kernel).is_near_linear():
        most, way_out = MOST_SLICED, "pass subsamples"
    require_at_most("mmd_test", "the number of rows", n + m, most, way_out)
    require_at_most(
        "mmd_test", "rows × columns", x.size + y.size, MOST_NUMBERS * memory(), "pass fewer"
    )
    require_at_most("mmd_test", "resamples", resamples, MOST_RESAMPLES, "lower it")
    runs, wild = find_runs({"x": x, "y": y}, declared), None
    if (weighted := any(each is not None for each in weights)) or runs:
        needed = np.True_ if weighted or not runs else runs[0].dependent | runs[1].dependent
        wild = Wild(needed, list(map(as_shares, weights, (n, m))), runs or [None, None])

    pooled, framed = namespace(x, y).concatenate([x, y]), None
    if kernel is None:
        kernel, (z, lengths, count) = (
            Gaussian(1.0),
            lengthscales_of(comparable(pooled, None)[0], key),
        )
    else:
        problem = Problem(Empirical(pooled), first.space, None, pooled)
        framed, lengths, count = zero_mean(problem, kernel), np.ones(1), np.ones((), int)
        kernel, z = framed.kernel, enter(framed, problem, "the pooled rows of x and y")[0]
    found = to_host(
        combine_scales(permuted_squares(kernel, z, lengths, count, n, wild, resamples, key), count),
        float,
    )
    if framed is not None:
        explain_nan(found, framed, z, None, "x and y")
    square, larger = namespace(found).where((abs(pooled) < np.inf).all(), found, np.nan)
    test = to_python(MMDTest(square * (n * m / (n + m)), larger / (resamples + 1)), inputs)
    return refuse(test, inputs, "mmd_test has no derivative; differentiate mdq.mmd")
