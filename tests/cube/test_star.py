import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mdq import cube


def awkward(seed, n, d):
    """Points with ties and on the faces, and weights that are equal, positive or signed."""
    rng = np.random.default_rng(seed)
    points = np.where(
        rng.random((n, d)) < 0.5, rng.integers(5, size=(n, d)) / 4, rng.random((n, d))
    )
    kinds = [np.full(n, 1 / n), rng.dirichlet(np.ones(n)), rng.normal(1 / n, 0.5, n)]
    return points, kinds[seed % 3]


def brute_force(points, weights):
    sides = [{0.0, 1.0, *column, *(column - 1e-13).clip(0), 1 - 1e-13} for column in points.T]
    return max(
        abs(weights[(points <= corner).all(axis=1)].sum() - np.prod(corner))
        for corner in itertools.product(*sides)
    )


@pytest.mark.parametrize("n", [1, 2, 17, 100_000])
def test_one_dimension_gives_the_kolmogorov_smirnov_statistic(n):
    points = np.random.default_rng(n).random(n)
    expected = stats.ks_1samp(points, stats.uniform.cdf, method="asymp")[0]
    assert cube.star_discrepancy(points) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(("n", "d"), [(1, 1), (9, 1), (1, 3), (3, 2), (12, 2), (6, 3), (3, 4)])
def test_agrees_with_brute_force_on_ties_faces_and_signed_weights(n, d):
    for seed in range(18):
        points, weights = awkward(seed, n, d)
        found = cube.star_discrepancy(points, weights=weights)
        assert found == pytest.approx(brute_force(points, weights), abs=1e-11)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_worst_box_holds_the_weight_that_it_claims(d):
    for seed in range(90):
        points, weights = awkward(seed, 5, d)
        corner, closed, value = cube.worst_box(points, weights=weights)
        inside = (points <= corner if closed else points < corner).all(axis=1)
        assert weights[inside].sum() - corner.prod() == pytest.approx(value, abs=1e-12)


@pytest.mark.parametrize(
    ("n", "posted"), [(8, 0.13281250), (20, 0.06111111), (100, 0.01503759), (1020, 0.00245046)]
)
def test_posted_sets_have_their_posted_values(data, n, posted):
    points = np.loadtxt(data / "records" / "openevolve" / f"d2_n{n:04}.txt")
    assert cube.star_discrepancy(points) == pytest.approx(posted, abs=1e-8)


@pytest.mark.parametrize(("side", "d"), [(50, 1), (300, 2), (20, 3), (3, 6)])
def test_a_midpoint_grid_has_its_known_value(side, d):
    found = cube.star_discrepancy(cube.grid(side**d, d))
    assert found == pytest.approx(1 - (1 - 0.5 / side) ** d)


def test_a_large_hammersley_set_has_its_known_value():
    # De Clerck's formula for 2^m points in base 2.
    m = 14
    expected = (m / 3 + 13 / 9 - (-1) ** m * 4 / (9 * 2**m)) / 2**m
    assert cube.star_discrepancy(cube.hammersley(2**m, 2)) == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(70_000, 2), (2000, 3), (100, 5), (3, 400)])
def test_a_costly_set_is_refused_and_the_bounds_are_named(shape):
    with pytest.raises(ValueError, match="star_bounds"):
        cube.star_discrepancy(np.random.default_rng(0).random(shape))


@given(st.integers(0, 10**6), st.integers(2, 4), st.integers(1, 9))
def test_bounds_enclose_the_exact_value(seed, d, side):
    points, weights = awkward(seed, 30, d)
    lower, upper = cube.star_bounds(points, weights=weights, cells=(side + 1) ** d)
    assert lower - 1e-12 <= cube.star_discrepancy(points, weights=weights) <= upper + 1e-12
    if (weights > 0).all():
        assert upper - lower <= d / side


def test_bounds_meet_on_a_small_set():
    points, weights = awkward(1, 10, 2)
    expected = brute_force(points, weights)
    assert cube.star_bounds(points, weights=weights) == pytest.approx((expected, expected))


@pytest.mark.parametrize("d", [24, 70])
def test_bounds_find_an_empty_slab_in_high_dimension(d):
    points = np.random.default_rng(0).random((200, d))
    points[:, 11] = 0.6 + 0.4 * points[:, 11]
    lower, upper = cube.star_bounds(points)
    assert 0.6 <= lower <= upper == pytest.approx(1)


@pytest.mark.parametrize(
    "measure",
    [cube.star_discrepancy, cube.star_bounds, cube.extreme_discrepancy, cube.fill_distance],
)
@pytest.mark.parametrize("bad", [-1e-9, 1.5, np.nan])
def test_a_point_outside_the_cube_is_named(measure, bad):
    with pytest.raises(ValueError, match=r"points must be .* row 2"):
        measure([[0, 1], [0.5, 0.5], [0.5, bad]])


def test_traced_input_is_refused():
    with pytest.raises(TypeError, match="points is traced"):
        jax.jit(cube.star_discrepancy)(np.ones(2))
    with pytest.raises(TypeError, match="weights is traced"):
        jax.grad(lambda w: cube.star_discrepancy([0, 1], weights=w))(np.ones(2))


def test_a_table_s_weights_are_not_a_coordinate():
    table = pd.DataFrame({"x": [0.25, 0.75], ".weight": [0.75, 0.25]})
    assert cube.star_discrepancy(table) == pytest.approx(0.5)
