"""PyMC models as targets."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, log_expit, log_ndtr, log_softmax, logit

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


@pytest.mark.slow
def test_pymcs_draws_are_thinned_and_go_back_to_it(pm, az, data, eight_schools):
    trace = az.from_netcdf(data / "arviz" / "non_centered_eight.nc")
    result = mdq.thin(trace, 50, mdq.from_pymc(eight_schools))
    theta = trace.posterior["theta"].values.reshape(2000, 8)
    np.testing.assert_array_equal(result.points["theta"], theta[result.indices])
    predicted = pm.sample_posterior_predictive(
        mdq.to_arviz(result), eight_schools, progressbar=False, random_seed=0
    )
    assert predicted.posterior_predictive["y"].shape == (1, 50, 8)


@pytest.mark.slow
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


X = np.array([-2.0, -1, 0, 1, 2, 16])
TRIALS, HITS = np.array([200, 200, 200, 200, 200, 1]), np.array([20, 48, 100, 152, 180, 0])


@pytest.mark.slow
def test_an_outlier_of_a_logistic_regression_is_no_wall_in_float32(pm, float32):
    with pm.Model() as model:
        pm.Binomial("y", TRIALS, logit_p=pm.Normal("a", 0, 5) * X, observed=HITS)
    a = mdq.quantise(mdq.from_pymc(model), 100).points["a"]
    np.testing.assert_allclose([a.mean(), a.std()], [1.048, 0.066], atol=0.003)  # By quadrature.


def binomial(log_cdf, eta):
    return HITS * log_cdf(eta) + (TRIALS - HITS) * log_cdf(-eta)


def truncated(a, low, high):
    return stats.truncnorm.logpdf(0.5, low - 12 * a, high - 12 * a, loc=12 * a)


# Each case is a likelihood of a in PyMC, and its logarithm by SciPy or by hand.
LIKELIHOODS = {
    "logit": (
        lambda pm, a: pm.Binomial("y", TRIALS, logit_p=a * X, observed=HITS),
        lambda a: binomial(log_expit, a * X),
    ),
    "indexed logit": (
        lambda pm, a: pm.Bernoulli(
            "y", pm.Deterministic("p", pm.math.invlogit(4 * a * X))[[5, 5, 0]], observed=[0, 1, 1]
        ),
        lambda a: log_expit(a * np.array([-64, 64, -8])),
    ),
    "probit": (
        lambda pm, a: pm.Binomial("y", TRIALS, pm.math.invprobit(a * X), observed=HITS),
        lambda a: binomial(log_ndtr, a * X),
    ),
    "cloglog": (
        lambda pm, a: pm.Bernoulli("y", 1 - pm.math.exp(-pm.math.exp(2 * a)), observed=[0, 1]),
        lambda a: np.log(-np.expm1(-np.exp(2 * a))) - np.exp(2 * a),
    ),
    "softmax": (
        lambda pm, a: pm.Categorical("y", logit_p=4 * a * X, observed=[0, 5]),
        lambda a: log_softmax(4 * a * X)[[0, 5]],
    ),
    "ordinal": (
        lambda pm, a: pm.OrderedLogistic("y", 16 * a, np.array([0.0, 1]), observed=[0, 1, 2]),
        lambda a: 2 * log_expit(-16 * a) + 2 * log_expit(16 * a - 1),
    ),
    "no exposure": (
        lambda pm, a: pm.Poisson("y", pm.math.exp(a) * np.array([0.0, 2]), observed=[0, 3]),
        lambda a: stats.poisson.logpmf(3, 2 * np.exp(a)),
    ),
    "triangle with its peak at an end": (
        lambda pm, a: pm.Triangular("y", lower=a - 9, c=a - 9, upper=a + 9, observed=0.0),
        lambda a: stats.triang.logpdf(0, 0, a - 9, 18),
    ),
    "truncated below": (
        lambda pm, a: pm.TruncatedNormal("y", 12 * a, 1, lower=0, observed=0.5),
        lambda a: truncated(a, 0, np.inf),
    ),
    "truncated twice": (
        lambda pm, a: pm.TruncatedNormal("y", 12 * a, 1, lower=0, upper=2, observed=0.5),
        lambda a: truncated(a, 0, 2),
    ),
    "censored": (
        lambda pm, a: pm.Censored("y", pm.Normal.dist(20 * a), -1, 1, observed=[-1, 0.5, 1]),
        lambda a: log_ndtr(-1 - 20 * a) + stats.norm.logpdf(0.5, 20 * a) + log_ndtr(20 * a - 1),
    ),
    "hurdle": (
        lambda pm, a: pm.HurdleLogNormal("y", 0.5, a, 1.0, observed=[0.0, 2.0]),
        lambda a: stats.norm.logpdf(np.log(2), a),
    ),
}


@pytest.mark.parametrize(
    "case",
    [
        name if name in ("logit", "no exposure") else pytest.param(name, marks=pytest.mark.slow)
        for name in LIKELIHOODS
    ],
)
def test_scores_are_right_far_into_the_tails_in_float32(pm, float32, case):
    build, log_likelihood = LIKELIHOODS[case]
    with pm.Model() as model:
        build(pm, pm.Flat("a"))
    a, target = np.linspace(-2.2, 2.2, 201), mdq.from_pymc(model)
    steps = np.array([np.sum(log_likelihood(x + 1e-5) - log_likelihood(x - 1e-5)) for x in a])
    # Moving points takes second derivatives.
    derivatives = jax.value_and_grad(jax.grad(lambda x: target.log_p(x[None])))
    scores, slopes = jax.jit(jax.vmap(derivatives))(a)
    np.testing.assert_allclose(scores, steps / 2e-5, rtol=1e-4, atol=1e-3)
    assert np.isfinite(slopes).all()


def test_a_triangle_may_have_its_peak_at_an_end(pm, check_scores):
    with pm.Model() as model:
        pm.Triangular("x", lower=0.0, c=0.0, upper=1.0)
    z = np.linspace(-3, 3, 30)
    check_scores(mdq.from_pymc(model), {"x": expit(z)}, z, 1 - 3 * expit(z))  # It is Beta(1, 2).


def test_data_are_copied_and_new_data_compile_nothing(pm, compilations, check_scores):
    y, mu = np.arange(3.0), np.linspace(-1, 2, 30)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=pm.Data("data", y))
    old = mdq.from_pymc(model)
    pm.set_data({"data": 10 * y}, model)
    check_scores(old, {"mu": mu}, mu, 3 - 4 * mu)
    compilations.clear()
    check_scores(mdq.from_pymc(model), {"mu": mu}, mu, 30 - 4 * mu)
    assert not compilations
    copy = pickle.loads(pytest.importorskip("cloudpickle").dumps(old))
    check_scores(copy, {"mu": mu}, mu, 3 - 4 * mu)


def test_a_trace_is_matched_to_the_model_by_its_labels(pm, check_scores):
    days = np.array(["2020-01-02", "2020-01-01"], "datetime64[ns]")
    with pm.Model(coords={"day": days}) as model:
        pm.Normal("x", [0.0, 5.0], dims="day")
    x, target = np.random.default_rng(0).normal(size=(30, 2)), mdq.from_pymc(model)
    trace = pytest.importorskip("xarray").Dataset({"x": (("draw", "day"), x)}, {"day": days})
    for points in (trace, trace.sortby("day"), {"x": x}):
        check_scores(target, points, x, [0, 5] - x)


def test_missing_data_are_coordinates(pm, check_scores):
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        pm.Normal("y", pm.Normal("mu"), observed=np.array([1.0, np.nan]))
    mu, y = np.random.default_rng(0).normal(size=(2, 30))
    points = {"mu": mu, "y_unobserved": y[:, None]}
    check_scores(mdq.from_pymc(model), points, np.c_[mu, y], np.c_[1 + y - 3 * mu, mu - y])


def minibatch(pm):
    pm.Normal("y", pm.Normal("mu"), observed=pm.Minibatch(X, batch_size=2), total_size=6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda pm: pm.Bernoulli("coin", 0.5), "discrete .* 'coin'"),
        (lambda pm: pm.HalfNormal("s", default_transform=None), "'s' is bounded"),
        (lambda pm: pm.VonMises("angle", 0.0, 1.0), "'angle' is circular"),
        (minibatch, "random at 'y', as with pm.Minibatch"),
        (lambda pm: pm.Deterministic("d", pm.Normal.dist(pm.Normal("x"))), "'d' draws random"),
        (lambda pm: None, "no latent sites"),
    ],
)
def test_a_model_without_a_score_is_refused(pm, build, message):
    with pm.Model() as model:
        build(pm)
    with pytest.raises(ValueError, match=message):
        mdq.from_pymc(model)


@pytest.mark.usefixtures("pm")
@pytest.mark.slow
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


def test_the_function_that_older_pickled_models_name_still_hides_a_warning(float32):
    with pickle.loads(b"cmdq._interop.pymc\n_any_precision\n.")():
        assert jnp.zeros(1, "float64").dtype == "float32"
