"""Whether chains have mixed: rank-normalised R-hat and effective sample size.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). They are in
NumPy because BlackJAX's would compile again for each length of chain.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft
from scipy.special import ndtri

Chains = Float[np.ndarray, "chains steps d"]
PerCoordinate = Float[np.ndarray, " d"]

SHORTEST = 8  # Each half of a chain needs four draws, for two pairs of autocorrelations.


class Mixing(NamedTuple):
    """For each coordinate, the bulk effective sample size and the worse of the two R-hats."""

    ess: PerCoordinate
    r_hat: PerCoordinate | None


def normal_scores(x: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "... d"]:
    """Φ⁻¹ of each value's rank within its coordinate. Ties share their mean rank."""
    columns = np.ascontiguousarray(x.reshape(-1, x.shape[-1]).T)
    count, scores = columns.shape[1], np.empty(columns.shape)
    table = ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    for column, out in zip(columns, scores, strict=True):
        order = np.argsort(column)
        edges = np.flatnonzero(np.r_[True, np.diff(column[order]) != 0, True])
        out[order] = np.repeat(table[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores.T.reshape(x.shape)


def _halves(x: Chains) -> Chains:
    half = x.shape[1] // 2
    return np.concatenate([x[:, :half], x[:, -half:]])


def _r_hat(x: Chains) -> PerCoordinate:
    within, between = x.var(axis=1, ddof=1).mean(axis=0), x.mean(axis=1).var(axis=0, ddof=1)
    return np.sqrt(1 - 1 / x.shape[1] + between / np.maximum(within, 1e-20))


def effective_size(x: Chains) -> PerCoordinate:
    """Of the mean, by Geyer's initial monotone sequence. A constant counts as independent."""
    x = _halves(x)
    chains, steps, _ = x.shape
    means, room = x.mean(axis=1, keepdims=True), fft.next_fast_len(2 * steps, real=True)
    spectrum = np.asarray(fft.rfft(x - means, room, axis=1))
    power = np.mean(np.real(spectrum) ** 2 + np.imag(spectrum) ** 2, axis=0)
    covariance = np.asarray(fft.irfft(power, room, axis=0))[:steps] / steps
    total = covariance[0] + means[:, 0].var(axis=0, ddof=1)
    rho = 1 - (covariance[0] * steps / (steps - 1) - covariance) / np.maximum(total, 1e-300)
    rho[0] = 1
    pairs = np.minimum.accumulate(rho[: steps - 1 : 2] + rho[1::2]).clip(min=0)
    time = np.maximum(2 * pairs.sum(axis=0) - 1, 1 / np.log10(chains * steps))
    return chains * steps / np.where(total > 1e-24, time, 1)


def mixing(x: Chains) -> Mixing:
    """The diagnostics of chains of at least SHORTEST draws each."""
    bulk, folded = normal_scores(x), normal_scores(abs(x - np.median(x, axis=(0, 1))))
    return Mixing(effective_size(bulk), np.maximum(_r_hat(_halves(bulk)), _r_hat(_halves(folded))))
