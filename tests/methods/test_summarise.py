"""Most tests share one shape, 64 points in three dimensions, and so one compilation."""

import dataclasses
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import mdq
from mdq._study.summary import plus_minus

TARGET = mdq.Normal(np.zeros(3), 1.0)
X = stats.norm.ppf(stats.qmc.Sobol(3, rng=0).random(64))
U = X @ [0.6, 0.0, 0.8]
SMOOTH, LAW = np.exp(U / 2), stats.lognorm(0.5)


def figures(summary, t):
    return np.array([summary.mean, summary.sd, summary.quantile(0.95), summary.above(t)]).T


def truths(law, t):
    return np.array([law.mean(), law.std(), law.ppf(0.95), law.sf(t)])


def test_a_smooth_output_is_summarised_far_better_than_by_its_values():
    summary = mdq.summarise(SMOOTH, X, TARGET)
    values, errors = figures(summary, 2.0)
    assert summary.method == "surrogate"
    assert (abs(values - truths(LAW, 2.0)) < 2 * errors).all()
    assert (errors < [0.007, 0.03, 0.03, 0.002]).all()  # Random draws: 0.075, 0.11, 0.3, 0.034.


def test_noise_gets_the_plain_figures_and_the_errors_of_random_draws():
    y = np.random.default_rng(0).normal(size=64)
    summary = mdq.summarise(y, X, TARGET)
    assert summary.method == "plain"
    assert summary.mean.value == pytest.approx(y.mean())
    assert summary.mean.error == pytest.approx(stats.sem(y), rel=0.05)
    assert summary.sd.value == pytest.approx(y.std(ddof=1), rel=0.01)
    assert summary.quantile(0.9).value == pytest.approx(np.quantile(y, 0.9, method="hazen"))
    assert summary.above(0.3).value == np.mean(y > 0.3)
    never = summary.above(10.0)
    assert never.value == 0 and 2 * never.error >= 3 / 64


def test_an_output_with_atoms_keeps_them():
    summary = mdq.summarise(np.maximum(U, 0), X, TARGET)
    assert summary.method == "plain" and summary.quantile(0.25).value == 0
    assert abs(summary.mean.value - (2 * np.pi) ** -0.5) < 2 * summary.mean.error
    assert summary.mean.error < 0.3 * stats.sem(np.maximum(U, 0))


def test_a_heavy_tailed_input_is_followed_past_the_runs():
    laws = {"a": stats.lognorm(1.0), "b": stats.norm(), "c": stats.norm()}
    points = {"a": np.exp(X[:, 0]), "b": X[:, 1], "c": X[:, 2]}
    summary = mdq.summarise({"a": points["a"], "log": X[:, 0]}, pd.DataFrame(points), laws)
    assert summary.sd.value == pytest.approx({"a": laws["a"].std(), "log": 1.0}, rel=0.02)


def test_runs_that_fail_in_the_tail_are_filled_in_and_widen_the_errors():
    y = np.where(np.sort(U)[-4] <= U, np.nan, SMOOTH)
    with pytest.warns(mdq.AccuracyWarning, match="4 of 64 runs failed"):
        summary = mdq.summarise(y, X, TARGET)
    values, errors = figures(summary, 2.0)
    assert summary.failed == 4 and (abs(values - truths(LAW, 2.0)) < 2 * errors).all()
    assert (errors > figures(mdq.summarise(SMOOTH, X, TARGET), 2.0)[1]).all()
    assert abs(values[0] - LAW.mean()) < 0.2 * abs(np.nanmean(y) - LAW.mean())


def test_repeated_rows_do_not_vouch_for_each_other():
    y = np.random.default_rng(0).normal(size=16)
    summary = mdq.summarise(np.tile(y, 4), np.tile(X[:16], (4, 1)), TARGET)
    assert summary.method == "plain"
    assert summary.mean.error == pytest.approx(stats.sem(y), rel=0.3)


def test_figures_have_the_form_and_the_units_of_the_values():
    summary = mdq.summarise({"<y>": np.c_[U, 1e9 + 1e-3 * U], "flat": 0 * U + 2}, X, TARGET)
    assert summary.sd.value["<y>"] == pytest.approx([1, 1e-3], rel=2e-3)
    assert (summary.mean.value["flat"], summary.mean.error["flat"]) == (2, 0)
    assert summary.quantile([0.1, 0.5, 0.9]).value["<y>"].shape == (3, 2)
    tails = summary.above({"<y>": np.array([0, 1e9 + 1e-3]), "flat": 1}).value
    assert tails["<y>"] == pytest.approx([0.5, 0.1587], abs=2e-3) and tails["flat"] == 1
    lines = repr(pickle.loads(pickle.dumps(summary))).splitlines()
    assert (
        lines[0].split()[:2] == ["mean", "sd"] and "surrogate" in lines[1] and "plain" in lines[3]
    )
    assert "&lt;y&gt;[0]" in summary._repr_html_()


def test_a_mean_that_the_points_give_exactly_is_not_spoilt_by_the_draws():
    x = np.r_[X[:32], -X[:32]]
    assert abs(mdq.summarise(x[:, 0], x, TARGET).mean.value) < 1e-12


def test_below_and_above_leave_out_the_limit_itself():
    flags = mdq.summarise(1.0 * (U > 0), X, TARGET)
    assert flags.below(1).value == np.mean(U <= 0) and flags.below(0).value == 0
    chance, error = mdq.summarise(SMOOTH, X, TARGET).below(0.5)
    assert abs(chance - LAW.cdf(0.5)) < 2 * error < 0.01


def test_an_event_that_no_run_showed_has_the_error_of_the_rule_of_three():
    summary = mdq.summarise({"flag": U > 9, "flat": 0 * U + 2}, X, TARGET)
    assert (summary.mean.value["flag"], summary.mean.error["flag"]) == (0, pytest.approx(1.5 / 64))
    assert summary.above(3).error["flat"] == pytest.approx(1.5 / 64)
    assert summary.above([1, 2, 3]).value["flat"].tolist() == [1, 0, 0]
    assert summary.below([1, 2, 3]).value["flat"].tolist() == [0, 0, 1]


def test_a_quadratic_is_not_shifted_by_rounding_in_its_surrogate():
    summary, law = mdq.summarise(U**2, X, TARGET), stats.chi2(1)
    for (value, error), truth in ((summary.mean, 1), (summary.quantile(0.05), law.ppf(0.05))):
        assert abs(value - truth) < 2 * error < 0.01


LINE = np.linspace(-2.5, 2.5, 22)
UNLIKE = {
    "another law": X - [1, 0, 0],
    "failures deleted": np.c_[stats.norm.ppf(0.6 * stats.norm.cdf(X[:, 0])), X[:, 1:]],
    "along the axes": np.kron(np.eye(3), LINE[:, None])[:64],
}


@pytest.mark.parametrize("runs", UNLIKE)
def test_runs_that_do_not_stand_for_the_target_warn_and_widen_the_errors(runs):
    x = UNLIKE[runs]
    with pytest.warns(mdq.AccuracyWarning, match="the runs do not stand for the target"):
        summary = mdq.summarise(np.round(2 * x[:, 0]), x, TARGET)
    assert not summary.check.ok and abs(summary.mean.value) < 2 * summary.mean.error


def test_runs_that_stop_short_of_the_tails_cannot_vouch_for_a_surrogate():
    x = stats.norm.ppf(0.08 + 0.84 * stats.norm.cdf(X))
    with pytest.warns(mdq.AccuracyWarning, match="the runs do not stand for the target"):
        mean, error = mdq.summarise(x[:, 0] + 3 * np.maximum(x[:, 1] - 1.5, 0), x, TARGET).mean
    assert abs(mean - 3 * (stats.norm.pdf(1.5) - 1.5 * stats.norm.sf(1.5))) < 2 * error


def test_a_sorted_column_of_to_frame_is_paired_with_its_points():
    assert mdq.summarise(pd.Series(SMOOTH).sort_values(), X, TARGET).method == "surrogate"


def test_random_runs_seldom_raise_an_alarm():
    designs = np.random.default_rng(0).normal(size=(10, 64, 3))
    assert all(mdq.summarise(x[:, 0], x, TARGET).check.ok for x in designs)


def test_values_are_paired_with_runs_by_their_index_and_none_is_a_failed_run():
    runs, laws = pd.DataFrame(X, columns=list("abc")), dict.fromkeys("abc", stats.norm())
    values = pd.Series(SMOOTH)
    expected = mdq.summarise(values, runs, laws).mean
    assert mdq.summarise(values[::-1], runs, laws).mean == expected
    with pytest.warns(mdq.AccuracyWarning, match="rows 3"):
        summary = mdq.summarise([None if y == SMOOTH[3] else {"y": y} for y in SMOOTH], runs, laws)
    assert summary.mean.value["y"] == pytest.approx(expected.value, abs=0.01)


def test_a_table_of_values_is_paired_with_runs_by_chain_and_draw():
    labels = {"chain": np.repeat([0, 1], 32), "draw": np.tile(range(32), 2)}
    runs = pd.DataFrame(X, columns=list("abc")).assign(**labels)
    values = pd.DataFrame(labels | {"y": SMOOTH}).sort_values("y", ignore_index=True)
    expected = mdq.summarise({"y": SMOOTH}, runs, TARGET).mean
    for table in (values, values.set_index(list(labels))):
        assert mdq.summarise(table, runs, TARGET).mean == expected


def test_a_tail_with_no_mean_has_an_infinite_error():
    law = stats.pareto(0.8)
    runs = {"a": law.ppf(stats.norm.cdf(X[:, 0])), "b": X[:, 1], "c": X[:, 2]}
    with pytest.warns(mdq.AccuracyWarning, match="there may be no mean"):
        summary = mdq.summarise(runs["a"], runs, {"a": law, "b": stats.norm(), "c": stats.norm()})
    assert summary.mean.error == np.inf and summary.quantile(0.5).error < 0.2


@pytest.mark.slow
def test_a_label_that_no_run_has_is_named():
    runs = {"a": X[:, 0], "g": np.full(64, "ok")}
    with pytest.warns(mdq.AccuracyWarning, match=r"effect of .g = 'bad' \(0.40%\).,"):
        mdq.summarise(X[:, 0], runs, {"a": stats.norm(), "g": {"ok": 0.996, "bad": 0.004}})


@pytest.mark.slow
def test_two_runs_cannot_show_their_error():
    x = np.array([[0.8, 0.8, 0.8], [-0.8, -0.8, -0.801]])
    with pytest.warns(mdq.AccuracyWarning, match="2 runs are too few"):
        mdq.summarise((x**2).sum(axis=1), x, TARGET)


@pytest.mark.slow
@pytest.mark.parametrize("verb", [mdq.thin, mdq.quantise])
def test_points_from_a_chain_have_its_monte_carlo_error(verb):
    noise = np.random.default_rng(0).normal(size=(4000, 3))
    result = verb(signal.lfilter([0.51**0.5], [1, -0.7], noise, axis=0), 64)
    error = mdq.summarise(result.points[:, 0], result).mean.error
    assert error == pytest.approx((1.7 / 0.3 / 4000) ** 0.5, rel=0.25)


def test_too_many_inputs_are_refused_before_any_are_drawn(monkeypatch):
    monkeypatch.setattr("mdq._methods.summarise.reference_of", pytest.fail)
    with pytest.raises(ValueError, match="the number of inputs"):
        mdq.summarise(np.zeros(10), np.zeros((10, 30_000)), mdq.Normal(np.zeros(30_000), 1.0))


def test_a_result_needs_no_target():
    bare = mdq.PointSet(X, np.full(64, 1 / 64), np.zeros(()), None, np.ones(1), True)
    result = dataclasses.replace(bare, reference=TARGET)
    assert mdq.summarise(SMOOTH, result).sd == mdq.summarize(SMOOTH, X, TARGET).sd


def test_the_plot_is_the_distribution_in_a_band():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    summary = mdq.summarise({"a": U, "$b": SMOOTH}, X, TARGET)
    ax = mdq.plot.distribution(summary, "$b", limit=2)
    values, levels = ax.lines[0].get_data()
    np.testing.assert_allclose(LAW.cdf(values), levels, atol=0.004)
    assert len(ax.collections) == 1 and "P(above 2) = 0.08" in ax.lines[1].get_label()
    ax.figure.canvas.draw()
    pyplot.close(ax.figure)
    with pytest.raises(ValueError, match="output must be one of"):
        mdq.plot.distribution(summary)


@pytest.mark.parametrize(
    ("values", "target", "message"),
    [
        (U, None, "target is missing"),
        (U[:9], TARGET, "there are 64 points"),
        (U * np.nan, TARGET, "NaN in every run"),
        (np.where(np.arange(64) == 5, np.inf, U), TARGET, "infinite at row 5"),
        (np.zeros((64, 10_001)), TARGET, "limit is 10,000"),
    ],
)
def test_bad_input_is_named(values, target, message):
    with pytest.raises(ValueError, match=message):
        mdq.summarise(values, X, target)


def test_a_figure_is_shown_to_the_second_digit_of_its_error():
    assert plus_minus(3.14159, 0.0123) == "3.142 ± 0.012"
    assert plus_minus(123456.0, 2345.0) == "1.235e+05 ± 2.3e+03"


@pytest.mark.slow
def test_the_errors_of_a_chain_of_draws_are_counted():
    draws = np.repeat(np.random.default_rng(0).normal(size=(400, 3)), 10, axis=0)
    assert mdq.summarise(U, X, draws).mean.error == pytest.approx(400**-0.5, rel=0.3)


@pytest.mark.slow
def test_it_works_under_jit_in_float32_and_refuses_a_derivative(float32):
    def sd(y):
        return mdq.summarise(y, X, TARGET).sd.value

    assert jax.jit(sd)(SMOOTH) == pytest.approx(LAW.std(), rel=0.04)
    with pytest.raises(TypeError, match=r"differentiate result\.expect"):
        jax.grad(sd)(SMOOTH)


@pytest.mark.slow
def test_a_thinned_table_is_summarised_after_saving(tmp_path):
    draws = pd.DataFrame(np.random.default_rng(0).normal(size=(4000, 3)), columns=list("abc"))
    mdq.thin(draws, 64).save(tmp_path / "thinned.npz", draws=True)
    result = mdq.load(tmp_path / "thinned.npz")
    y = result.evaluate(lambda x: np.exp(x[0] / 2))
    for target in (None, draws[["c", "a", "b"]]):
        summary, everywhere = mdq.summarise(y, result, target), np.exp(draws.a / 2)
        assert summary.sd.value == pytest.approx(everywhere.std(), rel=0.02)
        assert summary.mean.value == pytest.approx(everywhere.mean(), abs=0.002)


@pytest.mark.slow
def test_one_finished_run_gives_its_value_and_an_infinite_error():
    with pytest.warns(mdq.AccuracyWarning, match="63 of 64"):
        summary = mdq.summarise(np.where(np.arange(64) == 3, 5.0, np.nan), X, TARGET)
    assert summary.mean == (5, np.inf) and summary.quantile(0.5).error == np.inf
