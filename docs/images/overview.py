"""Draw overview.png: python docs/images/overview.py."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import mdq

N = 150


def horseshoe(x):
    return -((x @ x - 4) ** 2) / 4 + x[1] / 2 - jnp.exp(-2 * x[1] - 2)


target = mdq.Density(horseshoe, jnp.array([0.0, 2.0]))
grid = 6 * mdq.cube.grid(400**2, 2) - 3
shares = mdq.Empirical(grid, np.exp(jax.vmap(horseshoe)(grid))).weights
sets = {
    f"{N} random draws": np.random.default_rng(0).choice(grid, N, p=shares),
    f"{N} points placed by mdq": mdq.quantise(target, N),
}

figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
for ax, (title, points) in zip(axes, sets.items(), strict=True):
    mdq.plot.points(points, target, ax=ax, s=22)
    ax.set(aspect="equal", xlim=(-3, 3), ylim=(-1.6, 3))
    ax.set_title(title, fontsize=16)
    ax.set_axis_off()
figure.savefig(Path(__file__).with_suffix(".png"), dpi=140)
