import jax
import numpy as np

from mdq._checking.joint import energy
from tests.reference import draws, squared_mmd


def test_the_energy_distance_of_weighted_rows_is_the_dense_one():
    x, y = draws(7, 3) + 0.5, draws(50, 3, seed=1)
    w, v = (np.random.default_rng(0).dirichlet(np.ones(len(a))) for a in (x, y))
    value, _ = jax.jit(energy)(x, w, y, v)
    np.testing.assert_allclose(value, squared_mmd(lambda r: -r, x, y, w, v), rtol=1e-6)
