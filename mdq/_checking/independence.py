"""Whether rows that should be independent are chains, in turn or interleaved, or are repeated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from scipy.fft import next_fast_len
from scipy.special import ndtri

from mdq._inputs.digits import comparable
from mdq._runtime.compiling import compiled_hastily
from mdq._runtime.host import finest_precision, to_host
from mdq._statistics.diagnostics import SHORTEST, is_sorted
from mdq._statistics.ranks import coarse_scores
from mdq._statistics.rows import first_copy
from mdq.core._arrays import Flag, Index, Numbers, Points, Scalar, matmul, subsample
from mdq.kernels._warning import warn

CHANCE = 5e-4  # How often independent rows seem dependent: at lag 1, and again at any other.
WEAKEST = 0.05  # A smaller autocorrelation hardly moves a test's level.
COLUMNS = 128  # Of more, so many are looked at.
REPEATS = 0.15  # Repeats that add a smaller share to a mean's variance hardly move a test's level.
FEW_VALUES = 8


class Dependence(NamedTuple):
    found: Flag
    lag: Index  # How far apart a chain's neighbouring draws stand; 1 if none is found.


def serial_dependence(x: Points) -> Dependence:
    """By the autocorrelation of normal scores at every lag, of each column and of their sum."""
    if (n := len(x)) < SHORTEST:
        return Dependence(jnp.zeros((), bool), jnp.ones((), int))
    z = coarse_scores(x[:, subsample(x.shape[1], COLUMNS)].T)[0].T
    z = z - z[0]
    z = z - z.mean(axis=0)
    z = z / jnp.sqrt(jnp.mean(z**2, axis=0) + 1e-20)
    d, varied, room = z.shape[1], z.any(axis=0), next_fast_len(2 * n, real=True)
    lags = np.arange(1, n // 2 + 1)
    spectra = jnp.fft.rfft(jnp.stack([z.T, z.T**2]), room)
    sums, squares = jnp.fft.irfft(spectra.real**2 + spectra.imag**2, room)[..., 1 : n // 2 + 1]
    # A sum of products has the variance of their squares, which rare values raise.
    squares = jnp.maximum(squares, varied[:, None] * (n - lags)) + 1e-6
    overlap: Scalar = jnp.sum((matmul(z.T, z) / n) ** 2) / varied.sum().clip(1)
    pooled = sums.sum(axis=0) / jnp.sqrt(jnp.maximum(overlap - d / n, 1) * squares.sum(axis=0))
    tests = np.where(lags == 1, 1, len(lags))
    some = jnp.maximum(
        pooled / -ndtri(CHANCE / tests),
        (sums / jnp.sqrt(squares)).max(axis=0) / -ndtri(CHANCE / tests / d / 2),
    )
    sure = (some > 1) & (sums.max(axis=0) > WEAKEST * n)
    found = sure.any() & ~is_sorted(x)
    return Dependence(found, jnp.where(found, 1 + jnp.where(sure, pooled, -jnp.inf).argmax(), 1))


def chain_order(n: int, lag: Index) -> Int[Array, " n"]:
    """Each row's place once every lag-th one is put next to the last: chain by chain."""
    step, chain = divmod(jnp.arange(n), lag)
    return chain * (n // lag) + jnp.minimum(chain, n % lag) + step


@compiled_hastily
def _dependence(samples: tuple[Points, ...]) -> list[tuple[Dependence, Array, Array, Array]]:
    """For each sample: its chains, and its distinct rows, its equal pairs and those with others."""
    pooled, found, start = jnp.concatenate(samples), [], 0
    first = first_copy(pooled)
    everywhere = jnp.bincount(first, length=len(pooled)).astype(float)
    for x in samples:
        own = jnp.bincount(first[start : start + len(x)], length=len(pooled)).astype(float)
        pairs, shared = jnp.sum(own * (own - 1)), jnp.sum(own * (everywhere - own))
        expected = shared * (len(x) - 1) / max(len(pooled) - len(x), 1)
        found.append((serial_dependence(x), jnp.sum(own > 0), pairs, expected))
        start += len(x)
    return found


def warn_of_dependence(samples: dict[str, Numbers], way_out: str) -> None:
    """Warn of a sample whose rows are chains, or repeat more than they match another sample's."""
    with finest_precision(samples) as traced:  # In float32, rows would be equal by chance.
        if traced:
            return
        rows = to_host(list(samples.values()), float)
        scaled = tuple(comparable(np.vstack(rows), None, *rows)[1:])
        results = jax.device_get(_dependence(scaled))
    for (name, x), (chains, distinct, pairs, expected) in zip(
        samples.items(), results, strict=True
    ):
        # Few distinct values are a discrete law's; so are those that another sample shares.
        repeated = pairs > REPEATS * len(x) + 3 * expected + 20 * expected**0.5 + 2
        if chains.found and chains.lag == 1:
            cause = f"neighbouring rows of {name} are alike, as in a Markov chain"
        elif repeated and distinct > FEW_VALUES * (len(samples) > 1):
            cause = f"{name} has only {distinct} distinct rows of {len(x)}, as after resampling"
        elif chains.found:
            cause = (
                f"rows of {name} that are {chains.lag} apart are alike, as in interleaved chains"
            )
        else:
            continue
        warn(f"{cause}, so the p-value is too small; {way_out}")
