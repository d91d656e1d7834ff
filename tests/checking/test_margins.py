import jax
import numpy as np
from scipy import stats

from mdq._checking.margins import tails, worst_interval
from tests.reference import draws


def test_the_worst_interval_has_scipys_g_statistic():
    x, y = 0.5 * draws(1, 50), draws(1, 400, seed=1)
    sizes = np.array([50.0, 400.0])
    root, shares = jax.jit(worst_interval)(
        x, np.full(50, 1 / 50), y, np.full(400, 1 / 400), 50.0, sizes[1:]
    )
    table = sizes[:, None] * np.hstack([shares, 1 - shares])
    expected = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic
    np.testing.assert_allclose(root**2, expected, rtol=1e-6)
    assert root > 4


def test_hills_estimate_is_the_inverse_of_students_degrees_of_freedom():
    table = stats.t([[1], [2]]).ppf((np.arange(4000) + 0.5) / 4000)
    np.testing.assert_allclose(jax.jit(tails)(table).power, [[1, 0.5]] * 2, atol=0.05)
