"""Eight schools (Rubin, 1981), from its log-density alone."""

from argparse import Namespace

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm
from tabulate import tabulate

import mdq

EFFECTS = np.array([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])
ERRORS = np.array([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])
N = 100


def logdensity(point: dict[str, jax.Array]) -> jax.Array:
    """mu ~ N(0, 5), tau ~ HalfCauchy(5), z ~ N(0, 1) and effect ~ N(mu + tau z, error)."""
    mu, log_tau, z = point["mu"], point["log_tau"], point["z"]
    tau = jnp.exp(log_tau)
    prior = norm.logpdf(mu, 0, 5) + cauchy.logpdf(tau, 0, 5) + log_tau + norm.logpdf(z).sum()
    return prior + norm.logpdf(EFFECTS, mu + tau * z, ERRORS).sum()


def demo(args: Namespace) -> None:
    """Print the moments and the KSD of quantised points, beside those of independent draws."""
    print(f"Eight schools: {N} points for a posterior in 10 dimensions.\n", flush=True)
    position = {"mu": jnp.zeros(()), "log_tau": jnp.zeros(()), "z": jnp.zeros(8)}
    target = mdq.Density(logdensity, position)
    result = mdq.quantise(target, N, key=args.seed)
    draws = _exact_draws(np.random.default_rng(args.seed))

    sets = _parameters(result.points), _parameters(draws)
    rows = [
        [name, *(f"{moment(values[name]):.2f}" for values in sets for moment in (np.mean, np.std))]
        for name in sets[0]
    ]
    random = mdq.ksd(draws, target, kernel=result.kernel)
    rows.append(["KSD", f"{result.discrepancy:.3f}", "", f"{random:.3f}"])
    headers = ["", "mdq.quantise\nmean", "\nsd", "exact draws\nmean", "\nsd"]
    print(
        tabulate(rows, headers, "plain", disable_numparse=True, colalign=["left"] + ["right"] * 4)
    )
    print(f"\nBoth sets have {N} points and are measured with one kernel; lower is better.")
    print(result.check)


def _parameters(points: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    mu, tau, z = np.asarray(points["mu"]), np.exp(points["log_tau"]), np.asarray(points["z"])
    return {"mu": mu, "tau": tau} | {f"theta[{j + 1}]": mu + tau * z[:, j] for j in range(8)}


def _exact_draws(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Rejection sampling: keep a draw from the prior with the chance exp(−χ²/2), a few in 100."""
    m = 200 * N
    mu, tau, z = rng.normal(0, 5, m), 5 * abs(rng.standard_cauchy(m)), rng.normal(size=(m, 8))
    residuals = (EFFECTS - mu[:, None] - tau[:, None] * z) / ERRORS
    kept = np.flatnonzero(rng.exponential(size=m) > (residuals**2).sum(axis=1) / 2)[:N]
    return {"mu": mu[kept], "log_tau": np.log(tau[kept]), "z": z[kept]}
