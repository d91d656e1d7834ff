import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial
from scipy import stats
from scipy.stats import qmc

import mdq
from benchmarks import posteriors
from mdq import kernels as K
from tests.reference import compilations, draws, imq_stein, standard

COV = np.array([[4.0, 1.8], [1.8, 1.0]])


def normal(mean, whitener, x):
    return standard(whitener @ (x - mean))


def normal_density(mean, factor):
    return mdq.Density(Partial(normal, mean, np.linalg.inv(factor)), np.zeros(len(mean)))


@pytest.mark.slow
@pytest.mark.parametrize("posterior", posteriors.REAL[:3])
def test_defaults_match_a_real_posterior(posterior, data):
    log_p, reference = posterior(data)
    judge = posteriors.Judge(reference)
    result = mdq.quantise(mdq.Density(log_p, np.zeros(reference.shape[1])), 100)
    assert result.converged
    assert judge.mean_error(result.points) <= 0.025
    assert abs(judge.sd_ratios(result.points) - 1).max() <= 0.1
    assert judge.energy(result.points) <= 0.35


@pytest.mark.slow
def test_start_finds_far_correlated_mass_on_scales_over_twelve_decades(tolerance):
    sd = np.array([1e-6, 1.0, 1e6])
    mean, factor = sd * [300, -2000, 40], sd[:, None] * np.linalg.cholesky(0.95 + 0.05 * np.eye(3))
    target = normal_density(mean, factor)
    result = mdq.quantise(target, 50)
    z = np.linalg.solve(factor, (np.asarray(result.points, float) - mean).T)
    np.testing.assert_allclose(z.mean(axis=1), 0, atol=0.02)
    np.testing.assert_allclose(np.cov(z, bias=True), np.eye(3), atol=0.08)
    again = mdq.ksd(result.points, target, kernel=result.kernel, weights=result.weights)
    assert again == pytest.approx(float(result.discrepancy), rel=tolerance)


@pytest.mark.slow
def test_new_data_does_not_compile_again_and_a_call_repeats_exactly():
    first = mdq.quantise(normal_density(np.ones(3), np.eye(3)), 50)
    with compilations() as seen:
        other = mdq.quantise(normal_density(np.arange(3.0), 2 * np.eye(3)), 50, key=1)
        again = mdq.quantise(normal_density(np.ones(3), np.eye(3)), 50)
    assert not seen
    np.testing.assert_array_equal(first.points, again.points)
    np.testing.assert_allclose(other.points.mean(axis=0), np.arange(3), atol=0.02)


@pytest.mark.slow
def test_pytree_with_bounds_comes_back_in_its_own_form_and_space():
    def log_p(p):
        return (
            2 * jnp.log(p["rate"]) - p["rate"] + jnp.sum(jnp.log(p["p"]) + 4 * jnp.log1p(-p["p"]))
        )

    position = {"rate": 1.0, "p": np.full(2, 0.5)}
    result = mdq.quantise(mdq.Density(log_p, position, bounds=(0, {"rate": np.inf, "p": 1})), 64)
    assert jax.tree.map(np.shape, result.points) == {"rate": (64,), "p": (64, 2)}
    means = result.expect(lambda p: p, vectorise=True)
    assert means["rate"] == pytest.approx(3, rel=0.005)
    np.testing.assert_allclose(means["p"], 2 / 7, rtol=0.005)


@pytest.mark.slow
def test_funnel_is_not_followed_down_its_neck():
    def log_p(x):
        return -(x[0] ** 2) / 2 - 0.5 * jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) - 3 * x[0]

    v = mdq.quantise(mdq.Density(log_p, np.zeros(7)), 100).points[:, 0]
    assert abs(v.mean()) < 0.15 and 0.8 < v.std() < 1.2


@pytest.mark.slow
def test_separate_modes_get_their_shares():
    log_p, _ = posteriors.two_modes()
    result = mdq.quantise(mdq.Density(log_p, np.zeros(2)), 50)
    assert np.sum(result.points[:, 0] > 0) == 35 and result.check.ok


@pytest.mark.parametrize(
    ("log_p", "message"),
    [
        (lambda x: jnp.log(x).sum(), "position: .* not finite"),
        (lambda x: -(x**2), "must return a scalar"),
        (lambda x: -(x[0] ** 2), "improper.* coordinate 1"),
        (lambda x: jnp.sum(x), "improper"),
        (lambda x: jnp.sum(x**2), "improper"),
        (lambda x: -((x[0] - x[1]) ** 2), "improper"),
        (lambda x: jax.nn.log_sigmoid(x[0]) - x[1] ** 2, "improper"),
        (lambda x: jnp.where(x[0] > -1, -x[0], -jnp.inf) - x[1] ** 2, "bounds"),
        (lambda x: -np.sum(np.square(x)), "jax.numpy"),
    ],
)
def test_unfit_density_is_reported(log_p, message):
    with pytest.raises((ValueError, TypeError, mdq.AccuracyWarning), match=message):
        mdq.quantise(mdq.Density(log_p, np.zeros(2)), 10)


def test_explicit_kernel_reaches_a_stationary_point_of_the_textbook_ksd():
    result = mdq.quantise(standard, init=draws(8, 2), kernel=K.IMQ(1.0), tolerance=0)
    x = np.asarray(result.points)
    least = imq_stein(x, -x).mean()
    assert result.converged and result.discrepancy == pytest.approx(np.sqrt(least))
    assert result.history[-1] == pytest.approx(float(result.discrepancy))
    assert (np.diff(result.history) <= 0).all()
    for nearby in x + 1e-3 * draws(20, 8, 2):
        assert imq_stein(nearby, -nearby).mean() > least


def test_step_limit_is_reported():
    for steps in (0, 3):
        result = mdq.quantise(standard, init=draws(8, 2), kernel=K.IMQ(1.0), steps=steps)
        assert not result.converged and len(result.history) == steps + 1


@pytest.mark.parametrize("optimiser", [optax.adam(0.05), optax.lbfgs()])
def test_any_optax_optimiser_finds_the_same_minimum(optimiser):
    options = {"init": [-0.1, 0.3, 2.0], "kernel": K.Energy()}
    result = mdq.quantise(mdq.Normal(0, 1), optimiser=optimiser, tolerance=1e-6, **options)
    np.testing.assert_allclose(result.points, stats.norm.ppf([1 / 6, 1 / 2, 5 / 6]), atol=5e-3)


@pytest.mark.parametrize("optimiser", [None, optax.sgd(30.0)])
def test_step_into_zero_density_is_shortened(optimiser):
    def gamma(x):
        return 4 * jnp.log(x) - x

    init = np.linspace(0.5, 30, 10)
    result = mdq.quantise(gamma, init=init, kernel=K.IMQ(3.0), optimiser=optimiser, steps=100)
    assert (result.points > 0).all() and result.discrepancy < result.history[0] / 2


def test_jit_and_vmap_over_data_sets_with_one_bad():
    def fit(centre, init):
        return mdq.quantise(lambda x: standard(x - centre), init=init, kernel=K.IMQ(2.0), steps=60)

    init = draws(3, 10, 2)
    init[2, 4, 0] = np.nan
    results = jax.jit(jax.vmap(fit))(np.array([0.5, -1.0, 0.0]), init)
    np.testing.assert_allclose(results.points[:2].mean(axis=(1, 2)), [0.5, -1], atol=0.02)
    assert results.history.shape == (3, 61) and np.isfinite(results.history[:2]).all()
    assert not results.converged[2]
    assert all(np.isnan(a[2]).all() for a in (results.points, results.weights, results.discrepancy))


@pytest.mark.parametrize("target", [mdq.Normal([5, -3], COV), mdq.Empirical(draws(500, 2) @ COV)])
def test_known_target_gets_its_moments(target):
    result, (mean, variances) = mdq.quantise(target, 40), target.moments()
    assert (abs(result.points.mean(axis=0) - mean) < 0.01 * np.sqrt(variances)).all()
    np.testing.assert_allclose(result.points.var(axis=0), variances, rtol=0.1)
    assert mdq.mmd(result.points, target, kernel=result.kernel) == pytest.approx(
        float(result.discrepancy)
    )


def test_mixture_keeps_its_shares():
    target = mdq.Mixture([mdq.Normal([-50, 0], 1.0), mdq.Uniform([40, 0], [41, 1])], [1, 3])
    points = mdq.quantise(target, 20).points
    assert np.sum(points[:, 0] > 0) == 15
    np.testing.assert_allclose(points[points[:, 0] > 0].mean(axis=0), [40.5, 0.5], atol=0.05)


def test_box_is_filled_more_evenly_than_by_sobol():
    low, high = np.array([-1.0, 10.0]), np.array([2.0, 10.1])
    unit = (np.asarray(mdq.quantise(mdq.Uniform(low, high), 32).points) - low) / (high - low)
    assert qmc.discrepancy(unit) < 0.8 * qmc.discrepancy(qmc.Sobol(2, rng=0).random(32))


def test_points_stay_inside_the_box(tolerance):
    target = mdq.Uniform([0.1, 0.1], 0.3)
    points = mdq.quantise(
        target, 20, kernel=K.Gaussian(0.1), optimiser=optax.adam(0.5), steps=30
    ).points
    assert float(points.min()) >= 0.1 and float(points.max()) <= 0.3
    with pytest.raises(ValueError, match="init must be inside the target's box, but row 1"):
        mdq.quantise(target, init=[[0.2, 0.2], [0.2, 0.4]])


def test_weighted_points_recover_a_weighted_sample():
    target = mdq.Empirical([-1.0, 0.5, 3.0], [0.2, 0.1, 0.7])
    result = mdq.quantise(target, init=[-0.7, 1.0, 2.0], kernel=K.Gaussian(1.0), weighted=True)
    np.testing.assert_allclose(result.points, [-1, 0.5, 3], atol=1e-4)
    np.testing.assert_allclose(result.weights, [0.2, 0.1, 0.7], atol=1e-4)


def test_result_far_from_zero_keeps_its_digits(float32):
    points = mdq.quantise(mdq.Normal([1e9, 0], 1.0), 20).points
    np.testing.assert_allclose(points.std(axis=0), 1, atol=0.05)


def test_stipples_follow_the_ink():
    grey = np.ones((16, 32))
    grey[:8, :16], grey[8:, 16:] = 0.25, 0.75
    x, y = mdq.quantise(mdq.Empirical.from_image(grey), 40, kernel=K.Energy()).points.T
    assert np.sum((x < 16) & (y > 8)) == 30 and np.sum((x > 16) & (y < 8)) == 10
