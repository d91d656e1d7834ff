import numpy as np
import pytest
from scipy import stats

from mdq._defaults import sampling
from mdq._sampling import controls


def shortfall(cut):
    """Of draws on the thin ridge y = t², with t standard normal but never above the cut."""
    rng = np.random.default_rng(0)
    t, across = stats.truncnorm(-np.inf, cut).rvs(200_000, rng), rng.normal(0, 100, 200_000)
    return controls.shortfall(t, -t - 2 * t * across, across[:, None], 32)


@pytest.mark.parametrize("cut", [1.0, 2.0, 2.5])
def test_shortfall_is_the_boundary_term_of_a_tail_that_is_cut_off(cut):
    law = stats.truncnorm(-np.inf, cut)
    boundary = (cut - law.isf(sampling.TAIL)) * law.pdf(cut) / sampling.TAIL
    assert shortfall(cut) == pytest.approx(boundary, abs=0.03)


def test_whole_tail_has_no_shortfall():
    assert shortfall(np.inf) == 0
