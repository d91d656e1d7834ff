"""A few rows, with weights, that stand for all rows of a long sample, in linear time.

A spread subsample is far from the sample mostly in smooth functions. So the kernel mean of all
rows is found at some landmarks, and the landmarks' weights are changed until the subsample has the
same: the error that is left is a small part of the subsample's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jax.sharding import Mesh

from mdq import core
from mdq._fitting.framed import Framed
from mdq._fitting.thinning import Picking, eligible
from mdq._runtime.compiling import compiled, compiled_hastily
from mdq._runtime.control import when
from mdq._runtime.host import to_host, totals
from mdq._runtime.progress import progress
from mdq._runtime.sharding import gather
from mdq._statistics.rows import systematic
from mdq.core._arrays import Numbers, Points, Scalar, Weights, namespace
from mdq.core._kernel import Kernel

EXACT_ROWS = 50_000  # Herding is exact up to so many rows, whose pairs take about a second.
# Past that, picks come from a pool of so many rows. Its own error adds a few per cent to the
# squared error of the picks.
POOL_ROWS = 32_768
# Past so many picks the pool shrinks, so that the work stays level, down to so many rows for each.
MANY_PICKS, POOL_ROWS_PER_PICK = 2048, 4
SPARE_ROWS_PER_PICK = 4  # For unique picks, should copies of a few rows crowd out the others.
# The pool is reweighted to have the kernel mean of all rows at so many places. The pass over all
# rows costs in step with this. More gain little.
LANDMARKS = 512
MORE_LANDMARKS = 768  # For many picks, whose pool is small.
LANDMARK_RIDGE = 1e-3  # Over the matrix's mean diagonal: it keeps the new weights small.


class Pool(NamedTuple):
    """The rows to pick from: all, or of a long sample some."""

    rows: Numbers
    x: Numbers
    weights: Numbers
    allowed: Numbers
    of_all: Numbers | None  # The shares of all rows, if the pool only stands for them.


def pool_size(rows: int, n: int) -> int:
    """How many of the rows stand for all, to n picks."""
    size = max(POOL_ROWS * MANY_PICKS // max(n, MANY_PICKS), POOL_ROWS_PER_PICK * n)
    return rows if rows <= max(size, EXACT_ROWS) else size


def pool_of(x: Numbers, shares: Numbers, picking: Picking) -> Pool:
    """The pool for a search among rows x, on the host unless they are traced."""
    if (size := pool_size(len(x), picking.n)) == len(x):
        rows = np.arange(len(x))
        x, shares = gather(x, rows), gather(shares, rows)
        return Pool(rows, x, shares, eligible(x, shares, picking), None)
    rows, weights = systematic(shares, size), np.full(size, 1 / size)
    if picking.unique:
        count = SPARE_ROWS_PER_PICK * picking.n
        crowded = eligible(gather(x, rows), weights, picking).sum() < picking.n
        spare = when(
            crowded, lambda _: systematic(1.0 * eligible(x, shares, picking), count), rows[:count]
        )
        rows, weights = namespace(rows, spare).append(rows, spare), np.pad(weights, (0, count))
    some = gather(x, rows)
    return Pool(rows, some, weights, eligible(some, np.ones(len(rows)), picking), shares)


@compiled
def _mean_at(kernel: Kernel, at: Points, z: Points, shares: Weights, mesh: Mesh | None) -> Weights:
    return core.matvec(kernel, at, z, shares, mesh=mesh)


@compiled_hastily
def _interpolate(kernel: Kernel, landmarks: Points, gaps: Weights) -> tuple[Weights, Scalar]:
    """Weights of sum zero whose kernel mean at the landmarks is gaps, but for a constant.

    Also the mean part of k₀(x, x) that the landmarks cannot explain, for another row x.
    """
    gram = core.gram(kernel, landmarks)
    rounding = jnp.finfo(gram.dtype).eps * len(gram) * abs(gram).max() + 1e-30
    gram = gram - gram.mean(axis=0, keepdims=True)
    gram = gram - gram.mean(axis=1, keepdims=True)
    size = gram.diagonal().mean()
    ridge = LANDMARK_RIDGE * size + rounding
    # Centring made the matrix singular along a constant, so one is added back.
    factor = jnp.linalg.cholesky(gram + size + ridge * jnp.eye(len(gram)))
    weights = cho_solve((factor, True), gaps - gaps.mean())
    # A pivot's square is what all earlier landmarks leave unexplained of that one.
    unexplained = factor.diagonal()[-len(gram) // 4 :] ** 2 - ridge
    return weights - weights.mean(), unexplained.mean()


def toward_all(
    framed: Framed, x: Numbers, shares: Numbers, z: Numbers, weights: Numbers, n: int
) -> tuple[Numbers, Numbers]:
    """Weights, a few negative, under which the whitened pool z stands for all rows x.

    Also an estimate of the D² that remains between the two.
    """
    size = len(z)
    marks = systematic(weights, MORE_LANDMARKS if n > MANY_PICKS else LANDMARKS)
    landmarks = gather(z, marks)
    means = [_mean_at(framed.kernel, landmarks, z, -weights, framed.mesh)]
    # Rows on the host go in parts of the pool's size, which need no copy of all and no new program.
    part = size if isinstance(x, np.ndarray) else len(x)
    with progress(len(x), "summarise") as bar:
        for start in range(0, len(x), part):
            some, own = (a if part == len(x) else a[start : start + part] for a in (x, shares))
            if lacking := part - len(some):
                some, own = (
                    np.pad(some, [(0, lacking), (0, 0)], "edge"),
                    namespace(own).pad(own, (0, lacking)),
                )
            some = framed.frame.whiten(some)
            means.append(_mean_at(framed.kernel, landmarks, some, own, framed.mesh))
            jax.block_until_ready(means[-2])
            bar.update(part)
    gaps = sum(to_host(means, float))
    change, unexplained = to_host(_interpolate(framed.kernel, landmarks, gaps), float)
    # In that part, the pool errs as do rows that are drawn without replacement.
    remaining = unexplained * (1 / size - to_host((shares**2).sum())).clip(0)
    return weights + totals(marks, change, size), remaining
