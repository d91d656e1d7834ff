"""The door of the check: from a user's run to evidence, and from a verdict to words."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from mdq._discrepancy import margins
from mdq._discrepancy.comparison import Evidence, Verdict, judge
from mdq._discrepancy.judging import Check
from mdq._pairwise.arrays import Numbers, Points, Weights, compiled, compiled_hastily, is_traced
from mdq._pairwise.rows import kish_size
from mdq._sampling.diagnostics import SHORTEST, Mixing, is_sorted, mixing

Names = Sequence[str] | Callable[[], Sequence[str]]

SMALL = 2e6  # With fewer numbers among the draws, to optimise the code takes longer than the work.
# Weights whose steps have less than this share of their variance follow the order of the rows. A
# chain would need an autocorrelation time of 2,000 to show so little.
SMOOTH = 2e-3


def _diagnose(x: Points, weights: Weights, order: Array, steps: Array | None) -> Mixing:
    x, weights, steps = jax.lax.stop_gradient((x, weights, steps))
    found = mixing(x[order], steps)
    if len(order) > 1:
        return found
    # Rows that are sorted by a coordinate, or by likelihood as nested sampling's are, are no chain.
    smooth = jnp.mean(jnp.diff(weights) ** 2) < SMOOTH * (weights.var() - 1e-9 / len(x) ** 2)
    no_chain, kish = smooth | is_sorted(x), kish_size(weights)
    return Mixing(jnp.where(no_chain, kish, found.ess), jnp.where(no_chain, 1, found.r_hat))


_DIAGNOSE = {True: compiled_hastily(_diagnose), False: compiled(_diagnose)}


def run_evidence(
    x: Numbers,
    weights: Numbers | None,
    order: Int[np.ndarray, "chains steps"],
    order_weights: Numbers | None = None,
    divergences: Numbers | int | None = None,
) -> Evidence:
    """A user's run with its diagnostics. x[order] are its chains, which have order_weights."""
    evidence = Evidence(x, weights, divergences=divergences, transitions=len(x))
    if order.shape[1] < SHORTEST:
        return evidence
    shares = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
    rows = comparable(x, weights)[0]
    ess, r_hat = _DIAGNOSE[x.size < SMALL](rows, shares, order, order_weights)
    return evidence._replace(worth=ess, ess=ess, r_hat=r_hat, chains=len(order))


def comparable(draws: Numbers, weights: Numbers | None, *others: Numbers) -> list[Numbers]:
    """Draws and others in units that float32 can hold, with rounding noise made constant.

    Only draws on the host have digits to lose; others are left as they are.
    """
    if not isinstance(draws, np.ndarray) or is_traced(weights):
        return [draws, *others]
    held = draws if weights is None else draws[np.asarray(weights) > 0]
    with np.errstate(all="ignore"):
        origin, span = np.median(held[:: len(held) // 64 + 1], axis=0), np.ptp(held, axis=0)
        single = (held[:64].astype(np.float32) == held[:64]).all(axis=0)
        eps = np.where(single, np.finfo(np.float32).eps, np.finfo(float).eps)
        whole = (held[:64] % 1 == 0).all(axis=0) & (span >= 1)
        constant = (span <= margins.ROUNDING * eps * abs(origin)) & ~whole
        unit = np.where(constant, np.maximum(abs(origin), 1), span)
        scaled = (((rows - origin) / unit).clip(-1e30, 1e30) for rows in others)
        return [(draws - origin) * (~constant / unit), *scaled]


def _worst(badness: Numbers, values: Numbers, names: Sequence[str], form: str) -> str:
    order = np.argsort(-np.asarray(badness))[:3]
    return ", ".join(
        f"{names[j]} ({values[j]:{form}})" for j in order if not badness[j] < badness.max() / 2
    )


def _of_draws(verdict: Verdict, names: Sequence[str]) -> list[str]:
    run, flags = verdict.run, verdict.flags
    faults = [message for message in run.faults if flags[message]]
    if run.r_hat is not None and flags["r_hat"]:
        high = f"R-hat is high for {_worst(run.r_hat - 1, run.r_hat, names, '.2f')}"
        faults.append(
            f"the draws' halves disagree: {high}; if they are not a chain, shuffle them"
            if run.chains == 1
            else f"the chains disagree: {high}"
        )
    if flags["ess"]:
        reason = f"they are worth only {run.worth:.0f} independent ones"
        if run.ess is not None:
            reason = f"ESS is low for {_worst(1 / run.ess, run.ess, names, '.0f')}"
        faults.append(f"the draws are too few for {verdict.n} points: {reason}")
    if flags.get("divergences"):
        faults.append(
            f"{run.divergences} of {run.transitions} transitions diverged, as they do "
            "in a funnel, or at an edge that is missing from the Density's bounds"
        )
    return faults


def _of_points(verdict: Verdict, names: Sequence[str]) -> list[str]:
    def worst(kind: str, form: str) -> str:
        badness, figures = np.asarray(verdict.coordinates[kind])
        return _worst(badness, figures, names, form)

    j, (a, b) = int(verdict.coordinates["shape"][0].argmax()), verdict.pair.tolist()
    words = {
        "far": f"a point lies far beyond the draws, in their sds, for {worst('far', '+.3g')}",
        "means": f"the means are off, in sds, for {worst('means', '+.2f')}",
        "plain": f"the plain means are off, in sds, for {worst('plain', '+.2f')}",
        "sds": f"the sds are off for {worst('sds', '+.0%')}",
        "shape": f"the shape of {names[j]} is off: an interval holds {verdict.shares[0, j]:.0%} of "
        f"the points and {verdict.shares[1, j]:.0%} of the draws",
        "correlation": f"the correlation of {names[a]} and {names[b]} is "
        f"{verdict.correlations[0]:+.2f}, where the draws have {verdict.correlations[1]:+.2f}",
        "energy": f"the energy distance is {verdict.energy:.1f} times that of {verdict.n} "
        "random draws",
    }
    flags = verdict.flags | {"plain": verdict.flags["plain"] and not verdict.flags["means"]}
    if np.isnan(verdict.energy):
        return ["the points or the draws are not finite"]
    return [text for kind, text in words.items() if flags[kind]]


def as_check(verdict: Verdict, names: Names, run_names: Names | None = None) -> tuple[Check, str]:
    """The check, and in words what failed. A traced one holds arrays, and has no words.

    Names may be given by a function, which only a failure calls. run_names are those of the ESS and
    R-hat, if they are of other coordinates.
    """
    traced = is_traced(verdict)
    verdict = verdict if traced else jax.device_get(verdict)
    run = verdict.run
    ess = None if run.ess is None else run.ess.min()
    r_hat = None if run.r_hat is None else run.r_hat.max()
    figures = verdict.ok, verdict.mean_error, verdict.sd_error, verdict.energy, ess, r_hat
    figures = (*figures, run.divergences, run.gradients)
    if traced:
        return Check(*jax.tree.map(jnp.asarray, figures)), ""
    message = ""
    if not verdict.ok:
        names = names() if callable(names) else names
        run_names = run_names() if callable(run_names) else run_names
        message = "; ".join([*_of_draws(verdict, run_names or names), *_of_points(verdict, names)])
    return Check(*jax.tree.map(lambda a: np.asarray(a).item(), (*figures, message))), message


_JUDGE = {True: compiled_hastily(judge), False: compiled(judge)}


def assess(
    x: Numbers,
    weights: Numbers,
    evidence: Evidence,
    names: Names,
    *,
    lenient: bool = False,
    run_names: Names | None = None,
) -> tuple[Check, str, Verdict]:
    """The check of weighted points, in words what failed, and the verdict behind both."""
    draws, x = comparable(evidence.x, evidence.weights, x)
    counts = ("divergences", "transitions", "gradients")
    counts = {k: np.asarray(v) for k in counts if type(v := getattr(evidence, k)) is int}
    small = draws.size < SMALL and len(x) * len(draws) < 20 * SMALL
    verdict = _JUDGE[small](x, weights, evidence._replace(x=draws, **counts), lenient)
    return *as_check(verdict, names, run_names), verdict
