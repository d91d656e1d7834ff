"""Optimal weights for given rows: copies, the shares of modes, and the choice of a solver."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from mdq import core
from mdq._fitting.framed import Framed
from mdq._fitting.measuring import discrepancy
from mdq._fitting.sparse import solve_sparse
from mdq._inputs.digits import copies_of
from mdq._runtime.compiling import compiled
from mdq._runtime.gradients import detach, refuse
from mdq._runtime.host import is_known_true, padded_size, to_host
from mdq._runtime.progress import loop_progress
from mdq._runtime.sharding import gather
from mdq.core._arguments import is_traced
from mdq.core._arrays import (
    Block,
    Mask,
    Numbers,
    Progress,
    Scalar,
    matmul,
    namespace,
    precision,
)
from mdq.core._kernel import TiledKernel, ZeroMeanKernel
from mdq.core._linear import median
from mdq.core._tiles import Tiling
from mdq.core._weights import COSTLY_POINTS, DENSE_LIMIT, PRODUCTS, Solution
from mdq.kernels import Kernel
from mdq.kernels._trust import is_trusted

# With many points, float32 is tried first. Its weights stand if float64 agrees with their worth so
# closely.
AGREEMENT = 0.005
LONG_POINTS = 2000  # From so many, a solver that takes steps gets a progress bar.


class Reweighting(NamedTuple):
    weights: Numbers
    discrepancy: Numbers
    converged: Numbers


class Modes(NamedTuple):
    """Each row's mode, and each mode's share of the given weights."""

    labels: Numbers
    shares: Numbers


class _HoldingShares(TiledKernel, ZeroMeanKernel):
    """On points (x, mode): k₀, and a term whose D² is the squared error of the modes' shares.

    Scores cannot see those, so k₀ alone would favour whichever mode it fits best.
    """

    k0: Kernel
    shares: Numbers
    amplitude: Scalar

    def features(self, x: PyTree) -> PyTree:
        return (
            self.k0.features(x[0]),
            x[1],
            self.shares[x[1]] - matmul(self.shares, self.shares) / 2,
        )

    def tile(self, a: PyTree, b: PyTree) -> Block:
        same = (a[1][:, None] == b[1][None, :]) - a[2][:, None] - b[2][None, :]
        return self.k0.tile(a[0], b[0]) + self.amplitude * same

    def tiling(self, a: PyTree) -> Tiling:
        return self.k0.tiling(a[0])


def _distinct(x: Numbers) -> tuple[Numbers, Numbers, Numbers, Numbers]:
    """The rows to solve for, and which are held; for each row its place there, and its copies."""
    n, first = len(x), copies_of(detach(x))
    held = first == np.arange(n)
    if is_traced(first):
        return np.arange(n), held, first, namespace(first).bincount(first, length=n)[first]
    rows = np.flatnonzero(held)
    size = padded_size(count := len(rows))
    size = min(size, DENSE_LIMIT) if count <= DENSE_LIMIT else size
    places, copies = np.searchsorted(rows, first), np.bincount(first)[first]
    return np.resize(rows, size), np.arange(size) < count, places, copies


@compiled
def _weights(
    k0: Kernel,
    points: PyTree,
    modes: Modes | None,
    mask: Mask,
    constraint: str | None,
    progress: Progress | None,
) -> Solution:
    if modes is not None:
        amplitude = median(k0.diagonal(k0.features(points)), mask)
        k0, points = _HoldingShares(k0, modes.shares, amplitude), (points, modes.labels)
    options = {"constraint": constraint, "mask": mask, "progress": progress}
    return core.optimal_weights(k0, points, details=True, **options)


class Rows(NamedTuple):
    """What is solved for."""

    framed: Framed
    z: Numbers
    scores: Numbers | None
    modes: Modes | None

    def at(self, rows: Numbers) -> "Rows":
        scores = None if self.scores is None else gather(self.scores, rows)
        modes = self.modes and self.modes._replace(labels=gather(self.modes.labels, rows))
        return Rows(self.framed, gather(self.z, rows), scores, modes)


def _solve(rows: Rows, mask: Numbers, constraint: str | None) -> Solution:
    framed, z, scores, modes = rows
    n, positive = len(z), constraint == "simplex"
    may_be_sparse = n > DENSE_LIMIT and not positive
    if may_be_sparse and (found := solve_sparse(framed, z, scores, mask, constraint is None)):
        return found
    long = n > (LONG_POINTS if positive else DENSE_LIMIT)
    effort = None if n <= DENSE_LIMIT else "full"
    with loop_progress(None if positive else PRODUCTS, "reweight", wanted=long) as progress:
        found = _weights(*framed.on(z, scores), modes, mask, constraint, progress, effort=effort)
    return to_host(found)


def best_weights(given: Rows, x: Numbers, constraint: str | None) -> Reweighting:
    """The best weights, which equal rows share evenly."""
    (framed, z, scores, _), (rows, mask, places, copies) = given, _distinct(x)
    inputs = given.at(rows)

    def measured(found: Solution) -> Reweighting:
        if is_known_true(~(abs(found.weights) < np.inf).all()):
            raise ValueError("kernel is not positive definite on these points; use another")
        weights = gather(found.weights.astype(float), places) / copies
        return Reweighting(weights, discrepancy(framed, z, weights, scores), found.converged)

    if len(rows) <= DENSE_LIMIT:
        return measured(_solve(inputs, mask, constraint))
    costly = len(rows) >= COSTLY_POINTS and precision().bits == 64 and constraint == "sum"
    if costly and framed.is_stein and is_trusted(framed.kernel) and not is_traced(inputs):
        on_host = to_host(inputs)
        with jax.enable_x64(False):
            rough = _solve(on_host, mask, constraint)
        if abs(float((found := measured(rough)).discrepancy) ** 2 / rough.minimum - 1) < AGREEMENT:
            return found
    found = _solve(detach(inputs), mask, constraint)
    return measured(found._replace(weights=refuse(found.weights, inputs, _too_many(len(x)))))


def _too_many(n: int) -> str:
    return (
        f"reweight's weights have a derivative for up to {DENSE_LIMIT:,} points, where the "
        f"solve is exact, but there are {n:,}; thin them first, or use jax.lax.stop_gradient"
    )
