import numpy as np
import pytest

import mdq
from mdq._targets.qmc import draw, latin_hypercube, reference_of
from mdq.core._arguments import as_key

COV = np.array([[2.0, 0.6], [0.6, 1.0]])


def test_a_latin_hypercube_has_one_row_in_each_stratum_and_follows_its_key():
    first, second = (latin_hypercube(20, 3, as_key(seed)) for seed in (0, 1))
    assert (np.sort(first * 20, axis=0).astype(int) == np.arange(20)[:, None]).all()
    assert (first != second).any()


@pytest.mark.parametrize(
    ("target", "mean", "cov"),
    [
        (mdq.Normal([1, -1], COV), [1, -1], COV),
        (mdq.Uniform([0, 2], [3, 3]), [1.5, 2.5], np.diag([9, 1]) / 12),
        (mdq.Sphere(3), [0, 0, 0], np.eye(3) / 3),
        (mdq.Mixture([mdq.Normal(0, 1), mdq.Empirical([3.0, 5.0])], [3, 1]), [1], 4),
    ],
)
def test_both_kinds_of_draws_have_the_targets_moments(target, mean, cov):
    for x, error in ((reference_of(target).draws, 2e-3), (draw(target, 4000, as_key(0)), 0.1)):
        np.testing.assert_allclose(x.mean(axis=0), mean, atol=error)
        np.testing.assert_allclose(np.cov(x.T), cov, atol=error)
