"""Test targets in unconstrained coordinates, each with reference draws to judge by.

The posteriors and their draws are posteriordb's; set MDQ_DATA to a folder that holds
`posteriordb/<name>/data.json` and `draws.json.zip`.
"""

import json
import os
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logit, ndtri


def load(name, folder):
    folder = Path(folder or os.environ["MDQ_DATA"]) / "posteriordb" / name
    with zipfile.ZipFile(folder / "draws.json.zip") as archive:
        chains = json.loads(archive.read(archive.namelist()[0]))
    draws = {key: np.concatenate([chain[key] for chain in chains]) for key in chains[0]}
    data = json.loads((folder / "data.json").read_text())
    return {key: np.asarray(value, float) for key, value in data.items()}, draws


def stack(draws, prefix):
    return np.column_stack([value for key, value in draws.items() if key.startswith(prefix)])


def normal(y, mean, log_sd):
    return jnp.sum(-0.5 * ((y - mean) * jnp.exp(-log_sd)) ** 2 - log_sd)


def half_cauchy(log_value, scale):
    return log_value - jnp.log1p((jnp.exp(log_value) / scale) ** 2)


def _regression(design, y, prior):
    def log_p(x):
        return normal(y, jnp.matmul(design, x[:-1], precision="highest"), x[-1]) + prior(x)

    return log_p


def eight_schools(folder=None):
    data, draws = load("eight_schools-eight_schools_noncentered", folder)

    def log_p(x):
        z, mu, log_tau = x[:8], x[8], x[9]
        prior = -0.5 * jnp.sum(z**2) - 0.5 * (mu / 5) ** 2 + half_cauchy(log_tau, 5)
        return prior + normal(data["y"], mu + jnp.exp(log_tau) * z, np.log(data["sigma"]))

    z = (stack(draws, "theta[") - draws["mu"][:, None]) / draws["tau"][:, None]
    return log_p, np.column_stack([z, draws["mu"], np.log(draws["tau"])])


def kidiq(folder=None):
    data, draws = load("kidiq-kidscore_momiq", folder)
    design = np.column_stack([np.ones_like(data["mom_iq"]), data["mom_iq"]])
    log_p = _regression(design, data["kid_score"], lambda x: half_cauchy(x[-1], 2.5))
    return log_p, np.column_stack([stack(draws, "beta"), np.log(draws["sigma"])])


def garch11(folder=None):
    data, draws = load("garch-garch11", folder)
    y = data["y"]

    def log_p(x):
        mu, alpha0, alpha1 = x[0], jnp.exp(x[1]), jax.nn.sigmoid(x[2])
        beta1 = (1 - alpha1) * jax.nn.sigmoid(x[3])

        def step(variance, previous):
            return alpha0 + alpha1 * (previous - mu) ** 2 + beta1 * variance, variance

        _, variances = jax.lax.scan(step, jnp.asarray(data["sigma1"] ** 2), y)
        slopes = jax.nn.log_sigmoid(x[2:]) + jax.nn.log_sigmoid(-x[2:])
        jacobian = x[1] + slopes.sum() + jax.nn.log_sigmoid(-x[2])
        return normal(y, mu, jnp.log(variances) / 2) + jacobian

    share = draws["beta1"] / (1 - draws["alpha1"])
    columns = draws["mu"], np.log(draws["alpha0"]), logit(draws["alpha1"]), logit(share)
    return log_p, np.column_stack(columns)


def ark(folder=None):
    data, draws = load("arK-arK", folder)
    y, k = data["y"], int(data["K"])
    design = np.column_stack([np.ones(len(y) - k), *(y[k - j : -j] for j in range(1, k + 1))])

    def prior(x):
        return -0.5 * jnp.sum((x[:-1] / 10) ** 2) + half_cauchy(x[-1], 2.5)

    columns = draws["alpha"], stack(draws, "beta"), np.log(draws["sigma"])
    return _regression(design, y[k:], prior), np.column_stack(columns)


def logmesquite(folder=None):
    data, draws = load("mesquite-logmesquite", folder)
    sizes = [
        np.log(data[k]) for k in ("diam1", "diam2", "canopy_height", "total_height", "density")
    ]
    design = np.column_stack([np.ones_like(data["group"]), *sizes, data["group"]])
    log_p = _regression(design, np.log(data["weight"]), lambda x: x[-1])
    return log_p, np.column_stack([stack(draws, "beta"), np.log(draws["sigma"])])


def _noise(d):
    return np.random.default_rng(0).normal(size=(10_000, d))


def normal_50():
    return lambda x: -0.5 * jnp.sum(x**2), _noise(50)


def banana():
    u, v = _noise(2).T
    return lambda x: -0.5 * (x[0] ** 2 + 4 * (x[1] - 0.5 * x[0] ** 2) ** 2), np.c_[
        u, (u**2 + v) / 2
    ]


def two_modes():
    """Shares of 30% and 70%, eight standard deviations apart."""
    centres, shares = np.array([[-4.0, 0.0], [4.0, 0.0]]), np.array([0.3, 0.7])

    def log_p(x):
        return jax.nn.logsumexp(np.log(shares) - 0.5 * jnp.sum((x - centres) ** 2, axis=1))

    return log_p, _noise(2) + centres[(np.random.default_rng(1).random(10_000) > 0.3).astype(int)]


def student_t():
    """Five degrees of freedom, in four dimensions."""
    scale = np.sqrt(np.random.default_rng(1).chisquare(5, (10_000, 1)) / 5)
    return lambda x: -4.5 * jnp.log1p(jnp.sum(x**2) / 5), _noise(4) / scale


REAL = (eight_schools, kidiq, garch11, ark, logmesquite)


class Judge:
    """Compares equally weighted points with reference draws."""

    def __init__(self, reference):
        self.mean, self.sd = reference.mean(axis=0), reference.std(axis=0)
        self.inverse = np.linalg.inv(np.linalg.cholesky(np.cov(reference.T)))
        self.y = self._whiten(reference)
        squares, total = np.sum(self.y**2, axis=1), 0.0
        for rows in np.array_split(np.arange(len(self.y)), 100):
            gaps = squares[rows, None] + squares - 2 * self.y[rows] @ self.y.T
            total += np.sqrt(np.maximum(gaps, 0)).sum()
        self.within = total / len(self.y) ** 2

    def _whiten(self, x):
        return (np.asarray(x, float) - self.mean) @ self.inverse.T

    def mean_error(self, x):
        """The root mean square error of the means, in standard deviations."""
        return np.sqrt(np.mean(((np.mean(x, axis=0) - self.mean) / self.sd) ** 2))

    def sd_ratios(self, x):
        return np.std(np.asarray(x, float), axis=0) / self.sd

    def energy(self, x):
        """The energy distance, over its mean for as many independent draws."""
        x = self._whiten(x)
        return (
            (2 * cdist(x, self.y).mean() - cdist(x, x).mean() - self.within) * len(x) / self.within
        )


def normal_scores(x, ordered):
    """Each coordinate through the CDF of a sorted column, and then Φ⁻¹."""
    levels = (np.arange(len(ordered)) + 0.5) / len(ordered)
    pairs = zip(np.asarray(x, float).T, ordered.T, strict=True)
    return ndtri(np.column_stack([np.interp(a, known, levels) for a, known in pairs]))


class RankJudge(Judge):
    """The same in normal scores: each coordinate through the reference's CDF, and then Φ⁻¹."""

    def __init__(self, reference):
        self.ordered = np.sort(reference, axis=0)
        super().__init__(self.scores(reference))

    def scores(self, x):
        return normal_scores(x, self.ordered)

    def errors(self, x):
        """The mean error, the worst single mean's error, the sd error and the energy."""
        z = self.scores(x)
        worst = abs((z.mean(axis=0) - self.mean) / self.sd).max()
        return self.mean_error(z), worst, abs(self.sd_ratios(z) - 1).max(), self.energy(z)
