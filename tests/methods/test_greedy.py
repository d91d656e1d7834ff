import numpy as np
import pytest

import mdq
from mdq import kernels as K
from tests.reference import imq_stein, standard


@pytest.mark.slow
def test_each_point_is_the_best_on_a_fine_grid():
    result = mdq.greedy(standard, 6, init=[0.3], kernel=K.IMQ(1.0))
    x = np.concatenate([result.points, np.linspace(-4, 4, 2001)])[:, None]
    matrix = imq_stein(x, -x)
    for m in range(1, 7):
        cost = matrix.diagonal() / 2 + matrix[:m].sum(axis=0)
        assert cost[m] <= cost[7:].min() + 1e-9
        assert result.history[m] ** 2 == pytest.approx(matrix[: m + 1, : m + 1].mean())


def test_extending_keeps_the_points_and_improves_the_set():
    target = mdq.Normal([1, -1], [[2, 1], [1, 1]])
    first = mdq.greedy(target, 20)
    more = mdq.greedy(target, 20, init=first.points)
    np.testing.assert_array_equal(more.points[:20], first.points)
    assert more.points.shape == (40, 2) and more.discrepancy < 0.7 * first.discrepancy
    np.testing.assert_allclose(more.points.mean(axis=0), [1, -1], atol=0.05)


def test_points_stay_inside_the_box():
    points = mdq.greedy(mdq.Uniform([2, 2], [3, 5]), 30).points
    assert (points >= 2).all() and (points <= np.array([3, 5])).all()
    np.testing.assert_allclose(points.mean(axis=0), [2.5, 3.5], atol=0.05)
