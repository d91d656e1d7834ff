"""thin and quantise with by=."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.spatial.distance import cdist

import mdq
from mdq import kernels as K
from tests.reference import draws, squared_mmd

# Rows that are sorted by label, as tables often are. The last group is too light for a share.
SIZES, NAMES = [120, 77, 3], ["oak", "ash", "elm"]
LABELS = np.repeat(NAMES, SIZES)
X = draws(200, 2) + np.repeat([[0, 0], [1.5, 0], [0, 1]], SIZES, axis=0)
VERBS = pytest.mark.parametrize("verb", [mdq.thin, mdq.quantise])


@VERBS
def test_each_group_gets_its_share_its_mass_and_points_like_its_rows(verb):
    result = verb(X, 21, by=LABELS)
    assert result.groups.tolist() == ["oak"] * 12 + ["ash"] * 8 + ["elm"] and result.check.ok
    for name, size in zip(NAMES, SIZES, strict=True):
        points, rows = np.asarray(result.points)[result.groups == name], X[name == LABELS]
        assert result.weights[result.groups == name].sum() == pytest.approx(size / 200)
        random = cdist(rows, rows).mean() / len(points)
        assert squared_mmd(lambda r: -r, points, rows) < (0.5 if size > 3 else 1) * random
    again = mdq.mmd(result.points, X, kernel=result.kernel, weights=result.weights)
    assert result.discrepancy == pytest.approx(float(again))


def test_picks_are_rows_of_their_own_group():
    result = mdq.thin(X, 21, by=LABELS, unique=True)
    assert (LABELS[result.indices] == result.groups).all() and len(
        set(result.indices.tolist())
    ) == 21
    assert (result.points == X[result.indices]).all()


def test_weights_set_the_masses_and_a_group_of_none_gets_no_point():
    weights = np.repeat([1 / 120, 3 / 77, 0], SIZES)
    for result in (
        mdq.thin(X, 12, by=LABELS, weights=weights),
        mdq.quantise(mdq.Empirical(X, weights), 12, by=LABELS),
    ):
        assert result.groups.tolist() == ["oak"] * 3 + ["ash"] * 9
        np.testing.assert_allclose(result.weights, 1 / 12)


COLUMNS = {"a": X[:, 0], "kind": LABELS, "b": X[:, 1]}


@pytest.mark.parametrize(
    "make", [pd.DataFrame, pl.DataFrame, dict, lambda c: pd.DataFrame(c).to_records(index=False)]
)
def test_a_column_may_hold_the_labels(make):
    result = mdq.thin(make(COLUMNS), 21, by="kind")
    assert (result.indices == mdq.thin(X, 21, by=LABELS).indices).all()
    frame = result.to_frame()
    assert list(frame) == ["a", "b", ".weight", ".group"]
    assert mdq.mmd(frame, pd.DataFrame(COLUMNS)[["a", "b"]], kernel=result.kernel) == pytest.approx(
        float(result.discrepancy)
    )


def test_a_series_is_paired_by_its_index_and_whole_labels_stay_whole():
    table = pd.DataFrame(COLUMNS)
    codes = table.pop("kind").map({"oak": 7, "ash": 3, "elm": 5})
    result = mdq.thin(table, 21, by=codes[::-1])
    assert result.groups.dtype.kind == "i" and (codes.iloc[result.indices] == result.groups).all()


@VERBS
@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, " "])
def test_a_missing_label_is_refused_by_its_row(verb, gap):
    with pytest.raises(ValueError, match="by has no label at row 17"):
        verb(X, 21, by=[*LABELS[:17], gap, *LABELS[18:]])


@VERBS
@pytest.mark.parametrize(
    ("n", "by", "message"),
    [
        (2, LABELS, "by has 3 groups but n is 2"),
        (21, LABELS[1:], r"by has shape \(199,\) but there are 200 rows"),
        (21, "kind", "no table or dict"),
    ],
)
def test_labels_that_cannot_serve_are_refused(verb, n, by, message):
    with pytest.raises(ValueError, match=message):
        verb(X, n, by=by)


def test_what_has_no_rows_of_its_own_is_refused():
    with pytest.raises(ValueError, match="takes no scores"):
        mdq.thin(X, 21, by=LABELS, scores=-X)
    with pytest.raises(TypeError, match="by labels the rows of a sample"):
        mdq.quantise(mdq.Normal(0, 1), 21, by=LABELS)
    with pytest.raises(ValueError, match="names the column 'sort', but there are only 'a', 'kind'"):
        mdq.thin(COLUMNS, 21, by="sort")


def test_groups_are_saved(tmp_path):
    mdq.thin(X, 21, by=LABELS).save(tmp_path / "picks.npz")
    assert mdq.load(tmp_path / "picks.npz").groups.tolist()[11:13] == ["oak", "ash"]
    assert mdq.thin(X, 21, ordered=False).groups is None
    mdq.thin(X, 21, by=np.repeat([0, 1, 2], SIZES).astype("M8[D]")).save(tmp_path / "days.npz")
    assert mdq.load(tmp_path / "days.npz").groups[-1] == "1970-01-03"


def test_an_explicit_kernel_gives_each_group_its_textbook_picks():
    result = mdq.thin(X, 21, by=LABELS, kernel=K.Gaussian(1.0))
    own = mdq.thin(X[120:197], 8, kernel=K.Gaussian(1.0)).indices
    assert (result.indices[12:20] == 120 + own).all()


@pytest.mark.slow
@VERBS
def test_the_rows_may_be_traced_but_not_the_labels(verb):
    traced, eager = jax.jit(lambda x: verb(x, 21, by=LABELS))(X), verb(X, 21, by=LABELS)
    assert (traced.groups == eager.groups).all()
    assert traced.discrepancy == pytest.approx(float(eager.discrepancy), rel=0.1)
    with pytest.raises(TypeError, match="by fixes the groups' sizes"):
        jax.jit(lambda by: verb(X, 21, by=by))(np.arange(200) % 2)
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda x: verb(x, 21, by=LABELS).discrepancy)(X)


@pytest.mark.slow
def test_small_groups_keep_the_values_and_rules_of_the_rows():
    labels = np.arange(600) % 6
    x = draws(600, 12) + draws(6, 12, seed=1)[labels]
    on_sphere = mdq.quantise(x / np.linalg.norm(x, axis=1, keepdims=True), 30, by=labels).points
    np.testing.assert_allclose(np.linalg.norm(on_sphere, axis=1), 1)
    x[:, 0] = 0.25 * (x[:, 0] > 0)
    moved = np.asarray(mdq.quantise(x, 30, by=labels).points)
    assert set(moved[:, 0]) == {0, 0.25} and cdist(moved, x).min() > 0.1


@pytest.mark.slow
def test_fifty_points_train_a_classifier_of_digits():
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import train_test_split

    def accuracy(verb, seed):
        x, y = load_digits(return_X_y=True)
        x, unseen, y, truth = train_test_split(x / 16, y, train_size=0.7, random_state=seed)
        few = verb(x, 50, by=y)
        model = LogisticRegression(C=10, max_iter=1000).fit(few.points, few.groups)
        return model.score(unseen, truth)

    assert np.mean([accuracy(mdq.quantise, seed) for seed in range(6)]) > 0.94
    assert np.mean([accuracy(mdq.thin, seed) for seed in range(6)]) > 0.9
