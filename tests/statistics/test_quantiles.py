import jax
import numpy as np
from scipy import stats

from mdq._statistics.quantiles import from_scores, margins_of, to_scores


def test_normal_scores_of_a_skewed_law_are_its_own_and_map_back():
    law, z = stats.gamma(2), np.linspace(-2, 2, 9)[:, None]
    rows, x = law.ppf((np.arange(4096)[:, None] + 0.5) / 4096), law.ppf(stats.norm.cdf(z))

    @jax.jit
    def there_and_back(rows, x):
        knots = margins_of(rows, jax.numpy.ones(len(rows))).knots
        return to_scores(knots, x), from_scores(knots, to_scores(knots, x))

    scores, back = there_and_back(rows, x)
    np.testing.assert_allclose(scores, z, atol=0.05)
    np.testing.assert_allclose(back, x, rtol=1e-9)
