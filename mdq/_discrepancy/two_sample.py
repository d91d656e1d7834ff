"""A test of whether two samples share a distribution, by permutations of the MMD."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy import ndarray

from mdq._defaults import two_sample as rules
from mdq._discrepancy.assembly import enter, zero_mean
from mdq._discrepancy.blocks import gram_block
from mdq._discrepancy.diagnosis import explain_nan
from mdq._discrepancy.problem import Problem, pose
from mdq._discrepancy.zero_mean import ZeroMean
from mdq._inputs.checks import as_count, as_generator, require_concrete, warn
from mdq._inputs.containers import read_points
from mdq._pairwise.arrays import Points, compiled, matmul, precision
from mdq._pairwise.tiles import Side, row_sums
from mdq._targets.known import Empirical
from mdq.kernels import Gaussian, Kernel, Whitened


class MMDTest(NamedTuple):
    """The outcome of `mmd_test`.

    Attributes:
        statistic: n m / (n + m) · MMD², under the kernel that tells the samples apart best.
        p_value: The share of splits of the pooled rows, this one included, that differ as much.
    """

    statistic: float
    p_value: float


@compiled
def _squares(k0: ZeroMean, z: Points, weights: Float[Array, "b n"]) -> Float[Array, " b"]:
    """wᵀ K w for each row of weights. A tile stands for its mirror image too."""

    def visit(a: Side, b: Side) -> tuple:
        block = gram_block(k0.kernel, b.features, a.features)
        return 2 * matmul(b.weights, block), jnp.zeros_like(b.weights)

    return jnp.sum(weights * row_sums(visit, Side(z.T, weights), None, k0.tiling), axis=1)


def _scales(pooled: Float[ndarray, "n d"]) -> list[Kernel]:
    """Gaussians from fine to coarse. They do not know which row is whose, so the level holds."""
    from scipy.spatial.distance import pdist

    low, centre, high = np.quantile(pooled, [rules.SPREAD[0], 0.5, rules.SPREAD[1]], axis=0)
    size = np.where(high > low, high - low, np.ptp(pooled, axis=0))
    size = np.where(size > 0, size, 1)
    gaps = pdist((pooled[: rules.MEASURED_ROWS] - centre) / size)
    gaps = gaps[gaps > 0] if gaps.any() else np.ones(1)
    first, last = (times * np.quantile(gaps, at) for at, times in (rules.NARROWEST, rules.WIDEST))
    count = min(1 + int(np.ceil(np.log(last / first) / np.log(rules.RATIO))), rules.MOST_SCALES)
    return [Whitened(Gaussian(length), centre, size) for length in np.geomspace(first, last, count)]


def _combine(squares: Float[ndarray, "kernels b"]) -> tuple[int, float]:
    """The most telling kernel, and the p-value of Σ 1/p over kernels. Split 0 is the given one."""
    # Splits that are equal but for rounding must tie.
    slack = precision().eps ** 0.5 / 8 * np.median(abs(squares), axis=1, keepdims=True)
    below = [
        np.sort(row).searchsorted(at) for row, at in zip(squares, squares - slack, strict=True)
    ]
    surprise = 1 / (squares.shape[1] - np.array(below))
    total = surprise.sum(axis=0)
    sizes = (squares[:, 0] - squares.mean(axis=1)) / (squares.std(axis=1) + np.finfo(float).tiny)
    return int(np.lexsort([sizes, surprise[:, 0]])[-1]), float(np.mean(total >= total[0]))


def _warn_of_chain(x: Float[ndarray, "n d"], name: str) -> None:
    steps, n = np.diff(x, axis=0), len(x) - rules.LAG
    if n < 1 or ((steps < 0).any(axis=0) != (steps > 0).any(axis=0)).any():  # Or merely sorted.
        return
    x = x / (x.std(axis=0) + np.finfo(float).tiny)
    near, far = (np.sum((x[lag : lag + n] - x[:n]) ** 2, axis=1) for lag in (1, rules.LAG))
    if np.sign(far - near).mean() > max(rules.CLOSER, rules.CLOSER_ERRORS / n**0.5):
        warn(
            f"neighbouring rows of {name} are alike, as in a Markov chain, so the p-value is too "
            "small; keep only rows that are far enough apart to be independent"
        )


def mmd_test(
    x: Any,
    y: Any,
    *,
    kernel: Any = None,
    resamples: int = 999,
    key: Any = None,
    chains: bool = False,
) -> MMDTest:
    """Test whether two samples share a distribution. A small p-value says that they do not.

    Each resample splits the pooled rows at random, so for independent rows the level is exact at
    any sizes. With N rows in all, each kernel costs O(N² (d + resamples)) time, and the memory is
    linear in N.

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
    resamples, rng = as_count(resamples, "resamples"), as_generator(key)
    require_concrete("mmd_test cannot run under jit, grad or vmap; call it outside", x, y, kernel)
    first, second = (pose(a, None, chains=chains, name=name) for a, name in ((x, "x"), (y, "y")))
    order = first.space.order_of(read_points(y, "y", chains=chains).rows, "y", "x")
    x, y = np.asarray(first.x, float), np.asarray(second.x, float)[:, order or slice(None)]
    _warn_of_chain(x, "x")
    _warn_of_chain(y, "y")

    n, m, order = len(x), len(y), rng.permutation(len(x) + len(y))
    pooled = np.vstack([x, y])[order]
    problem = Problem(Empirical(pooled), first.space, None, pooled)
    k0s = [zero_mean(problem, k) for k in (_scales(pooled) if kernel is None else [kernel])]
    z = enter(k0s[0], problem, "the pooled rows of x and y")[0]
    given = np.where(order < n, 1 / n, -1 / m).astype(precision().dtype)
    batches = -(-(resamples + 1) // rules.BATCH)
    squares = []
    for batch in range(batches):
        weights = rng.permuted(np.tile(given, (-(-(resamples + 1) // batches), 1)), axis=1)
        weights[0] = weights[0] if batch else given
        squares.append([np.asarray(_squares(k0, z, weights), float) for k0 in k0s])
    squares = np.hstack(squares)[:, : resamples + 1]
    explain_nan(squares, k0s[0], z, None, "x and y")
    best, p_value = _combine(squares if np.ptp(pooled, axis=0).any() else 0 * squares)
    return MMDTest(max(float(squares[best, 0]), 0.0) * n * m / (n + m), p_value)
