"""NumPyro models as targets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import i0, i1, logit

import mdq

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions
scan = pytest.importorskip("numpyro.contrib.control_flow").scan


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


@pytest.mark.filterwarnings("ignore:the points failed their check")  # The chains are very short.
@pytest.mark.slow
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


@pytest.mark.slow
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


def test_a_reversed_scan_keeps_the_order_of_its_data(check_scores):
    def model(rates):
        def step(last, rate):
            top = numpyro.sample("top", dist.Exponential(rate))
            return top, numpyro.sample("part", dist.Uniform(0.0, last))

        scan(step, 1.0, rates, reverse=True)

    rates, rng = np.array([1.0, 5.0, 25.0]), np.random.default_rng(0)
    top, share = rng.exponential(1 / rates, (30, 3)), rng.uniform(size=(30, 3))
    points = {"top": top, "part": share * np.c_[top[:, 1:], np.ones(30)]}
    target = mdq.from_numpyro(model, (rates,))
    z, scores = np.c_[logit(share), np.log(top)], np.c_[1 - 2 * share, 1 - rates * top]
    check_scores(target, points, z, scores)
    np.testing.assert_allclose(target.space.decode(z)["part"], points["part"])


def test_draws_of_a_reversed_scan_that_are_backwards_are_noticed():
    def model(means):
        scan(lambda _, m: (None, numpyro.sample("x", dist.Normal(m))), None, means, reverse=True)

    x = np.random.default_rng(0).normal(np.arange(6.0), size=(30, 6))
    target = mdq.from_numpyro(model, (np.arange(6.0),))
    mdq.ksd({"x": x}, target)
    with pytest.warns(mdq.AccuracyWarning, match=r"better with \['x'\] reversed"):
        mdq.ksd({"x": x[:, ::-1]}, target)


@pytest.mark.slow
def test_a_circular_reparameterisation_has_the_von_mises_moments():
    centre = 3.1  # A cut at π would part the mode.

    @numpyro.handlers.reparam(config={"angle": numpyro.infer.reparam.CircularReparam()})
    def model():
        numpyro.sample("angle", dist.VonMises(centre, 8.0))

    target = mdq.from_numpyro(model)
    points = mdq.quantise(target, 100).points
    mean = np.exp(1j * points["angle"]).mean()
    assert abs(mean - np.exp(1j * centre) * i1(8) / i0(8)) < 0.005
    turned = {"angle_unwrapped": points["angle_unwrapped"] + 2 * np.pi * np.arange(100)}
    assert mdq.ksd(turned, target) == pytest.approx(mdq.ksd(points, target))


def test_only_the_missing_entries_of_masked_data_are_coordinates(check_scores):
    def model(y):
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        with numpyro.plate("rows", 3):
            numpyro.sample("y", dist.Exponential(rate), obs=y, obs_mask=~jnp.isnan(y))
        numpyro.sample("known", dist.Normal(), obs=1.0, obs_mask=True)

    rate, missing = np.random.default_rng(0).gamma(2.0, size=(2, 30))
    # A sampler leaves anything in the entries that were observed.
    points = {"rate": rate, "y_unobserved": np.c_[np.zeros(30), missing, np.full(30, 1e30)]}
    points["known_unobserved"] = 100 * rate
    scores = np.c_[5 - rate * (1 + 0.5 + 2 + missing), 1 - rate * missing]
    target = mdq.from_numpyro(model, (np.array([0.5, np.nan, 2.0]),))
    check_scores(target, points, np.log(np.c_[rate, missing]), scores)


def test_a_simplex_keeps_its_smallest_entries(float32, check_scores):
    shares, later = np.random.default_rng(0).uniform(0.95, 0.99, (30, 6)), np.arange(6, 0, -1)
    p = np.c_[shares, np.ones(30)] * np.c_[np.ones(30), np.cumprod(1 - shares, axis=1)]
    target = mdq.from_numpyro(lambda: numpyro.sample("p", dist.Dirichlet(jnp.ones(7))))
    # By hand: each entry's share of what is left is Beta(1, the number of later entries).
    check_scores(target, {"p": p}, logit(shares) + np.log(later), 1 - (1 + later) * shares, 1e-4)


class Folded(dist.transforms.ExpTransform):
    def __call__(self, x):
        return jnp.exp(jnp.abs(x))


class Support(type(dist.constraints.positive)):
    pass


dist.biject_to.register(Support, lambda _: Folded())


def folded():
    numpyro.sample("x", dist.ImproperUniform(Support(), (), (4,)))


def deltas():
    with numpyro.plate("rows", 3):
        numpyro.sample("many", dist.Delta(1.0))


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=3):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: numpyro.sample("count", dist.Poisson(0.5)), "discrete .* 'count'"),
        (lambda: numpyro.sample("one", dist.Delta(1.0)), "'one' is a Delta"),
        (deltas, "'many' is a Delta"),
        (lambda: numpyro.sample("row", dist.Delta(jnp.ones(2)).to_event(1)), "'row' is a Delta"),
        (folded, "'x' does not survive the round trip"),
        (subsampled, "'rows' takes a subsample"),
        (lambda: scan(lambda *_: (None, subsampled()), None, None, 2), "'rows' takes a subsample"),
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
