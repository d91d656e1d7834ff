"""Two NumPyro models, with the means and sds that their points should have."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import HalfCauchy, HalfNormal, LogNormal, Normal
from scipy.special import softmax


def groups_model(y):
    mu = numpyro.sample("mu", Normal(0, 5))
    tau, s = numpyro.sample("tau", HalfNormal(2)), numpyro.sample("s", HalfNormal(2))
    a = numpyro.sample("a", Normal(mu, tau).expand(y.shape[:1]))
    numpyro.sample("y", Normal(a[:, None], s), obs=y)


def groups(count):
    """The model and its data; and tau's and s's moments, on a grid with all else integrated out."""
    rng = np.random.default_rng(0)
    y = rng.normal(1, 0.7, (count, 1)) + rng.normal(size=(count, 5))
    means, grid = y.mean(axis=1), np.linspace(-8, 8, 401) / np.sqrt(count)
    tau, s = np.meshgrid(0.7 * np.exp(grid), np.exp(grid))
    spread = tau**2 + s**2 / 5
    logs = -4 * count * np.log(s) - np.sum((y - means[:, None]) ** 2) / (2 * s**2)
    logs -= ((count - 1) * np.log(spread) + count * means.var() / spread) / 2
    logs -= (np.log(25 + spread / count) + means.mean() ** 2 / (25 + spread / count)) / 2
    mass = softmax(logs - (tau**2 + s**2) / 8 + np.log(tau * s))
    centres = {name: np.sum(mass * a) for name, a in {"tau": tau, "s": s}.items()}
    moments = {
        k: (m, np.sum(mass * (a - m) ** 2) ** 0.5)
        for (k, m), a in zip(centres.items(), (tau, s), strict=True)
    }
    return groups_model, (y,), moments


def one_compartment(folder=None):
    """posteriordb's one_comp_mm_elim_abs, by Runge–Kutta steps of 1/8. K_m has a heavy tail."""
    folder = Path(folder or os.environ["MDQ_DATA"]) / "posteriordb_more"
    data = dict(np.load(folder / "one_comp_mm_elim_abs.npz"))
    names, h = ("k_a", "K_m", "V_m", "sigma"), 0.125

    def model(seen):
        k_a, K_m, V_m, sigma = (numpyro.sample(name, HalfCauchy(1)) for name in names)

        def slope(t, c):
            return (data["dose"] * k_a * jnp.exp(-k_a * t) - V_m * c / (K_m + c)) / data["volume"]

        def step(c, t):
            a = slope(t, c)
            b = slope(t + h / 2, c + h / 2 * a)
            e = slope(t + h / 2, c + h / 2 * b)
            return 2 * (c + h / 6 * (a + 2 * b + 2 * e + slope(t + h, c + h * e)),)

        levels = jax.lax.scan(step, jnp.zeros(()), jnp.arange(80) * h)[1][3::4]
        numpyro.sample("C_hat", LogNormal(jnp.log(levels), sigma), obs=seen)

    moments = {name: (data[f"ref_{name}"].mean(), data[f"ref_{name}"].std()) for name in names}
    return model, (data["C_hat"],), moments
