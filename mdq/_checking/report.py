"""`Check`, the report that users read: from a run to evidence, and from a verdict to words."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from mdq._checking.verdict import Evidence, Flags, Verdict, judge, judge_draws
from mdq._inputs.digits import comparable
from mdq._inputs.record import Record
from mdq._runtime.compiling import compiled, compiled_hastily
from mdq._runtime.host import is_known_true, is_readable, to_host, to_python
from mdq._statistics.diagnostics import SHORTEST, Mixing, is_sorted, mixing
from mdq._statistics.rows import kish_size
from mdq.core._arrays import Numbers, Points, Weights, namespace

# Naming thousands of coordinates is slow, so a function may put it off until something fails.
Names = Sequence[str] | Callable[[], Sequence[str]]

SMALL = 2e6  # With fewer numbers among the draws, to optimise the code takes longer than the work.
# Weights whose steps have less than this share of their variance follow the order of the rows. A
# chain would need an autocorrelation time of 2,000 to show so little.
SMOOTH = 2e-3
UNSOUND = "the draws are a result that failed its own check"

_judge = compiled(judge)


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
        if not all(is_readable(self, value, 0) for value in (self.ok, *known.values())):
            return eqx.tree_pformat(self)
        figures = ", ".join(f"{name}={value:{forms[name]}}" for name, value in known.items())
        verdict = f"Check({'passed' if self.ok else 'FAILED'}, {figures})"
        return f"{verdict}: {self._faults}" if self._faults else verdict


@compiled
def _diagnose(x: Points, weights: Weights, order: Array, steps: Array | None) -> Mixing:
    """The ESS and R-hat of the chains x[order]."""
    x, weights, steps = jax.lax.stop_gradient((x, weights, steps))
    found = mixing(x[order], steps)
    if len(order) > 1:
        return found
    # Rows that are sorted by a coordinate, or by likelihood as nested sampling's are, are no chain.
    smooth = jnp.mean(jnp.diff(weights) ** 2) < SMOOTH * (weights.var() - 1e-9 / len(x) ** 2)
    no_chain, kish = smooth | is_sorted(x), kish_size(weights)
    return Mixing(jnp.where(no_chain, kish, found.ess), jnp.where(no_chain, 1, found.r_hat))


def run_evidence(
    x: Numbers,
    weights: Numbers | None,
    order: Int[np.ndarray, "chains steps"],
    order_weights: Numbers | None = None,
    record: Record = Record(),  # noqa: B008  # It is immutable.
) -> Evidence:
    """A user's run with its diagnostics. x[order] are its chains, which have order_weights.

    The rows of a result are no chain, but its check knows of the run behind them.
    """
    evidence = Evidence(x, weights, divergences=record.divergences, transitions=len(x))
    shares = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
    if (check := record.check) is not None and check.ess is not None:
        xp = namespace(shares, check)
        ess = xp.full(x.shape[1], xp.minimum(check.ess, 1 / (shares**2).sum()))
        return evidence._replace(n_eff=ess, ess=ess, faults={UNSOUND: xp.logical_not(check.ok)})
    if order.shape[1] < SHORTEST or not record.ordered:
        return evidence
    rows = comparable(x, weights)[0]
    effort = "none" if x.size < SMALL else "full"
    ess, r_hat = _diagnose(rows, shares, order, order_weights, effort=effort)
    return evidence._replace(n_eff=ess, ess=ess, r_hat=r_hat, chains=len(order))


def names_in(names: Names) -> list[str]:
    return list(names() if callable(names) else names)


def _worst(badness: Numbers, values: Numbers, names: Sequence[str], form: str) -> str:
    order = np.argsort(-np.asarray(badness))[:3]
    return ", ".join(
        f"{names[j]} ({values[j]:{form}})" for j in order if not badness[j] < badness.max() / 2
    )


def _of_draws(run: Evidence, flags: Flags, n: int, names: Sequence[str]) -> list[str]:
    faults = [message for message in run.faults if flags[message]]
    if run.r_hat is not None and flags["r_hat"]:
        high = f"R-hat is high for {_worst(run.r_hat - 1, run.r_hat, names, '.2f')}"
        faults.append(
            f"the draws' halves disagree: {high}; if they are a table and no chain, "
            "shuffle them, or pass ordered=False"
            if run.chains == 1
            else f"the chains disagree: {high}"
        )
    if flags["ess"]:
        if run.ess is None:
            reason = f"they are worth only {run.n_eff:.0f} independent ones"
        else:
            reason = f"ESS is low for {_worst(1 / run.ess, run.ess, names, '.0f')}"
        faults.append(f"the draws are too few for {n} points: {reason}")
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
        "log_p": f"the mean of log p is off by {verdict.log_p[0]:+.2f} sds, and its sd is "
        f"{verdict.log_p[1]:.2f} times the draws', as when points leave a thin ridge",
        "energy": f"the energy distance is {verdict.energy:.1f} times that of {verdict.n} "
        "random draws",
    }
    flags = verdict.flags | {"plain": verdict.flags["plain"] and not verdict.flags["means"]}
    if np.isnan(verdict.energy):
        return ["the points or the draws are not finite"]
    return [text for kind, text in words.items() if flags[kind]]


def assess(
    x: Numbers,
    weights: Numbers,
    evidence: Evidence,
    names: Names,
    *,
    lenient: bool = False,
    run_names: Names | None = None,
) -> tuple[Check, str, Verdict]:
    """The check of weighted points, in words what failed, and the verdict behind both.

    A traced check holds arrays, and has no words. run_names are those of the ESS and R-hat, if
    these are of other coordinates.
    """
    draws, x = comparable(evidence.x, evidence.weights, x)
    counts = ("divergences", "transitions", "gradients")
    counts = {k: np.asarray(v) for k in counts if type(v := getattr(evidence, k)) is int}
    small = draws.size < SMALL and len(x) * len(draws) < 20 * SMALL
    evidence = evidence._replace(x=draws, **counts)
    verdict = _judge(x, weights, evidence, lenient, effort="none" if small else "full")
    verdict, faults = to_host(verdict), []
    if is_known_true(~verdict.ok):
        own = names_in(names)
        faults = _of_draws(verdict.run, verdict.flags, verdict.n, names_in(run_names or own))
        faults += _of_points(verdict, own)
    run, message = verdict.run, "; ".join(faults)
    ess = None if run.ess is None else run.ess.min()
    r_hat = None if run.r_hat is None else run.r_hat.max()
    figures = verdict.ok, verdict.mean_error, verdict.sd_error, verdict.energy, ess, r_hat
    figures = to_python((*figures, run.divergences, run.gradients))
    return Check(*figures, _faults=message), message, verdict


@compiled_hastily
def _judge_run(run: Evidence, n: int) -> tuple[Flags, tuple]:
    assert run.ess is not None and run.r_hat is not None
    flags, noise = judge_draws(run, n), jnp.mean(1 / run.ess)
    errors = jnp.sqrt(noise), jax.lax.rsqrt(2 * run.ess.min()), len(run.x) * noise
    return flags, (~jnp.stack(list(flags.values())).any(), *errors, run.ess.min(), run.r_hat.max())


def assess_run(run: Evidence, n: int, names: Names) -> tuple[Check, str]:
    """The check of a sampler's own draws, as n points need them; and in words what failed.

    There is nothing to compare them with, so the errors are those that their ESS implies.
    """
    run, (flags, figures) = to_host((run, _judge_run(run, n)))
    failed = is_known_true(~figures[0])
    message = "; ".join(_of_draws(run, flags, n, names_in(names))) if failed else ""
    return Check(*to_python((*figures, run.divergences, run.gradients)), _faults=message), message
