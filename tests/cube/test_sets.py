import jax
import numpy as np
import pytest
from scipy.stats import qmc

from mdq import cube

SETS = [cube.sobol, cube.halton, cube.hammersley, cube.grid, cube.lattice, cube.kronecker]


@pytest.mark.parametrize("make", SETS)
@pytest.mark.parametrize(("n", "d"), [(1, 1), (1, 70), (2, 1), (27, 3), (100, 2)])
def test_sets_are_distinct_points_of_the_cube_and_repeat(make, n, d):
    points = make(n, d)
    assert np.unique(points, axis=0).shape == points.shape == (n, d)
    assert ((points >= 0) & (points < 1)).all()
    np.testing.assert_array_equal(points, make(n, d))


@pytest.mark.parametrize("make", [make for make in SETS if make is not cube.grid])
def test_sets_are_far_more_even_than_independent_draws(make):
    independent = (1.5**3 - (4 / 3) ** 3) / 500
    assert qmc.discrepancy(make(500, 3), method="WD") < independent / 10


@pytest.mark.parametrize("make", [cube.sobol, cube.halton])
def test_a_key_chooses_the_scramble(make):
    assert (make(5, 2, key=1) != make(5, 2, key=jax.random.key(2))).all()


def test_unscrambled_sobol_points_are_scipys():
    expected = qmc.Sobol(4, scramble=False).random(16)[:11]
    np.testing.assert_array_equal(cube.sobol(11, 4, scramble=False), expected)


def test_the_default_lattice_in_the_plane_is_as_good_as_fibonaccis():
    fibonacci = np.outer(np.arange(144), [1, 89]) % 144 / 144
    found = qmc.discrepancy(cube.lattice(144, 2), method="WD")
    assert found == pytest.approx(qmc.discrepancy(fibonacci, method="WD"))


def test_kronecker_steps_by_the_plastic_number_in_the_plane():
    plastic = 1.324717957244746
    assert cube.kronecker(2, 2, shift=0)[1] == pytest.approx([1 / plastic, 1 / plastic**2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cube.grid(10, 2), "between 9 and 16"),
        (lambda: cube.grid(15, 2), "between 9 and 16"),
        (lambda: cube.sobol(0, 2), "n must be at least 1"),
        (lambda: cube.sobol(1, 30_000), "d must be at most"),
        (lambda: cube.lattice(5, 2, generator=[1, 2.5]), "whole numbers"),
        (lambda: cube.lattice(5, 2, generator=3), "generator has shape"),
        (lambda: cube.kronecker(5, 2, shift=[0, np.nan]), "shift must be finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
