"""The check of a Density's draws, and of its points by draws that they were not fitted to."""

from functools import partial

import jax
import numpy as np

from mdq._checking.report import Check, assess, assess_run
from mdq._checking.verdict import Evidence
from mdq._inputs.decoding import coordinate_names
from mdq._inputs.space import Space
from mdq._runtime.host import to_host
from mdq._sampling.pool import HELD_OUT
from mdq._sampling.posterior import Posterior
from mdq._statistics.surfaces import LogDensities
from mdq.core._arrays import Numbers

TRY_FLOAT64 = (
    ". A model that loses its precision in float32, as a Cholesky factor often does, fails in this "
    'way too: try jax.config.update("jax_enable_x64", True)'
)
APART = 1.2  # With a higher R-hat, chains have settled in different modes, and will not meet.
BY_PREDICTIONS = (
    ". If the model has many equal modes, as a neural network has, no few points can stand for its "
    "parameters: find the predictions of all the draws, from mdq.sample(target, modes=False) or "
    "your own run, and pass those to mdq.thin"
)


def check_held_out(
    posterior: Posterior,
    x: Numbers,
    weights: Numbers,
    y: Numbers,
    space: Space,
    log_p: Numbers | None,
) -> tuple[Check, str]:
    """The check of points x by held-out draws y, both in a space; and its warning, if it fails.

    log_p is that at the points, if they hold all of the model's coordinates.
    """
    s, own, n_eff = posterior.sample, posterior.target.space, None
    if (ess := to_host(s.ess)) is not None:
        matching = space is own and own.constrain is None
        n_eff = ess if matching else np.ones(x.shape[1]) / (1 / ess).mean()
        n_eff = n_eff * (1 if posterior.given else HELD_OUT)
    evidence = _evidence(posterior, y, to_host(s.held_out_weights))._replace(n_eff=n_eff)
    if log_p is not None:
        evidence = evidence._replace(log_p=(LogDensities(log_p, weights), s.log_p))

    run_names = partial(_run_names, posterior)
    check, faults, verdict = assess(x, weights, evidence, lambda: space.names, run_names=run_names)
    return check, faults and f"{faults}. {_cure(posterior, bool(verdict.draws_ok))}"


def check_run(posterior: Posterior, weights: Numbers, n: int) -> tuple[Check, str]:
    """The check of the draws themselves, as n points need them; and its warning, if it fails."""
    run = _evidence(posterior, weights, weights)  # Of the rows, only their number is read.
    check, faults = assess_run(run, n, partial(_run_names, posterior))
    return check, faults and f"{faults}. {_cure(posterior, False)}"


def _evidence(posterior: Posterior, rows: Numbers, weights: Numbers) -> Evidence:
    known = "ess", "r_hat", "divergences", "transitions", "gradients", "faults"
    of_run = {name: getattr(posterior.sample, name) for name in known}
    return Evidence(rows, weights, chains=posterior.given, **of_run)


def _run_names(posterior: Posterior) -> list[str]:
    x, weights = to_host((posterior.sample.x, posterior.sample.weights))
    return coordinate_names(posterior.target.space, x[weights.argmax()])


def _cure(posterior: Posterior, draws_ok: bool) -> str:
    target, sample, given, budget = posterior
    if draws_ok:
        cure = (
            "Use mdq.quantise with its defaults, which fits the points to the draws, or more points"
        )
    elif given:
        cure = "Run the sampler for longer or reparameterise the model, or leave draws out"
    elif sample.spent and budget:
        cure = "Raise budget, or pass a run of your own as draws"
    else:
        cure = (
            "Make sure that the density is not improper and has its bounds; reparameterise it, "
            "raise budget, or pass a run of your own as draws"
        )
    in_float32 = target.score is None and not jax.enable_x64.value
    cure += TRY_FLOAT64 * bool(sample.divergences and not given and in_float32)
    apart = sample.r_hat is not None and np.max(sample.r_hat) > APART
    return cure + BY_PREDICTIONS * bool(apart)
