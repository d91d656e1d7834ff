"""Each verb uses the scores, weights, chains and index that come with the draws."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import mdq
from mdq import kernels as K
from tests.reference import draws, imq_stein

BIASED = 0.5 + 1.3 * draws(600, 2)  # The target is N(0, I).
RATIOS = np.exp(-(BIASED**2 - ((BIASED - 0.5) / 1.3) ** 2).sum(axis=1) / 2)
RATIOS /= RATIOS.sum()
TABLE, NORMAL = pd.DataFrame(BIASED, columns=["a", "b"]), mdq.Normal([0, 0], 1.0)
WEIGHTED = TABLE.assign(**{".weight": RATIOS})


def mean_of(result):
    return np.asarray(result.weights) @ np.asarray(result.points)


def summary_of(target):
    runs = mdq.quantise(NORMAL, 30).points
    return mdq.summarise(np.asarray(runs), runs, target).mean.value


MEANS = {
    "thin": lambda sample: mean_of(mdq.thin(sample, 50)),
    "recombine": lambda sample: mean_of(mdq.recombine(sample)),
    "quantise": lambda sample: mean_of(mdq.quantise(sample, 50)),
    "greedy": lambda sample: mean_of(mdq.greedy(sample, 50)),
    "summarise": summary_of,
}
SLOW = ("quantise", "greedy", "summarise")
VERBS = [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in MEANS]


@pytest.fixture
def scored(tmp_path):
    np.savez(tmp_path / "draws.npz", points=BIASED, scores=-BIASED)
    return mdq.read_draws(tmp_path / "draws.npz")


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("source", ["scores", "weights", "reweight's result", "its table"])
def test_a_biased_sample_stands_for_its_target(verb, source, scored):
    sample = scored if source == "scores" else WEIGHTED
    if source in ("reweight's result", "its table"):
        sample = mdq.reweight(scored)
        assert sample.weights.min() < 0
        sample = sample.to_frame() if source == "its table" else sample
    assert abs(MEANS[verb](sample)).max() < 0.12


def test_draws_without_their_scores_stand_for_themselves(scored):
    found = MEANS["thin"](dataclasses.replace(scored, scores=None))
    np.testing.assert_allclose(found, BIASED.mean(axis=0), atol=0.03)


def test_measures_take_a_files_scores_and_a_results_weights(scored):
    matrix = imq_stein(BIASED, -BIASED)
    assert mdq.ksd(scored, squared=True) == pytest.approx(matrix.mean())
    assert mdq.running_ksd(scored)[-1] ** 2 == pytest.approx(matrix.mean())
    assert mdq.ksd_test(scored).p_value < 0.01
    assert mdq.estimate(BIASED[:, 0], scored).value == pytest.approx(0, abs=1e-6)
    result = mdq.reweight(scored)
    w = np.asarray(result.weights)
    assert mdq.ksd(result, NORMAL, squared=True) == pytest.approx(w @ matrix @ w, abs=1e-10)
    assert mdq.mmd(result, NORMAL) == pytest.approx(float(mdq.mmd(BIASED, NORMAL, weights=w)))


@pytest.mark.slow
def test_measures_and_tests_take_a_tables_weights():
    matrix, first = imq_stein(BIASED, -BIASED), RATIOS[:9] / RATIOS[:9].sum()
    running = mdq.running_ksd(WEIGHTED, NORMAL) ** 2
    assert running[8] == pytest.approx(first @ matrix[:9, :9] @ first)
    assert running[-1] == pytest.approx(RATIOS @ matrix @ RATIOS)
    test = mdq.ksd_test(WEIGHTED, NORMAL, kernel=K.IMQ(1.0))
    assert test.statistic == pytest.approx(600 * RATIOS @ matrix @ RATIOS) and test.p_value > 0.05
    exact = pd.DataFrame(draws(300, 2, seed=1), columns=["a", "b"])
    assert mdq.mmd_test(WEIGHTED, exact).p_value > 0.05 > mdq.mmd_test(TABLE, exact).p_value
    assert mdq.check(exact[:100], WEIGHTED).ok and not mdq.check(exact[:100], TABLE).ok
    result = mdq.reweight(WEIGHTED, NORMAL, kernel=K.Gaussian(1.0), constraint="simplex")
    assert result.history[0] == pytest.approx(
        float(mdq.mmd(BIASED, NORMAL, weights=RATIOS, kernel=K.Gaussian(1.0)))
    )


ONE_EACH = {
    "thin": lambda x, s, w: np.sort(mdq.thin(x, 20, weights=w).points, axis=0),
    "recombine": lambda x, s, w: mean_of(mdq.recombine(x, weights=w)),
    "reweight": lambda x, s, w: mdq.reweight(x, scores=s, weights=w, kernel=K.IMQ(0.3)).history,
    "ksd": lambda x, s, w: mdq.ksd(x, scores=s, weights=w),
    "running_ksd": lambda x, s, w: mdq.running_ksd(x, scores=s, weights=w),
    "ksd_test": lambda x, s, w: mdq.ksd_test(x, scores=s, weights=w),
    "mmd": lambda x, s, w: mdq.mmd(x, NORMAL, weights=w),
    "Empirical": lambda x, s, w: mdq.Empirical(x, w).moments()[0],
    "check": lambda x, s, w: mdq.check(x, draws(600, 2), weights=w).mean_error,
    "estimate": lambda x, s, w: mdq.estimate(w, x, scores=s).value,
}


@pytest.mark.parametrize("verb", ONE_EACH.values(), ids=ONE_EACH)
@pytest.mark.slow
def test_scores_weights_and_values_follow_a_pandas_index(verb):
    order = np.random.default_rng(0).permutation(600)
    found = verb(TABLE.iloc[order], -TABLE, pd.Series(RATIOS))
    np.testing.assert_allclose(found, verb(BIASED[order], -BIASED[order], RATIOS[order]))


def test_a_series_of_points_has_an_index_too():
    found = mdq.Empirical(TABLE.a.sort_values(), pd.Series(RATIOS)).moments()[0]
    assert found == pytest.approx(RATIOS @ BIASED[:, 0])


def test_resampled_rows_cannot_show_which_index_is_meant():
    resampled = TABLE.sample(600, replace=True, random_state=0)
    with pytest.warns(mdq.AccuracyWarning, match="paired by position"):
        mdq.Empirical(resampled, pd.Series(RATIOS))


def test_running_ksd_takes_rows_in_the_order_of_their_labels():
    labelled = TABLE.assign(chain=np.arange(600) // 300, draw=np.arange(600) % 300)
    found = mdq.running_ksd(labelled.sample(frac=1, random_state=0), NORMAL)
    np.testing.assert_allclose(found, mdq.running_ksd(BIASED, NORMAL))


def test_negative_weights_that_do_not_sum_to_one_are_a_mistake():
    with pytest.raises(ValueError, match="zero or more"):
        mdq.thin(BIASED, 10, weights=np.log(RATIOS))


def test_a_result_of_reweight_remembers_its_index():
    result = mdq.reweight(TABLE.sort_values("a"), scores=-TABLE)
    assert mdq.ksd(result, scores=-TABLE) == pytest.approx(float(mdq.ksd(result, NORMAL)))
    assert mdq.estimate(TABLE.a, result, NORMAL).value == pytest.approx(0, abs=0.01)
    pd.testing.assert_frame_equal(result.to_frame().sort_index()[["a", "b"]], TABLE)


@pytest.mark.slow
def test_a_files_scores_count_when_it_is_the_target(scored):
    for result in (mdq.thin(BIASED, 30, scored), mdq.reweight(BIASED[:60], scored)):
        assert abs(mean_of(result)).max() < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the weights have large values")
def test_a_constant_column_is_no_fault_of_the_weights():
    x = np.column_stack([BIASED, np.full(600, 3.0)])
    assert mdq.reweight(x, scores=-x * [1, 1, 0]).check.ok
