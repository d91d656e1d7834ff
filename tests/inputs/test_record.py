"""Chains, labels, weights, divergences and scores travel with the rows from every source."""

import dataclasses
import warnings
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import mdq
from mdq._inputs.companions import read_values
from mdq._inputs.record import equal_chains, repeat_counts
from mdq._inputs.space import Space
from mdq._targets.problem import pose, pose_draws

RNG = np.random.default_rng(0)
X = RNG.normal(size=(3, 60, 2))
FLAGS, WEIGHTS = RNG.random((3, 60)) < 0.1, RNG.random((3, 60))
SHUFFLE = RNG.permutation(180)
SPACE = Space({"a": np.zeros(()), "b": np.zeros(())})
AXES = ("chain", "draw")

pytestmark = pytest.mark.filterwarnings("ignore:.*were taken for a sampler's bookkeeping")


def dataset(**arrays):
    return xr.Dataset(
        {k: (AXES, v) for k, v in arrays.items()}, {"chain": range(3), "draw": range(60)}
    )


def posterior():
    return dataset(a=X[..., 0], b=X[..., 1])


def tree():
    """Its two groups have their chains and draws in different orders."""
    draws = posterior().isel(chain=[2, 0, 1], draw=slice(None, None, -1))
    return xr.DataTree.from_dict({"posterior": draws, "sample_stats": dataset(diverging=FLAGS)})


def table():
    return posterior().assign(diverging=(AXES, FLAGS)).to_dataframe().reset_index()


def saved(path, write):
    write(path)
    return mdq.read_draws(path)


def stan_files(folder):
    paths = [folder / f"{c}.csv" for c in range(3)]
    for path, x, flags in zip(paths, X, FLAGS, strict=True):
        head = "# method = sample\nlp__,divergent__,a,b"
        np.savetxt(path, np.c_[x[:, 0], flags, x], delimiter=",", header=head, comments="")
    return paths


def run(_):
    samples = {"a": X[..., 0], "b": X[..., 1], "other": X}
    return SimpleNamespace(
        get_samples=lambda group_by_chain: samples,
        get_extra_fields=lambda: {"diverging": FLAGS.ravel()},
    )


WITH_DIVERGENCES = {
    "pandas": lambda _: table().iloc[SHUFFLE],
    "index": lambda _: table().set_index([*AXES]).iloc[SHUFFLE],
    "polars": lambda _: pl.from_pandas(table().iloc[SHUFFLE]),
    "named chains": lambda _: table().assign(chain=lambda t: "c" + t.chain.astype(str)).iloc[::-1],
    "draw numbers alone": lambda _: table().drop(columns="chain"),
    "interleaved": lambda _: table().sort_values(["draw", "chain"]).drop(columns="chain"),
    "chain numbers alone": lambda _: table().sort_values(["draw", "chain"]).drop(columns="draw"),
    "tables": lambda _: [t.drop(columns="chain").iloc[::-1] for _, t in table().groupby("chain")],
    "tree": lambda _: tree(),
    "mcmc": run,
    "stan": lambda f: mdq.read_draws(stan_files(f)),
    "stan, one by one": lambda f: tuple(map(mdq.read_draws, stan_files(f))),
    "csv": lambda f: saved(f / "x.csv", table().iloc[SHUFFLE].to_csv),
    "parquet": lambda f: saved(f / "x.pq", table().set_index([*AXES]).iloc[SHUFFLE].to_parquet),
    "netcdf": lambda f: saved(f / "x.nc", lambda p: tree().to_netcdf(p, engine="h5netcdf")),
}
WITHOUT = {
    "dict": lambda _: {"a": X[..., 0], "b": X[..., 1]},
    "dicts": lambda _: tuple({"a": x[:, 0], "b": x[:, 1]} for x in X),
    "stacked": lambda _: posterior().stack(sample=AXES).isel(sample=SHUFFLE),
    "variables out of step": lambda _: {"a": posterior().a, "b": posterior().b[::-1]},
    "long": lambda f: saved(f / "x.csv", table().melt([*AXES], ["a", "b"]).iloc[::-1].to_csv),
}


@pytest.mark.parametrize("source", [*WITH_DIVERGENCES, *WITHOUT])
def test_every_source_gives_the_same_chains(source, tmp_path):
    problem = pose_draws((WITH_DIVERGENCES | WITHOUT)[source](tmp_path), SPACE)
    np.testing.assert_allclose(problem.x[problem.order], X, rtol=1e-14)
    assert problem.record.divergences == (FLAGS.sum() if source in WITH_DIVERGENCES else None)


def test_arrays_lists_tuples_and_array_files_give_the_same_chains(tmp_path):
    for source in (X, list(X), tuple(X), saved(tmp_path / "x.npy", lambda p: np.save(p, X))):
        for problem in (pose(source, None, chains=True), pose_draws(source, Space(np.zeros(2)))):
            np.testing.assert_array_equal(problem.x[problem.order], X)


def test_rows_stay_where_the_user_has_them():
    problem = pose(table().iloc[SHUFFLE], None)
    np.testing.assert_array_equal(problem.x, X.reshape(-1, 2)[SHUFFLE])
    np.testing.assert_array_equal(SHUFFLE[problem.sequence], range(180))


def test_order_is_known_while_tracing():
    def chains(x, weights):
        problem = pose([x[:60], x[60:90]], None, chains=True, weights=weights)
        return problem.x[problem.order], problem.order_weights

    x, weights = jax.jit(chains)(X.reshape(-1, 2), np.arange(90.0))
    np.testing.assert_array_equal(x, X.reshape(6, 30, 2)[:3])
    np.testing.assert_array_equal(weights.ravel(), range(90))


def test_tuple_of_variables_is_not_chains_and_a_doubtful_tuple_is_warned_of():
    assert pose((X[..., 0], X[..., 1]), None, chains=True).x.shape == (180, 2)
    with pytest.warns(mdq.AccuracyWarning, match="each was read as a chain"):
        assert pose((np.eye(80, 60),) * 2, None, chains=True).x.shape == (160, 60)


@pytest.mark.parametrize(
    ("lengths", "shape"),
    [
        ((100, 90, 80), (3, 80)),
        ((100, 50), (3, 50)),
        ((100, 3, 100), (2, 100)),
        ((20, 100, 20), (3, 40)),
        ((1, 1, 2), (4, 1)),
    ],
)
def test_unequal_chains_are_all_seen_from_end_to_end(lengths, shape):
    order = equal_chains(np.arange(sum(lengths)), np.array(lengths))
    assert order.shape == shape and len(np.unique(order)) == order.size
    assert np.diff(np.sort(order.ravel()), prepend=-1, append=sum(lengths)).max() <= 2
    if min(lengths) * 4 >= max(lengths):
        assert not np.ptp(np.searchsorted(np.cumsum(lengths), order, "right"), axis=1).any()


def test_repeat_counts_are_written_out_and_other_weights_are_left():
    counts, frame = RNG.poisson(1, 60), pd.DataFrame(X[0], columns=["a", "b"])
    written = np.repeat(X[0], counts, axis=0)
    for problem in (
        pose(frame.assign(**{".weight": counts}), None, weights=None),
        pose(frame.assign(**{".weight": counts / 7}), None, weights=None),
        pose(X[0], None, weights=3 * counts),
    ):
        np.testing.assert_array_equal(problem.x[problem.order], written[None])
        assert problem.order_weights is None
    both = pose([frame.assign(**{".weight": counts})] * 2, None, weights=None)
    np.testing.assert_array_equal(both.x[both.order], [written, written])
    np.testing.assert_array_equal(
        pose(X, None, chains=True, weights=WEIGHTS).order_weights, WEIGHTS
    )
    assert all(repeat_counts(RNG.random(n)) is None for n in (5, 20, 1000) for _ in range(30))
    assert pose(X[0], None, weights=10**6 + np.arange(60)).order.size <= 50_000


def test_weights_in_an_index_or_beside_a_posterior_go_with_their_rows():
    expected = (WEIGHTS / WEIGHTS.sum()).ravel()
    frame = table().assign(weights=WEIGHTS.ravel()).set_index("weights").iloc[SHUFFLE]
    both = tree()
    both["sample_stats"] = dataset(weight=WEIGHTS)
    for source in (frame, both):
        np.testing.assert_allclose(pose_draws(source, SPACE).weights, expected)
    both["posterior"] = posterior().isel(draw=slice(20, None))
    kept = WEIGHTS[:, 20:].ravel()
    np.testing.assert_allclose(pose_draws(both, SPACE).weights, kept / kept.sum())
    both["sample_stats"] = dataset(weight=WEIGHTS).isel(draw=slice(30))
    with pytest.raises(ValueError, match="has nothing for the chain and draw of row 10"):
        pose_draws(both, SPACE)


def test_scores_weights_and_values_are_matched_by_label():
    points = table().drop(columns="diverging")
    scores = points.assign(a=-points.a, b=-points.b).iloc[SHUFFLE]
    series = points.set_index([*AXES]).a.iloc[SHUFFLE]
    for other in (scores, scores.assign(draw=scores.draw + 1), -posterior().isel(chain=[1, 2, 0])):
        problem = pose(points, None, other, weights=series)
        np.testing.assert_array_equal(problem.scores, -problem.x)
    np.testing.assert_array_equal(problem.weights, points.a)
    np.testing.assert_array_equal(read_values(scores, problem.record, 180), -problem.x)
    np.testing.assert_array_equal(read_values(series, problem.record, 180), points.a)
    with pytest.warns(mdq.AccuracyWarning, match="other chain or draw labels"):
        pose(points, None, scores.assign(draw=scores.draw + 30))


def test_a_file_of_scores_is_matched_by_label_and_by_name_in_any_case(tmp_path):
    points = table().drop(columns="diverging")
    points.to_csv(tmp_path / "x.csv", index=False)
    scores = points[[*AXES]].assign(B=-points.b, A=-points.a).iloc[SHUFFLE]
    scores.to_csv(tmp_path / "s.csv", index=False)
    draws = mdq.read_draws(tmp_path / "x.csv", scores=tmp_path / "s.csv")
    np.testing.assert_array_equal(draws.scores, -draws.points)
    np.testing.assert_array_equal(pose(draws, None, own_scores=True).scores, draws.scores)
    assert pose(draws, None).scores is None
    scores.rename(columns={"B": "d/b", "A": "grad a"}).to_csv(tmp_path / "s.csv", index=False)
    draws = mdq.read_draws(tmp_path / "x.csv", scores=tmp_path / "s.csv")
    np.testing.assert_array_equal(draws.scores, -draws.points)


def test_draws_whose_points_were_replaced_are_one_chain(tmp_path):
    draws = mdq.read_draws(stan_files(tmp_path))
    problem = pose(dataclasses.replace(draws, points=draws.points[10:]), None)
    assert problem.order.shape == (1, 170) and problem.record.divergences is None


def test_several_rows_for_each_draw_are_warned_of_unless_they_are_equal():
    frame = posterior().assign(theta=((*AXES, "school"), X)).to_dataframe()
    with pytest.warns(mdq.AccuracyWarning, match="2 rows for each chain and draw"):
        pose(frame, None)
    with warnings.catch_warnings(action="error"):
        pose(posterior().to_dataframe().iloc[[0, 5, 5, 7]], None)


@pytest.mark.parametrize("source", ["pandas", "tree", "stan", "netcdf"])
def test_the_same_draws_get_the_same_verdict(source, tmp_path):
    points = {"a": X[0, :20, 0], "b": X[0, :20, 1]}
    plain = mdq.check(points, WITHOUT["dict"](tmp_path))
    found = mdq.check(points, WITH_DIVERGENCES[source](tmp_path))
    assert (found.ess, found.r_hat, found.energy) == (plain.ess, plain.r_hat, plain.energy)
    assert plain.ok and not found.ok and found.divergences == FLAGS.sum()
