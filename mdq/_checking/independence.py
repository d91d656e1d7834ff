"""Chains and repeats among a test's rows, and the signs of a wild bootstrap that allow for them.

The bootstrap is that of Chwialkowski et al. (2014, 2016).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.fft import next_fast_len
from scipy.special import ndtri

from mdq._inputs.digits import comparable
from mdq._runtime.compiling import compiled_hastily
from mdq._runtime.host import finest_precision, is_known_true, to_host
from mdq._statistics.diagnostics import SHORTEST, autocorrelation_time, is_sorted
from mdq._statistics.ranks import coarse_scores
from mdq._statistics.rows import distinct_size, first_copy
from mdq.core._arrays import Flag, Index, Numbers, Points, Scalar, matmul, namespace, subsample
from mdq.kernels._warning import warn

CHANCE = 5e-4  # How often independent rows seem dependent: at lag 1, and again at any other.
WEAKEST = 0.05  # A smaller autocorrelation hardly moves a test's level.
COLUMNS = 128  # Of more, so many are looked at.
REPEATS = 0.15  # Repeats that add a smaller share to a mean's variance hardly move a test's level.
FEW_VALUES = 8
RUN_LENGTH = 4  # Signs last this × (τ − 1/τ)^⅔ × n^⅓ draws, for an autocorrelation time τ.
FEW_INDEPENDENT = 50  # With fewer autocorrelation times than this, a p-value is rough.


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


class Runs(NamedTuple):
    """How the random signs of a wild bootstrap must stick together in one sample."""

    dependent: Numbers  # If not, each row has a sign of its own.
    flip: Numbers  # The chance that a sign differs from the one before.
    place: Numbers  # Each row's, among the signs.
    n_eff: Numbers


@compiled_hastily
def _dependence(samples: tuple[Points, ...]) -> list[tuple[Dependence, Flag]]:
    """For each sample: its chains, and whether its rows repeat more than they match others'."""
    pooled, found, start = jnp.concatenate(samples), [], 0
    first = first_copy(pooled)
    everywhere = jnp.bincount(first, length=len(pooled)).astype(float)
    for x in samples:
        own = jnp.bincount(first[start : start + len(x)], length=len(pooled)).astype(float)
        pairs, shared = jnp.sum(own * (own - 1)), jnp.sum(own * (everywhere - own))
        expected = shared * (len(x) - 1) / max(len(pooled) - len(x), 1)
        # Few distinct values are a discrete law's; so are those that another sample shares.
        repeated = pairs > REPEATS * len(x) + 3 * expected + 20 * expected**0.5 + 2
        repeated &= jnp.sum(own > 0) > FEW_VALUES * (len(samples) > 1)
        found.append((serial_dependence(x), repeated))
        start += len(x)
    return found


@compiled_hastily
def _runs(x: Points, series: Points, chains: Dependence, repeated: Flag) -> Runs:
    n, place = len(x), chain_order(len(x), chains.lag)
    series = jnp.hstack([series, abs(x - x.mean(axis=0, keepdims=True))])  # NUTS swings to and fro.
    memory = autocorrelation_time(series.at[place].set(series), chains.found).max()
    flip = 1 / jnp.maximum(2, RUN_LENGTH * (memory - 1 / memory) ** (2 / 3) * n ** (1 / 3))
    distinct = jnp.where(repeated, distinct_size(x, jnp.ones(n)), n)
    return Runs(
        dependent=chains.found | repeated,
        flip=flip,
        place=jnp.where(repeated, place[first_copy(x)], place),
        n_eff=jnp.minimum(n / memory, distinct),
    )


def find_runs(
    samples: dict[str, Numbers], declared: Sequence[bool], scores: Numbers | None = None
) -> list[Runs] | None:
    """The runs of each sample; or None, if the rows of all are known to be independent.

    A sample is taken for chains if it looks like them, or was declared to be. A lone sample's
    scores may be given, and their memory then counts too.
    """
    # In float32, rows would be equal by chance.
    with finest_precision(list(samples.values()), scores) as (rows, scores):
        rows = to_host(rows, float)
        rows = comparable(namespace(rows).vstack(rows), None, *rows)[1:]
        found = to_host(_dependence(tuple(rows)))
        found = [
            (chains._replace(found=chains.found | known), repeated)
            for (chains, repeated), known in zip(found, declared, strict=True)
        ]
        if all(is_known_true(~(chains.found | repeated)) for chains, repeated in found):
            return None
        series = rows if scores is None else [namespace(rows, scores).hstack([rows[0], scores])]
        runs = to_host([_runs(x, s, *f) for x, s, f in zip(rows, series, found, strict=True)])
    for (name, x), each in zip(samples.items(), runs, strict=True):
        if is_known_true(each.n_eff < min(FEW_INDEPENDENT, len(x) / 3)):
            warn(
                f"{name} holds only about {each.n_eff:.0f} independent draws, so the p-value is "
                "rough; run the chain for longer"
            )
    return runs


def random_signs(key: Array, n: int, count: int, runs: Runs | None) -> Float[Array, "n count"]:
    """Columns of ±1 for n rows, which stay the same along the runs."""
    chances = jax.random.uniform(key, (n, count), jnp.float32)
    flips = chances < 0.5
    if runs is not None:
        lasting = jax.lax.scan(lambda a, b: (a ^ b, a ^ b), flips[-1], chances < runs.flip)[1]
        flips = jnp.where(runs.dependent, lasting[runs.place], flips)
    return jnp.where(flips, -1, 1).astype(float)
