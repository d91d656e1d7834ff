"""Points stay on a thin curved ridge, and obey what all rows of a sample obey."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mdq
from benchmarks import ridges

rng = np.random.default_rng(0)


def assert_on_ridge(points, log_p, draws, predict, worst_mean=0.04):
    prediction, height, spread, mean = ridges.errors(points, log_p, draws, predict)
    assert prediction < 0.2 and height < 0.2 and spread < 0.15 and mean < worst_mean


@pytest.mark.slow
@pytest.mark.parametrize("way", ["density", "draws", "sample"])
@pytest.mark.parametrize("make", [ridges.product, ridges.ellipsoid])
def test_predictions_across_a_ridge_have_their_mean_and_spread(make, way):
    log_p, draws, predict = make()
    result = ridges.place(way, log_p, draws)
    # The sampler's draws have an error of their own. The worst of 20 means is about two of its sds.
    sampled = 2 / result.check.ess**0.5 * (way == "density")
    assert_on_ridge(result.points, log_p, draws, predict, 0.04 + sampled)
    assert result.check.ok


def test_a_sample_along_a_sum_of_curves_gives_real_rows():
    log_p, draws, predict = ridges.waves()
    result = mdq.quantise(draws[:4000], 100)
    assert_on_ridge(result.points, log_p, draws, predict)
    assert np.isclose(result.points[:, :1], draws[:4000, 0], atol=1e-12).any(axis=1).all()


@pytest.mark.slow
@pytest.mark.parametrize("way", ["draws", "sample"])
def test_points_stay_on_a_ridge_under_jit(way):
    log_p, draws, predict = ridges.product()
    result = jax.jit(lambda draws: ridges.place(way, log_p, draws))(draws)
    assert_on_ridge(result.points, log_p, draws, predict)
    assert result.check.ok


@pytest.mark.slow
def test_new_points_join_kept_ones_on_a_ridge():
    log_p, draws, predict = ridges.product()
    result = mdq.quantise(draws[:10_000], 70, keep=draws[-30:])
    assert (result.points[:30] == draws[-30:]).all()
    assert_on_ridge(result.points, log_p, draws, predict)


@pytest.mark.slow
def test_the_check_fails_points_whose_coordinates_are_right_but_which_are_off_the_ridge():
    log_p, draws, _ = ridges.product()
    apart = mdq.quantise(mdq.Normal(draws.mean(axis=0), np.cov(draws.T)), 100).points
    assert mdq.check(apart, draws).ok
    with pytest.warns(mdq.AccuracyWarning, match="the mean of log p is off by -"):
        result = mdq.quantise(log_p, init=apart, draws=draws[:10_000], steps=0)
    assert not result.check.ok


def hyperbola(n):
    """Exact draws of a, b ~ N(0, 1), given that 1 ~ N(a b, 0.02); and their Density."""
    rng, grid = np.random.default_rng(2), np.linspace(0.1, 6, 100_000)
    mass = stats.norm.pdf(grid) * stats.norm.pdf(1, 0, np.hypot(grid, 0.02))
    a = rng.choice(grid, n, p=mass / mass.sum()) * rng.choice([-1, 1], n)
    b = rng.normal(a / (a**2 + 0.02**2), 0.02 / np.hypot(a, 0.02))
    target = mdq.Density(lambda x: -x @ x / 2 - ((x.prod() - 1) / 0.02) ** 2 / 2, np.ones(2))
    return np.column_stack([a, b]), target


@pytest.mark.slow
def test_picks_along_a_hyperbola_have_its_thickness():
    draws, target = hyperbola(4000)
    for result in (mdq.quantise(draws, 100), mdq.quantise(target, 100, draws=draws)):
        assert result.points.prod(axis=1).std() == pytest.approx(0.02, rel=0.15)
        assert result.check.ok


@pytest.mark.slow
def test_importance_draws_count_their_weights_once_in_the_law_of_log_p():
    x = 4 * np.random.default_rng(3).normal(size=(40_000, 2))
    weights = np.exp((1 / 16 - 1) * (x**2).sum(axis=1) / 2)
    draws = {"a": x[:, 0], "b": x[:, 1], ".weight": weights / weights.sum()}
    target = mdq.Density(lambda p: -(p["a"] ** 2 + p["b"] ** 2) / 2, {"a": 0.0, "b": 0.0})
    result = mdq.quantise(target, 100, draws=pd.DataFrame(draws))
    assert result.check.ok and not np.isin(result.points["a"], x).any()


@pytest.mark.slow
def test_the_history_of_greedy_is_that_of_the_real_rows_that_it_returns():
    rows = unit_rows(3)
    result = mdq.greedy(rows, 20)
    assert is_unit(result.points).all()
    expected = [mdq.mmd(result.points[:n], rows, kernel=result.kernel) for n in (1, 7, 20)]
    np.testing.assert_allclose(np.asarray(result.history)[[0, 6, 19]], expected, rtol=1e-6)


def test_a_sample_with_no_surface_still_gives_moved_points_and_a_check():
    rows = rng.normal(size=(4000, 8))
    result = mdq.quantise(rows, 100)
    assert not np.isin(np.asarray(result.points), rows).all(axis=1).any()
    assert result.check.ok and result.check.mean_error < 0.01


def unit_rows(d):
    z = rng.normal(size=(2000, d)) + 0.5
    return z / np.linalg.norm(z, axis=1, keepdims=True)


def is_unit(x):
    return abs(np.linalg.norm(x, axis=1) - 1) < 1e-6


def is_one_hot(x):
    return np.isin(x[:, :4], [0, 1]).all(axis=1) & (x[:, :4].sum(axis=1) == 1)


labelled = np.hstack([np.eye(4)[rng.integers(4, size=2000)], rng.normal(size=(2000, 3))])
RULES = {
    "unit norm": (unit_rows(6), is_unit),
    "unit norm in many dimensions": (unit_rows(600), is_unit),
    "one-hot": (labelled, is_one_hot),
    "shares": (rng.dirichlet([2, 3, 1], 2000), lambda x: abs(x.sum(axis=1) - 1) < 1e-6),
    "covariances": (
        {"cov": stats.wishart(3, np.eye(3)).rvs(2000, random_state=0)},
        lambda x: np.linalg.eigvalsh(x["cov"]).min(axis=1) > 0,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_points_obey_what_all_rows_obey(rule):
    rows, obeys = RULES[rule]
    assert obeys(jax.device_get(mdq.quantise(rows, 50).points)).all()


@pytest.mark.slow
def test_collapsed_weights_fail_the_check_of_a_samples_points():
    rows = rng.normal(size=(4000, 8))
    with pytest.warns(mdq.AccuracyWarning, match="too few"):
        result = mdq.quantise(mdq.Empirical(rows, np.exp(8 * rows[:, 0])), 100)
    assert not result.check.ok


@pytest.mark.parametrize("verb", [mdq.thin, pytest.param(mdq.quantise, marks=pytest.mark.slow)])
def test_a_table_in_groups_is_not_judged_as_a_chain_if_it_is_declared(verb):
    table = np.random.default_rng(1).normal(size=(4000, 8))
    table[:2000, :3] += 2
    with pytest.warns(mdq.AccuracyWarning, match="ordered=False"):
        judged = verb(table, 100)
    declared = verb(table, 100, ordered=False)
    assert declared.check.ok and declared.check.r_hat is None and declared.check.ess is None
    np.testing.assert_array_equal(declared.points, judged.points)


@pytest.mark.slow
@pytest.mark.parametrize("key", [None, 2, 5, 6])
def test_a_thin_ring_far_from_the_start_gets_its_centre(float32, key):
    ring = mdq.Density(lambda x: -((jnp.hypot(x[0] + 2, x[1] + 1) - 5) ** 2) / 0.08, jnp.zeros(2))
    centre = mdq.quantise(ring, 100, key=key).points.mean(axis=0)
    np.testing.assert_allclose(centre, [-2, -1], atol=0.06 * 5 / 2**0.5)
