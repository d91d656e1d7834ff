import itertools

import numpy as np
import pytest

from mdq import cube


def test_local_discrepancy_counts_the_boundary_only_if_closed():
    points, weights = [[0.5, 0.2], [0.1, 0.1], [0.9, 0.1]], [0.5, 0.3, 0.2]
    assert cube.local_discrepancy(points, [0.5, 0.4], weights=weights) == pytest.approx(0.1)
    found = cube.local_discrepancy(points, [0.5, 0.4], weights=weights, closed=True)
    assert found == pytest.approx(0.6)


def test_local_discrepancy_has_the_l2_star_discrepancy_as_its_norm():
    from scipy.stats import qmc

    points = np.random.default_rng(0).random((20, 2))
    local = cube.local_discrepancy(points, cube.grid(400**2, 2).reshape(400, 400, 2))
    assert local.shape == (400, 400)
    expected = qmc.discrepancy(points, method="L2-star")
    assert np.sqrt(np.mean(local**2)) == pytest.approx(expected, rel=0.01)


def test_corners_on_a_line_need_no_last_axis():
    assert cube.local_discrepancy([0.25, 0.75], 0.3) == pytest.approx(0.2)
    for corners in ([0.3, 0.6], [[0.3], [0.6]]):
        assert cube.local_discrepancy([0.25, 0.75], corners) == pytest.approx([0.2, -0.1])


def test_bad_corners_are_named():
    with pytest.raises(ValueError, match=r"corners has shape \(3,\)"):
        cube.local_discrepancy([[0.5, 0.5]], [1, 1, 1])
    with pytest.raises(ValueError, match=r"corners must be in the unit cube.* row 1"):
        cube.local_discrepancy([[0.5, 0.5]], [[1, 1], [2, 1]])


def test_extreme_discrepancy_on_a_line_follows_niederreiters_formula():
    points = np.random.default_rng(0).random(1000)
    expected = 1 / 1000 + np.ptp(np.arange(1000) / 1000 - np.sort(points))
    assert cube.extreme_discrepancy(points) == pytest.approx(expected)


@pytest.mark.parametrize(("n", "d"), [(6, 1), (4, 2), (1, 2), (1, 3)])
@pytest.mark.parametrize("signed", [False, True])
def test_extreme_discrepancy_agrees_with_brute_force(n, d, signed):
    rng = np.random.default_rng(n)
    points = rng.choice([0, 0.2, 0.35, 0.9, 1], (n, d))
    weights = rng.normal(size=n) if signed else rng.dirichlet(np.ones(n)) / 2
    ends = [np.unique(np.add.outer([0, *x, 1], [-1e-12, 1e-12])) for x in points.T]
    expected = 0
    for box in itertools.product(*(itertools.combinations(end, 2) for end in ends)):
        low, high = np.transpose(box)
        inside = ((low < points) & (points < high)).all(axis=1)
        expected = max(expected, abs(weights[inside].sum() - np.prod(high - low)))
    assert cube.extreme_discrepancy(points, weights=weights) == pytest.approx(expected)


@pytest.mark.parametrize(("n", "d"), [(100, 2), (12, 3)])
def test_extreme_discrepancy_is_bracketed_by_the_star_discrepancy(n, d):
    points = cube.halton(n, d)
    star = cube.star_discrepancy(points)
    assert star <= cube.extreme_discrepancy(points) <= 2**d * star


def test_a_costly_extreme_discrepancy_is_refused():
    with pytest.raises(ValueError, match="star_bounds"):
        cube.extreme_discrepancy(cube.halton(1100, 2))
