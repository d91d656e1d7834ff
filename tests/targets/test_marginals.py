import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mdq
from mdq._targets.marginals import as_law
from mdq._targets.qmc import reference_of

Z = np.linspace(-3.5, 3.5, 29)
LAWS = {
    "load": stats.gumbel_r(10, 2),
    "width": stats.Uniform(a=1, b=2),
    "g": 9.81,
    "grade": {"B": 0.7, "A": 0.25, "C": 0.05},
    "cracks": stats.poisson(2),
}
INPUTS = mdq.Marginals(LAWS, correlation={("width", "load"): 0.5})


@pytest.fixture(scope="module")
def result():
    return mdq.quantise(INPUTS, 40)


def counts(column):
    return dict(zip(*np.unique(column, return_counts=True), strict=True))


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (dist.Gamma(0.5, 3.0), stats.gamma(0.5, scale=1 / 3)),
        (dist.Gamma(900.0, 1e-4), stats.gamma(900, scale=1e4)),
        (dist.Poisson(1e5), stats.poisson(1e5)),
        pytest.param(dist.Beta(0.5, 2.0), stats.beta(0.5, 2), marks=pytest.mark.slow),
        pytest.param(dist.Cauchy(2e5, 0.01), stats.cauchy(2e5, 0.01), marks=pytest.mark.slow),
        pytest.param(dist.Binomial(9, 0.3), stats.binom(9, 0.3), marks=pytest.mark.slow),
    ],
)
def test_numpyro_quantiles_are_scipys(law, twin):
    found = as_law(law, "law").quantile(Z)
    assert_allclose(twin.cdf(found), twin.cdf(twin.ppf(stats.norm.cdf(Z))), atol=5e-5)


def test_points_are_in_the_support_with_whole_counts_and_labels_in_their_shares(result):
    points = result.points
    assert list(points) == list(LAWS) and result.check.ok
    assert counts(points["grade"]) == {"A": 10, "B": 28, "C": 2}
    assert points["cracks"].dtype.kind == "i"
    assert all(abs(n - 40 * LAWS["cracks"].pmf(k)) < 1 for k, n in counts(points["cracks"]).items())
    assert_array_equal(np.sort((40 * (points["width"] - 1)).astype(int)), np.arange(40))
    assert (points["g"] == 9.81).all()
    scores = stats.norm.ppf([LAWS["load"].cdf(points["load"]), points["width"] - 1])
    assert np.corrcoef(scores)[0, 1] == pytest.approx(0.5, abs=0.03)
    assert result.expect(lambda p: p["grade"] == "A") == pytest.approx(0.25)
    assert result.to_frame()["grade"][0] in "ABC" and "grade" in result._repr_html_()


def test_the_discrepancy_can_be_measured_again(result):
    assert mdq.mmd(result.points, INPUTS, kernel=result.kernel) == pytest.approx(result.discrepancy)


def test_new_points_make_up_what_the_kept_ones_lack(result):
    kept = pd.DataFrame(result.points).sort_values("grade")[:20]
    more = mdq.quantise(INPUTS, 20, keep=kept).points
    assert counts(more["grade"]) == {"A": 10, "B": 28, "C": 2}
    for name in LAWS:
        assert_array_equal(more[name][:20], kept[name])


def test_columns_keep_their_correlation():
    chosen = INPUTS.select(["width", "g", 0])
    assert chosen.names == ("width", "g", "load")
    assert_array_equal(chosen.correlation, [[1, 0.5], [0.5, 1]])
    with pytest.raises(ValueError, match="columns holds 'depth'"):
        mdq.quantise(INPUTS, 5, columns=["depth"])


def test_a_correlation_may_be_a_matrix_or_a_table_in_any_order():
    laws = {"a": stats.norm(), "k": 1, "b": stats.norm(), "c": stats.norm()}
    matrix = np.array([[1, 0.2, 0.3], [0.2, 1, 0], [0.3, 0, 1]])
    table = pd.DataFrame(matrix, list("abc"), list("abc")).iloc[::-1, ::-1]
    padded = np.insert(np.insert(matrix, 1, 0, 0), 1, [0, 1, 0, 0], 1)
    for given in (matrix, table, padded, {("a", "b"): 0.2, ("c", "a"): 0.3}):
        assert_array_equal(mdq.Marginals(laws, correlation=given).correlation, matrix)


def test_reference_draws_have_the_moments_of_their_target():
    box, ink = mdq.Uniform([0, 2], [1, 5]), mdq.Empirical([[0, 0], [4, 1]], [3, 1])
    mixture = mdq.Mixture([mdq.Normal([1, 2], [[2, 1], [1, 3]]), box, ink], [1, 2, 3])
    draws = reference_of(mixture).draws
    assert_allclose([draws.mean(axis=0), draws.var(axis=0)], mixture.moments(), atol=3e-3)


@pytest.mark.parametrize(
    ("laws", "correlation", "message"),
    [
        ({"a": stats.norm}, None, r"laws\['a'\] is not frozen"),
        ({"a": stats.Normal}, None, "not frozen"),
        ({"a": dist.Normal}, None, "not frozen"),
        ({"a": stats.norm(0, -1)}, None, "check its parameters"),
        ({"a": stats.norm([0, 1])}, None, "has shape"),
        ({"a": stats.multivariate_normal([0, 0])}, None, "no inverse CDF"),
        ({"a": {"A": 0.7, "B": 0.2}}, None, "sum to 0.9"),
        ({"a": {"A": 1.5, "B": -0.5}}, None, "zero or more"),
        ({"a": "normal"}, None, "must be a frozen"),
        ({"a": 1.0}, None, "nothing that varies"),
        (LAWS, {("load", "g"): 0.5}, "names 'g'"),
        (LAWS, {("load", "width"): 0.5, ("width", "load"): 0.4}, "twice"),
        (LAWS, np.eye(2), "has shape"),
        (LAWS, 2 * np.eye(4), "1 on its diagonal"),
        (LAWS, 1.5 * np.eye(4) - 0.5, "positive definite"),
    ],
)
def test_bad_laws_are_named(laws, correlation, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mdq.Marginals(laws, correlation=correlation)


@pytest.mark.parametrize(("name", "cell"), [("grade", "D"), ("cracks", 1.5), ("width", 3.0)])
def test_kept_points_must_be_possible(result, name, cell):
    column = result.points[name].astype(type(cell))
    column[3] = cell
    with pytest.raises(ValueError, match=rf"keep\['{name}'\] must be .* row 3"):
        mdq.quantise(INPUTS, 5, keep=result.points | {name: column})


@pytest.mark.slow
def test_a_bare_law_gives_a_vector():
    points = mdq.quantise(stats.expon(), 40).points
    assert points.shape == (40,) and points.mean() == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_numpyro_laws_are_traced_and_differentiated():
    def moment(shape, rho):
        laws = {"a": dist.Gamma(shape, 2.0), "b": dist.Normal(), "c": dist.Normal()}
        inputs = mdq.Marginals(laws | {"k": {1: 0.5, 3: 0.5}}, correlation={("b", "c"): rho})
        p = mdq.quantise(inputs, 60).points
        return jnp.mean(p["a"] + p["b"] * p["c"] + p["k"])  # shape / 2 + rho + 2

    value, slopes = jax.jit(jax.value_and_grad(moment, (0, 1)))(3.0, 0.4)
    assert_allclose([value, *slopes], [3.9, 0.5, 1.0], rtol=0.04)


def test_a_discrete_law_refuses_a_derivative():
    def mean(p):
        return as_law({0: p, 1: 1 - p}, "k").probabilities[0]

    with pytest.raises(TypeError, match="k is discrete"):
        jax.grad(mean)(0.3)
