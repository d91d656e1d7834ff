"""A user's own draws, in place of sampling. A few are scored, for their shape and as a test."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from optax.tree_utils import tree_where

from mdq._runtime.compiling import stage
from mdq._runtime.host import is_known_true, to_host
from mdq._runtime.sharding import gather
from mdq._sampling.adaptation import ScoredRows, learn_transport, learning_rows
from mdq._sampling.affine import Affine
from mdq._sampling.atlas import Atlas, Transport
from mdq._sampling.model import count_chains, log_p_and_scores
from mdq._sampling.pool import UNSTEIN, VIOLATION, Sample
from mdq._sampling.search import capacity
from mdq._statistics.rows import first_copy, systematic
from mdq._statistics.stein import stein_test
from mdq._statistics.surfaces import LogDensities
from mdq._targets.density import Density
from mdq.core._arrays import Numbers, Points, Weights, stack_of

FEWEST_SCORED = 64  # A budget that pays for fewer leaves the draws untested.


@stage
def _training_rows(x: Points, scores: Points) -> tuple[ScoredRows, Transport, Array]:
    (n, d), sds = x.shape, x.std(axis=0)
    rows = np.arange(learning_rows(d)) * n // learning_rows(d)
    distinct = jnp.sum(first_copy(x) == jnp.arange(n))
    plain = Transport.of(Affine.diagonal(x.mean(axis=0), jnp.where(sds > 0, sds, 1)))
    return ScoredRows(x[rows], scores[rows], distinct), plain, jnp.zeros(d, bool)


@stage
def _adopted(
    x: Points, weights: Weights, scored: tuple | None, learned: Transport, plain: Transport
) -> Sample:
    """The Sample, in the learned transport if that is finite, with the faults of its scores."""
    sound = jnp.isfinite(learned.affine.inverse).all()
    transport = tree_where(sound, learned, plain)
    heights = shares = jnp.zeros(len(x))
    lowest, off, valid = -jnp.inf, False, True
    if scored is not None:
        rows, log_p, scores = scored
        heights, shares = heights.at[rows].set(log_p), shares.at[rows].add(1)
        u, g, _ = transport.straighten(x[rows], scores)
        lowest, test = log_p.min(), stein_test(u, g)
        off, valid = test.broken | (test.violation > VIOLATION), lowest > -jnp.inf
    atlas = Atlas(stack_of(transport, capacity(x.shape[1])), 1)  # pyright: ignore
    weights = weights / weights.sum()
    fault = f"{UNSTEIN}, or they are of another model or still hold their warm-up"
    return Sample(
        x=x,
        weights=weights,
        scores=None,
        modes=jnp.zeros(len(x), int),
        atlas=atlas,
        log_p=LogDensities(heights, shares),
        lowest=jnp.asarray(lowest),
        held_out=x,
        held_out_weights=weights,
        faults={fault: jnp.asarray(off)},
        valid=jnp.asarray(valid),
    )


def adopt(
    target: Density, x: Numbers, weights: Numbers | None, *, budget: int | None = None
) -> Sample:
    """Unconstrained draws as a Sample, whose diagnostics are left to the caller."""
    weights = np.ones(len(x)) if weights is None else weights
    paid = (budget or np.inf) - count_chains(target, budget)
    count = int(min(learning_rows(x.shape[1]), len(x), max(paid, FEWEST_SCORED)))
    some = gather(x, rows := systematic(weights, count))
    if not paid >= count >= FEWEST_SCORED:
        plain = _training_rows(some, some)[1]
        return _adopted(x, weights, None, plain, plain)
    log_p, scores = log_p_and_scores(target, some, budget)
    if is_known_true((bad := to_host(log_p) == -np.inf).any()):
        raise ValueError(
            f"draws: the log-density or its gradient is not finite at row "
            f"{np.asarray(rows)[bad.argmax()]}; pass draws of this model, as its own parameters"
        )
    training = _training_rows(some, scores)
    return _adopted(x, weights, (rows, log_p, scores), learn_transport(*training), training[1])
