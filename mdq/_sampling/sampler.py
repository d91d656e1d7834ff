"""The automatic start for a Density: short parallel HMC chains around each mode."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import pdist, squareform

from mdq._inputs.checks import Array, matmul, warn
from mdq._inputs.progress import progress
from mdq._sampling import modes, whitening
from mdq._targets.density import Density, value_and_score

CHAINS, TRANSITIONS = 32, 4  # The transitions are those of one round, between adaptations.
FEWEST_ROUNDS, MOST_ROUNDS = 16, 80


class Survey(NamedTuple):
    """Draws, of which any first few are a fair sample; their centre; and a typical shape."""

    draws: np.ndarray
    mean: np.ndarray
    spread: np.ndarray  # A factor of the covariance.
    core: np.ndarray  # One that heeds the scores too, and so is narrower on a curved ridge.
    modes: int = 1


@eqx.filter_jit
def _round(target: Density, x: Array, factor: Array, size: Array, noise: tuple) -> tuple:
    """A few transitions of each chain, with a step size that adapts after each.

    Each chain moves in whitened offsets from where it stands. The random numbers come from the
    host, because JAX's generator would take longer to compile than all the rest.
    """
    from blackjax.mcmc import integrators

    def kinetic(momentum: Any, position: Any = None) -> Array:
        return jnp.sum(momentum**2) / 2

    def transition(x: Array, start: Any, luck: Array, size: Array, length: Array) -> tuple:
        leap = integrators.velocity_verlet(lambda z: target.log_p(x + matmul(factor, z)), kinetic)
        end = jax.lax.fori_loop(0, length, lambda _, state: leap(state, size), start)
        gain = end.logdensity - start.logdensity + kinetic(start.momentum) - kinetic(end.momentum)
        rate = jnp.where(jnp.isfinite(gain), jnp.exp(jnp.minimum(gain, 0)), 0)
        return jax.tree.map(lambda new, old: jnp.where(luck < rate, new, old), end, start), rate

    def step(carry: tuple, noise: tuple) -> tuple:
        (states, size), (momenta, luck, jitter) = carry, noise
        # Varied sizes break resonances, and free a chain that sits where the density is narrow.
        sizes = size * jnp.exp(0.3 - 1.5 * jitter**2)
        length = jnp.clip(jnp.ceil(1.6 / size), 2, 32).astype(int)
        each = jax.vmap(transition, (0, 0, 0, 0, None))
        states, rates = each(x, states._replace(momentum=momenta), luck, sizes, length)
        return (states, jnp.minimum(size * jnp.exp(1.5 * (rates.mean() - 0.8)), 2.0)), states

    values, scores = jax.vmap(lambda x: value_and_score(target.log_p, x))(x)
    start = integrators.IntegratorState(0 * x, 0 * x, values, matmul(scores, factor))
    (_, size), path = jax.lax.scan(step, (start, size), noise)
    return path.position, path.logdensity, path.logdensity_grad, size


def _scatter(evaluate: Callable, mode: modes.Mode, rng: np.random.Generator) -> np.ndarray:
    """Draws from the mode's normal approximation, pulled in where that is far too wide."""
    d = len(mode.centre)
    offsets = rng.normal(size=(CHAINS, d)) @ mode.factor.T
    for offset in offsets:
        while evaluate(mode.centre + offset)[0] < mode.height - 6 - d and offset.any():
            offset /= 2
    return mode.centre + offsets


def _faults(x: np.ndarray, scores: np.ndarray) -> tuple[float, float]:
    """How far draws of shape (steps, chains, d) are from mixed, and from Stein's identity.

    The first is the largest share of a coordinate's variance that lies between chains. The second
    is 0 if E s = 0 and E (x − m)·s = −1 on each principal axis, as for a smooth, proper density.
    """
    flat = x.reshape(-1, x.shape[-1])
    ranks = flat.argsort(axis=0).argsort(axis=0).reshape(x.shape)
    unmixed = (ranks.mean(axis=0).var(axis=0) / ranks.var(axis=(0, 1))).max()
    scale = flat.std(axis=0) + 1e-300
    u = (flat - np.median(flat, axis=0)) / scale
    axes = np.linalg.eigh(u.T @ u)[1]
    u, s = u @ axes, scores.reshape(flat.shape) * scale @ axes
    bias = np.maximum(1 + np.mean(u * s, axis=0), abs(s.mean(axis=0)) / (s.std(axis=0) + 1e-300))
    return unmixed, bias.max()


def _sample(
    target: Density, evaluate: Callable, mode: modes.Mode, count: int, rng: np.random.Generator
) -> Survey:
    """Adapt until the chains have mixed and the later half of them holds count draws."""
    x, factor, size = (
        _scatter(evaluate, mode, rng),
        mode.factor,
        np.asarray(len(mode.centre) ** -0.25),
    )
    rounds, needed = [], max(FEWEST_ROUNDS, 2 * -(-count // (CHAINS * TRANSITIONS)))
    with progress(None, "start") as bar:
        while True:
            noise = rng.normal(size=(TRANSITIONS, *x.shape)), *rng.random((2, TRANSITIONS, CHAINS))
            results = _round(target, x, factor, size, noise)
            z, values, scores, size = (np.asarray(result, float) for result in results)
            rounds.append((x + z @ factor.T, scores @ np.linalg.inv(factor)))
            x = rounds[-1][0][-1].copy()
            if not abs((x - mode.centre) / mode.widths).max() < 1e12:
                raise ValueError(modes.IMPROPER.format("in some direction"))
            # A chain that is trapped far below the others restarts from the best of them.
            x[values[-1] < np.median(values[-1]) - 20 - 5 * x.shape[1] ** 0.5] = x[
                values[-1].argmax()
            ]
            draws, scores = map(np.concatenate, zip(*rounds[len(rounds) // 2 :], strict=True))
            some = whitening.subsample(draws[..., 0].size, 1000 + 10 * x.shape[1])
            flat = draws.reshape(-1, x.shape[1])
            _, factor = whitening.of_target(flat[some], scores.reshape(flat.shape)[some])
            bar.update()
            if len(rounds) >= needed:
                unmixed, bias = _faults(draws, scores)
                if (unmixed < 0.25 and bias < 0.3) or len(rounds) >= MOST_ROUNDS:
                    break
    if bias > 0.55 or unmixed > 0.5:
        warn(
            "short chains did not settle on logdensity, so the points may be wrong. It may be "
            "improper (give each parameter a proper prior), end at an edge (give the Density its "
            "bounds), or be a hard shape such as a funnel (reparameterise it, or thin a long "
            "MCMC run)"
        )
    mean, spread = whitening.of_sample(flat)
    draws = rng.permutation(flat)
    draws = draws[_evenly(np.linalg.solve(spread, (draws - mean).T).T, count)]
    # A descent draws a tail in readily but is slow to push one out, so it starts a little wide.
    for draw in draws[:count]:
        if np.isfinite(evaluate(wider := mean + 1.15 * (draw - mean))[0]):
            draw[:] = wider
    return Survey(draws, mean, spread, factor)


def _evenly(z: np.ndarray, count: int) -> np.ndarray:
    """An order whose first rows are herded by energy distance, so that they hold each tail's share.

    A descent keeps much of its start's luck in the tails, where points barely feel each other.
    """
    gaps = squareform(pdist(z[:1024]))
    typical, sums, order = gaps.mean(axis=1), np.zeros(len(gaps)), []
    for picks in range(min(count, len(gaps) // 2)):
        order.append(np.argmin((picks + 1) * typical - sums))
        sums += gaps[order[-1]]
        sums[order[-1]] = -np.inf
    return np.concatenate([order, np.setdiff1d(np.arange(len(z)), order)])


def explore(target: Density, count: int, rng: np.random.Generator) -> Survey:
    """At least count draws, of which any first few hold each mode in about its share."""
    evaluate = modes.on_host(target)
    with np.errstate(all="ignore"):  # The search tries places where anything may overflow.
        found = modes.find(evaluate, np.asarray(target.space.origin(), float), rng)
        surveys = [_sample(target, evaluate, mode, count, rng) for mode in found]
    if len(surveys) == 1:
        return surveys[0]
    shares = np.exp([mode.log_mass - found[0].log_mass for mode in found])
    shares /= shares.sum()
    draws, _, spreads, cores, _ = zip(*surveys, strict=True)
    # Interleave the modes as seats are shared among parties, by Sainte-Laguë's rule.
    turns = [(np.arange(len(some)) + 0.5) / w for some, w in zip(draws, shares, strict=True)]
    draws = np.concatenate(draws)[np.argsort(np.concatenate(turns))][: min(map(len, draws))]
    covariances = [np.einsum("m,mik,mjk->ij", shares, f, f) for f in (spreads, cores)]
    spread, core = np.linalg.cholesky(np.stack(covariances))
    return Survey(draws, draws.mean(axis=0), spread, core, len(found))
