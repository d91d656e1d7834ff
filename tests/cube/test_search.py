import csv

import jax
import numpy as np
import pytest
from scipy import optimize
from scipy.stats import qmc

from mdq import kernels
from mdq.cube import _search as cube_search
from mdq.cube._l2 import Factor, gradient

# Each kernel's factor and its embedding, from their textbook forms, and the embedding's mean.
TEXTBOOK = {
    kernels.Anchored: (lambda x, y: 2 - np.maximum(x, y), lambda x: (3 - x**2) / 2, 4 / 3),
    kernels.L2Star: (lambda x, y: 1 - np.maximum(x, y), lambda x: (1 - x**2) / 2, 1 / 3),
    kernels.CentredL2: (
        lambda x, y: 1 + (abs(x - 0.5) + abs(y - 0.5) - abs(x - y)) / 2,
        lambda x: 1 + (abs(x - 0.5) - (x - 0.5) ** 2) / 2,
        13 / 12,
    ),
    kernels.WrapAround: (
        lambda x, y: 1.5 - abs(x - y) + (x - y) ** 2,
        lambda x: 0 * x + 4 / 3,
        4 / 3,
    ),
    kernels.Periodic: (
        lambda x, y: 0.5 - abs(x - y) + (x - y) ** 2,
        lambda x: 0 * x + 1 / 3,
        1 / 3,
    ),
}
every_kernel = pytest.mark.parametrize("kernel", TEXTBOOK)


def discrepancy(kernel, x):
    pair, embedding, mean = TEXTBOOK[kernel]
    pairs = pair(x[:, None], x).prod(-1).mean()
    return np.sqrt(pairs - 2 * embedding(x).prod(-1).mean() + mean ** x.shape[1])


def search(kernel, n, d, init=None, seed=0):
    return cube_search.search(kernel.coefficients, n, d, np.random.default_rng(seed), init)


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(cube_search, "WORK", 1e7)


@every_kernel
def test_the_gradient_agrees_with_differences(kernel):
    x = np.random.default_rng(0).random((20, 3))
    expected = optimize.approx_fprime(
        x.ravel(), lambda flat: 10 * discrepancy(kernel, flat.reshape(20, 3)) ** 2
    )
    found, _ = gradient(Factor(*kernel.coefficients), x.T, 1e-6)
    np.testing.assert_allclose(found.T.ravel(), np.asarray(expected), atol=1e-5)


@every_kernel
def test_the_rounded_embedding_is_the_integral_of_the_rounded_factor(kernel):
    factor, x = Factor(*kernel.coefficients), np.array([0, 0.03, 0.45, 0.8, 1])
    expected = np.mean(factor.pair(x[:, None], (np.arange(10**4) + 0.5) / 10**4, 0.1), axis=-1)
    np.testing.assert_allclose(factor.embedding(x, 0.1), expected, atol=1e-7)


@every_kernel
def test_it_beats_sobol_and_reports_the_true_discrepancy(kernel, brief):
    points, history, converged = search(kernel, 20, 3)
    assert points.shape == (20, 3)
    assert ((points >= 0) & (points <= 1)).all()
    assert converged
    assert (np.diff(history) <= 0).all()
    assert history[-1] == pytest.approx(discrepancy(kernel, points), rel=1e-9)
    sobol = [discrepancy(kernel, qmc.Sobol(3, rng=seed).random(32)[:20]) for seed in range(20)]
    assert history[-1] < min(sobol)


@pytest.mark.parametrize(("n", "d"), [(32, 2), (32, 3)])
def test_it_beats_the_posted_message_passing_sets(data, n, d):
    with open(data / "records" / "best_known.csv") as file:
        posted = {tuple(row[:3]): row[3] for row in csv.reader(file)}
    points, _, _ = search(kernels.L2Star, n, d)
    assert qmc.discrepancy(points, method="L2-star") < float(posted["l2_star", str(d), str(n)])


def test_one_point_in_the_plane_goes_to_the_known_optimum():
    # D² = (1 − x)² − (1 − x²)²/2 + 1/9 on the diagonal is least where x² + x = 1.
    points, _, _ = search(kernels.L2Star, 1, 2)
    np.testing.assert_allclose(points, [[(np.sqrt(5) - 1) / 2] * 2], atol=1e-3)


@pytest.mark.parametrize("init", [None, np.zeros((7, 1))])
def test_on_a_line_it_gives_the_midpoints(init):
    points, _, converged = search(kernels.Anchored, 7, 1, init)
    np.testing.assert_allclose(np.sort(points[:, 0]), (np.arange(7) + 0.5) / 7, atol=1e-6)
    assert converged


def test_a_good_start_is_never_made_worse(monkeypatch, brief):
    init, history, _ = search(kernels.L2Star, 20, 3)
    monkeypatch.setattr(cube_search, "WORK", 0)
    kept = init.copy()
    assert search(kernels.L2Star, 20, 3, init)[1][-1] <= history[-1]
    np.testing.assert_array_equal(init, kept)


@pytest.mark.parametrize("value", [0.0, 0.5, 1.0])
def test_equal_starting_points_spread_out(brief, value):
    points, _, _ = search(kernels.L2Star, 20, 3, np.full((20, 3), value))
    sobol = qmc.Sobol(3, rng=0).random(32)[:20]
    assert discrepancy(kernels.L2Star, points) < discrepancy(kernels.L2Star, sobol)


def test_a_seed_repeats_exactly_in_either_precision(brief):
    expected, _, _ = search(kernels.L2Star, 20, 3)
    with jax.enable_x64(False):
        np.testing.assert_array_equal(search(kernels.L2Star, 20, 3)[0], expected)
        assert jax.numpy.ones(1).dtype == np.float32
    assert (search(kernels.L2Star, 20, 3, seed=1)[0] != expected).any()


@pytest.mark.parametrize("kernel", [kernels.L2Star, kernels.CentredL2])
def test_it_descends_in_high_dimension(kernel, brief):
    points, history, _ = search(kernel, 5, 100)
    assert history[-1] == pytest.approx(discrepancy(kernel, points), rel=1e-6, abs=0)
    assert history[-1] < history[0]


def test_an_overflowing_product_is_an_error(brief):
    with pytest.raises(ValueError, match="overflows"):
        search(kernels.Periodic, 2, 2000)
