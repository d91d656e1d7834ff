import csv
import itertools

import numpy as np
import pytest

from mdq import cube
from mdq.cube import _balance, _plane
from mdq.cube._balance import _errors, _worst_boxes


@pytest.mark.parametrize(
    ("n", "optimum"), [(1, (5**0.5 - 1) / 2), (2, (3**0.5 - 1) / 2), (4, 1 / 4)]
)
def test_small_sets_reach_their_proven_optima(n, optimum):
    assert cube.star_discrepancy(cube.minimise_star(n, 2)) == pytest.approx(optimum, abs=1e-8)


def test_a_line_gets_its_midpoints():
    assert cube.minimise_star(2, 1).tolist() == [[0.25], [0.75]]


@pytest.mark.parametrize("n", [30, 100])
def test_a_short_search_beats_the_posted_sets(n, data, monkeypatch):
    monkeypatch.setattr(_plane, "WORK", 2e7)
    with open(data / "records" / "best_known.csv") as file:
        posted = {(r["measure"], r["d"], r["n"]): float(r["value"]) for r in csv.DictReader(file)}
    points = cube.minimise_star(n, 2)
    assert points.shape == (n, 2)
    assert cube.star_discrepancy(points) < posted["star", "2", str(n)]
    np.testing.assert_array_equal(points, cube.minimise_star(n, 2))


@pytest.mark.parametrize("d", [3, 4])
def test_the_watched_boxes_hold_the_worst_of_both_kinds(d):
    for seed in range(10):
        x = np.random.default_rng(seed).random((d, 6))
        sides = np.c_[np.sort(x), np.ones(d)]
        boxes = _worst_boxes(x.argsort().argsort(), sides, 0.0)
        errors, corners = _errors(boxes, sides)[0], list(itertools.product(*sides))
        for sign in (1, -1):
            every = sign * cube.local_discrepancy(x.T, corners, closed=sign > 0)
            assert errors[boxes.sign == sign].max() == pytest.approx(every.max())


@pytest.mark.slow
def test_three_dimensions(monkeypatch):
    monkeypatch.setattr(_balance, "WORK", 1e7)
    root = np.roots([1, 0, 1, -1]).real.max()  # One point is best where x³ = 1 − x, or nearly.
    assert cube.star_discrepancy(cube.minimise_star(1, 3)) == pytest.approx(root, rel=2e-3)
    sobol = min(cube.star_discrepancy(cube.sobol(32, 3, key=seed)) for seed in range(20))
    assert cube.star_discrepancy(cube.minimise_star(32, 3)) < 0.75 * sobol


def test_bad_sizes_are_refused_at_once():
    with pytest.raises(ValueError, match="the limit in 4 dimensions is 181 points"):
        cube.minimise_star(1000, 4)
    with pytest.raises(ValueError, match="n must be at least 1"):
        cube.minimise_star(0, 2)
    with pytest.raises(TypeError, match="d must be a whole number"):
        cube.minimise_star(5, 2.0)
