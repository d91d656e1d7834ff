import numpy as np
import pytest
from scipy import stats

from mdq._sampling.chains import Chains
from mdq._sampling.transport import Transport


@pytest.mark.parametrize("wary", [False, True])
def test_steps_that_follow_the_score_leave_the_density_unchanged(wary):
    """A log-gamma law, in a frame so wide that the step size varies severalfold."""
    rng, law = np.random.default_rng(0), stats.loggamma(0.8)

    def density(x):
        return np.sum(0.8 * x - np.exp(x), axis=1), 0.8 - np.exp(x)

    chains = Chains(density, law.rvs((20_000, 1), rng), Transport(np.zeros(1), 6 * np.eye(1)), rng)
    chains.wary, chains.time = wary, 0.5
    with np.errstate(all="ignore"):
        trace = chains.advance(20)
    assert abs(np.corrcoef(trace.x[:, 0, 0], trace.x[:, -1, 0])[0, 1]) < 0.1
    assert stats.kstest(trace.x[:, -1, 0], law.cdf).pvalue > 0.01
