import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mdq
from mdq._sampling.affine import Affine
from mdq._sampling.atlas import Transport
from mdq._sampling.model import Sampler
from mdq._sampling.partition import Part, log_mass
from mdq.core._arguments import as_key

AFFINES = jax.vmap(Affine.diagonal)(jnp.array([[0.0], [3], [9]]), jnp.array([[1.0], [0.5], [1]]))


def part(index, split=True):
    return Part(AFFINES, np.array([0, -1, -np.inf]), np.asarray(index), np.asarray(split))


def test_parts_sum_to_the_whole_between_modes_and_each_is_whole_far_out():
    x = np.array([[-1.0], [1.5], [2.2], [4], [-40]])
    (a, da), (b, db) = (jax.jit(Part.restrict)(part(k), x, np.zeros(5), 0 * x) for k in range(2))
    np.testing.assert_allclose(np.exp(a) + np.exp(b), [1, 1, 1, 1, 2], atol=1e-5)
    np.testing.assert_allclose(np.exp(a) * da[:, 0] + np.exp(b) * db[:, 0], 0, atol=1e-5)


def test_bridge_gives_the_mass_of_a_logistic_law_within_its_own_error():
    """The density e^x / (1 + e^x)² has mass one; here it is raised by e³."""
    target = mdq.Density(lambda x: 3 + x - 2 * jax.nn.softplus(x), 0.0)
    x = np.random.default_rng(0).logistic(size=(384, 32))
    ratios = 3 + x - 2 * np.logaddexp(0, x) + (x / 1.5) ** 2 / 2
    transport = Transport.of(Affine.diagonal(jnp.zeros(1), jnp.full(1, 1.5)))
    arguments = part(0, split=False), transport, ratios, np.zeros((32, 1)), np.asarray(999)
    (estimate, variance), _ = log_mass(Sampler(target, as_key(0)), *arguments)
    assert 0.001 < variance**0.5 < 0.004
    assert estimate + np.log(2 * np.pi) / 2 == pytest.approx(3, abs=3 * float(variance) ** 0.5)
