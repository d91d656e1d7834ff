"""Hard targets, each a log-density of unconstrained coordinates with reference draws.

Hierarchical models are in the centred form, as users write them. Those in `STANDARD` that have data
read it from MDQ_DATA. Those in `OTHERS` need none, and have exact draws.
"""

import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import softmax

from benchmarks.posteriors import half_cauchy, load, normal, stack

COUNT = 20_000


def _rng():
    return np.random.default_rng(2026)


def _data(name, folder):
    folder = Path(folder or os.environ["MDQ_DATA"]) / "hard"
    data = {k: np.asarray(v) for k, v in json.loads((folder / f"{name}.json").read_text()).items()}
    if not (folder / f"{name}.npz").exists():
        return data, None
    with np.load(folder / f"{name}.npz") as saved:
        return data, saved["mean"] + saved["sd"] * saved["standardised"].astype(float)


def _half_normal(log_value, scale):
    return log_value - 0.5 * (jnp.exp(log_value) / scale) ** 2


def banana():
    x, noise = _rng().normal(size=(2, COUNT)) * [[10], [1]]
    draws = np.column_stack([x, 0.03 * (x**2 - 100) + noise])
    return lambda x: -0.5 * ((x[0] / 10) ** 2 + (x[1] - 0.03 * (x[0] ** 2 - 100)) ** 2), draws


def student3():
    draws = stats.multivariate_t(np.zeros(5), df=3).rvs(COUNT, _rng())
    return lambda x: -4 * jnp.log1p(jnp.sum(x**2) / 3), draws


def funnel(d=10):
    draws = _rng().normal(size=(COUNT, d))
    draws[:, 0] *= 3
    draws[:, 1:] *= np.exp(draws[:, :1] / 2)
    return lambda x: -(x[0] ** 2) / 18 + normal(x[1:], 0, x[0] / 2), draws


def round_modes(shares, centres, sds):
    shares, centres, sds = map(np.array, (shares, centres, sds))
    rng, d = _rng(), centres.shape[1]
    labels = rng.permutation(np.searchsorted(shares.cumsum(), (np.arange(COUNT) + 0.5) / COUNT))

    def log_p(x):
        squares = jnp.sum((x - centres) ** 2, axis=1) / sds**2
        return jax.nn.logsumexp(np.log(shares) - d * np.log(sds) - squares / 2)

    return log_p, centres[labels] + sds[labels, None] * rng.normal(size=(COUNT, d))


def four_modes():
    centres = [[0.0, 0, 0], [8, 0, 0], [0, 8, 0], [-6, -6, 4]]
    return round_modes([0.4, 0.3, 0.2, 0.1], centres, [1, 0.5, 1, 0.7])


def normal100():
    rng = _rng()
    factor = stats.ortho_group.rvs(100, random_state=rng) * np.logspace(-1.5, 1.5, 100)
    inverse = np.linalg.inv(factor)
    draws = rng.normal(size=(COUNT, 100)) @ factor.T
    return lambda x: -0.5 * jnp.sum(jnp.matmul(inverse, x, precision="highest") ** 2), draws


def centred_schools(folder=None):
    data, draws = load("eight_schools-eight_schools_noncentered", folder)

    def log_p(x):
        theta, mu, log_tau = x[:8], x[8], x[9]
        prior = normal(theta, mu, log_tau) - 0.5 * (mu / 5) ** 2 + half_cauchy(log_tau, 5)
        return prior + normal(data["y"], theta, np.log(data["sigma"]))

    return log_p, np.column_stack([stack(draws, "theta["), draws["mu"], np.log(draws["tau"])])


def gp_poisson(folder=None):
    data, draws = load("gp_pois_regr-gp_pois_regr", folder)
    squares = np.subtract.outer(data["x"], data["x"]) ** 2

    def factor(xp, rho, alpha):
        return xp.linalg.cholesky(alpha**2 * xp.exp(-squares / (2 * rho**2)) + 1e-10 * np.eye(11))

    def log_p(x):
        f = factor(jnp, jnp.exp(x[0]), jnp.exp(x[1])) @ x[2:]
        prior = 25 * x[0] - 4 * jnp.exp(x[0]) + _half_normal(x[1], 2) - 0.5 * jnp.sum(x[2:] ** 2)
        return prior + jnp.sum(data["k"] * f - jnp.exp(f))

    factors = factor(np, draws["rho"][:, None, None], draws["alpha"][:, None, None])
    white = np.linalg.solve(factors, stack(draws, "f[")[..., None])[..., 0]
    return log_p, np.column_stack([np.log(draws["rho"]), np.log(draws["alpha"]), white])


def _given_scales(grid, log_prior, latent_cov, design, noise_sd, y):
    """Draws of (scales, latents) in a model that is linear and normal given scales on a grid."""
    rng = _rng()

    def marginal(h):
        return design @ latent_cov(h) @ design.T + np.diag(noise_sd(h) ** 2 * np.ones(len(y)))

    def log_mass(h):
        cov = marginal(h)
        return log_prior(h) - (np.linalg.slogdet(cov)[1] + y @ np.linalg.solve(cov, y)) / 2

    counts, draws = rng.multinomial(COUNT, softmax([log_mass(h) for h in grid])), []
    for h, count in zip(grid[counts > 0], counts[counts > 0], strict=True):
        cov = latent_cov(h)
        x = rng.normal(size=(count, len(cov))) @ np.linalg.cholesky(cov).T
        misses = y - x @ design.T - noise_sd(h) * rng.normal(size=(count, len(y)))
        x += misses @ np.linalg.solve(marginal(h), design @ cov)
        draws.append(np.column_stack([np.tile(h, (count, 1)), x]))
    draws = rng.permutation(np.concatenate(draws))
    for j, column in enumerate(grid.T):
        draws[:, j] += np.diff(np.unique(column))[0] * rng.uniform(-0.5, 0.5, COUNT)
    return draws


def _grid(*axes):
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))


def random_walk(folder=None):
    data, _ = _data("random_walk", folder)
    seen, y, times = data["t"] - 1, data["y"], np.arange(1, 31)

    def log_p(x):
        steps = normal(jnp.diff(x[2:], prepend=0.0), 0, x[0])
        return normal(x[:2], -2, 0) + steps + normal(y, x[2:][seen], x[1])

    return log_p, _given_scales(
        _grid(np.linspace(-5, 0, 126), np.linspace(-7, 0, 176)),
        lambda h: -np.sum((h + 2) ** 2) / 2,
        lambda h: np.exp(2 * h[0]) * np.minimum.outer(times, times),
        np.eye(30)[seen],
        lambda h: np.exp(h[1]),
        y,
    )


def radon(folder=None):
    data, draws = _data("radon", folder)

    def log_p(x):
        alpha, beta, mu, log_sigma_alpha, log_sigma_y = x[:85], x[85:87], x[87], x[88], x[89]
        prior = normal(x[85:88], 0, np.log(10)) + _half_normal(x[88:], 1).sum()
        slopes = beta[0] * data["log_uppm"] + beta[1] * data["floor_measure"]
        fit = normal(data["log_radon"], alpha[data["county_idx"] - 1] + slopes, log_sigma_y)
        return prior + normal(alpha, mu, log_sigma_alpha) + fit

    return log_p, draws


def irt_2pl(folder=None):
    data, draws = _data("irt_2pl", folder)

    def log_p(x):
        theta, log_a, b, mu, scales = x[:100], x[100:120], x[120:140], x[140], x[141:]
        prior = half_cauchy(scales, 2).sum() - 0.5 * (mu / 5) ** 2 + normal(b, mu, scales[2])
        prior += normal(theta, 0, scales[0]) + normal(log_a, 0, scales[1])
        logits = jnp.exp(log_a)[:, None] * (theta[None] - b[:, None])
        return prior + jnp.sum(data["y"] * logits - jax.nn.softplus(logits))

    return log_p, draws


def growth(prior=100):
    """Straight growth curves of 25 subjects, whose values lie near 300. The draws are Gibbs's."""
    rng, t = np.random.default_rng(0), np.array([-12.0, -4, 4, 12])
    y = rng.normal(300, 15, (25, 1)) + rng.normal(5, 0.5, (25, 1)) * t + rng.normal(0, 5, (25, 4))

    def log_p(x):
        a, b, mu, logs = x[:25], x[25:50], x[50:52], x[52:]
        effects = normal(a, mu[0], logs[0]) + normal(b, mu[1], logs[1])
        fit = normal(y, a[:, None] + b[:, None] * t, logs[2])
        return normal(mu, 0, np.log(prior)) + logs.sum() + effects + fit

    def given(precision, pull):
        return pull / precision + rng.normal(size=pull.shape) / np.sqrt(precision)

    sums, sizes = np.stack([y.sum(axis=1), y @ t])[:, None], np.array([4, t @ t])[:, None, None]
    mu, within, noise, draws = sums.mean(2, keepdims=True) / sizes, np.ones((2, 1000, 1)), 25.0, []
    for sweep in range(300):
        effects = given(sizes / noise + 1 / within, sums / noise + mu / within)
        mu = given(25 / within + prior**-2.0, effects.sum(axis=2, keepdims=True) / within)
        within = np.sum((effects - mu) ** 2, 2, keepdims=True) / rng.chisquare(24, mu.shape)
        misses = y - effects[0, :, :, None] - effects[1, :, :, None] * t
        noise = (np.sum(misses**2, axis=(1, 2)) / rng.chisquare(99, 1000))[:, None]
        if sweep >= 100 and sweep % 10 == 0:
            draws.append(np.hstack([*effects, *mu, *np.log([*within, noise]) / 2]))
    return log_p, np.concatenate(draws)


def growth_wide():
    return growth(1000)


def crossed_effects():
    """Two crossed groupings, of 12 and 8 levels, with weak data: two funnels in one model."""
    rng = _rng()
    design = np.hstack(
        [np.ones((40, 1)), np.eye(12)[rng.integers(12, size=40)], np.eye(8)[np.arange(40) % 8]]
    )
    y = design @ np.r_[3, 0.4 * rng.normal(size=20)] + rng.normal(size=40)

    def log_p(x):
        effects = normal(x[3:15], 0, x[0]) + normal(x[15:], 0, x[1]) - 0.5 * (x[2] / 5) ** 2
        return _half_normal(x[:2], 1).sum() + effects + normal(y, design @ x[2:], 0)

    return log_p, _given_scales(
        _grid(*2 * [np.linspace(-11, 1.5, 201)]),
        lambda h: np.sum(h - np.exp(2 * h) / 2),
        lambda h: np.diag(np.r_[25, np.repeat(np.exp(2 * h), [12, 8])]),
        design,
        lambda h: 1.0,
        y,
    )


def many_groups():
    """148 noisy measurements of effects that may all be equal."""
    rng = _rng()
    sds = rng.uniform(0.5, 2, 148)
    y = 1 + np.sqrt(0.3**2 + sds**2) * rng.normal(size=148)

    def log_p(x):
        prior = _half_normal(x[0], 1) - 0.5 * (x[1] / 5) ** 2 + normal(x[2:], x[1], x[0])
        return prior + normal(y, x[2:], np.log(sds))

    return log_p, _given_scales(
        _grid(np.linspace(-10, 1, 400)),
        lambda h: h[0] - np.exp(2 * h[0]) / 2,
        lambda h: 25 + np.diag(np.r_[0, np.full(148, np.exp(2 * h[0]))]),
        np.eye(149)[1:],
        lambda h: sds,
        y,
    )


def rosenbrock():
    """Two links of a thin, curved ridge."""
    draws = _rng().normal(size=(COUNT, 3)) * [0.7, 0.1, 0.1] + [1, 0, 0]
    draws[:, 1] += draws[:, 0] ** 2
    draws[:, 2] += draws[:, 1] ** 2

    def log_p(x):
        return normal(x[0], 1, np.log(0.7)) + normal(x[1:], x[:-1] ** 2, np.log(0.1))

    return log_p, draws


def ring():
    rng, radii = _rng(), np.linspace(3, 7, 4001)
    radius = rng.choice(radii, COUNT, p=softmax(np.log(radii) - ((radii - 5) / 0.3) ** 2 / 2))
    angle = rng.uniform(0, 2 * np.pi, COUNT)
    draws = 1 + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return lambda x: normal(jnp.linalg.norm(x - 1), 5, np.log(0.3)), draws


def kinked():
    """Skewed Laplace laws along 20 slanted axes."""
    rng = _rng()
    factor = np.eye(20) + 0.3 * rng.normal(size=(20, 20))
    inverse = np.linalg.inv(factor)
    draws = (2 * rng.exponential(size=(COUNT, 20)) - rng.exponential(size=(COUNT, 20))) @ factor.T

    def log_p(x):
        z = inverse @ (x - 1)
        return -jnp.sum(jnp.maximum(z / 2, -z))

    return log_p, 1 + draws


def nine_modes():
    shares = np.arange(1, 10) / 45
    return round_modes(shares, _grid([-5.0, 0, 5], [-5.0, 0, 5]) + 1, np.full(9, 0.4))


def unlike_modes():
    """In 20 dimensions, a heavy-tailed mode of 70% and a skewed one of 30%."""
    rng, shift = _rng(), 6.0
    heavy = stats.multivariate_t(np.zeros(20), df=8)
    draws = heavy.rvs(COUNT, rng)
    draws[: COUNT * 3 // 10] = shift + np.log(rng.gamma(2, size=(COUNT * 3 // 10, 20)))
    constant = np.log(0.7) + heavy.logpdf(np.zeros(20))

    def log_p(x):
        skewed = np.log(0.3) + jnp.sum(2 * (x - shift) - jnp.exp(x - shift))
        return jnp.logaddexp(constant - 14 * jnp.log1p(jnp.sum(x**2) / 8), skewed)

    return log_p, rng.permutation(draws)


def spike():
    """Half of the mass is thirty times narrower than the rest, around the same centre."""
    return round_modes([0.5, 0.5], np.zeros((2, 5)), [0.03, 1])


def two_in_50():
    return round_modes([0.3, 0.7], np.random.default_rng(1).normal(size=(2, 50)), [1, 1])


def horseshoe():
    """Ten normal means under a horseshoe prior: each has a funnel of its own."""
    rng, grid = _rng(), np.linspace(-14, 9, 4601)
    y, logs = np.array([0.1, -0.4, 0.8, -1.2, 0.3, 0.0, 1.7, -2.5, 4.0, 6.0]), []
    for value in y:
        fit = stats.norm.logpdf(value, scale=np.sqrt(1 + np.exp(2 * grid)))
        logs.append(rng.choice(grid, COUNT, p=softmax(fit + grid - np.log1p(np.exp(2 * grid)))))
    logs = np.column_stack(logs)
    kept = 1 / (1 + np.exp(-2 * logs))

    def log_p(x):
        return half_cauchy(x[:10], 1).sum() + normal(x[10:], 0, x[:10]) + normal(y, x[10:], 0)

    return log_p, np.hstack([logs, kept * y + np.sqrt(kept) * rng.normal(size=logs.shape)])


def exponential_ridge():
    """A thin ridge that grows steeper without end."""
    draws = _rng().normal(size=(COUNT, 2)) * [1, 0.2]
    draws[:, 1] += np.exp(1.5 * draws[:, 0])
    return lambda x: normal(x[0], 0, 0) + normal(x[1], jnp.exp(1.5 * x[0]), np.log(0.2)), draws


def five_in_10(seed=3):
    """Modes of unlike widths. With this seed, the narrowest lies in the skirt of the widest."""
    centres = 4 * np.random.default_rng(seed).normal(size=(5, 10))
    return round_modes(np.full(5, 0.2), centres, [1, 0.6, 1.3, 0.8, 0.5])


def five_apart():
    return five_in_10(4)


def far_and_thin():
    """A normal whose sds span four decades, along rotated axes, 100 of the widest away."""
    rng = _rng()
    factor = stats.ortho_group.rvs(12, random_state=rng) * np.logspace(-2, 2, 12)
    inverse, mean = np.linalg.inv(factor), 1e4 * rng.normal(size=12)
    draws = mean + rng.normal(size=(COUNT, 12)) @ factor.T
    return lambda x: normal(jnp.matmul(inverse, x - mean, precision="highest"), 0, 0), draws


def correlated_300():
    """300 coordinates that share three strong factors."""
    rng = _rng()
    loads = rng.normal(size=(3, 300))
    core = np.linalg.inv(np.eye(3) + loads @ loads.T)
    draws = rng.normal(size=(COUNT, 300)) + rng.normal(size=(COUNT, 3)) @ loads
    return lambda x: ((loads @ x) @ core @ (loads @ x) - x @ x) / 2, draws


EXACT = (banana, student3, funnel, four_modes, normal100)
STANDARD = (*EXACT, centred_schools, gp_poisson, random_walk, radon, irt_2pl, growth, growth_wide)
OTHERS = (
    crossed_effects,
    many_groups,
    rosenbrock,
    ring,
    kinked,
    nine_modes,
    unlike_modes,
    spike,
    two_in_50,
    horseshoe,
    exponential_ridge,
    five_in_10,
    far_and_thin,
    correlated_300,
)
