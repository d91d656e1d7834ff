import jax
import numpy as np
from scipy import stats

from mdq._checking.joint import energy, null_quantile
from tests.reference import draws, squared_mmd


def test_the_energy_distance_of_weighted_rows_is_the_dense_one():
    x, y = draws(7, 3) + 0.5, draws(50, 3, seed=1)
    w, v = (np.random.default_rng(0).dirichlet(np.ones(len(a))) for a in (x, y))
    value, _ = jax.jit(energy)(x, w, y, v)
    np.testing.assert_allclose(value, squared_mmd(lambda r: -r, x, y, w, v), rtol=1e-6)


def test_the_null_quantile_of_a_mean_is_that_of_chi_squared():
    y = draws(1000, 4)
    found = jax.jit(null_quantile, static_argnums=(1, 2))(y @ y.T / 4, 1e6, stats.norm.isf(1e-3))
    np.testing.assert_allclose(found, stats.chi2(4).isf(1e-3) / 4, rtol=0.05)
