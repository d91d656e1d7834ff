import numpy as np
from jax.tree_util import Partial

from mdq._fitting.driver import minimise


def rosenbrock(x):
    return 1 + (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def test_lbfgs_follows_rosenbrocks_valley_to_its_minimum():
    end = minimise(Partial(rosenbrock), np.array([-1.2, 1.0]), 200, "test", effort="none")
    np.testing.assert_allclose(end.params, [1, 1], atol=1e-6)
    np.testing.assert_allclose(end.history[[0, -1]] ** 2, [25.2, 1])
    assert end.converged and len(end.history) < 100 and (np.diff(end.history) <= 0).all()
