"""Learning a transport from draws and their scores.

Each part minimises the Fisher divergence E|u + score(u)|², which is zero for N(0, I) at any
draws at all: so a few poorly mixed ones are enough to learn from (Seyboldt, Carlson and Carpenter,
in nutpie). A poor map makes the sampler slower, never wrong.
"""

import contextlib
import itertools

import numpy as np
from jaxtyping import Float

from mdq._defaults import sampling
from mdq._sampling.evaluator import Rows, Values
from mdq._sampling.transport import KNOTS, Bend, Matrix, Transport, basis_at
from mdq._sampling.whitening import subsample

BEYOND = np.array(sampling.BEYOND)


def _pull_in(*blocks: Rows) -> Float[np.ndarray, "n 1"]:
    squares = sum(np.einsum("nd,nd->n", block, block)[:, None] for block in blocks) + 1e-300
    return np.sqrt(np.minimum(1, sampling.OUTLIER * np.median(squares) / squares))


def affine(x: Rows, scores: Rows) -> Transport:
    """The factor's square is the geometric mean of Cov(x) and Cov(score)⁻¹."""
    (n, d), mean = x.shape, x.mean(axis=0)
    sds, slopes = x.std(axis=0) + 1e-150, scores.std(axis=0)
    scale = np.where(slopes > 0, np.sqrt(sds / slopes), sds)
    u, g, factor = (x - mean) / scale, scores * scale, np.diag(scale)
    # With too few rows, the directions that they miss keep the scale that they have.
    ridge, floor = (1e-3 * np.eye(d), 1e-12) if n < 4 * d else (1e-9 * np.eye(d), 1e-2)
    for _ in range(2):
        pull = _pull_in(u, g)
        shares = pull[:, 0] ** 2 / np.sum(pull**2)
        mean, u = mean + shares @ u @ factor, u - shares @ u
        covs = [a.T @ a / np.sum(pull**2) for a in (pull * u, pull * (g - shares @ g))]
        spread, steepness = (cov + ridge * cov.trace() / d for cov in covs)
        root = np.linalg.cholesky(spread).T
        values, vectors = np.linalg.eigh(root @ steepness @ root.T)
        step = (vectors / np.maximum(values, floor) ** 0.25).T @ root
        u, g, factor = u @ np.linalg.inv(step), g @ step.T, step @ factor
    # The eigenvectors point at these rows' noise, which would show in any test of the same rows.
    return Transport(mean, np.linalg.qr(factor / scale).R * scale)


def _turn(r: Rows, g: Rows, scales: Rows) -> Matrix:
    """A Gauss–Newton step for the axes: the residuals become r (I + E), the scores g (I − Eᵀ).

    An axis that shrinks must be known to within its narrowest width, which no covariance gives.
    """
    miss = scales * g + r / scales
    slope = r.T @ (miss / scales) - (scales * miss).T @ g
    bend = (r**2).T @ scales**-2 + (scales**2).T @ g**2
    both = 1.9 * len(r)  # E_jk and E_kj interact by 2 a row; at 2 exactly, equal axes are singular.
    bend = np.maximum(bend, 2 * len(r) * np.sqrt(bend / bend.T))
    step = -(bend.T * slope - both * slope.T) / (bend * bend.T - both**2)
    np.fill_diagonal(step, 0)
    change = r @ step / scales - scales * (g @ step.T)
    return np.eye(len(step)) - step * np.sum(change * miss) / (np.sum(change**2) + 1e-300)


def _fit_curves(t: Values, w: Rows, g: Rows, turned: bool) -> tuple[Rows, Rows, Matrix]:
    """Shifts m(t) and log-scales log σ(t) that minimise Σ (σ g + (w − m)/σ)² in each column.

    If turned, the axes are refined too; the last result is the matrix that w was multiplied by.
    """
    basis, size, turn = basis_at(t)[0], len(KNOTS) + 3, np.eye(w.shape[1])
    beyond, slopes = basis_at(np.r_[t.min() - BEYOND, t.max() + BEYOND])
    pairs, ends = ((a[:, :, None] * a[:, None]).reshape(len(a), -1) for a in (basis, slopes))
    short = basis[:, :-1]

    def regress(
        weights: Rows, right: Rows, terms: int, ridge: float, extra: Rows | float = 0
    ) -> Rows:
        """For each column, the c with (Φᵀ diag(weights) Φ + ridge) c = Φᵀ right."""
        grams = (weights.T @ pairs + extra).reshape(-1, size, size)[:, :terms, :terms]
        typical = np.exp(np.log(weights[:: len(t) // 32] + 1e-150).mean(axis=0))[:, None, None]
        grams = grams + np.eye(terms) * (ridge * typical + 1e-13 * grams)
        return np.linalg.solve(grams, (right.T @ basis[:, :terms])[..., None])[..., 0].T

    # For a normal law, E log|g| = −log σ − 0.635, wherever its mean is.
    logs = regress(np.ones((len(t), 1)), -np.log(abs(g) + 1e-12) - 0.635, size - 1, 1.0)
    shifts = wide = narrow = np.zeros(0)
    for left in reversed(range(sampling.ROUNDS)):
        variances = np.exp(2 * (short @ logs).clip(-30, 30))
        # Where the scale goes on shrinking beyond the draws, the shift must level off.
        necks = np.exp(-2 * (beyond[:, :-1] @ logs).clip(-30, 30)) - 4 / variances.min(axis=0)
        shifts = regress(1 / variances, w / variances + g, size, 1e-3, necks.clip(min=0).T @ ends)
        r = w - basis @ shifts
        wide, narrow = variances * g**2, r**2 / variances
        logs -= regress(wide + narrow, (wide - narrow) / 2, size - 1, 0.1)  # A Newton step.
        if turned and left:
            step = _turn(r, g, np.exp((short @ logs).clip(-30, 30)))
            w, g, turn = w @ step, g @ np.linalg.inv(step).T, turn @ step
    before = np.sqrt(w.var(axis=0) * g.var(axis=0))
    after = np.sqrt(wide.mean(axis=0) * narrow.mean(axis=0))
    logs[0] -= basis_at(np.zeros(1))[0][0, :-1] @ logs  # The bend changes no scale at its centre.
    useful = after < (1 - sampling.WORTH_AN_AXIS) * before
    return shifts * useful, np.vstack([logs, 0 * logs[0]]) * useful, turn


def _shared_axes(t: Values, x: Rows, scores: Rows) -> Matrix:
    """Axes along which x is uncorrelated both where t is low and where it is high."""
    factors = []
    for rows in np.array_split(np.argsort(t), 3)[::2]:
        line = np.column_stack([np.ones(len(rows)), t[rows]])
        rest = [a[rows] - line @ np.linalg.lstsq(line, a[rows])[0] for a in (x, scores)]
        factors.append(affine(*rest).factor)
    low, high = factors
    return np.linalg.svd(low @ np.linalg.inv(high))[2] @ high


def _bend(driver: int, x: Rows, scores: Rows, turned: bool, spared: list[int]) -> Bend:
    centre, axes = x.mean(axis=0), np.diag(x.std(axis=0))
    rest = np.arange(x.shape[1]) != driver
    if turned and len({driver, *spared}) < len(rest):  # Mixed with others, a driver would be lost.
        rest[spared] = False
    t = (x[:, driver] - centre[driver]) / axes[driver, driver]
    x, scores = (x - centre)[:, rest], scores[:, rest]
    curves = np.zeros((2, len(KNOTS) + 3, len(rest)))
    own = _shared_axes(t, x, scores) if turned else axes[np.ix_(rest, rest)]
    *curves[..., rest], turn = _fit_curves(t, x @ np.linalg.inv(own), scores @ own.T, turned)
    axes[np.ix_(rest, rest)] = np.linalg.solve(turn, own)
    return Bend(driver, centre, axes, np.linalg.inv(axes), np.hstack(list(curves)))


def _drivers(x: Rows, u: Rows, g: Rows) -> np.ndarray:
    """Coordinates in order of how much the curvature changes with them: |E t (u + g) uᵀ|²."""
    t = np.tanh((x - x.mean(axis=0)) / (2 * x.std(axis=0)))
    t = (t - t.mean(axis=0)) / t.std(axis=0)
    misfit, u, half = (u + g) * _pull_in(u + g), u * _pull_in(u), len(x) // 2
    pairs = (misfit[:half] @ misfit[half:].T) * (u[:half] @ u[half:].T)  # Of different chains.
    return np.argsort(-np.sum(t[:half] * (pairs @ t[half:]), axis=0))


def misfit(frame: Transport, x: Rows, scores: Rows) -> float:
    """The log of E|u + score(u)|, plus one: it heeds the worst draws, but is not ruled by them."""
    u, g = frame.straighten(x, scores)
    return 2 * np.log(np.sqrt(1 + np.sum((u + g) ** 2, axis=1)).mean())


def widest(u: Rows) -> float:
    """The variance along the widest direction. For a well-fitted normal density it is 1."""
    u = (u - u.mean(axis=0)) * _pull_in(u - u.mean(axis=0))
    return np.linalg.eigvalsh(u.T @ u / len(u))[-1]


def _best_bend(x: Rows, scores: Rows, drivers: np.ndarray, spared: list[int]) -> Bend | None:
    """The bend that most improves the fit to a third of the rows that it has not seen, if any."""
    seen, unseen = slice(2 * len(x) // 3), slice(2 * len(x) // 3, None)

    def left(*rows: Rows) -> float:
        return misfit(affine(*rows), *rows)

    best, least = None, left(x[unseen], scores[unseen]) - sampling.WORTH_A_BEND
    for driver, turned in itertools.product(drivers, (False, True)[: x.shape[1] - 1]):
        with contextlib.suppress(np.linalg.LinAlgError):  # The bend may overflow.
            bend = _bend(driver, x[seen], scores[seen], turned, spared)
            value = left(*bend.straighten(x[unseen], scores[unseen]))
            if (value := value + turned * sampling.WORTH_A_BEND / 2) < least:
                best, least = (driver, turned), value
    return None if best is None else _bend(best[0], x, scores, best[1], spared)


def learn(x: Rows, scores: Rows, known: list[int]) -> Transport:
    """Add bends for as long as they help. Rows are in order of their chains.

    known are the drivers found before, which the bends of other drivers leave alone.
    """
    (n, d), bends, frame = x.shape, (), affine(x, scores)
    some = subsample(n, 1024)
    while len(bends) < sampling.MOST_BENDS and d > 1 and n >= 200 + 6 * d:
        u, g = frame.straighten(x[some], scores[some])
        if widest(u + g) < sampling.NEARLY_NORMAL:
            break
        drivers = _drivers(x[some], u, g)[: sampling.RIVALS if d < sampling.FEW else 1]
        if not (bend := _best_bend(x, scores, drivers, [*known, *(b.driver for b in bends)])):
            break
        bends, (x, scores) = (*bends, bend), bend.straighten(x, scores)
        frame = affine(x, scores)
    return frame._replace(bends=bends)
