"""Defaults that must hold in any units and shapes, and keep digits and private rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import mdq
from mdq import kernels as K
from tests.reference import draws


def moments(result):
    weights, x = np.asarray(result.weights), np.asarray(result.points)
    return weights @ x, np.sqrt(weights @ (x - weights @ x) ** 2)


@pytest.mark.parametrize(("n", "d"), [(40, 12), pytest.param(30, 50, marks=pytest.mark.slow)])
def test_points_in_a_box_have_even_margins(n, d):
    points = np.asarray(mdq.quantise(mdq.Uniform(np.full(d, 2.0), 4.0), n).points)
    np.testing.assert_allclose(points.mean(axis=0), 3, atol=0.02)
    np.testing.assert_allclose(points.std(axis=0), 3**-0.5, rtol=0.031)


def test_ksd_test_is_the_same_in_any_units():
    x, units = 0.8 * draws(200, 3), np.array([1e-3, 1.0, 1e4])
    plain, scaled = mdq.ksd_test(x, scores=-x), mdq.ksd_test(x * units, scores=-x / units)
    assert plain.p_value < 0.01 and scaled == pytest.approx(plain, rel=1e-5)


def two_modes(share, gap):
    far = np.random.default_rng(0).random(400) < share
    x = draws(400, 2) + np.outer(far, [gap, 0])
    belongs = special.expit(gap * x[:, 0] - gap**2 / 2 + special.logit(share))
    return x, np.outer(belongs, [gap, 0]) - x, far


@pytest.mark.parametrize("constraint", ["sum", "simplex"])
@pytest.mark.parametrize(("share", "gap"), [(0.05, 12), (0.4, 8)])
@pytest.mark.slow
def test_reweight_keeps_the_shares_of_modes_and_mends_each(share, gap, constraint):
    x, scores, far = two_modes(share, gap)
    with pytest.warns(mdq.AccuracyWarning, match="2 separate modes"):
        weights = np.asarray(mdq.reweight(x, scores=scores, constraint=constraint).weights)
    assert weights @ far == pytest.approx(far.mean(), abs=0.002)
    np.testing.assert_allclose(np.average(x[~far], 0, weights[~far]), 0, atol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the weights have large values")
def test_reweight_keeps_the_shares_of_a_row_of_unlike_modes():
    labels = np.random.default_rng(0).choice(8, 1000, p=np.arange(3, 11) / 52)
    noise = draws(1000, 2)
    with pytest.warns(mdq.AccuracyWarning, match="8 separate modes"):
        found = mdq.reweight(noise + np.outer(labels, [12, 0]), scores=-noise)
    np.testing.assert_allclose(
        np.bincount(labels, found.weights), np.bincount(labels) / 1000, atol=0.002
    )


def test_given_weights_set_the_shares_of_modes():
    x, scores, far = two_modes(0.4, 8)
    with pytest.warns(mdq.AccuracyWarning, match="80%, 20%"):
        found = mdq.reweight(
            x, scores=scores, weights=np.where(far, 0.2 / far.sum(), 0.8 / (~far).sum())
        )
    assert found.weights @ far == pytest.approx(0.2, abs=0.002)


@pytest.mark.filterwarnings("ignore::mdq.AccuracyWarning")
@pytest.mark.slow
def test_the_shares_of_modes_have_a_derivative_and_weights_at_an_edge_have_none():
    x, scores, far = two_modes(0.4, 8)

    def share(t):
        given = jnp.where(far, t / far.sum(), (1 - t) / (~far).sum())
        return mdq.reweight(x, scores=scores, weights=given).weights @ far

    assert jax.grad(share)(0.3) == pytest.approx(1, abs=0.01)
    half = folded(draws(400, 2))
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda t: mdq.reweight(half, scores=-t * half).weights[0])(1.0)


def test_under_jit_a_failed_solve_is_not_passed_off_as_equal_weights():
    def indefinite(x, y):
        return jnp.exp(-(jnp.sum((x - y) ** 2) ** 2))

    result = jax.jit(lambda x: mdq.reweight(x, draws(50, 2, seed=1), kernel=indefinite))(
        draws(60, 2)
    )
    assert np.isnan(result.weights).all() and not result.converged


def folded(x):
    return np.column_stack([abs(x[:, 0]), x[:, 1]])


EDGES = {  # The rows, and the means of the normal law inside the edge.
    "half": (folded(draws(1000, 2)), [(2 / np.pi) ** 0.5, 0]),
    "half, too wide": (1.3 * folded(draws(1000, 2)), [(2 / np.pi) ** 0.5, 0]),
    "ordered": (np.sort(draws(1000, 2), axis=1), [-(np.pi**-0.5), np.pi**-0.5]),
}


@pytest.mark.parametrize(
    "verb",
    [lambda x: mdq.thin(x, 100, scores=-x), lambda x: mdq.reweight(x, scores=-x)],
    ids=["thin", "reweight"],
)
@pytest.mark.parametrize(("x", "mean"), EDGES.values(), ids=EDGES)
@pytest.mark.slow
def test_at_an_edge_the_result_stands_for_the_target_inside_it(verb, x, mean):
    with pytest.warns(mdq.AccuracyWarning, match="edge"):
        np.testing.assert_allclose(moments(verb(x))[0], mean, atol=0.04)


@pytest.mark.slow
def test_scores_of_the_wrong_sign_are_not_used():
    x = draws(1000, 2)
    with pytest.warns(mdq.AccuracyWarning, match="wrong sign"):
        picks, weighted = mdq.thin(x, 100, scores=x), mdq.reweight(x, scores=x)
    np.testing.assert_allclose(moments(picks), [x.mean(axis=0), x.std(axis=0)], atol=0.04)
    np.testing.assert_allclose(weighted.weights, 1e-3)


@pytest.mark.parametrize("target", [mdq.Normal(np.zeros(5), 1.0), lambda x: -x @ x / 2])
@pytest.mark.slow
def test_reweight_fails_its_check_on_points_that_cannot_reach_the_target(target):
    x = draws(60, 5)
    assert mdq.reweight(x + 0.2, target).check.ok
    with pytest.warns(mdq.AccuracyWarning, match="do not cover the target"):
        assert not mdq.reweight(x + 2.5, target).check.ok


@pytest.mark.slow
def test_under_jit_reweight_keeps_shares_allows_for_edges_and_has_its_check():
    job = jax.jit(lambda x, scores: mdq.reweight(x, scores=scores))
    x, scores, far = two_modes(0.05, 12)
    assert job(x, scores).weights @ far == pytest.approx(far.mean(), abs=0.002)
    at_edge = job(half := folded(draws(400, 2)), -half)
    assert not at_edge.check.ok and abs(moments(at_edge)[0][0] - 0.798) < 0.05
    assert job(x := draws(400, 2), -x).check.ok


DATES = 2_459_000.5 + 1e-3 * draws(300, 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: mdq.thin(DATES, 70),
        lambda: mdq.recombine(DATES),
        lambda: mdq.reweight(
            DATES[:70], mdq.Normal(DATES.mean(axis=0), 1e-6), constraint="simplex"
        ),
        lambda: mdq.quantise(mdq.Normal(DATES.mean(axis=0), 1e-6), 70),
    ],
    ids=["thin", "recombine", "reweight", "quantise"],
)
@pytest.mark.slow
def test_sums_over_a_result_keep_the_digits_of_dates(make, float32):
    result = make()
    sums = [result.expect(lambda x: x, vectorise=each) for each in (False, True)]
    np.testing.assert_allclose(
        [*sums, result.weights @ result.points] - DATES.mean(0), 0, atol=5e-5
    )


@pytest.mark.parametrize(
    "kernel", [K.Gaussian(1.0), lambda x, y: jnp.exp(-jnp.sum((x - y) ** 2) / 2)]
)
def test_an_mmd_under_the_rounding_of_float32_is_right(kernel, float32):
    x, y = (stats.norm.ppf((np.arange(n) + 0.5) / n) for n in (500, 700))
    both, signed = np.r_[x, y], np.r_[np.full(500, 1 / 500), np.full(700, -1 / 700)]
    expected = (signed @ np.exp(-((both[:, None] - both) ** 2) / 2) @ signed) ** 0.5
    assert expected < 2e-4 and mdq.mmd(x, y, kernel=kernel) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("kernel", [K.IMQ(1.0), lambda x, y: (1 + jnp.sum((x - y) ** 2)) ** -0.5])
def test_a_ksd_under_the_rounding_of_float32_is_right(kernel):
    x = np.linspace(-4.5, 4.5, 64)
    options = {"scores": -x, "weights": special.softmax(-(x**2) / 2), "kernel": kernel}
    expected = float(mdq.ksd(x, **options))
    with jax.enable_x64(False):
        assert expected < 2e-4 and mdq.ksd(x, **options) == pytest.approx(expected, rel=0.05)


ROWS = draws(400, 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: mdq.thin(ROWS, 10),
        lambda: mdq.recombine(ROWS),
        lambda: mdq.reweight(ROWS[:10], ROWS),
        lambda: mdq.thin(
            ROWS,
            10,
            mdq.Mixture([mdq.Empirical(ROWS), mdq.Normal([0, 0], 1.0)]),
            kernel=K.Gaussian(1.0),
        ),
        pytest.param(
            lambda: mdq.quantise(lambda x: -x @ x / 2, 10, draws=ROWS), marks=pytest.mark.slow
        ),
    ],
    ids=["thin", "recombine", "reweight", "mixture", "draws"],
)
def test_a_file_holds_a_users_rows_only_on_request(make, tmp_path):
    def held(**options):
        result.save(tmp_path / "result.npz", **options)
        with np.load(tmp_path / "result.npz") as file:
            return np.isin(
                ROWS[:, 0], np.concatenate([file[k].ravel() for k in file if k != "header"])
            ).sum()

    result = make()
    assert held() <= 10 and held(draws=True) == 400
    result = mdq.load(tmp_path / "result.npz")
    assert held() == 400  # To save a file again loses nothing.


@pytest.mark.slow
def test_a_loaded_result_is_summarised_with_its_rows_or_without(tmp_path):
    (picks := mdq.thin(ROWS, 30)).save(tmp_path / "picks.npz")
    loaded, values = mdq.load(tmp_path / "picks.npz"), np.sin(picks.points[:, 0])
    own, again, alone = (
        mdq.summarise(values, *each).mean for each in ([picks], [loaded, ROWS], [loaded])
    )
    assert again.value == pytest.approx(own.value, abs=0.01) and again.error < alone.error / 2
    assert alone.value == pytest.approx(values.mean())


@pytest.mark.slow
def test_the_points_alone_follow_a_samples_weights():
    z = draws(1000, 3)

    def shares(t):
        return jax.nn.softmax(t[0] * z[:, 0] - t[1] * z[:, 1] ** 2)

    def f(x):
        return jnp.stack([x[:, 0], x[:, 1] ** 2, jnp.sin(x[:, 0] + x[:, 2])], axis=1)

    t = jnp.array([0.2, 0.1])
    found = jax.jacfwd(lambda t: f(mdq.quantise(mdq.Empirical(z, shares(t)), 60).points).mean(0))(t)
    np.testing.assert_allclose(found, jax.jacfwd(lambda t: shares(t) @ f(z))(t), atol=0.08)
