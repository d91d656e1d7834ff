"""PyMC models as targets."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logit

import mdq


@pytest.fixture
def eight_schools(pm, schools):
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("theta_t", shape=8))
        pm.Normal("y", theta, pm.Data("sigma", schools[1]), observed=schools[0])
    return model


def test_eight_schools_agrees_with_the_reference(eight_schools, check_schools):
    points = mdq.quantise(mdq.from_pymc(eight_schools), 100).points
    assert set(points) == {"mu", "tau", "theta", "theta_t"}
    check_schools(points["mu"], points["tau"], points["theta"])


def test_pymcs_draws_are_thinned_and_go_back_to_it(pm, az, data, eight_schools):
    trace = az.from_netcdf(data / "arviz" / "non_centered_eight.nc")
    result = mdq.thin(trace, 50, mdq.from_pymc(eight_schools))
    theta = trace.posterior["theta"].values.reshape(2000, 8)
    np.testing.assert_array_equal(result.points["theta"], theta[result.indices])
    predicted = pm.sample_posterior_predictive(
        mdq.to_arviz(result), eight_schools, progressbar=False, random_seed=0
    )
    assert predicted.posterior_predictive["y"].shape == (1, 50, 8)


def test_conjugate_models_give_their_exact_means(pm):
    with pm.Model() as model:
        pm.Multinomial("votes", 20, pm.Dirichlet("p", [1.0, 2.0, 3.0]), observed=[3, 7, 10])
        pm.Poisson("counts", pm.Gamma("rate", 2.0, 1.0), observed=[3, 5, 6])
    points = mdq.quantise(mdq.from_pymc(model), 64).points
    np.testing.assert_allclose(points["p"].mean(axis=0), np.array([4, 9, 13]) / 26, rtol=0.005)
    np.testing.assert_allclose(points["rate"].mean(), 16 / 4, rtol=0.005)


def test_a_support_may_depend_on_another_variable(pm, tolerance):
    with pm.Model() as model:
        pm.Uniform("b", 0.0, pm.Exponential("a", 1.0))
    rng = np.random.default_rng(0)
    a, share = rng.exponential(size=30), rng.uniform(size=30)
    # By hand: log a and logit(b / a) are independent, with the scores 1 − a and 1 − 2b / a.
    z, scores = np.c_[np.log(a), logit(share)], np.c_[1 - a, 1 - 2 * share]
    found = mdq.ksd({"a": a, "b": a * share}, mdq.from_pymc(model))
    np.testing.assert_allclose(found, mdq.ksd(z, scores=scores), rtol=tolerance)


def test_a_cholesky_factor_has_its_density(pm):
    with pm.Model() as model:
        pm.LKJCholeskyCov("L", n=2, eta=3.0, sd_dist=pm.Exponential.dist(1.0, shape=2))

    def logdensity(z):
        # By hand: the prior of the sds and the correlation, and the Jacobians to L and to z.
        first, second = jnp.exp(z[0]), jnp.hypot(z[1], jnp.exp(z[2]))
        prior = -first - second + 2 * jnp.log(1 - (z[1] / second) ** 2)
        return prior + z[2] - 2 * jnp.log(second) + z[0] + z[2]

    z = np.random.default_rng(0).normal(size=(30, 3))
    packed = np.where([True, False, True], np.exp(z), z)
    assert mdq.ksd({"L": packed}, mdq.from_pymc(model)) == pytest.approx(mdq.ksd(z, logdensity))


def test_a_parameter_that_pymc_rejects_has_no_density(pm):
    with pm.Model() as model:
        pm.Poisson("count", pm.Normal("rate", 3.0), observed=0)
    with pytest.raises(ValueError, match="row 1"):
        mdq.ksd({"rate": np.array([1.0, -1.0])}, mdq.from_pymc(model))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda pm: pm.Bernoulli("coin", 0.5), "discrete .* 'coin'"),
        (lambda pm: pm.HalfNormal("s", default_transform=None), "'s' is bounded"),
        (lambda pm: pm.VonMises("angle", 0.0, 1.0), "'angle' is circular"),
        (lambda pm: None, "no latent sites"),
    ],
)
def test_a_model_without_a_score_is_refused(pm, build, message):
    with pm.Model() as model:
        build(pm)
    with pytest.raises(ValueError, match=message):
        mdq.from_pymc(model)


@pytest.mark.usefixtures("pm")
def test_jax_keeps_its_precision_and_its_devices():
    script = """if True:
        import os, jax, pymc, mdq
        before = os.environ.get("XLA_FLAGS"), jax.config.jax_enable_x64
        with pymc.Model() as model:
            pymc.Normal("x")
        mdq.from_pymc(model)
        assert (os.environ.get("XLA_FLAGS"), jax.config.jax_enable_x64) == before
        assert jax.device_count() < 100
    """
    subprocess.run([sys.executable, "-c", script], check=True)
