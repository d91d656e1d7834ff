"""The discrepancy as the verbs report it: in range, not below zero, and NaN if it is wrong."""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from mdq import core
from mdq._fitting.framed import Framed, root
from mdq._inputs.digits import summing_to_one
from mdq._runtime.compiling import compiled
from mdq._runtime.gradients import is_real, under_transform
from mdq._runtime.hardware import has_float64
from mdq._runtime.host import in_float64, padded
from mdq._runtime.program import Program
from mdq._targets.embeddings import Embedding
from mdq._targets.freezing import freeze_kernel
from mdq._targets.known import Empirical, components, count_sample_rows
from mdq.core._arguments import is_spread
from mdq.core._arrays import Flag, Numbers, Points, Scalar, Weights, matmul, precision
from mdq.core._kernel import Kernel, magnitudes_of
from mdq.core._zero_mean import CentredKernel, SteinKernel
from mdq.kernels._cube import CubeKernel, Rescaled
from mdq.kernels._trust import cost_of_pair, is_trusted

# A sample up to so many times the points' number is pooled with them: one loop to compile in place
# of three. A larger one is not, since a gradient in the points would then take all of its pairs.
POOLED = 2
# Work of up to so many matrix entries is not optimised: it then runs for up to 50 ms in place of
# 10, and compiles a second sooner.
SMALL_SUM = 5e6
# Past so many coordinates a product over them nears float32's limits, and is rescaled.
LONG_PRODUCT = 32
FLOOR = 30  # A D² below this many roundings of its terms may be 1% out, and is redone in float64.


def _samples_in(target: PyTree) -> list[tuple[Numbers | float, Empirical]]:
    return [(share, part) for share, part in components(target) if isinstance(part, Empirical)]


def _squared_mmd(k0: CentredKernel, z: Points, weights: Weights, mesh: Mesh | None) -> Scalar:
    """wᵀKw − 2 wᵀμ + c. It is wᵀK₀w if the weights sum to one, and the MMD² even if they do not."""
    embedding, kernel = k0.embedding, k0.kernel
    if not isinstance(embedding, Embedding):
        total = k0.total()
    elif embedding.needs_pooling or (
        isinstance(sample := embedding.target, Empirical)
        and embedding.constant is None
        and len(sample.points) <= POOLED * len(z)
    ):
        return embedding.pooled_sum(z, weights, 1.0, mesh)
    else:
        total = embedding.total(mesh)
    return kernel.pair_sum(z, weights, mesh=mesh) - 2 * k0.weighted_mean(z, weights, mesh) + total


def _unbiased(
    k0: Kernel, points: PyTree, weights: Weights, target: PyTree, mesh: Mesh | None
) -> Scalar:
    """The U-statistic. A sample in the target is random too, and loses its own diagonal."""
    if not isinstance(k0, CentredKernel):
        return core.squared_discrepancy(k0, points, weights, unbiased=True, mesh=mesh)
    if isinstance(k0.embedding, Embedding):
        k0 = CentredKernel(
            k0.kernel, dataclasses.replace(k0.embedding, constant=k0.embedding.total(mesh))
        )
    value, kernel = (
        core.squared_discrepancy(k0, points, weights, unbiased=True, mesh=mesh),
        k0.kernel,
    )
    for share, sample in _samples_in(target):
        y, v = jnp.asarray(sample.points), jnp.asarray(sample.weights)
        pairs = k0.total() if sample is target else kernel.pair_sum(y, v, mesh=mesh)
        own, repeats = matmul(v * v, kernel.diagonal(kernel.features(y))), matmul(v, v)
        # A single row in a mixture is an atom, and no sample.
        gain = (repeats * pairs - own) / jnp.where(repeats < 1, 1 - repeats, 1)
        value += share**2 * gain
    return value


def _in_range(k0: Kernel, z: PyTree) -> tuple[Kernel, Scalar | None]:
    """k₀ over a unit that keeps a long product from under- or overflowing, and the unit's log."""
    if not (isinstance(k0, CentredKernel) and isinstance(k0.embedding, Embedding)):
        return k0, None
    if not isinstance(kernel := k0.kernel, CubeKernel) or (d := z.shape[1]) <= LONG_PRODUCT:
        return k0, None
    own = jnp.log(jax.vmap(jax.vmap(lambda x: kernel(x, x)))(jax.lax.stop_gradient(z))).sum(axis=1)
    log_unit = jnp.maximum(own.max(), d * jnp.log(kernel.coefficients.mean))
    kernel = Rescaled(kernel, jnp.exp(-log_unit / d))
    return CentredKernel(kernel, Embedding(kernel, k0.embedding.target)), -d * jnp.log(kernel.gain)


def _size_of_terms(k0: Kernel, points: PyTree, weights: Weights) -> Scalar:
    """That of the terms which cancel in D², and so set its rounding."""
    if isinstance(k0, CentredKernel):  # μ is not worth a second pass here.
        features = k0.kernel.features(points)
        first = jax.tree.map(lambda leaf: leaf[:1], features)
        sizes = abs(k0.kernel.diagonal(features)) + abs(k0.kernel.tile(first, features)[0])
    else:
        sizes = magnitudes_of(k0, k0.features(points))
    return matmul(abs(weights), sizes) * abs(weights).sum()


def _too_negative(value: Scalar, k0: Kernel, points: PyTree, weights: Weights) -> Flag | bool:
    """Whether D² is further below zero than rounding can take it."""
    if isinstance(k0, SteinKernel) and is_trusted(k0.kernel):
        return False
    size = _size_of_terms(k0, points, weights)
    if isinstance(k0, CentredKernel):
        if is_trusted(k0.kernel) and isinstance(getattr(k0.embedding, "target", None), Empirical):
            return False
        size += abs(k0.total()) * abs(weights).sum() ** 2
    return (value < -(float(precision().eps) ** 0.5) * size) & (size > 0)


@compiled
def _measure(
    k0: Kernel, points: PyTree, weights: Weights, samples: PyTree, mesh: Mesh | None, form: str
) -> tuple[Scalar, Flag | None]:
    """The value; and in float32, whether it is so small that rounding has spoilt it."""
    k0, log_unit = _in_range(k0, points)
    if form == "unbiased":
        value = _unbiased(k0, points, weights, samples, mesh)
        wrong, blurred = ~jnp.isfinite(value), None
    else:
        if isinstance(k0, CentredKernel):
            value = _squared_mmd(k0, points, weights, mesh)
        else:
            value = core.squared_discrepancy(k0, points, weights, mesh=mesh)
        wrong = ~jnp.isfinite(value) | _too_negative(value, k0, points, weights)
        blurred = None
        if precision().bits == 32 and not k0.is_near_linear():  # On a grid, masses cancel first.
            blurred = value < FLOOR * precision().eps * _size_of_terms(k0, points, weights)
        value = jnp.where(value < 0, value - jax.lax.stop_gradient(value), value)
        value = root(value) if form == "root" else value
    if log_unit is not None:
        nonzero, value = value != 0, value * jnp.exp(log_unit / 2 if form == "root" else log_unit)
        wrong |= nonzero & (abs(value) < precision().tiny) | ~jnp.isfinite(value)
    return value * jnp.where(wrong, jnp.nan, 1), blurred


def discrepancy(
    framed: Framed,
    z: Numbers,
    weights: Numbers,
    scores: Numbers | None,
    form: Literal["root", "squared", "unbiased"] = "root",
) -> Scalar:
    """D, D² or the U-statistic of D², for rows z whose scores may be known."""
    (n, d), stein = z.shape, framed.is_stein
    k0, points = framed.on(z, framed.companions(z, scores) if stein else None)
    n += count_sample_rows(framed.target)
    work = n * n / 2 * cost_of_pair(framed.kernel, d) * (3 if stein else 1)
    effort = "none" if work <= SMALL_SUM and framed.mesh is None else "full"
    samples = framed.target if form == "unbiased" and not stein else None
    inputs = *padded(points, weights), samples, framed.mesh, form
    value, blurred = _measure(k0, *inputs, effort=effort)
    if blurred is None or under_transform() or not blurred:
        return value
    mesh = framed.mesh if has_float64() else None
    with in_float64(k0, framed.source, *inputs[:2]) as (k0, source, *rows):
        k0 = _afresh(k0, source, d)
        k0, points, weights = jax.tree.map(_widened, (k0, *rows), is_leaf=_is_program)
        value = _measure(k0, points, summing_to_one(weights), samples, mesh, form, effort=effort)[0]
        if is_spread(value):
            return value.astype(np.float32)
    return jax.device_put(np.float32(value))


def _afresh(k0: Kernel, source: Kernel | None, d: int) -> Kernel:
    """k₀ with its kernel traced in the present precision, and with no constant from an earlier."""
    if source is None or not isinstance(k0, SteinKernel | CentredKernel):
        return k0
    kernel = freeze_kernel(source, np.zeros(d))
    if isinstance(k0, CentredKernel) and isinstance(k0.embedding, Embedding):
        return CentredKernel(kernel, Embedding(kernel, k0.embedding.target))
    return dataclasses.replace(k0, kernel=kernel)


def _is_program(node: object) -> bool:
    """A function that was traced in float32 must keep its constants so."""
    return isinstance(node, Program)


def _widened(leaf: object) -> object:
    return leaf.astype(float) if is_real(leaf) else leaf  # pyright: ignore
