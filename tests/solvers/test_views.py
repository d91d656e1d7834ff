import numpy as np
import pytest
from scipy import stats

from mdq._solvers.views import Tables


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("repeats", [20, 200])
def test_chain_stuck_in_a_tail_leaves_normal_scores_of_unit_size(sign, repeats):
    """One draw lies beyond the place where a chain stood still."""
    x = np.sort(np.random.default_rng(0).exponential(size=8000))
    x[-repeats:], x[-1] = x[-repeats], x[-1] + 5
    scores, slopes = Tables(sign * x[:, None], np.ones(8000), None)(sign * x[:, None])
    exact = sign * stats.norm.isf(np.exp(-x))
    np.testing.assert_allclose(scores[400:-400, 0], exact[400:-400], atol=0.1)
    assert scores[:, 0].std() == pytest.approx(1, abs=0.05) and slopes[-repeats:].max() < 100
