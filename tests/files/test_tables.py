"""Ordinary tables: indexes, nested columns, folders of parts, totals and dates; and the limits."""

import time
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr

import mdq
from mdq import AccuracyWarning, read_draws
from mdq._files import lines
from mdq._files.formats import read_file
from mdq._targets.problem import pose

X = np.random.default_rng(0).normal(size=(24, 6))
FRAME = pd.DataFrame(5 + X[:, :2], columns=["a", "b"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "draws"


def test_a_stored_index_labels_the_rows_or_weighs_them(path):
    frame = FRAME.assign(seed=X[:, 2], weights=np.arange(24.0)).set_index(["seed", "weights"])
    frame.to_parquet(path)
    draws = read_draws(path)
    assert draws.names == ("a", "b") and "'seed'" in repr(draws)
    np.testing.assert_allclose(draws.weights, np.arange(24) / 276)


@pytest.mark.parametrize("method", ["to_parquet", "to_csv"])
def test_a_stored_dataset_with_a_row_for_each_element_is_pivoted(path, method):
    axes, values = ("chain", "draw", "school", "term"), X.reshape(2, 12, 2, 3)
    variables = {"z": values, "u": values[..., 0], "mu": values[..., 0, 0]}
    dataset = xr.Dataset(
        {k: (axes[: v.ndim], v) for k, v in variables.items()}, {"school": [*"AB"]}
    )
    getattr(dataset.to_dataframe(axes), method)(path)
    draws = read_draws(path)
    assert draws.names[4:] == ("z[B,1]", "z[B,2]", "u[A]", "u[B]", "mu")
    np.testing.assert_array_equal(draws.points, X[:, [0, 1, 2, 3, 4, 5, 0, 3, 0]])


def test_runs_that_share_their_labels_are_not_pivoted(path):
    FRAME.assign(chain=1, draw=[*range(12)] * 2, run=np.repeat([*"AB"], 12)).to_parquet(path)
    with pytest.warns(AccuracyWarning, match="2 rows for each chain and draw"):
        assert read_draws(path).names == ("a", "b")


def test_tensors_structs_and_lists_of_structs_are_read(path):
    tensor = pa.FixedShapeTensorArray.from_numpy_ndarray(X.reshape(24, 2, 3).transpose(0, 2, 1))
    pairs = [[{"u": a}, {"u": b}] for a, b in X[:, :2]]
    struct = pa.StructArray.from_arrays([pa.array(X[:, 0]), pa.array(X[:, 1:3].tolist())], "uv")
    pq.write_table(pa.table({"S": tensor, "t": struct, "p": pairs}), path)
    draws = read_draws(path)
    assert draws.names[4:] == ("S[3,1]", "S[3,2]", "t.u", "t.v[1]", "t.v[2]", "p.u[1]", "p.u[2]")
    np.testing.assert_array_equal(draws.points, X[:, [0, 3, 1, 4, 2, 5, 0, 1, 2, 0, 1]])
    pq.write_table(pa.table({"m": pa.array([[(1, 0.5)]], pa.map_(pa.int8(), pa.float64()))}), path)
    with pytest.raises(ValueError, match="column 'm' is of type map"):
        read_draws(path)


def test_a_folder_of_parts_is_one_table(path, tmp_path):
    path.mkdir()
    (path / "_SUCCESS").touch()
    for i in range(12):
        FRAME[2 * i : 2 * i + 2].to_parquet(path / f"part.{i}.parquet")
    np.testing.assert_array_equal(read_draws(path).points, FRAME)
    FRAME.assign(c=0.5).to_parquet(path / "part.12.parquet")
    with pytest.raises(ValueError, match="its parts have different columns"):
        read_draws(path)
    FRAME.to_csv(path / "part.12.parquet")
    with pytest.raises(ValueError, match="not of Parquet parts alone; name its files"):
        read_draws(path)

    FRAME.assign(chain=[1, 2] * 12).to_parquet(tmp_path / "hive", partition_cols=["chain"])
    problem = pose(read_draws(tmp_path / "hive"), None)
    np.testing.assert_array_equal(problem.x[problem.order], [FRAME[::2], FRAME[1::2]])


@pytest.mark.parametrize(
    ("label", "row"),
    [
        ("Total", FRAME.sum()),
        ("mean", FRAME.mean()),
        (24, FRAME.sum().round(1)),
    ],
)
def test_a_row_that_sums_up_the_others_is_left_out(path, label, row):
    frame = pd.concat([FRAME, row.to_frame(label).T])
    frame.to_csv(path)
    draws = read_draws(path)
    np.testing.assert_array_equal(draws.points, FRAME)
    assert "left out line 26, which sums up" in repr(draws)


def test_several_summaries_are_left_out_of_draws_and_scores(path):
    summaries = FRAME.agg(["sum", "mean", "std", "median", "min", "max"]).round(2)
    pd.concat([FRAME, summaries]).to_csv(path, sep=";", decimal=",")
    np.testing.assert_array_equal(read_draws(path, scores=path).scores, FRAME)
    pd.concat([summaries[:1], FRAME]).to_parquet(path, index=False)
    np.testing.assert_array_equal(read_draws(path).points, FRAME)


def test_a_row_whose_label_its_values_do_not_bear_out_stays_with_a_warning(path):
    FRAME.rename(index={23: "mean"}).to_csv(path)
    with pytest.warns(AccuracyWarning, match="line 25 is labelled 'mean'"):
        np.testing.assert_array_equal(read_draws(path).points, FRAME)


def test_a_column_called_weight_is_warned_of_at_any_scale(path):
    FRAME.assign(weight=np.exp(X[:, 3])).to_csv(path)
    with pytest.warns(AccuracyWarning, match=r"'weight'\) seems to hold weights"):
        read_draws(path)


@pytest.mark.parametrize(
    "labels", [pd.date_range("2024-01-10", periods=3), pd.to_timedelta([0, 10, 20], "h")]
)
def test_times_match_in_any_unit(labels):
    def dataset(unit):
        return xr.Dataset({"z": (("draw", "day"), X[:, :3])}, {"day": labels.as_unit(unit)})

    for unit in ("s", "us"):
        problem = pose(dataset(unit).isel(day=[2, 0, 1]), mdq.Empirical(dataset("ns")))
        np.testing.assert_array_equal(problem.x, X[:, :3])


def test_gaps_are_nan_and_short_rows_end_in_blanks_where_they_are_allowed(path):
    rows = [
        "kind;a;b;c;note",
        "A;0,5",
        "B;1,5;-;failed;see log",
        *["A;2,5;3,5;inf"] * 3,
        "B;4;NA;5%",
    ]
    path.write_text("\n".join(rows))
    table = read_file(str(path), None, None, None, ragged=True)
    assert table.word_columns() == {"kind", "note"}
    np.testing.assert_array_equal(table.numbers(["b"], gaps=True)[:3, 0], [np.nan, np.nan, 3.5])
    with pytest.raises(ValueError, match="line 7, column 4"):
        table.numbers(["c"], gaps=True)


@pytest.mark.parametrize("block", [1, 30, 100])
@pytest.mark.parametrize("growth", [1, 32])
def test_text_reads_the_same_in_blocks_of_any_size(path, monkeypatch, block, growth):
    frame = pd.DataFrame(np.tile(X[:, :2], (6, 1)), columns=["a", "b"])
    text = frame.assign(note=["one,\ntwo", "", "né"] * 48).to_csv(index=False)
    path.write_text(f"A title\n{text}# end\n\n", "utf-8")
    monkeypatch.setattr(lines, "BLOCK", block)
    monkeypatch.setattr(lines, "MAX_GROWTH", growth)
    np.testing.assert_array_equal(read_draws(path).points, frame)
    path.write_text(f"A title\n{text}# end\n\n1.5,?,\n", "utf-8")
    with pytest.raises(ValueError, match="line 197, column 2"):
        read_draws(path)


@pytest.mark.parametrize(("limit", "size"), [("ROWS", 20), ("COLUMNS", 1), ("CELLS", 40)])
def test_a_table_past_a_limit_is_refused_in_every_format(path, monkeypatch, limit, size):
    monkeypatch.setattr(f"mdq._files.table.MAX_{limit}", size)
    dataset = FRAME.rename_axis("draw").to_xarray()
    for write in (
        FRAME.to_csv,
        FRAME.to_parquet,
        FRAME.to_feather,
        lambda p: dataset.to_netcdf(p, engine="scipy"),
        lambda p: np.save(p, FRAME) or p.with_suffix(".npy").replace(p),
    ):
        write(path)
        with pytest.raises(ValueError, match=f"number of {limit.lower()} .* limit is {size};"):
            read_draws(path)


def test_limits_are_checked_before_values_are_loaded(path, monkeypatch):
    monkeypatch.setattr("mdq._files.table.MAX_CELLS", 100)
    monkeypatch.setattr(pq.ParquetFile, "read", None)
    monkeypatch.setattr(pa.ipc.RecordBatchFileReader, "get_batch", None)
    monkeypatch.setattr(np.lib.format, "read_array", None)
    table = pa.table({"z": pa.FixedSizeListArray.from_arrays(X.ravel(), 6)})
    for write in (
        lambda file: pq.write_table(pa.table({"z": X.tolist()}), file),
        lambda file: table.to_pandas(types_mapper=pd.ArrowDtype).to_feather(file),
        lambda file: np.save(file, X.reshape(2, 12, 6)),
        lambda file: np.savez_compressed(file, a=X[:, 0], b=X[:, 1:5]),
    ):
        with path.open("wb") as file:
            write(file)
        with pytest.raises(ValueError, match="number of cells"):
            read_draws(path)
    monkeypatch.setattr("mdq._files.table.MAX_BYTES", 50_000)
    pq.write_table(pa.table({"remark": ["x" * 100_000]}), path, compression="zstd")
    with pytest.raises(ValueError, match="unpacked, holds more than the limit"):
        read_draws(path)


@pytest.mark.parametrize("kind", ["one", "all", "long format"])
def test_long_remarks_take_no_more_memory_than_in_the_file(path, kind):
    remarks = ["x" * 20_000] * 2000 if kind == "all" else ["x" * 20_000] + ["ok"] * 1999
    frame = pd.DataFrame({"value": np.linspace(0.5, 1, 2000), "remark": remarks})
    if kind == "long format":
        frame["parameter"] = ["a", "b"] * 1000
    frame.to_parquet(path)
    tracemalloc.start()
    try:
        assert read_draws(path).points.size == 2000
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        time.sleep(0.2)  # CPython may crash if Arrow's threads free a buffer while tracing stops.
        tracemalloc.stop()


def test_a_structured_array_may_have_many_columns(tmp_path):
    np.save(tmp_path / "a.npy", np.rec.fromarrays(np.full((1000, 2), 0.5)))
    assert read_draws(tmp_path / "a.npy").points.shape == (2, 1000)
