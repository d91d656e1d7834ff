"""Compressed files, standard input, Parquet, Feather and NetCDF."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from mdq import AccuracyWarning, read_draws

X = np.random.default_rng(0).normal(size=(24, 3))
TEXT = ("a,b,c\n" + "".join(",".join(map(str, row)) + "\n" for row in X)).encode()


def zipped(content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("draws.csv", content)
        archive.writestr("__MACOSX/._draws.csv", "")
    return file.getvalue()


def zstd(content):
    return pytest.importorskip("pyarrow").compress(content, "zstd", asbytes=True)


def npy():
    file = io.BytesIO()
    np.save(file, X)
    return file.getvalue()


PACKS = [gzip.compress, bz2.compress, lzma.compress, zipped, zstd]


@pytest.mark.parametrize("pack", [bytes, *PACKS])
@pytest.mark.parametrize(
    "content", [TEXT, TEXT.decode().encode("utf-16"), npy()], ids=["csv", "utf-16", "npy"]
)
def test_a_packed_file_or_a_pipe_reads_like_the_plain_file(tmp_path, monkeypatch, pack, content):
    (tmp_path / "draws").write_bytes(pack(content))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(pack(content))))
    for path in (tmp_path / "draws", "-"):
        np.testing.assert_array_equal(read_draws(path).points, X)
    assert not sys.stdin.closed


@pytest.mark.parametrize("pack", PACKS)
def test_a_packed_file_that_is_cut_or_too_large_is_refused(tmp_path, monkeypatch, pack):
    path, whole = tmp_path / "draws", pack(TEXT)
    for length in range(12, len(whole), 61):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="draws is damaged or cut short"):
            read_draws(path)
    monkeypatch.setattr("mdq._files.table.MAX_BYTES", 20_000)
    path.write_bytes(pack(b"0.5\n" * 10_000))
    with pytest.raises(ValueError, match="more than the limit"):
        read_draws(path)


def test_standard_input_is_read_only_once(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.StringIO(TEXT.decode()))
    with pytest.raises(ValueError, match="only once"):
        read_draws("-", scores="-")


@pytest.mark.parametrize("method", ["write_parquet", "write_ipc"])
def test_parquet_and_feather_are_read_by_name(tmp_path, method):
    polars, path = pytest.importorskip("polars"), tmp_path / "draws"
    columns = {".draw": range(24), "mu": X[:, 0], "z": X[:, 1:].tolist(), "on": X[:, 0] > 0}
    getattr(polars.DataFrame(columns | {"remark": ["fine"] * 24}), method)(path)
    draws = read_draws(path)
    assert draws.names == ("mu", "z[1]", "z[2]", "on")
    np.testing.assert_array_equal(draws.points, np.column_stack([X, X[:, 0] > 0]))

    getattr(polars.DataFrame({"a": [1, None], "b": ["1.5", "?"]}), method)(path)
    with pytest.warns(AccuracyWarning, match=r"row 2, column 1 \('a'\) holds nan"):
        read_draws(path, columns="a")
    with pytest.raises(ValueError, match=r"row 2, column 2 \('b'\) holds '\?'"):
        read_draws(path, columns="b")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="draws cannot be read as a table"):
        read_draws(path)


def test_pandas_index_is_no_coordinate(tmp_path):
    frame = pytest.importorskip("pandas").DataFrame(X, columns=list("abc"))
    frame.iloc[[3, 1, 7]].to_parquet(tmp_path / "draws")
    np.testing.assert_array_equal(read_draws(tmp_path / "draws").points, X[[3, 1, 7]])


def test_arviz_netcdf_gives_the_posterior_chain_by_chain(data):
    path = data / "arviz" / "non_centered_eight.nc"
    draws = read_draws(path, columns=["tau", "theta"])
    assert draws.names[:2] == ("tau", "theta[Choate]")
    with pytest.importorskip("h5py").File(path) as file:
        expected = np.dstack([file["posterior/tau"], file["posterior/theta"]])
    np.testing.assert_array_equal(draws.points, expected.reshape(2000, 9))
    assert len(read_draws(path).names) == 18


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_axes_are_known_by_name(tmp_path, engine):
    xarray, path = pytest.importorskip("xarray"), tmp_path / "draws.nc"
    values = X.reshape(2, 12, 3).transpose(2, 1, 0)
    xarray.Dataset({"z": (("sample", "draw", "chain"), values)}).to_netcdf(path, engine=engine)
    draws = read_draws(path)
    assert draws.names == ("z[0]", "z[1]", "z[2]")
    np.testing.assert_array_equal(draws.points, X)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match=r"draws\.nc cannot be read as NetCDF"):
        read_draws(path)


def test_netcdf_needs_a_posterior_and_brings_its_weights(tmp_path):
    xarray, path = pytest.importorskip("xarray"), tmp_path / "draws.nc"
    stats = xarray.Dataset({"weight": (("chain", "draw"), [[0.25, 0.75]])})
    stats.to_netcdf(path, group="sample_stats", engine="h5netcdf")
    with pytest.raises(ValueError, match="no posterior group"):
        read_draws(path)
    stats.rename(weight="mu").to_netcdf(path, "a", group="posterior", engine="h5netcdf")
    assert read_draws(path).weights.tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    ("start", "module", "line"),
    [(b"CDF\x01", "xarray", "xarray"), (b"\x89HDF", "h5netcdf", "xarray h5netcdf h5py")],
)
def test_a_missing_library_gives_its_install_line(tmp_path, monkeypatch, start, module, line):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "draws").write_bytes(start)
    with pytest.raises(ImportError, match=f"pip install {line}$"):
        read_draws(tmp_path / "draws")


@pytest.mark.parametrize(
    ("name", "names", "rows"),
    [
        ("reweight", ("=mu", "z[1,2]"), range(6)),
        ("reweight_unnamed", ("x1", "x2"), range(6)),
        ("thin", ("a", "b"), [0, 5, 3, 4]),
        ("thin_unnamed", ("x1", "x2"), [0, 5, 3, 4]),
    ],
)
def test_what_the_first_release_wrote_opens_whole(name, names, rows):
    given = np.random.default_rng(0).normal(size=(6, 2)).round(3)
    path = Path(__file__).parent / "written_by_0_1" / f"{name}.csv"
    draws = read_draws(path)
    assert draws.names == names
    np.testing.assert_array_equal(draws.points, given[list(rows)])
    if name.startswith("reweight"):
        written = [float(line.split(",")[-1]) for line in path.read_text().splitlines()[1:]]
        np.testing.assert_allclose(draws.weights, written)
