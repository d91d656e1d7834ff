"""Fitting integrands by a constant and functions of mean zero, and judging fits on held-out rows.

Everything is NumPy float64: the fits are badly conditioned, and their shapes depend on the data.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy import ndarray
from scipy import fft
from scipy.special import stdtrit

EPS = float(np.finfo(float).eps)


class Fit(NamedTuple):
    """A rule Σ wᵢ f(xᵢ), and f less its fit at each row when that row's block is held out."""

    weights: Float[ndarray, " n"]
    residuals: Float[ndarray, "n m"]
    freedom: int  # Rows beyond those that the polynomial uses up.
    has_kernel: bool = False


def stein_polynomials(
    z: Float[ndarray, "n d"], scores: Float[ndarray, "n d"], order: int
) -> Float[ndarray, "n p"]:
    """Δφ + s·∇φ, which has mean zero, for each monomial φ of degree 1 to order, lowest first."""
    z, scores = z.T.copy(), scores.T.copy()
    # Multiplying φ by z_j turns this L φ into z_j L φ + s_j φ + 2 ∂_j φ.
    monomials: dict[tuple, ndarray] = {(): np.ones(z.shape[1])}
    columns: dict[tuple, ndarray] = {(): np.zeros(z.shape[1])}
    for degree in range(order):
        for axes in itertools.combinations_with_replacement(range(len(z)), degree + 1):
            rest, j = axes[:-1], axes[-1]
            slope = rest.count(j) * monomials[rest[:-1]]
            columns[axes] = z[j] * columns[rest] + scores[j] * monomials[rest] + 2 * slope
            if degree + 1 < order:
                monomials[axes] = z[j] * monomials[rest]
    return np.array(list(columns.values()))[1:].T


def kernel_fits(
    values: Float[ndarray, "n m"],
    shares: Float[ndarray, " n"],
    controls: Float[ndarray, "n p"],
    grams: Iterable[Float[ndarray, "n n"]],
    ridges: tuple[float, ...],
    block: int,
) -> Iterator[Fit]:
    """The least-squares fit by the controls; then with each Gram matrix K₀ and ridge as well.

    The weights minimise wᵀ(K₀ + ridge / shares) w among those that sum to one and give the controls
    mean zero. One eigendecomposition serves every ridge and every held-out block.
    """
    root = np.sqrt(shares)[:, None]
    mean = shares @ controls
    size = np.sqrt(shares @ controls**2) + np.finfo(float).tiny
    design = root * np.column_stack([np.ones(len(root)), (controls - mean) / size])
    left, singular, right = np.linalg.svd(design)
    rank = np.count_nonzero(singular > EPS**0.75)
    plain = left[:, :rank] @ (right[:rank] @ np.append(1, -mean / size) / singular[:rank])
    free = left[:, rank:]  # The changes of weight that keep the constraints.

    def fit(weights: ndarray, factor: ndarray) -> Fit:
        residuals = _held_out(factor, root * values, block) / root
        return Fit(root[:, 0] * weights, residuals, free.shape[1], factor is not free)

    yield fit(plain, free)
    for gram in grams:
        projected = free.T @ (root * gram * root.T)
        spectrum, vectors = np.linalg.eigh(projected @ free)
        basis, pull = free @ vectors, vectors.T @ (projected @ plain)
        for ridge in ridges:
            damped = spectrum.clip(0) + ridge * (shares @ gram.diagonal())
            yield fit(plain - basis @ (pull / damped), basis / np.sqrt(damped))


def _held_out(
    factor: Float[ndarray, "n k"], values: Float[ndarray, "n m"], block: int
) -> Float[ndarray, "n m"]:
    """Each block's residuals from a fit to the others: M_bb⁻¹ (M f)_b, for M = factor factorᵀ."""
    pulled = factor @ (factor.T @ values)
    diagonal = np.einsum("ij,ij->i", factor, factor)
    floor = EPS * diagonal.max()
    if block == 1:
        return pulled / (diagonal + floor)[:, None]
    for b in np.array_split(np.arange(len(values)), len(values) // block):
        pulled[b] = np.linalg.solve(factor[b] @ factor[b].T + floor * np.eye(len(b)), pulled[b])
    return pulled


def polynomial_fits(
    values: Float[ndarray, "n m"],
    shares: Float[ndarray, " n"],
    controls: Callable[[ndarray], Float[ndarray, "rows p"]],
    sizes: Iterable[int],
    folds: int,
) -> Iterator[Fit]:
    """Least-squares fits by the first so many controls, which are made a few rows at a time."""
    n = len(values)
    pieces = np.array_split(np.arange(n), folds * -(-n // (2048 * folds)))
    pieces = [(i * folds // len(pieces), rows) for i, rows in enumerate(pieces)]

    def design(rows: ndarray) -> ndarray:
        return np.column_stack([np.ones(len(rows)), controls(rows)])

    width = design(np.arange(1)).shape[1]
    squares, products = np.zeros((folds, width, width)), np.zeros((folds, width, values.shape[1]))
    for fold, rows in pieces:
        part = design(rows) * np.sqrt(shares[rows, None])
        squares[fold] += part.T @ part
        products[fold] += part.T @ (values[rows] * np.sqrt(shares[rows, None]))
    square, product = squares.sum(axis=0), products.sum(axis=0)
    scale = np.sqrt(np.where(square.diagonal() > 0, square.diagonal(), 1))[:, None]

    def solve(a: ndarray, b: ndarray, p: int) -> ndarray:
        # The ridge spares the constant, so a control that does not vary is left out.
        a = a[:p, :p] / scale[:p] / scale[:p].T + np.diag(np.append(0, np.full(p - 1, 64 * EPS)))
        return np.linalg.solve(a, b[:p] / scale[:p]) / scale[:p]

    for p in (1 + size for size in sizes):
        first = solve(square, np.eye(p, 1), p)[:, 0]
        slopes = [solve(square - a, product - b, p) for a, b in zip(squares, products, strict=True)]
        weights, residuals = np.empty(n), np.empty(values.shape)
        for fold, rows in pieces:
            part = design(rows)[:, :p]
            weights[rows] = shares[rows] * (part @ first)
            residuals[rows] = values[rows] - part @ slopes[fold]
        yield Fit(weights, residuals, n - p)


def autocorrelation_time(series: Float[ndarray, "n m"]) -> Float[ndarray, " m"]:
    """Of each column, by Geyer's initial monotone sequence, and at least 1."""
    n = len(series)
    size = fft.next_fast_len(2 * n, real=True)
    power = abs(np.fft.rfft((series - series.mean(axis=0)).T, size)) ** 2
    lags = np.fft.irfft(power, size).T[: n + n % 2]
    pairs = np.minimum.accumulate(lags[::2] + lags[1::2]).clip(0)
    return np.maximum(2 * pairs.sum(axis=0) / np.where(lags[0] > 0, lags[0], np.inf) - 1, 1)


def standard_error(fit: Fit, shares: Float[ndarray, " n"], ordered: bool) -> Float[ndarray, " m"]:
    """The spread of the estimate, by the jackknife, together with its bias.

    Leaving out row i moves the estimate by wᵢ rᵢ. And since the fit's integral is the estimate, the
    mean of a new draw's residual r is the estimate's error.
    """

    def variance(weights: ndarray) -> ndarray:
        terms = weights[:, None] * fit.residuals
        return (terms**2).sum(axis=0) * (autocorrelation_time(terms) if ordered else 1)

    squared = np.maximum(variance(fit.weights), variance(shares)) + (shares @ fit.residuals) ** 2
    # Two errors should span as much of Student's law as they do of the normal.
    return np.sqrt(squared) * stdtrit(fit.freedom, 0.97725) / 2
