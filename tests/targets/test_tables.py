"""Each law's table agrees with the law, or the law is refused by name."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.distributions.transforms import AffineTransform, PowerTransform
from scipy import special, stats
from scipy.stats._distr_params import distcont, distdiscrete

import mdq
from mdq._targets.marginals import as_law

Z = np.linspace(-3.7, 3.7, 38) + 0.013
SHARES = dist.Categorical(np.array([0.7, 0.3]))
SLOW = pytest.mark.slow


def assert_has_levels(x, cdf, tolerance=2e-5):
    """P(X < x) ≤ Φ(z) ≤ P(X ≤ x), within rounding."""
    rounding, levels = 4 * np.spacing(abs(x)) + 1e-300, special.ndtr(Z)
    assert (cdf(x - rounding) - levels).max() < tolerance
    assert (levels - cdf(x + rounding)).max() < tolerance


def quantiles(law):
    return as_law(law, "law").tabulated().quantile(Z)


def assert_right(law):
    x = quantiles(law)
    with warnings.catch_warnings(action="ignore"):
        if isinstance(law.dist, stats.rv_discrete):
            assert_has_levels(x, lambda x: law.cdf(np.floor(x)))
        else:
            assert_has_levels(x, law.cdf)


@SLOW
def test_scipys_catalogue():
    by_slow_integrals = "studentized_range", "levy_stable"
    for name, shapes in distcont + distdiscrete:
        if isinstance(name, str) and name not in by_slow_integrals:
            assert_right(getattr(stats, name)(*shapes))


@pytest.mark.parametrize(
    "law",
    [
        stats.gamma(1e-3),
        stats.beta(0.01, 0.01),
        stats.loguniform(1e-100, 1e100),
        stats.t(0.1),
        stats.norm(0, 1e-200),
        stats.truncnorm(30, 40),
        stats.randint(0, 2**31),
        stats.poisson(1e9),
        stats.geom(1e-9),
        stats.nbinom(0.1, 1e-7),
        stats.yulesimon(0.5),
        stats.dlaplace(1e-6),
    ],
    ids=lambda law: f"{law.dist.name}{law.args}",
)
def test_scipys_laws_at_extreme_parameters(law):
    assert_right(law)


def test_newer_laws_and_a_long_tail_with_no_cdf_of_its_own():
    assert_has_levels(quantiles(stats.truncate(stats.Normal(), -1, 2)), stats.truncnorm(-1, 2).cdf)
    tail = lambda x: special.zeta(2, np.floor(x) + 1) / special.zeta(2)  # noqa: E731
    assert_has_levels(quantiles(stats.zipf(2)), lambda x: 1 - tail(x))


def test_fractional_values_stay_as_they_are():
    shifted = as_law(stats.poisson(3, loc=0.1), "law")
    assert_allclose(shifted.quantile(Z), stats.poisson(3).ppf(special.ndtr(Z)) + 0.1)
    assert shifted.admits(np.array([3.1, 3.0, -0.9])).tolist() == [True, False, False]
    listed = as_law(stats.rv_discrete(values=([1, 2.5, 4], [0.55, 0.1, 0.35])), "law")
    assert_array_equal(np.unique(listed.decode(listed.quantile(Z))), [1, 2.5, 4])


def narrow_part(x):
    return 0.7 * stats.norm.cdf(x) + 0.3 * stats.norm.cdf(x, 50, 0.01)


def moved(base, shift, scale):
    return dist.TransformedDistribution(base, AffineTransform(shift, scale))


@pytest.mark.parametrize(
    ("law", "cdf"),
    [
        (moved(dist.Uniform(), 10.0, 5.0), stats.uniform(10, 5).cdf),
        (dist.Normal(6e24, 1e22), stats.norm(6e24, 1e22).cdf),
        (dist.Geometric(8e-5), stats.geom(8e-5, loc=-1).cdf),
        (
            dist.MixtureSameFamily(SHARES, dist.Normal(np.array([0, 50.0]), np.array([1, 0.01]))),
            narrow_part,
        ),
        pytest.param(dist.Beta(0.05, 0.05), stats.beta(0.05, 0.05).cdf, marks=SLOW),
        pytest.param(
            moved(dist.Beta(2.0, 3.0), 10.0, 5.0), stats.beta(2, 3, 10, 5).cdf, marks=SLOW
        ),
        pytest.param(
            moved(dist.Gamma(2.0), 10.0, -5.0), lambda x: stats.gamma(2).sf(2 - x / 5), marks=SLOW
        ),
    ],
)
def test_numpyros_awkward_laws(law, cdf):
    assert_has_levels(quantiles(law), cdf, 3e-5)


CATALOGUE = [
    dist.AsymmetricLaplace(1.0, 2.0, 3.0),
    dist.Bernoulli(0.3),
    dist.BetaBinomial(2.0, 3.0, 20),
    dist.BetaNegativeBinomial(3.0, 2.0, 4.0),
    dist.BetaProportion(0.3, 5.0),
    SHARES,
    dist.Chi2(3.0),
    dist.Dagum(2.0, 3.0, 1.0),
    dist.Delta(2.0),
    dist.DiscreteUniform(-3, 10**7),
    dist.DoublyTruncatedPowerLaw(-2.0, 1.0, 9.0),
    dist.Exponential(1e-9),
    dist.FoldedDistribution(dist.Normal(1.0, 1.0)),
    dist.Gamma(0.01),
    dist.GammaPoisson(2.0, 0.1),
    dist.Gompertz(1.0, 2.0),
    dist.Gumbel(1.0, 2.0),
    dist.HalfCauchy(),
    dist.HurdlePoisson(0.6, 3.0),
    dist.InverseGamma(3.0, 2.0),
    dist.Kumaraswamy(0.5, 0.5),
    dist.Laplace(1.0, 2.0),
    dist.LogNormal(0.0, 5.0),
    dist.LogUniform(1e-12, 1e-3),
    dist.LowerTruncatedPowerLaw(-2.5, 1.0),
    dist.MixtureGeneral(SHARES, [dist.Exponential(), dist.Gamma(50.0)]),
    dist.OrderedLogistic(0.0, np.array([-1.0, 1.0])),
    dist.Pareto(1.0, 0.8),
    dist.RelaxedBernoulli(0.5, probs=0.3),
    dist.SoftLaplace(0.0, 1.0),
    dist.StudentT(0.5),
    dist.TruncatedCauchy(low=0.0, high=3.0),
    dist.TruncatedNormal(low=8.0),
    dist.VonMises(1.0, 2.0),
    dist.Weibull(1.0, 0.5),
    dist.ZeroInflatedPoisson(0.3, 4.0),
]


@SLOW
@pytest.mark.parametrize("law", CATALOGUE, ids=lambda law: type(law).__name__)
def test_numpyros_catalogue_agrees_with_its_own_draws(law):
    draws = np.sort(np.asarray(law.sample(jax.random.key(0), (100_000,)), float))
    assert_has_levels(1.0 * quantiles(law), lambda x: np.searchsorted(draws, x) / len(draws), 0.006)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (dist.TransformedDistribution(dist.Normal(), PowerTransform(2.0)), "has a transform"),
        (dist.Levy(0.0, 1.0), "loses its support"),
        (stats.zipf(1.1), "has probabilities that sum to 0.98"),
        (dist.Normal(0.0, -1.0, validate_args=False), "has quantiles that its density contradicts"),
        pytest.param(dist.HurdleGamma(0.6, 2.0, 1.0), "has quantiles .* an atom", marks=SLOW),
    ],
)
def test_a_law_that_no_table_agrees_with_is_refused_by_name(law, message):
    with pytest.raises(ValueError, match=rf"laws\['a'\] {message}"):
        mdq.Marginals({"a": law})


@SLOW
def test_tables_are_right_under_jit_in_float32_and_a_bad_one_is_nan(float32):
    beta = jax.jit(lambda a: as_law(dist.Beta(a, a), "law").quantile(Z))(0.1)
    assert_allclose(beta, stats.beta(0.1, 0.1).ppf(special.ndtr(Z)), atol=2e-3)
    counts = jax.jit(lambda rate: as_law(dist.Poisson(rate), "law").quantile(Z))(4.0)
    assert_array_equal(counts, stats.poisson(4).ppf(special.ndtr(Z)))
    normal = jax.jit(lambda sd: as_law(dist.Normal(0.0, sd), "law").quantile(Z))
    assert np.isnan(normal(-1.0)).all()


@SLOW
def test_a_refused_count_fails_its_design_under_jit():
    result = jax.jit(lambda rate: mdq.quantise({"k": dist.Poisson(rate)}, 10))(-1.0)
    assert np.isnan(result.weights).all() and not result.check.ok


def test_rounding_cannot_carry_a_value_across_zero():
    assert as_law(stats.lognorm(1), "law").admits(np.array([-0.01, 0])).tolist() == [False, True]


@SLOW
def test_quantiles_move_with_their_parameters():
    def laws(t):
        parts = dist.Normal(jnp.stack([0 * t, 8 + t]), 1.0)
        each = dist.Uniform(0.0, t), moved(dist.Exponential(t), t, 1.0), dist.Mixture(SHARES, parts)
        return jnp.stack([as_law(law, "law").quantile(np.array([-1.0, 1.0])) for law in each])

    u = special.ndtr(np.array([-1.0, 1.0]))
    assert_allclose(jax.jacfwd(laws)(2.0), [u, 1 + np.log1p(-u) / 4, [0, 1]], atol=2e-3)


@SLOW
def test_derivatives_that_no_point_can_follow_are_refused():
    def in_share(t):
        parts = dist.Normal(np.array([0.0, 10.0]), 1.0)
        return as_law(
            dist.Mixture(dist.Categorical(jnp.stack([1 - t, t])), parts), "a"
        ).values.sum()

    def in_correlation(r):
        laws = {"a": stats.norm(), "flag": {0: 0.5, 1: 0.5}}
        return mdq.Marginals(laws, correlation={("a", "flag"): r}).correlation.sum()

    with pytest.raises(TypeError, match="the choice of a part of a is discrete"):
        jax.grad(in_share)(0.3)
    with pytest.raises(TypeError, match="k is discrete"):
        jax.grad(jax.jit(lambda rate: as_law(dist.Poisson(rate), "k").decode(Z).mean()))(3.0)
    with pytest.raises(TypeError, match="'flag' is discrete"):
        jax.grad(in_correlation)(0.3)


@SLOW
def test_a_seed_among_the_inputs_is_saved_and_can_be_added_to(tmp_path):
    laws = {"seed": stats.randint(0, 2**31), "b": stats.norm()}
    pickle.loads(pickle.dumps(mdq.quantise(laws, 20))).save(tmp_path / "design.npz")
    earlier = mdq.load(tmp_path / "design.npz")
    seeds = mdq.quantise(earlier, 20, keep=earlier).points["seed"]
    assert_array_equal(seeds[:20], earlier.points["seed"])
    assert seeds.dtype.kind == "i" and seeds.mean() == pytest.approx(2**30, rel=0.1)
