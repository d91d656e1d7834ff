import numpy as np
import pytest
from scipy.spatial import KDTree, Voronoi

from mdq import cube
from mdq.kernels._warning import AccuracyWarning


def test_on_a_line_it_is_half_the_largest_gap_or_the_way_to_an_end():
    assert cube.fill_distance([0.1, 0.2, 0.9]) == pytest.approx(0.35, rel=1e-11)
    assert cube.fill_distance([0.6, 0.6, 1.0]) == pytest.approx(0.6, rel=1e-11)


@pytest.mark.parametrize(("side", "d"), [(1, 30), (30, 2), (7, 3), (2, 5)])
def test_a_midpoint_grid_gives_half_the_diagonal_of_a_cell(side, d):
    assert cube.fill_distance(cube.grid(side**d, d)) == pytest.approx(np.sqrt(d) / 2 / side)


def test_the_corners_leave_a_hole_in_the_middle():
    assert cube.fill_distance([[0, 0], [0, 1], [1, 0], [1, 1]]) == pytest.approx(np.sqrt(0.5))


@pytest.mark.parametrize(("n", "d"), [(5, 2), (300, 2), (60, 3)])
def test_agrees_with_the_voronoi_vertices_of_the_mirrored_set(n, d):
    points = np.random.default_rng(n).random((n, d))
    mirrors = [
        np.where(np.arange(d) == j, end - points, points) for j in range(d) for end in (0, 2)
    ]
    vertices = Voronoi(np.concatenate([points, *mirrors])).vertices
    vertices = vertices[(abs(vertices - 0.5) < 0.5 + 1e-9).all(axis=1)]
    expected = np.max(KDTree(points).query(vertices)[0])
    assert cube.fill_distance(points) == pytest.approx(expected, rel=1e-9)


def test_an_unfinished_search_warns():
    with pytest.warns(AccuracyWarning, match="lower bound"):
        assert 1 < cube.fill_distance(cube.halton(20, 60)) < np.sqrt(60)
