"""Fully symmetric sets, and the small system that gives their optimal weights."""

import itertools
import math

import numpy as np
from jaxtyping import Float, Int, PyTree
from numpy import ndarray

from mdq._runtime.compiling import compiled
from mdq.core._arrays import Block, take
from mdq.core._kernel import Kernel
from mdq.core._sums import gram_of_features

# Kernel values made in one call: enough to hide its overhead.
VALUES = 2**20


def set_size(generator: Float[ndarray, " d"]) -> int:
    """How many distinct points come of permuting a generator and changing its signs."""
    repeats = np.unique(abs(generator), return_counts=True)[1].tolist()
    orders = math.factorial(len(generator)) // math.prod(map(math.factorial, repeats))
    return orders << int(np.count_nonzero(generator))


def symmetric_set(generator: Float[ndarray, " d"]) -> Float[ndarray, "n d"]:
    """Those points, each once: every size in turn goes to every choice of the places left."""
    nodes = np.zeros((1, len(generator)))
    for size, count in zip(
        *np.unique(abs(generator[generator != 0]), return_counts=True), strict=True
    ):
        free = np.nonzero(nodes == 0)[1].reshape(len(nodes), -1)
        choices = np.array(list(itertools.combinations(range(free.shape[1]), count)))
        signs = 1 - 2 * (np.arange(2**count)[:, None] >> np.arange(count) & 1)
        nodes = np.tile(nodes[:, None, None], (1, len(choices), len(signs), 1))
        np.put_along_axis(nodes, free[:, choices][:, :, None], size * signs, axis=-1)
        nodes = nodes.reshape(-1, len(generator))
    return nodes


@compiled
def block(kernel: Kernel, a: PyTree, b: PyTree) -> Block:
    """The kernel's values, from two sets of features."""
    return gram_of_features(kernel, a, b)


def reduced_matrix(
    kernel: Kernel, nodes: PyTree, sizes: Int[ndarray, " J"]
) -> Float[ndarray, "J J"]:
    """The mean of k between each pair of sets. By symmetry, one node can stand for the first."""
    count, n = len(sizes), int(sizes.sum())
    labels, leaders = np.repeat(np.arange(count), sizes), take(nodes, sizes.cumsum() - sizes)
    width, sums = (
        min(n, max(1, VALUES // count)),
        np.zeros((count, count)),
    )
    for start in range(0, n, width):
        values = block(
            kernel, leaders, take(nodes, np.arange(start, start + width).clip(max=n - 1))
        )
        sets, firsts = np.unique(labels[start : start + width], return_index=True)
        sums[:, sets] += np.add.reduceat(np.asarray(values)[:, : n - start], firsts, axis=1)
    return (sums / sizes + (sums / sizes).T) / 2


def solve_reduced(
    matrix: Float[ndarray, "J J"], means: Float[ndarray, " J"] | None, ridge: Float[ndarray, " J"]
) -> Float[ndarray, " J"]:
    """Each set's total weight: from K w = μ, or with no μ the best that sum to one."""
    if means is not None:
        return np.linalg.solve(matrix + np.diag(ridge), means)
    ones = np.full((1, len(matrix)), abs(matrix).max() or 1.0)
    bordered = np.block([[matrix + np.diag(ridge), ones.T], [ones, np.zeros((1, 1))]])
    return np.linalg.solve(bordered, np.append(0 * ridge, ones[0, 0]))[:-1]
