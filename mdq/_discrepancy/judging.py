"""Judging points by draws, in measures that no method here minimised against those draws."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular
from scipy.special import chdtri, ndtri

from mdq._defaults import sampling
from mdq._pairwise.arrays import is_traced
from mdq._pairwise.rows import subsample

Rows = Float[np.ndarray, "n d"]
Vector = Float[np.ndarray, " n"]


class Check(eqx.Module):
    """How well points agree with draws, and whether the draws can be trusted.

    The errors are in normal scores: each coordinate goes through the draws' own CDF and then Φ⁻¹,
    so that heavy tails stay finite. Under `jit` or `vmap` the fields are arrays.

    Attributes:
        ok: Whether the points and the draws passed. If not, the printed form says why.
        mean_error: The root mean square error of the means. n random draws score 1/√n.
        sd_error: The largest |sd ÷ the draws' sd − 1|.
        energy: The energy distance to the draws, whitened, over its mean for n random draws. So
            those score 1, and lower is better.
        ess: The least bulk effective sample size of any coordinate of the draws.
        r_hat: Their largest rank-normalised split R-hat.
        divergences: The number of divergent transitions among them.
        gradients: The gradient evaluations spent on them, warm-up included. This and the three
            before are None where unknown.
    """

    ok: bool
    mean_error: float
    sd_error: float
    energy: float
    ess: float | None = None
    r_hat: float | None = None
    divergences: int | None = None
    gradients: int | None = None
    _faults: str = eqx.field(static=True, default="")

    def __repr__(self) -> str:
        forms = {"mean_error": ".3f", "sd_error": ".3f", "energy": ".2f", "ess": ".0f"}
        forms |= {"r_hat": ".3f", "divergences": ".0f", "gradients": ".0f"}
        known = {name: getattr(self, name) for name in forms if getattr(self, name) is not None}
        values = (self.ok, *known.values())
        if is_traced(values) or not all(eqx.is_array_like(a) and not np.ndim(a) for a in values):
            return eqx.tree_pformat(self)  # It was traced, or mapped over as a pytree.
        figures = ", ".join(f"{name}={value:{forms[name]}}" for name, value in known.items())
        verdict = f"Check({'passed' if self.ok else 'FAILED'}, {figures})"
        return f"{verdict}: {self._faults}" if self._faults else verdict


class Evidence(NamedTuple):
    """Draws to judge by, with what is known of their quality."""

    x: Rows
    weights: Vector | None = None
    worth: Float[np.ndarray, " d"] | None = None  # Their own ESS; None if they are independent.
    ess: Float[np.ndarray, " d"] | None = None  # This and the rest are of the whole run.
    r_hat: Float[np.ndarray, " d"] | None = None
    divergences: int | None = None
    transitions: int | None = None
    gradients: int | None = None
    faults: tuple[str, ...] = ()  # What the sampler itself found wrong.


def mid_cdf(column: Vector, shares: Vector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct values, the CDF at the middle of each one's mass, and which one each row is."""
    values, where = np.unique(column, return_inverse=True)
    mass = np.bincount(where, shares)
    return values, mass.cumsum() - mass / 2, where


def in_normal_scores(x: Rows, draws: Rows, shares: Vector) -> tuple[Rows, Rows]:
    """Points and draws through the draws' CDFs and Φ⁻¹. A constant coordinate becomes 0 or ±4."""
    mine, theirs = np.empty(x.shape[::-1]), np.empty(draws.shape[::-1])
    for j, column in enumerate(np.ascontiguousarray(draws.T)):
        values, levels, where = mid_cdf(column, shares)
        levels = levels.clip(0.1 / len(draws), 1 - 0.1 / len(draws))
        mine[j], theirs[j] = ndtri(np.interp(x[:, j], values, levels)), ndtri(levels)[where]
        if len(values) == 1:
            mine[j] = 4 * np.sign(x[:, j] - values) * ~np.isclose(x[:, j], values, atol=0)
    return mine.T, theirs.T


def whitener(centred: Rows, shares: Vector) -> Float[np.ndarray, "d d"]:
    """The matrix that whitens normal scores from the right, even if some are redundant."""
    cov = (centred.T * shares) @ centred + 1e-6 * np.eye(centred.shape[1])
    return solve_triangular(np.linalg.cholesky(cov), np.eye(len(cov)), lower=True).T


def distances(x: Rows, y: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "n m"]:
    """Between rows of about unit scale, in one matrix product and single precision."""
    left = np.column_stack([-2 * x, np.sum(x**2, axis=1), np.ones(len(x))]).astype(np.float32)
    right = np.column_stack([y, np.ones(len(y)), np.sum(y**2, axis=1)]).astype(np.float32)
    squares = left @ right.T
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def mean_distance(x: Rows, w: Vector, y: Rows, v: Vector) -> float:
    """Σ w_i v_j |x_i − y_j|, a block of rows at a time."""
    total = 0.0
    for j in range(0, len(y), 2048):
        shares = v[j : j + 2048].astype(np.float32)
        for i in range(0, len(x), 512):
            total += w[i : i + 512] @ (distances(x[i : i + 512], y[j : j + 2048]) @ shares)
    return float(total)


def _energy(x: Rows, w: Vector, y: Rows, v: Vector, n: float) -> float:
    """(2E|X−Y| − E|X−X′| − E|Y−Y′|) ÷ (E|Y−Y′|/n)."""
    between = mean_distance(x, w, y, v)
    if len(y) ** 2 <= sampling.PAIRS_PER_CHECK:
        within = mean_distance(y, v, y, v)
    else:
        # Pairs within random blocks: each draw still counts equally, so the error is far below 1/n.
        blocks = np.array_split(
            np.random.default_rng(0).permutation(len(y)),
            int(len(y) ** 2 / sampling.PAIRS_PER_CHECK * 2) + 1,
        )
        sums = [
            (mean_distance(y[b], v[b], y[b], v[b]), v[b].sum() ** 2 - v[b] @ v[b]) for b in blocks
        ]
        within = np.divide(*np.sum(sums, axis=0)) * (1 - v @ v)
    return max(2 * between - mean_distance(x, w, x, w) - within, 0) * n / max(within, 1e-300)


def _worst(badness: np.ndarray, values: np.ndarray, names: Sequence[str], form: str) -> str:
    order = np.argsort(-badness)[:3]
    return ", ".join(
        f"{names[j]} ({values[j]:{form}})" for j in order if badness[j] >= badness.max() / 2
    )


def faults_of_draws(evidence: Evidence, n: float, names: Sequence[str]) -> list[str]:
    """Why the draws cannot be relied on for n points."""
    faults, ess, r_hat = list(evidence.faults), evidence.ess, evidence.r_hat
    if r_hat is not None and r_hat.max() > sampling.R_HAT:
        faults.append(
            f"the chains disagree: R-hat is high for {_worst(r_hat - 1, r_hat, names, '.2f')}"
        )
    # Draws must be worth enough that their own error seldom exceeds that of n random ones.
    if ess is not None:
        needed = n * max(chdtri(len(ess), 0.01) / len(ess), sampling.LEAST_ESS)
        if needed * np.mean(1 / ess) > 1 or ess.min() < n:
            few = _worst(1 / ess, ess, names, ".0f")
            faults.append(f"the draws are too few for {n:.0f} points: ESS is low for {few}")
    if evidence.divergences and evidence.divergences > sampling.DIVERGENT * (
        evidence.transitions or 0
    ):
        faults.append(
            f"{evidence.divergences} of {evidence.transitions} transitions diverged, as they do "
            "in a funnel, or at an edge that is missing from the Density's bounds"
        )
    return faults


def judge(
    x: Rows, weights: Vector, evidence: Evidence, names: Sequence[str], *, lenient: bool = False
) -> tuple[Check, str]:
    """The check of weighted points, and in words what failed.

    Points pass if they are no worse than n random draws are on average, within the draws' own
    error; or, if lenient, no worse than nearly all sets of n random draws.
    """
    (n, d), w, draws = x.shape, weights / weights.sum(), evidence.x
    v = np.ones(len(draws)) if evidence.weights is None else evidence.weights
    v = v / v.sum()
    worth = np.full(d, 1 / (v @ v)) if evidence.worth is None else evidence.worth
    z, y = in_normal_scores(x, draws, v)
    z, y = z - v @ y, y - v @ y
    sds = np.sqrt(v @ y**2)
    varied = sds > 1e-9
    shift = w @ z / np.where(varied, sds, 1)
    spread = np.sqrt(np.maximum(w @ (z - w @ z) ** 2, 0))
    stretch = np.where(varied, spread / np.where(varied, sds, 1) - 1, spread)
    white, rows = whitener(y, v), subsample(len(y), int(max(sampling.PAIRS_PER_CHECK / n, 20_000)))
    energy = _energy(z @ white, w, y[rows] @ white, v[rows] / v[rows].sum(), n)
    mean_error, noise = np.sqrt(np.mean(shift**2)), 1 / np.minimum(worth, len(rows))

    luck = chdtri(d, sampling.UNLUCKY) / d if lenient else 1.0
    allowed = luck / n + chdtri(d, sampling.RARE) / d * noise.mean()
    single = np.sqrt(sampling.SINGLE_MEAN**2 * (1 / n + noise))
    faults = []
    if mean_error**2 > allowed or (abs(shift) > single).any():
        faults.append(f"the means are off, in sds, for {_worst(abs(shift), shift, names, '+.2f')}")
    limit = np.sqrt(chdtri(1, sampling.UNLUCKY / d) / 2) if lenient else 0.0
    if (
        abs(stretch)
        > np.sqrt(max(sampling.SD, limit) ** 2 / n + sampling.SINGLE_MEAN**2 * noise / 2)
    ).any():
        faults.append(f"the sds are off for {_worst(abs(stretch), stretch, names, '+.0%')}")
    if energy > n * allowed:
        faults.append(f"the energy distance is {energy:.1f} times that of {n} random draws")
    message = "; ".join([*faults_of_draws(evidence, 0 if lenient else n, names), *faults])
    ess = None if evidence.ess is None else float(evidence.ess.min())
    r_hat = None if evidence.r_hat is None else float(evidence.r_hat.max())
    figures = float(mean_error), float(abs(stretch).max()), float(energy), ess, r_hat
    return Check(not message, *figures, evidence.divergences, evidence.gradients, message), message
