import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.stats import qmc

import mdq
from mdq._checking.report import assess, run_evidence
from mdq._checking.verdict import Evidence

RNG = np.random.default_rng(3)
DRAWS = RNG.normal(size=(4000, 3))
EVEN = stats.norm.ppf(qmc.Sobol(3, rng=1).random(128))


def test_figures_follow_their_definitions():
    draws = np.exp(DRAWS[:1500] @ [[1, 0.8, 0], [0, 0.6, 0], [0, 0, 2]])
    points, w = 1.2 * draws[:40] ** 0.8, np.linspace(1, 2, 40) / 60
    levels = (np.arange(1500) + 0.5) / 1500
    z, y = (
        stats.norm.ppf([np.interp(a[:, j], np.sort(draws[:, j]), levels) for j in range(3)]).T
        for a in (points, draws)
    )
    found = mdq.check(points, draws, weights=w)
    assert found.mean_error == pytest.approx(np.sqrt(np.mean((w @ z) ** 2)), rel=1e-3)
    sds = np.sqrt(w @ (z - w @ z) ** 2) / y.std(axis=0)
    assert found.sd_error == pytest.approx(abs(sds - 1).max(), rel=1e-3)

    def apart(a, b):
        return cdist(a, b, "mahalanobis", VI=np.linalg.inv(np.cov(y.T)))

    within = apart(y, y).mean()
    energy = 2 * w @ apart(z, y).mean(axis=1) - w @ apart(z, z) @ w - within
    assert found.energy == pytest.approx(40 * energy / within, rel=2e-3)


@pytest.mark.slow
def test_random_draws_score_one_and_nearly_always_pass():
    draws = RNG.standard_cauchy((12_000, 3))
    found = [mdq.check(RNG.standard_cauchy((50, 3)), draws[:2000]) for _ in range(60)]
    assert np.mean([c.energy for c in found]) == pytest.approx(1, abs=0.2)
    assert np.mean([c.mean_error**2 for c in found]) == pytest.approx(1 / 50, rel=0.3)
    assert sum(c.ok for c in found) >= 55
    assert mdq.check(stats.cauchy.ppf(stats.norm.cdf(EVEN)), draws).energy < 0.3


@pytest.mark.parametrize(
    ("points", "fault"),
    [
        (EVEN + np.array([0, 0.5, 0]), r"means are off.* x[1] (+0.5"),
        (EVEN * [1, 1, 0.6], r"sds are off for x[2] (-40%)"),
        (EVEN[:, [0, 0, 0]], "energy distance"),
    ],
)
def test_each_kind_of_fault_fails_and_is_named(points, fault):
    found = mdq.check(points, DRAWS)
    assert mdq.check(EVEN, DRAWS).ok and not found.ok
    assert all(part in repr(found) for part in fault.split(".*"))


def test_allowance_grows_with_few_points_and_few_draws():
    assert mdq.check(np.zeros((1, 3)), DRAWS).ok
    assert all(mdq.check(EVEN, part).ok for part in DRAWS.reshape(50, 80, 3))


def test_sorted_draws_still_judge():
    grid = stats.norm.ppf((np.arange(5000) + 0.5) / 5000)
    assert mdq.check(EVEN[:, 0], grid).ok and not mdq.check(EVEN[:, 0] + 0.5, grid).ok


def test_chains_are_matched_by_name_and_diagnosed():
    chains = DRAWS.reshape(4, 1000, 3)
    points = {"b": EVEN[:, 1:], "a": 5 + EVEN[:, 0]}
    found = mdq.check(points, {"a": 5 + chains[..., 0], "b": chains[..., 1:]})
    assert found.ok and found.r_hat < 1.01 and found.ess > 3000
    assert found.divergences is found.gradients is mdq.check(EVEN, DRAWS).r_hat is None
    apart = chains + np.array([-1, 1, 0, 0])[:, None, None] * [0, 0, 1]
    assert "R-hat is high for x[2]" in repr(mdq.check(EVEN * [1, 1, 1.22], apart))


def test_a_result_brings_its_weights_and_a_constant_column_is_compared():
    result = mdq.reweight(1.5 * EVEN + 0.5, mdq.Normal(np.zeros(3), 1.0), constraint="simplex")
    assert mdq.check(result, DRAWS).mean_error < 0.1 < mdq.check(result.points, DRAWS).mean_error
    assert mdq.check(EVEN * [1, 1, 0], DRAWS * [1, 1, 0]).ok
    assert not mdq.check(EVEN, DRAWS * [1, 1, 0]).ok


@pytest.mark.parametrize(
    ("points", "draws", "message"),
    [
        (EVEN, DRAWS[:, :2], "draws has shape"),
        (EVEN, DRAWS[:5], "too few"),
        (EVEN, np.where(np.arange(4000)[:, None] == 7, np.nan, DRAWS), "draws .* row 7"),
    ],
)
def test_bad_input_is_named(points, draws, message):
    with pytest.raises(ValueError, match=message):
        mdq.check(points, draws)


def test_under_jit_and_vmap_it_holds_arrays_and_bad_values_fail():
    sets = np.stack([EVEN, EVEN + 0.5, np.where(EVEN > 2.4, np.nan, EVEN)])
    found, eager = jax.jit(jax.vmap(mdq.check, (0, None)))(sets, DRAWS), mdq.check(EVEN, DRAWS)
    assert found.ok.tolist() == [True, False, False] and np.isnan(found.energy[2])
    assert (type(eager.ok), type(eager.energy)) == (bool, float)
    assert jax.tree.structure(found) == jax.tree.structure(eager)
    np.testing.assert_allclose([a[0] for a in jax.tree.leaves(found)], jax.tree.leaves(eager), 1e-6)


def test_its_derivative_is_refused_but_it_may_ride_along():
    with pytest.raises(TypeError, match="check has no derivative"):
        jax.grad(lambda x: mdq.check(x, DRAWS).energy)(EVEN)
    assert jax.grad(lambda x: (x.sum(), mdq.check(x, DRAWS)), has_aux=True)(EVEN)[1].ok


def test_a_far_point_fails_but_not_the_largest_of_a_heavy_tail():
    assert "far beyond the draws, in their sds, for x[1] (-" in repr(
        mdq.check(np.r_[[[0, -15, 0]], EVEN[1:]], DRAWS)
    )
    points, draws = (stats.cauchy.ppf(stats.norm.cdf(a)) for a in (EVEN, DRAWS))
    points[0, 0] = 3 * draws[:, 0].max()
    assert mdq.check(points, draws).ok
    points[0, 0] *= 1000
    assert not mdq.check(points, draws).ok


def test_plain_means_see_a_long_tail_that_normal_scores_flatten():
    points, draws = np.exp(EVEN), np.exp(DRAWS)
    points[np.argsort(points[:, 0])[-7:], 0] = draws[:, 0].max()
    assert "plain means are off, in sds, for x[0]" in repr(mdq.check(points, draws))


def test_a_margin_and_a_pair_are_named():
    two_values = np.c_[EVEN[:, :2], np.sign(EVEN[:, 2])]
    assert "shape of x[2] is off" in repr(mdq.check(two_values, DRAWS))
    tied = np.c_[EVEN[:, :2], 0.6 * EVEN[:, 0] + 0.8 * EVEN[:, 2]]
    assert "correlation of x[0] and x[2] is +0.6" in repr(mdq.check(tied, DRAWS))


def test_rare_values_and_rounding_noise_raise_no_alarm():
    def draw(n):
        share = RNG.random(n)
        return np.c_[RNG.random((n, 2)) < [0.02, 3e-4], 0.7 * share + 0.7 * (1 - share)]

    assert all(mdq.check(draw(128), draw(4000)).ok for _ in range(20))
    assert mdq.check(np.c_[draw(128)[:, :2], np.full(128, 0.7)], draw(4000)).ok
    assert not mdq.check(np.c_[RNG.random(128) < 0.2, draw(128)[:, 1:]], draw(4000)).ok


def test_one_chain_is_split_and_a_sticky_one_is_too_few():
    drifting = DRAWS + np.linspace(-2, 2, 4000)[:, None] * [0, 1, 0]
    assert "halves disagree: R-hat is high for x[1]" in repr(mdq.check(drifting[:128], drifting))
    sticky = np.repeat(DRAWS[:40], 100, axis=0)
    assert "too few for 128 points: ESS is low" in repr(mdq.check(EVEN, sticky))


def test_draws_in_order_of_likelihood_count_by_their_weights():
    x = 3 * DRAWS[np.argsort(-np.sum(DRAWS**2, axis=1))]
    w = np.exp(-np.sum(x**2, axis=1) * 4 / 9)
    evidence = run_evidence(x, w, np.arange(4000)[None], w[None])
    np.testing.assert_allclose(evidence.ess, w.sum() ** 2 / np.sum(w**2))
    assert assess(EVEN, np.ones(128), evidence, "abc", lenient=True)[0].ok
    few = Evidence(x, w**12)
    assert "they are worth only" in assess(EVEN, np.ones(128), few, "abc")[1]


@pytest.mark.slow
def test_ten_thousand_coordinates_are_judged_without_a_square_matrix(float32):
    x = np.random.default_rng(0).standard_normal((1100, 10_003), "f4")
    assert mdq.check(x[:100], x[100:]).ok
    x[:100, -1] = x[:100, -2]
    assert "correlation of x[10001] and x[10002]" in repr(mdq.check(x[:100], x[100:]))


def test_categories_are_judged_against_marginals():
    laws = mdq.Marginals({"a": stats.norm(), "b": stats.norm(), "grade": {"A": 0.5, "B": 0.5}})
    points = {"a": EVEN[:, 0], "b": EVEN[:, 1], "grade": np.where(EVEN[:, 2] > 0, "A", "B")}
    assert mdq.check(points, laws).ok
    assert "grade" in repr(mdq.check(points | {"grade": np.full(128, "A")}, laws))
