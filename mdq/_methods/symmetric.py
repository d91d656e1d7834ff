"""Optimal weights for very many nodes, by symmetry."""

import jax
import numpy as np
from jaxtyping import Float
from numpy import ndarray

from mdq._fitting import symmetric
from mdq._fitting.assembly import enter, explain_nan, ready, zero_mean
from mdq._fitting.framed import Framed
from mdq._inputs.checks import PointsLike, Target, as_matrix
from mdq._inputs.devices import on_device_of_input
from mdq._methods.result import PointSet, point_set
from mdq._runtime.compiling import compiled
from mdq._runtime.host import in_float64
from mdq._targets.known import Known
from mdq._targets.problem import Problem, pose
from mdq._targets.sphere import Sphere
from mdq.core._arguments import require_concrete
from mdq.core._arrays import precision
from mdq.core._kernel import KernelLike, features_of, has_features
from mdq.core._zero_mean import CentredKernel
from mdq.kernels import IMQ, Gaussian
from mdq.kernels._trust import needs_unit_sum
from mdq.kernels._warning import warn

# The nodes' coordinates may fill a gigabyte; making and checking them takes a few times that.
MOST_NUMBERS = 2**27
# Kernel values at mirrored points may differ by this share: far more than float64's rounding.
ASYMMETRY = 1e-9
# Weights whose sizes add up to more than this lose over half of float32's digits.
LARGE_GAIN = 1e4


_features = compiled(features_of)


def _as_generators(generators: PointsLike) -> Float[ndarray, "J d"]:
    """One generator for each distinct set, if all the sets fit in memory."""
    given = abs(np.asarray(as_matrix(generators, "generators"), float))
    rows = np.sort(np.unique(np.sort(given, axis=1), axis=0, return_index=True)[1])
    sizes = [symmetric.set_size(generator) for generator in given[rows]]
    if sum(sizes) > (most := MOST_NUMBERS // given.shape[1]):
        row = sizes.index(max(sizes))
        raise ValueError(
            f"generators would make {sum(sizes):,} nodes, row {rows[row]} alone {sizes[row]:,}, "
            f"but memory allows {most:,}; give generators more zeros, or more equal entries"
        )
    return given[rows]


def _pose(nodes: Float[ndarray, "n d"], target: Target) -> Problem:
    """Nodes are flat, whatever form the target's points have."""
    layout = getattr(getattr(target, "space", None), "layout", None)
    if layout is not None and layout.size != nodes.shape[1]:
        raise ValueError(
            f"generators has {nodes.shape[1]} coordinates but the target has {layout.size}; "
            "pass shape (J, d), with one row for each generator"
        )
    return pose(layout.unflatten(nodes) if layout else nodes, target, name="generators' nodes")


def _require_symmetry(framed: Framed, problem: Problem, nodes: Float[ndarray, "n d"]) -> None:
    """Try a swap, a cyclic shift and a change of sign, which generate all the other symmetries."""
    rng, d, reach = np.random.default_rng(0), nodes.shape[1], abs(nodes).max() or 0.01
    x = nodes[rng.integers(len(nodes), size=16)]
    # Pairs at every distance are needed, since a narrow kernel is zero between the nodes.
    x = np.vstack([x, rng.uniform(-1, 1, (48, d)) * np.geomspace(1e-4, 1, 48)[:, None] * reach])
    if isinstance(problem.target, Sphere):
        x = x / np.linalg.norm(x, axis=1, keepdims=True)
    images = x, np.c_[x[:, 1::-1], x[:, 2:]], np.roll(x, 1, axis=1), np.c_[-x[:, :1], x[:, 1:]]
    sides = [
        _features(framed.k0, enter(framed, _pose(image, problem.target))[0]) for image in images
    ]
    for what, blank in (("kernel", 0), ("target", 1)):
        each = [(points, blank * np.asarray(companions)) for points, companions in sides]
        blocks = [np.asarray(symmetric.block(framed.k0.for_tiles(), a, a)) for a in each]
        scale = np.sqrt(abs(blocks[0]).max(axis=0))
        if (abs(np.array(blocks) - blocks[0]) > ASYMMETRY * np.outer(scale, scale)).any():
            raise ValueError(
                f"{what} is not fully symmetric: it changes when coordinates are swapped or change "
                "sign. Use one lengthscale, and a target that is centred on zero and alike in "
                "every coordinate; or use reweight"
            )


def _default_kernel(problem: Problem) -> Gaussian | IMQ:
    if problem.is_stein:
        return IMQ(np.sqrt(np.mean(np.sum(problem.x**2, axis=1))) or 1.0)
    if not isinstance(problem.target, Known):
        raise TypeError("kernel has no default for a target of your own; pass one")
    return Gaussian(np.sqrt(np.sum(problem.target.moments()[1])) or 1.0)


@on_device_of_input
def symmetric_rule(
    generators: PointsLike, target: Target, *, kernel: KernelLike | None = None
) -> PointSet:
    """Optimal weights on all the permutations and changes of sign of some points.

    If the kernel and the target have that symmetry too, the weights are constant on each
    generator's set, so J sets of n nodes in all cost J n kernel values and a J × J solve
    (Karvonen and Särkkä, 2018). For MMD they solve K w = μ, as in `reweight` with
    `constraint=None`; for KSD, or with the Energy kernel, they sum to one. It works in float64,
    and not under `jit`.

    Args:
        generators: Shape (J, d). One with k entries that are not zero makes up to 2ᵏ d!/(d − k)!
            nodes. Two that make the same set count as one.
        target: A target that is centred on zero and alike in every coordinate.
        kernel: The default is `Gaussian(√d · sd)`; for KSD it is `IMQ`, at the nodes' typical
            distance from zero.

    Returns:
        The nodes, set by set. `history` is the discrepancy with equal weights, and with these.

    Example:
        >>> rule = mdq.symmetric_rule([[0, 0], [1.5, 0], [1.5, 1.5]], mdq.Normal([0, 0], 1.0))
        >>> rule.points.shape
        (9, 2)
    """
    fault = "symmetric_rule cannot run under jit, grad or vmap; call it outside"
    require_concrete(fault, generators, target, kernel)
    if target is None:
        raise TypeError("target is None; pass a Density, a log-density or another target")
    sets = [symmetric.symmetric_set(generator) for generator in _as_generators(generators)]
    sizes, nodes, dtype = np.array([len(each) for each in sets]), np.vstack(sets), precision().dtype
    del sets
    with in_float64(target, kernel) as (target, kernel):
        problem = _pose(nodes, target)
        kernel = _default_kernel(problem) if kernel is None else kernel
        framed = ready(zero_mean(problem, kernel))
        _require_symmetry(framed, problem, nodes)
        z, means, total = np.asarray(enter(framed, problem)[0]), np.zeros(len(sizes)), 0.0
        if isinstance(k0 := framed.k0, CentredKernel):
            # The plain kernel, which needs μ only once for each set.
            total, summed = float(k0.total()), k0.kernel
            means = np.asarray(_features(k0, z[sizes.cumsum() - sizes])[1]) + total / 2
        else:
            summed = k0
        features = jax.tree.map(np.asarray, _features(summed, z) if has_features(summed) else z)
        matrix = symmetric.reduced_matrix(summed.for_tiles(), features, sizes)
        explain_nan(matrix + means, framed, z, None, "generators' nodes")

    free = not framed.is_stein and not needs_unit_sum(framed.kernel)
    # The ridge is the size of the rounding errors, which the weights must not fit.
    ridge = np.finfo(float).eps * len(sizes) * abs(matrix.diagonal()) + np.finfo(float).tiny
    centred = matrix - means - means[:, None] + total
    shares = symmetric.solve_reduced(*((matrix, means) if free else (centred, None)), ridge)
    weights = (shares / sizes).astype(dtype)
    tried = np.array([sizes / sizes.sum(), weights * sizes])
    history = np.sqrt((np.sum(tried @ matrix * tried, axis=1) - 2 * tried @ means + total).clip(0))
    if (gain := abs(shares).sum()) > LARGE_GAIN:
        warn(
            "the weights have large values of both signs, and magnify any noise in f up to "
            f"{gain:.0f} times; use a shorter lengthscale, or generators that differ more"
        )
    points = jax.device_put(problem.rows)
    return point_set(points, np.repeat(weights, sizes), history[1], kernel, history, True)
