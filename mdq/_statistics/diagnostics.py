"""Whether chains have mixed: rank-normalised split R-hat and effective sample size (ESS).

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from scipy.fft import next_fast_len

from mdq._statistics.ranks import coarse_scores
from mdq.core._arrays import Flag, Points, Vector

ChainDraws = Float[Array, "chains steps d"]

SHORTEST = 8  # Each half of a chain needs four draws, for two pairs of autocorrelations.
BLOCK = 2**19  # The numbers in a block of columns, whose transforms then stay in cache.


class Mixing(NamedTuple):
    """For each coordinate, the bulk effective sample size and the worse of the two R-hats."""

    ess: Vector
    r_hat: Vector


def by_columns(f: Callable[..., PyTree], *arrays: Float[Array, "... d"]) -> PyTree:
    """f(*arrays) in bounded memory, for an f that treats each index of the last axis apart."""
    d = arrays[0].shape[-1]
    blocks = min(math.ceil(sum(a.size for a in arrays) / BLOCK), d)
    if blocks <= 1:
        return f(*arrays)
    width = math.ceil(d / blocks)
    starts = np.minimum(np.arange(0, d, width), d - width)  # The last block overlaps its neighbour.

    def block(start: Array) -> PyTree:
        return f(*(jax.lax.dynamic_slice_in_dim(a, start, width, -1) for a in arrays))

    def join(parts: Array) -> Array:
        whole = jnp.moveaxis(parts[:-1], 0, -2).reshape(*parts.shape[1:-1], -1)
        return jnp.concatenate([whole[..., : d - width], parts[-1]], axis=-1)

    return jax.tree.map(join, jax.lax.map(block, starts))


def is_sorted(x: Float[Array, "n d"]) -> Flag:
    """Whether the rows are in the order of some coordinate, and so are no chain."""
    moves = jnp.diff(x, axis=0)
    monotone = ((moves > 0).any(axis=0) != (moves < 0).any(axis=0)).any()
    return monotone & (moves.any(axis=1).mean() > 0.5)  # A stuck chain may be monotone too.


def _halves(x: Float[Array, "... chains steps"]) -> Float[Array, "... halves half"]:
    half = x.shape[-1] // 2
    if x.shape[-1] % 2:
        x = jnp.concatenate([x[..., :half], x[..., -half:]], axis=-1)
    return x.reshape(*x.shape[:-2], -1, half)


def _geyer(x: Float[Array, "d chains steps"]) -> Vector:
    """n / τ, with τ = −1 + 2 Σ (ρ₂ₖ + ρ₂ₖ₊₁) over pairs that stay positive and fall."""
    _, chains, steps = x.shape
    means, room = x.mean(axis=2, keepdims=True), next_fast_len(2 * steps, real=True)
    spectrum = jnp.fft.rfft(x - means, room)
    power = jnp.mean(spectrum.real**2 + spectrum.imag**2, axis=1)
    covariance = jnp.fft.irfft(power, room)[:, : steps - steps % 2] / steps
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (covariance[:, :1] * steps / (steps - 1) - covariance) / total
    pairs = jnp.where(np.arange(rho.shape[1]) == 0, 1, rho).reshape(len(x), -1, 2).sum(axis=2)

    def add(carry: tuple[Array, Array], pair: Array) -> tuple[tuple[Array, Array], None]:
        least = jnp.clip(pair, 0, carry[0])
        return (least, carry[1] + 2 * least), None

    time = jax.lax.scan(add, (jnp.full(len(x), 2, x.dtype), -jnp.ones(len(x), x.dtype)), pairs.T)
    time = jnp.maximum(time[0][1], 1 / math.log10(chains * steps))
    return chains * steps / jnp.where(total[:, 0] == 0, 1, time)


def effective_size(x: ChainDraws) -> Vector:
    """The ESS of the mean, by Geyer's initial monotone sequence. A constant is independent."""

    def block(x: ChainDraws) -> Vector:
        x = x - x[0, 0]
        size = abs(x).max(axis=(0, 1))
        return _geyer(_halves(jnp.moveaxis(x / jnp.where(size > 0, size, 1), 2, 0)))

    return by_columns(block, x)


def autocorrelation_time(x: Points, ordered: Flag | bool = True) -> Vector:
    """Of each column of one chain, and at least 1. It is 1 for rows that are few or unordered."""
    if len(x) < 2 * SHORTEST:
        return jnp.ones(x.shape[1], x.dtype)
    return jnp.where(ordered, jnp.maximum(len(x) / effective_size(x[None]), 1), 1)


def _r_hat(z: Float[Array, "... chains steps"], w: Float[Array, "chains steps"]) -> Array:
    """Of chains that count by their total weights, which average one for each draw."""
    (chains, steps), mass = w.shape, w.mean(axis=1)
    means = (w * z).mean(axis=-1) / jnp.where(mass > 0, mass, 1)
    within = (w * (z - means[..., None]) ** 2).mean(axis=(-2, -1)) * steps / (steps - 1)
    gaps = means - (mass * means).mean(axis=-1, keepdims=True)
    between = (mass * gaps**2).sum(axis=-1) / (chains - 1)
    return jnp.sqrt(1 - 1 / steps + between / jnp.maximum(within, 1e-6))


def mixing(x: ChainDraws, weights: Float[Array, "chains steps"] | None = None) -> Mixing:
    """The diagnostics of one or more chains of at least SHORTEST draws each.

    With weights, the ESS is Var z over the variance of the weighted mean of z, which is that of the
    plain mean of w (z − E z). So counts of repeats give the ESS of the chain written out.
    """
    w = _halves(jnp.ones(x.shape[:2], x.dtype) if weights is None else weights)
    w = w / w.mean()

    def block(x: ChainDraws) -> Mixing:
        def fold(values: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            z, median = coarse_scores(values)
            z = (z - z[:, :1]).reshape(-1, *w.shape)
            return abs(values - median), (z, _r_hat(z, w))

        columns = _halves(jnp.moveaxis(x, 2, 0)).reshape(x.shape[2], -1)
        (z, _), r_hats = jax.lax.scan(fold, columns, length=2)[1]
        if weights is None:
            return Mixing(_geyer(z), r_hats.max(axis=0))
        z = z - (w * z).mean(axis=(1, 2), keepdims=True)
        plain, weighted = ((v * z**2).mean(axis=(1, 2)) for v in (w, w**2))
        efficiency = jnp.where(weighted == 0, 1 / jnp.mean(w**2), plain / weighted)
        return Mixing(_geyer(w * z) * efficiency, r_hats.max(axis=0))

    return by_columns(block, x)
