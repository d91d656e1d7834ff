"""NumPyro models as targets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logit

import mdq

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions


def eight_schools(sigma, y=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    reparam = numpyro.handlers.reparam(config={"theta": numpyro.infer.reparam.LocScaleReparam(0)})
    with numpyro.plate("school", 8), reparam:
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.sample("y", dist.Normal(theta, sigma), obs=y)


def test_eight_schools_agrees_with_the_reference_and_feeds_predictive(schools, check_schools):
    y, sigma = schools
    points = mdq.quantise(mdq.from_numpyro(eight_schools, (sigma,), {"y": y}), 100).points
    assert set(points) == {"mu", "tau", "theta", "theta_decentered"}
    check_schools(points["mu"], points["tau"], points["theta"])
    predicted = numpyro.infer.Predictive(eight_schools, points)(jax.random.key(0), sigma)
    assert predicted["y"].shape == (100, 8)
    np.testing.assert_allclose(predicted["theta"], points["theta"], atol=1e-9)


def test_draws_are_taken_as_they_come(schools):
    y, sigma = schools

    @jax.jit
    def sample(key):
        sizes = {"num_warmup": 50, "num_samples": 50, "num_chains": 2, "chain_method": "vectorized"}
        mcmc = numpyro.infer.MCMC(numpyro.infer.HMC(eight_schools), **sizes, progress_bar=False)
        mcmc.run(key, sigma, y)
        return mcmc.get_samples(), mcmc.get_samples(group_by_chain=True)

    flat, grouped = sample(jax.random.key(0))
    target = mdq.from_numpyro(eight_schools, (sigma, y))

    assert mdq.ksd(grouped, target) == pytest.approx(mdq.ksd(flat, target))
    thinned = mdq.thin(grouped, 20, target)
    for name in flat:
        np.testing.assert_array_equal(thinned.points[name], flat[name][thinned.indices])
    assert mdq.reweight(flat, target).weights.sum() == pytest.approx(1)
    del flat["theta_decentered"]
    with pytest.raises(ValueError, match="theta_decentered"):
        mdq.ksd(flat, target)


def test_conjugate_models_give_their_exact_means():
    def model():
        p = numpyro.sample("p", dist.Dirichlet(np.array([1.0, 2.0, 3.0])))
        numpyro.sample("votes", dist.Multinomial(20, p), obs=np.array([3, 7, 10]))
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        numpyro.sample("counts", dist.Poisson(rate), obs=np.array([3, 5, 6]))

    points = mdq.quantise(mdq.from_numpyro(model), 64).points
    np.testing.assert_allclose(points["p"].mean(axis=0), np.array([4, 9, 13]) / 26, rtol=0.005)
    np.testing.assert_allclose(points["rate"].mean(), 16 / 4, rtol=0.005)


def test_a_support_may_depend_on_another_site(tolerance):
    def model():
        top = numpyro.sample("a", dist.Exponential(1.0))
        numpyro.sample("b", dist.Uniform(0.0, top))

    rng = np.random.default_rng(0)
    a, share = rng.exponential(size=30), rng.uniform(size=30)
    # By hand: log a and logit(b / a) are independent, with the scores 1 − a and 1 − 2b / a.
    z, scores = np.c_[np.log(a), logit(share)], np.c_[1 - a, 1 - 2 * share]
    found = mdq.ksd({"a": a, "b": a * share}, mdq.from_numpyro(model))
    np.testing.assert_allclose(found, mdq.ksd(z, scores=scores), rtol=tolerance)


def test_a_cholesky_factor_of_four_values_has_one_coordinate():
    target = mdq.from_numpyro(lambda: numpyro.sample("L", dist.LKJCholesky(2, 3.0)))
    r = np.random.default_rng(0).uniform(-1, 1, 30)
    factors = np.array([[[1, 0], [x, np.sqrt(1 - x**2)]] for x in r])
    # By hand: under LKJ(η), artanh r has the density (1 − r²)^η, and so the score −2ηr.
    assert mdq.ksd({"L": factors}, target) == pytest.approx(mdq.ksd(np.arctanh(r), scores=-6 * r))


def test_improper_priors_parameters_factors_and_scans_are_part_of_the_density():
    from numpyro.contrib.control_flow import scan

    def model():
        def step(last, _):
            return numpyro.sample("walk", dist.Normal(last, 1.0)), None

        start = numpyro.sample("start", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.factor("pull", -((start - numpyro.param("centre", 2.0)) ** 2) / 2)
        scan(step, start, None, length=3)

    def logdensity(x):
        return -((x[0] - 2) ** 2 + jnp.sum(jnp.diff(x) ** 2)) / 2

    x = np.random.default_rng(0).normal(size=(20, 4))
    found = mdq.ksd({"start": x[:, 0], "walk": x[:, 1:]}, mdq.from_numpyro(model))
    assert found == pytest.approx(mdq.ksd(x, logdensity))


@pytest.mark.parametrize("bad", [[0.2, 0.2, 0.2], [-0.1, 0.6, 0.5]])
def test_a_point_off_the_simplex_is_refused_by_row(bad):
    target = mdq.from_numpyro(lambda: numpyro.sample("p", dist.Dirichlet(jnp.ones(3))))
    with pytest.raises(ValueError, match="row 1"):
        mdq.ksd({"p": np.array([[0.2, 0.3, 0.5], bad])}, target)


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=3):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: numpyro.sample("coin", dist.Bernoulli(0.5)), "discrete .* 'coin'"),
        (lambda: numpyro.sample("one", dist.Delta(1.0)), "'one' is a Delta"),
        (subsampled, "'rows' takes a subsample"),
        (lambda: None, "no latent sites"),
        (lambda: numpyro.factor("f", numpyro.sample("x", dist.Normal()) * np.nan), "not finite"),
    ],
)
def test_a_model_without_a_score_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        mdq.from_numpyro(model)


def test_an_array_is_not_unpacked_as_the_arguments():
    with pytest.raises(TypeError, match="args must be a tuple"):
        mdq.from_numpyro(eight_schools, np.ones(2))
