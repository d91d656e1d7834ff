"""Eight schools (Rubin, 1981), from its log-density alone."""

from argparse import Namespace
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm

import mdq

EFFECTS = np.array([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])
ERRORS = np.array([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])
N = 100


def logdensity(point: dict[str, Any]) -> jax.Array:
    """mu ~ N(0, 5), tau ~ HalfCauchy(5), z ~ N(0, 1) and effect ~ N(mu + tau z, error)."""
    mu, log_tau, z = point["mu"], point["log_tau"], point["z"]
    tau = jnp.exp(log_tau)
    prior = norm.logpdf(mu, 0, 5) + cauchy.logpdf(tau, 0, 5) + log_tau + norm.logpdf(z).sum()
    return prior + norm.logpdf(EFFECTS, mu + tau * z, ERRORS).sum()


def demo(args: Namespace) -> None:
    """Print the moments and the KSD of quantised points, beside those of NUTS draws."""
    print(f"Eight schools: {N} points for a posterior in 10 dimensions.\n", flush=True)
    position = {"mu": jnp.zeros(()), "log_tau": jnp.zeros(()), "z": jnp.zeros(8)}
    target = mdq.Density(logdensity, position)
    result = mdq.quantise(target, N, key=args.seed)
    draws = _nuts(position, jax.random.key(args.seed))

    print(f"{'':10}{'mdq.quantise':>18}{'NUTS draws':>18}\n{'':10}" + f"{'mean':>10}{'sd':>8}" * 2)
    ours, theirs = _parameters(result.points), _parameters(draws)
    for name in ours:
        moments = (f"{x.mean():10.2f}{x.std():8.2f}" for x in (ours[name], theirs[name]))
        print(f"{name:10}{''.join(moments)}")
    nuts = mdq.ksd(draws, target, kernel=result.kernel)
    print(f"\n{'KSD':10}{result.discrepancy:18.3f}{nuts:18.3f}")
    print(f"\nBoth sets have {N} points and are measured with one kernel; lower is better.")
    print(result.check)


def _parameters(points: dict[str, Any]) -> dict[str, np.ndarray]:
    mu, tau, z = np.asarray(points["mu"]), np.exp(points["log_tau"]), np.asarray(points["z"])
    return {"mu": mu, "tau": tau} | {f"theta[{j + 1}]": mu + tau * z[:, j] for j in range(8)}


def _nuts(position: dict[str, Any], key: jax.Array) -> dict[str, Any]:
    """Every tenth draw after a warm-up, so that the draws are nearly independent."""
    warm_key, draw_key = jax.random.split(key)
    warmup = blackjax.window_adaptation(blackjax.nuts, logdensity, target_acceptance_rate=0.9)
    (state, tuned), _ = warmup.run(warm_key, position, 1000)  # pyright: ignore[reportCallIssue]
    sampler = blackjax.nuts(logdensity, **tuned)

    def step(state: Any, key: jax.Array) -> tuple[Any, Any]:
        state, _ = sampler.step(key, state)
        return state, state.position

    _, chain = jax.lax.scan(step, state, jax.random.split(draw_key, 10 * N))
    return {name: np.asarray(values)[::10] for name, values in chain.items()}
