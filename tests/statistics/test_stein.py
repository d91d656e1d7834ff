import jax
import numpy as np
import pytest

import mdq
from mdq._checking.scores import examine_scores
from mdq._statistics.stein import stein_test

Z = np.random.default_rng(5).normal(size=(4000, 3))
X = Z[:400]


def examine(x, scores):
    return examine_scores(x, scores, None, ["a", "b", "c"])


def test_exact_draws_raise_no_doubt():
    logs = np.log(np.random.default_rng(0).exponential(size=(400, 3)))
    heavy = np.random.default_rng(1).standard_cauchy((400, 3))
    for x, scores in [
        (1e9 + X * [1e-3, 1, 1e30], -X / [1e-3, 1, 1e30]),
        (X * [1, 1, 0], -X * [1, 1, 0]),
        (np.repeat(X[:40], 10, axis=0), -np.repeat(X[:40], 10, axis=0)),
        (logs, 1 - np.exp(logs)),
        (heavy, -2 * heavy / (1 + heavy**2)),
    ]:
        test, message = examine(x, scores)
        assert not message and not test.violation


@pytest.mark.parametrize(("mean", "sd"), [(1, 1), (0, 0.5), (0.5, 2)])
def test_biased_draws_are_told_apart_from_broken_scores(mean, sd):
    test, message = examine(mean + sd * X, -(mean + sd * X))
    assert not message and test.violation > 0.3


def test_the_violation_is_a_controls_mean_in_its_sds():
    assert examine(1 + X, -1 - X)[0].violation == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("scores", "words"),
    [
        (X, "wrong sign. They"),
        (X * [-1, 1, -1], "wrong sign for b"),
        (-X[:, [2, 1, 0]], "that for a fits c, that for c fits a"),
        (-Z[-400:], "unrelated"),
    ],
)
def test_wrong_scores_are_named(scores, words):
    assert examine(X, scores)[0].broken
    points, scores = (dict(zip("abc", rows.T, strict=True)) for rows in (X, scores))
    with pytest.warns(mdq.AccuracyWarning, match=f"Stein's identity fails.*{words}"):
        mdq.thin(points, 10, scores=scores, kernel=mdq.kernels.IMQ(1.0))


def test_crossed_columns_are_found_under_heavy_tails_and_among_biased_draws():
    heavy = np.random.default_rng(1).standard_cauchy((400, 3))
    assert examine(heavy, (-2 * heavy / (1 + heavy**2))[:, [1, 0, 2]])[0].crossed
    assert examine(2 + 3 * X, -(2 + 3 * X)[:, [1, 0, 2]])[0].crossed


@pytest.mark.parametrize(
    ("inside", "words"),
    [
        (Z[:, 1] < 1.5, "coordinate 1 of the points stops at 1.4"),
        (Z[:, 0] - Z[:, 2] > -1.5, "edge across a, c"),
        (np.sum(Z**2, axis=1) < 4, "edge"),
    ],
)
def test_an_edge_is_found_in_any_direction(inside, words):
    x = Z[inside][:400]
    assert words in examine(x, -x)[1]


def test_few_rows_are_enough_and_it_is_the_same_under_vmap():
    x = np.where(np.arange(20)[:, None] < 12, X[:20], np.nan)
    test = jax.jit(jax.vmap(stein_test, (None, 0, None)))(
        x, np.stack([-x, x]), 1.0 * (x == x)[:, 0]
    )
    assert test.broken.tolist() == test.wrong_sign.tolist() == [False, True]


@pytest.mark.slow
def test_one_bad_column_is_found_among_thousands():
    x = np.random.default_rng(0).normal(size=(1000, 3000))
    names = list(map(str, range(3000)))
    assert not examine_scores(x, -x, None, names)[1]
    x[:, 1234] = abs(x[:, 1234])
    assert "coordinate 1234" in examine_scores(x, -x, None, names)[1]


def test_several_edges_at_once_are_found():
    assert all(examine(x, -x)[0].edge for x in np.sort(Z, axis=1).reshape(2, 2000, 3))
