"""Targets that lie along a thin curved ridge: `python -m benchmarks.ridges [names]`.

Each gives log p, exact draws, and a prediction that depends on the distance across the ridge. The
errors are those of 100 points from the density, from `draws=`, and from a bare sample.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import mdq

COUNT = 20_000


def _gibbs_bilinear(size, value, noise, rng):
    """a, b ~ N(0, I), given value ~ N(a·b, noise): each is normal given the other."""
    a, b = rng.normal(size=(2, COUNT, size))
    for _ in range(200):
        z = rng.normal(size=b.shape)
        miss = value + noise * rng.normal(size=COUNT) - (z * b).sum(1)
        a, b = b, z + b * (miss / ((b * b).sum(1) + noise**2))[:, None]
    return np.hstack([a, b])


def product(size=10, value=1.0, noise=0.3):
    def predict(x):
        return (x[..., :size] * x[..., size:]).sum(-1)

    def log_p(x):
        return -jnp.sum(x**2) / 2 - ((predict(x) - value) / noise) ** 2 / 2

    return log_p, _gibbs_bilinear(size, value, noise, np.random.default_rng(0)), predict


def shell(d=12, radius=3.0, width=0.1, axes=1.0):
    def predict(x):
        return ((x / axes) ** 2).sum(-1) ** 0.5

    rng, grid = np.random.default_rng(0), radius + width * np.linspace(-7, 7, 4001)
    mass = grid ** (d - 1) * np.exp(-(((grid - radius) / width) ** 2) / 2)
    z, radii = rng.normal(size=(COUNT, d)), rng.choice(grid, COUNT, p=mass / mass.sum())
    draws = axes * z * (radii / np.linalg.norm(z, axis=1))[:, None]
    return lambda x: -(((predict(x) - radius) / width) ** 2) / 2, draws, predict


def short_product():
    return product(4, 2.0, 0.2)


def ellipsoid():
    return shell(6, 4.0, 0.2, np.geomspace(0.3, 3, 6))


def _graph(f, d, noise):
    """Normal coordinates, and a last one that follows a function of them."""

    def predict(x):
        return x[..., -1] - f(x[..., :-1])

    x = np.random.default_rng(0).normal(size=(COUNT, d))
    x[:, -1] = f(x[:, :-1]) + noise * x[:, -1]
    return lambda x: -jnp.sum(x[:-1] ** 2) / 2 - (predict(x) / noise) ** 2 / 2, x, predict


def waves():
    return _graph(lambda x: jnp.sin(1.5 * x).sum(-1), 8, 0.15)


# The rest had no part in choosing the defaults.


def softplus_sum():
    return _graph(lambda x: jax.nn.softplus(2 * x).sum(-1), 12, 0.2)


def gated():
    return _graph(lambda x: (x[..., :3] * jnp.tanh(x[..., 3:])).sum(-1), 7, 0.1)


def hidden_layer():
    weights = np.random.default_rng(1).normal(size=(5, 4)) / 2
    return _graph(lambda x: jnp.tanh(x @ weights).sum(-1), 6, 0.1)


TARGETS = product, shell, short_product, ellipsoid, waves, softplus_sum, gated, hidden_layer


def errors(points, log_p, draws, predict):
    """The shifts of the prediction and of log p; its spread's error; the worst mean's. In sds."""
    x, heights = np.asarray(points, float), jax.vmap(log_p)
    shifts = [(f(x).mean() - f(draws).mean()) / f(draws).std() for f in (predict, heights)]
    worst = abs((x.mean(0) - draws.mean(0)) / draws.std(0)).max()
    return np.abs([*shifts, predict(x).std() / predict(draws).std() - 1, worst])


def place(way, log_p, draws):
    target = mdq.Density(log_p, np.full(draws.shape[1], 0.3))
    if way == "sample":
        return mdq.quantise(draws[: COUNT // 2], 100)
    return mdq.quantise(target, 100, draws=draws[: COUNT // 2] if way == "draws" else None)


if __name__ == "__main__":
    print(
        "| target | from | prediction | log p | spread | worst mean | warned |\n" + "|---" * 7 + "|"
    )
    for make in [t for t in TARGETS if t.__name__ in sys.argv] or TARGETS:
        log_p, draws, predict = make()
        for way in ("density", "draws", "sample"):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", mdq.AccuracyWarning)
                points = place(way, log_p, draws).points
            cells = " | ".join(f"{e:.3f}" for e in errors(points, log_p, draws, predict))
            print(f"| {make.__name__} | {way} | {cells} | {len(caught)} |", flush=True)
