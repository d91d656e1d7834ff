import numpy as np
import pytest
from scipy.special import digamma

from mdq._statistics.clusters import pilot_of
from mdq._statistics.tilting import tilt
from tests.reference import draws


def tilted(x, scores):
    weights = np.full(len(x), 1 / len(x))
    return tilt(x, scores, weights, pilot_of(x, scores, weights), 100, None)


@pytest.mark.parametrize("burn_in", [0, 300])
def test_a_funnels_mouth_is_no_burn_in(burn_in):
    v, u = 3 * draws(3000), draws(3000, 9, seed=1)
    v[:burn_in] += np.geomspace(100, 20, burn_in)
    x = np.exp(np.minimum(v, 9) / 2)[:, None] * u
    pull = x * np.exp(-v)[:, None]
    found = tilted(np.c_[v, x], np.c_[-v / 9 - 4.5 + np.sum(x * pull, axis=1) / 2, -pull])
    assert found.weights[:burn_in].sum() < 0.005 and found.modes.max() == 0
    assert found.weights @ v == pytest.approx(0, abs=0.25)
    assert found.weights @ v**2 == pytest.approx(9, rel=0.15)


def test_cauchy_tails_are_kept():
    x = np.random.default_rng(0).standard_cauchy((3000, 2))
    share = tilted(x, -2 * x / (1 + x**2)).weights @ (abs(x) > 10)
    np.testing.assert_allclose(share, 1 - 2 * np.arctan(10) / np.pi, atol=0.015)


def test_a_few_giant_scores_do_not_hide_a_burn_in():
    x = np.log(np.random.default_rng(0).gamma(0.3, size=(3000, 4)))
    x[:300] += np.geomspace(100, 2, 300)[:, None]
    np.testing.assert_allclose(tilted(x, 0.3 - np.exp(x)).weights @ x, digamma(0.3), atol=0.1)
