"""Stein's identity on draws: weights that remove most of their noise, and a test of each tail.

For any smooth f, E[∇f + f score] = 0. With f = 1 and f = u, in coordinates where the density is
nearly normal, weights that make this exact give the means and covariances almost exactly (Mira,
Solgi and Imparato, 2013). It fails if the draws miss a part of the mass that joins the rest, or if
the density ends at an edge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import stdtrit

from mdq._sampling.affine import DENSE, TINY
from mdq._statistics.polynomials import monomials, stein_polynomials
from mdq.core._arrays import Index, Mask, Points, Scalar, Weights

ROWS_PER_CONTROL = 25  # Each control adds noise of its own, about one draw's worth.
CROSSED = 20  # Up to so many coordinates, all covariances are held. More would gain little.
TAIL = 0.05  # The share of the draws, on one side of a coordinate, that is tested.
SHORTFALL = 0.25  # If they fall so short, up to 1% of the mass is lost, and a run goes on.
CUT_OFF = 0.5  # If so short, the chains are not merely slow to enter the tail, but cannot.
FOLDS = 4  # Groups of chains, each of which is corrected by a regression on the others.
RARE = 1e-3  # How often a whole tail may seem to fall short.


def stein_weights(
    u: Points, g: Points, weights: Float[Array, "sets n"], n_eff: Float[Array, " sets"]
) -> Float[Array, "sets n"]:
    """For each set of weights, near ones under which the controls h have mean zero.

    They are w (1 − (h − E h)ᵀ Cov(h)⁻¹ E h). A set's effective size limits how many it can bear.
    """
    d, weights = u.shape[1], weights / weights.sum(axis=1, keepdims=True)
    if d > DENSE:
        return weights
    terms = monomials(d, 1) + monomials(d, 2, mixed=d <= CROSSED)
    needed = ROWS_PER_CONTROL * np.array([d / 2 if t[0] == t[-1] else len(terms) for t in terms])
    h = stein_polynomials(u, g, 2, jnp.ones(d, bool), mixed=d <= CROSSED)
    ridge = max(1e-8, 10 * float(jnp.finfo(u.dtype).eps)) * jnp.eye(len(terms))

    def calibrate(one: tuple[Weights, Scalar]) -> Weights:
        w, mean = one[0], one[0] @ h
        cov = (w[:, None] * h).T @ h - jnp.outer(mean, mean)
        unit = jnp.where(needed < one[1], jax.lax.rsqrt(cov.diagonal() + TINY), 0)
        slopes = unit * jnp.linalg.solve(cov * unit * unit[:, None] + ridge, unit * mean)
        w *= jnp.nan_to_num(1 + mean @ slopes - h @ slopes, nan=1).clip(0.1, 10)
        return w / w.sum()

    return jax.lax.map(calibrate, (weights, n_eff))


class TailShortfall(NamedTuple):
    """How abruptly the draws end on one side of a coordinate: 0 for a whole tail, 1 for a cut.

    ess is the least effective sample size for the mass of any tail's outer half.
    """

    shortfall: Scalar
    coordinate: Index
    sign: Index
    ess: Scalar

    @staticmethod
    def none() -> "TailShortfall":
        side = np.zeros((), int), np.ones((), int)
        return TailShortfall(np.zeros(()), *side, np.full((), np.inf))  # pyright: ignore


def _explained(terms: Weights, known: Points, used: Mask) -> Weights:
    """The part of all terms that a regression on the rows that are used puts down to known."""
    centred = used[:, None] * (known - used @ known / jnp.maximum(used.sum(), 1))
    return known @ jnp.linalg.lstsq(centred, used * terms, 1e-6)[0]


def worst_tail(
    x: Float[Array, "steps chains d"], scores: Float[Array, "steps chains d"]
) -> TailShortfall:
    """The tail that falls shortest beyond doubt, if there are rows enough to judge.

    With f = max(t − edge, 0) the identity weighs t's tail alone. The other coordinates' scores,
    times any function of t, have mean zero; regressing on them follows a thin ridge, whose walls
    would drown the signal. Each chain's slopes come from other chains: its own would bias the mean.
    """
    (steps, chains, d), groups = x.shape, max(x.shape[1], 8)
    count, limit = int(TAIL * steps * chains), -float(stdtrit(groups - 1, RARE))
    if count < ROWS_PER_CONTROL * d:
        return TailShortfall.none()
    x, scores = x.reshape(-1, d), scores.reshape(-1, d)

    def examine(side: Index) -> tuple[Scalar, Scalar]:
        j, sign = side // 2, side % 2 * 2 - 1
        t, rows = jax.lax.top_k(sign * x[:, j], count)
        f, others = (t - t[-1])[:, None], scores[rows] * (jnp.arange(d) != j)
        terms, known = 1 + f[:, 0] * sign * scores[rows, j], jnp.hstack([f * others, f**2 * others])
        known /= known.std(axis=0) + TINY
        group = rows % chains + chains * (rows * (groups // chains) // len(x))
        folds = group % FOLDS == jnp.arange(FOLDS)[:, None]
        terms -= jnp.sum(
            folds * jax.vmap(_explained, (None, None, 0))(terms, known, ~folds), axis=0
        )
        means = jnp.zeros(groups).at[group].add(terms) * groups / count
        error = jnp.maximum(means.std(ddof=1) / groups**0.5, terms.std() / count**0.5)
        visits = jnp.zeros(groups).at[group[: count // 2]].add(1)
        ess = len(x) * visits.mean() / visits.var(ddof=1)
        return jnp.where(terms.mean() > limit * error, terms.mean(), 0), ess

    shortfalls, ess = jax.lax.map(examine, jnp.arange(2 * d))
    side = shortfalls.argmax()
    return TailShortfall(shortfalls[side], side // 2, side % 2 * 2 - 1, ess.min())
