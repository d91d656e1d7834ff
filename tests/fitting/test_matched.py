"""The default fit's k₀ is a kernel like any other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mdq import core
from mdq._fitting.centring import FOR_NORMAL, centre_on
from mdq._fitting.matched import Coordinates, MatchedK0
from tests.reference import draws


def test_its_whole_sum_is_that_of_its_single_values():
    z, modes = draws(50, 2), np.arange(50) % 2
    at, w = Coordinates(z, z / 2, z**3, z + modes[:, None], modes), draws(6, seed=1)

    @jax.jit
    def both(at):
        k0 = centre_on(at, jnp.full(50, 0.02), 2, jnp.full((512, 2), jnp.nan), 10, None)[0]
        some = jax.tree.map(lambda a: a[:6], at)
        pairs = jax.vmap(lambda x: jax.vmap(lambda y: k0(x, y))(some))(some)
        return core.squared_discrepancy(k0, some, w), w @ pairs @ w

    whole, by_pairs = both(at)
    assert whole == pytest.approx(float(by_pairs))


def test_it_has_mean_zero_under_the_normal_law():
    nodes = np.linspace(-8, 8, 201)[:, None]
    shares = np.exp(-(nodes[:, 0] ** 2) / 2) * 0.08 / np.sqrt(2 * np.pi)
    k0, x = MatchedK0.of_normal(FOR_NORMAL, 1), np.array([[-1.0], [2.5]])
    gram = jax.jit(lambda: core.gram(k0, Coordinates(x, x), Coordinates(nodes, nodes)))()
    assert abs(gram @ shares).max() < 1e-8 < 1 < abs(gram).max()
