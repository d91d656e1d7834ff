"""Thousands of picks, and tens of thousands of moved points."""

import numpy as np
import pytest

import mdq
from tests.reference import draws

pytestmark = pytest.mark.slow


def skewed(rows, d):
    x = draws(rows, d)
    return np.column_stack([np.exp(x[:, 0] / 2), x[:, 1] + x[:, 2] ** 2 / 2, x[:, 2:]])


def error_in_waves(points, x):
    """The squared error in the means of smooth waves, over that of as many random rows."""
    waves = draws(x.shape[1], 64, seed=1) / x.std(axis=0)[:, None] / x.shape[1] ** 0.5
    whole = np.cos(x @ waves + 1)
    errors = np.cos(np.asarray(points) @ waves + 1).mean(axis=0) - whole.mean(axis=0)
    return len(points) * np.mean(errors**2) / whole.var(axis=0).mean()


def test_thousands_of_picks_stand_for_all_rows_and_know_their_discrepancy(float32):
    x = skewed(131_072, 8)
    result = mdq.thin(x, 4096)
    assert result.check.ok and error_in_waves(result.points, x) < 0.025
    # All pairs would take minutes here. These directions leave an error of about 1%.
    mean, factor = result.kernel.mean, result.kernel.factor
    sliced = mdq.kernels.Whitened(mdq.kernels.Sliced(mdq.kernels.Energy(), 1024), mean, factor)
    exact = mdq.mmd(result.points, x, kernel=sliced)
    assert result.discrepancy == pytest.approx(float(exact), rel=0.05)


@pytest.mark.parametrize(("rows", "n"), [(20_000, 10_000), (200_000, 40_000)])
def test_very_many_points_are_fitted_by_sliced_sums(rows, n, float32):
    x = skewed(rows, 4)
    result = mdq.quantise(x, n, steps=40)
    assert isinstance(result.kernel.base, mdq.kernels.Sliced) and result.check.ok
    assert error_in_waves(result.points, x) < 0.05
    assert (x.min(0) <= result.points.min(0)).all() and (result.points.max(0) <= x.max(0)).all()
    assert result.discrepancy == pytest.approx(
        float(mdq.mmd(result.points, x, kernel=result.kernel))
    )


def test_the_check_of_very_many_points_knows_good_ones_from_bad(float32):
    x, y = draws(50_000, 3), draws(200_000, 3, seed=1)
    few = mdq.check(x[:20_000] * [1, 1, 1.2], y)
    many = mdq.check(np.tile(x[:20_000] * [1, 1, 1.2], (3, 1)), y)
    assert many.energy == pytest.approx(3 * few.energy, rel=0.05) and not many.ok
    assert mdq.check(x, y).energy < 10
