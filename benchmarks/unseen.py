"""Five targets with exact draws, on which no default is ever tuned."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.hard import COUNT
from benchmarks.posteriors import normal


def wave():
    """A Gumbel coordinate, a sine of it with growing noise, and a Laplace one around that."""
    rng = np.random.default_rng(1)
    a = rng.gumbel(size=COUNT)
    b = 2 * np.sin(a) + 0.4 * np.exp(0.2 * a) * rng.normal(size=COUNT)

    def log_p(x):
        ridge = normal(x[1], 2 * jnp.sin(x[0]), np.log(0.4) + 0.2 * x[0])
        return -x[0] - jnp.exp(-x[0]) + ridge - abs(x[2] - x[1] / 2)

    return log_p, np.column_stack([a, b, rng.laplace(b / 2)])


def twin_funnels():
    """Two funnels in six dimensions, with shares of 35% and 65%, apart along one axis."""
    rng = np.random.default_rng(2)
    draws, first = rng.normal(size=(COUNT, 6)), rng.random(COUNT) < 0.35
    draws[:, 0] += np.where(first, -5, 6)
    draws[:, 2:] *= np.exp(np.where(first, 1, -0.7) * draws[:, 1])[:, None]

    def log_p(x):
        one = np.log(0.35) + normal(x[0], -5, 0) + normal(x[2:], 0, x[1])
        two = np.log(0.65) + normal(x[0], 6, 0) + normal(x[2:], 0, -0.7 * x[1])
        return jnp.logaddexp(one, two) + normal(x[1], 0, 0)

    return log_p, draws


def log_ratios():
    """A Dirichlet law on twelve shares, some of them sparse, as log-ratios to the last."""
    counts = np.geomspace(0.3, 20, 12)
    logs = np.log(np.random.default_rng(3).gamma(counts, size=(COUNT, 12)))
    return lambda x: counts @ jax.nn.log_softmax(jnp.append(x, 0)), logs[:, :-1] - logs[:, -1:]


def autoregression():
    """Twenty steps of an AR(1) series, whose log-scale and memory are unknown."""
    rng = np.random.default_rng(4)
    draws = rng.normal(size=(COUNT, 22))
    draws[:, 2:] *= np.exp(draws[:, :1])
    for t in range(3, 22):
        draws[:, t] += np.tanh(0.8 + 0.4 * draws[:, 1]) * draws[:, t - 1]

    def log_p(x):
        means = jnp.tanh(0.8 + 0.4 * x[1]) * jnp.append(0, x[2:-1])
        return normal(x[:2], 0, 0) + normal(x[2:], means, x[0])

    return log_p, draws


def student_effects():
    """Forty effects with four degrees of freedom, whose scale and centre, near −50, are unknown."""
    rng = np.random.default_rng(5)
    log_scale, centre = rng.normal([[0.5], [-50]], [[0.8], [3]], (2, COUNT))
    effects = centre + np.exp(log_scale) * rng.standard_t(4, (40, COUNT))

    def log_p(x):
        effects = -2.5 * jnp.log1p(((x[2:] - x[1]) * jnp.exp(-x[0])) ** 2 / 4) - x[0]
        return normal(x[0], 0.5, np.log(0.8)) + normal(x[1], -50, np.log(3)) + effects.sum()

    return log_p, np.vstack([log_scale, centre, effects]).T


TARGETS = wave, twin_funnels, log_ratios, autoregression, student_effects
