import numpy as np
import pytest
from scipy import optimize

from mdq._fitting.assembly import zero_mean
from mdq._fitting.weights import solve, system_of
from mdq._targets.problem import pose
from mdq.kernels import IMQ
from tests.reference import draws, imq_stein


@pytest.mark.parametrize("positive", [False, True])
def test_the_solves_are_numpys_and_scipys(positive):
    x = 0.5 + draws(30, 2)
    system = system_of(zero_mean(pose(x, None, -x), IMQ(1.0)), x, -x, np.ones(30), False)
    root = np.linalg.cholesky(imq_stein(x, -x))
    right = np.linalg.solve(root, np.ones(30))
    expected = optimize.nnls(root.T, right)[0] if positive else np.linalg.solve(root.T, right)
    assert (expected <= 0).any()
    np.testing.assert_allclose(solve(system, positive, 0.0, int).u, expected, rtol=1e-5, atol=1e-7)
