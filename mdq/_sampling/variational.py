"""Reaching the mass from afar: a normal approximation with independent coordinates.

It maximises the evidence lower bound on fixed noise (Giordano, Ingram and Broderick, 2024). Unlike
an ascent of log p, that does not go down a funnel's neck, where the volume shrinks faster than the
density rises.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float
from optax.tree_utils import tree_where

from mdq._runtime.compiling import stage
from mdq._sampling.affine import TINY
from mdq._sampling.model import Sampler, model_loop
from mdq.core._arrays import Flag, Index, Numbers, Points, Scalar, Vector, Weights

Params = Float[Array, "2 d"]  # The centre, and the log-widths.

STEPS = 400  # Past so many, the chains' own adaptation is quicker.
# The gain, in nats, that a Newton step in each coordinate would still make: when the mass is near,
# and when a peak is sure. On a thin ridge's slope such steps gain little.
NEAR, SURE = 1e-2, 1e-6
WIDEN = 0.7  # The most by which a step changes a log-width: it does not jump over a narrow mode.
ENDLESS = 1e15  # A normal so wide, beside where it started, has found no end to the density.


def barzilai_borwein(size: Array, step: Array, curvature: Array, better: Array) -> Array:
    """Barzilai and Borwein's step size, from a step's squared length and its fall in slope."""
    secant = jnp.where(curvature > 0, step / curvature, jnp.inf)
    return jnp.where(better, jnp.minimum(secant, 4 * size), size / 4)


class MeanField(NamedTuple):
    """An approximation, with one batch of its draws."""

    centre: Vector
    widths: Vector
    x: Points
    log_p: Weights


class Variational(NamedTuple):
    """The best approximation so far, the next to try, and what chooses the one after."""

    best: MeanField
    trial: Params
    x: Points  # The trial's draws.
    values: Float[Array, " 3"]  # The last bounds. A step need only beat the worst of them.
    gradient: Params
    metric: Params
    size: Scalar
    endless: Vector  # The widths past which the density is improper.
    used: Index
    settled: Flag
    going: Flag


def antithetic(noise: Array) -> Points:
    """Antithetic noise with a variance of exactly one."""
    half = noise[: len(noise) // 2, :-4]
    half /= jnp.sqrt(jnp.mean(half**2, axis=0))
    return jnp.vstack([half, -half])


@stage
def _begin(centre: Vector, widths: Vector, noise: Array, limit: Index) -> Variational:
    x, zero = centre + 0 * noise[:, :-4], jnp.zeros((2, len(centre)))
    best = MeanField(centre, widths, x, jnp.full(len(x), -jnp.inf))
    # Where a symmetric density has a saddle, the centre must be able to leave it.
    trial = jnp.stack([centre + widths * noise[-1, :-4], jnp.log(widths)])
    state = (
        best,
        trial,
        trial[0] + widths * antithetic(noise),
        jnp.full(3, -jnp.inf),
        zero,
        zero,
        1.0,
    )
    return Variational(*state, ENDLESS * (1 + abs(centre)), 0 * limit, False, limit > 0)  # pyright: ignore


@stage
def _step(
    state: Variational, log_p: Weights, scores: Points, noise: Array, limit: Index, sure: Array
) -> Variational:
    """Judge the trial, and choose the next: a step in the metric of each coordinate's curvature."""
    noise, widths, half = antithetic(noise), jnp.exp(state.trial[1]), len(log_p) // 2
    value, started = log_p.mean() + state.trial[1].sum(), jnp.isfinite(state.values[0])
    odd = widths * (scores[:half] - scores[half:]) / 2
    gradient = jnp.stack([scores.mean(axis=0), 1 + jnp.mean(noise[:half] * odd, axis=0)])
    curvature = abs(odd).mean(axis=0) * 1.25
    metric = jnp.stack([widths**2 / (curvature + 0.01), 1 / (1 + curvature)])
    better = (value > state.values.min()) & jnp.isfinite(metric * gradient).all()

    step = state.trial - jnp.stack([state.best.centre, jnp.log(state.best.widths)])
    length, fall = jnp.sum(step**2 / (metric + TINY)), jnp.sum(step * (state.gradient - gradient))
    size = jnp.where(started, barzilai_borwein(state.size, length, fall, better), 1)
    values = jnp.where(started, jnp.append(value, state.values[:-1]), value)
    new = MeanField(state.trial[0], widths, state.x, log_p), values, gradient, metric
    old = state.best, state.values, state.gradient, state.metric
    best, values, gradient, metric = tree_where(better, new, old)

    step = size * metric * gradient
    trial = jnp.stack([best.centre + step[0], jnp.log(best.widths) + step[1].clip(-WIDEN, WIDEN)])
    # A first batch that straddles an edge is drawn in toward its best row.
    inside = jnp.where(jnp.isfinite(log_p).any(), state.x[log_p.argmax()], best.centre)
    started |= better
    trial = jnp.where(started, trial, jnp.stack([inside, state.trial[1] - 2]))
    settled = started & (
        (jnp.sum(metric * gradient * gradient) < jnp.where(sure, SURE, NEAR)) | (size < 1e-7)
    )
    used = state.used + 1
    going = ~settled & (used < jnp.minimum(limit, STEPS)) & (best.widths < state.endless).all()
    x = trial[0] + jnp.exp(trial[1]) * noise
    return Variational(
        best, trial, x, values, gradient, metric, size, state.endless, used, settled, going
    )


@model_loop
def _ascend(
    sampler: Sampler, state: Variational, noise: Array, limit: Index, sure: Array
) -> Variational:
    return _step(state, *sampler(state.x), noise, limit, sure)


def mean_field(
    sampler: Sampler, centre: Vector, widths: Vector, noise: Array, limit: Index, sure: Numbers
) -> Variational:
    """The ascent from a normal of this centre and these widths, in at most limit batches."""
    return _ascend(sampler, _begin(centre, widths, noise, limit), noise, limit, sure)
