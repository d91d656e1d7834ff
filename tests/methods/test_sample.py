"""The sampler's own draws, and the job with no search for modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mdq

MEAN, SD = np.array([3.0, -1.0]), np.array([2.0, 0.1])


def normal(mean=MEAN):
    return mdq.Density(lambda x: -jnp.sum(((x - mean) / SD) ** 2) / 2, np.zeros(2))


def two_modes(x):
    near, far = -jnp.sum(x**2) / 2, -jnp.sum((x - 10) ** 2) / 2
    return jnp.logaddexp(near + np.log(0.3), far + np.log(0.7))


def assert_has_moments(result, mean=MEAN, tolerance=0.01):
    x, weights = (np.asarray(result.points) - mean) / SD, np.asarray(result.weights)
    np.testing.assert_allclose(weights @ x, 0, atol=tolerance)
    np.testing.assert_allclose(weights @ x**2, 1, atol=3 * tolerance)


@pytest.fixture(scope="module")
def draws():
    return mdq.sample(normal())


def test_the_weighted_draws_have_the_targets_moments_and_pass_their_check(draws):
    assert_has_moments(draws)
    assert draws.check.ok and draws.check.ess > 2800 and draws.check.r_hat < 1.01


def test_the_draws_serve_quantise_with_no_more_sampling(draws):
    result = mdq.quantise(normal(), 100, draws=draws)
    assert_has_moments(result)
    assert result.check.ok and result.check.gradients is None


def test_saved_draws_serve_as_well(draws, tmp_path):
    draws.save(tmp_path / "draws.npz")
    loaded = mdq.load(tmp_path / "draws.npz")
    np.testing.assert_array_equal(loaded.weights, draws.weights)
    assert loaded.check.ess == draws.check.ess
    assert_has_moments(mdq.quantise(normal(), 100, draws=loaded))


def test_draws_that_failed_their_check_fail_the_points_that_are_fitted_to_them():
    with pytest.warns(mdq.AccuracyWarning, match="the draws may be wrong.*Raise budget"):
        few = mdq.sample(normal(), budget=1000)
    with pytest.warns(mdq.AccuracyWarning, match="failed its own check"):
        assert not mdq.quantise(normal(), 100, draws=few).check.ok
    with pytest.warns(mdq.AccuracyWarning, match="failed its own check"):
        assert not mdq.quantise(few, 100).check.ok


def test_only_a_density_can_be_sampled():
    with pytest.raises(TypeError, match="target is a Normal, but sample takes a Density"):
        mdq.sample(mdq.Normal(0.0, 1.0))


@pytest.mark.slow
def test_modes_false_stays_in_the_first_mode_and_spends_less():
    target = mdq.Density(two_modes, np.zeros(2))
    both, one = mdq.sample(target), mdq.sample(target, modes=False)
    assert both.weights @ (both.points[:, 0] > 5) == pytest.approx(0.7, abs=0.02)
    assert one.points.max() < 6 and one.check.ok
    assert one.check.gradients < both.check.gradients


@pytest.mark.slow
def test_the_two_halves_of_the_job_can_be_compiled_and_mapped_apart():
    means = np.stack([MEAN, -MEAN])
    draws = jax.jit(jax.vmap(lambda mean: mdq.sample(normal(mean), modes=False)))(means)
    fit = jax.jit(jax.vmap(lambda mean, draws: mdq.quantise(normal(mean), 100, draws=draws)))
    results = fit(means, draws)
    assert draws.check.ok.all() and results.check.ok.all()
    for i, mean in enumerate(means):
        assert_has_moments(jax.tree.map(lambda a, i=i: a[i], results), mean)


@pytest.mark.slow
def test_a_derivative_of_the_draws_is_refused():
    with pytest.raises(TypeError, match="sample"):
        jax.grad(lambda mean: mdq.sample(normal(mean), modes=False).points.sum())(MEAN)


def test_chains_in_different_modes_are_pointed_to_thinning_the_predictions():
    run = np.random.default_rng(0).normal(size=(4, 1000, 2))
    run[2:] += 10
    with pytest.warns(mdq.AccuracyWarning) as caught:
        mdq.quantise(mdq.Density(two_modes, np.zeros(2)), 100, draws=run)
    assert any("pass those to mdq.thin" in str(each.message) for each in caught)
