import jax
import numpy as np
from scipy import stats

from mdq._statistics.ranks import coarse_scores, normal_scores, sort
from tests.reference import draws

X = np.stack([np.exp(3 * draws(1000)), np.round(draws(1000, seed=1))])  # Skewed; and tied.
EXACT = stats.norm.ppf((stats.rankdata(X, axis=1) - 0.5) / 1000)


def test_sorting_by_bits_is_numpys(tolerance):
    x = draws(2, 300) * np.geomspace(1e-20, 1e20, 300)
    np.testing.assert_allclose(jax.jit(sort)(x), np.sort(x), rtol=tolerance)


def test_normal_scores_are_those_of_mid_ranks():
    np.testing.assert_allclose(jax.jit(normal_scores)(X, np.sort(X)), EXACT, atol=1e-9)


def test_coarse_scores_are_near_them():
    scores, median = jax.jit(coarse_scores)(X)
    assert np.std(scores[0] - EXACT[0]) < 0.04 and np.corrcoef(scores[1], EXACT[1])[0, 1] > 0.999
    np.testing.assert_allclose(median[:, 0], np.median(X, axis=1), atol=0.02)
