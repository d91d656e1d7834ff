"""Output harms no input and no log, and changes no value that it passes on."""

import csv
import datetime
import os
import signal
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mdq
from mdq._cli.output import write

X = np.random.default_rng(0).normal(size=(6, 2))
POINTS = {"a": X[:, 0], "b": X[:, 1]}
PLAIN = {
    "seed": pa.array([2**63 - 1 - i for i in range(6)]),
    "hash": pa.array([2**64 - 1 - i for i in range(6)], pa.uint64()),
    "parent": pa.array([None, *(2**62 + i for i in range(5))]),
    "zip": pa.array(["00877", *(f"1000{i}" for i in range(5))]),
    "price": pa.array([Decimal(f"0.{'123456789' * 3}{i}") for i in range(6)]),
}
TYPED = PLAIN | {
    "version": pa.array(["1.10", "1e5", "2", "nan", "", None]),
    "day": pa.array([datetime.date(2024, 1, 1 + i) for i in range(6)]),
    "when": pa.array(range(6), pa.timestamp("ms", "UTC")),
    "ok": pa.array([True, False, None] * 2),
    "small": pa.array([0.1, None, np.inf] * 2, pa.float32()),
    "kind": pa.array(["u", "v", None] * 2).dictionary_encode(),
    "pair": pa.array([{"u": i, "v": "07"} for i in range(6)]),
    "list": pa.array([[i, None] for i in range(6)]),
    "none": pa.nulls(6),
}
THIN = "-n 6 --unique --row-numbers --columns a b"
posix = pytest.mark.skipif(os.name != "posix", reason="it needs descriptors and signals")


def save(path, columns):
    table = pa.table(columns)
    if path.endswith(".csv"):
        with open(path, "w", newline="") as file:
            csv.writer(file).writerows([columns, *(row.values() for row in table.to_pylist())])
    elif path.endswith(".parquet"):
        pq.write_table(table, path, row_group_size=4)
    else:
        with pa.ipc.new_file(path, table.schema) as writer:
            writer.write_table(table)
    return table


def load(path):
    return pq.read_table(path) if path.endswith(".parquet") else pa.ipc.open_file(path).read_all()


def as_text(path):
    """Each row's cells, in the order of the input's rows."""
    if path.endswith(".csv"):
        rows = list(csv.DictReader(Path(path).read_text().splitlines()))
    elif path.endswith(".npy"):
        array = np.load(path)
        rows = [dict(zip(array.dtype.names, row, strict=True)) for row in array.tolist()]
    else:
        rows = load(path).to_pylist()
    rows.sort(key=lambda row: int(row.pop(".row", 0)))
    return [{k: "" if cell is None else str(cell) for k, cell in row.items()} for row in rows]


def python(code, **options):
    env = os.environ | {"PYTHONUNBUFFERED": "1", "PYTHONPATH": str(Path(mdq.__file__).parents[1])}
    words = [sys.executable, "-c", code]
    return subprocess.run(words, env=env, stderr=subprocess.PIPE, timeout=60, **options)


@pytest.mark.parametrize(
    "output",
    ["in/0.parquet", "in/new.csv", "link/new.csv", "part.parquet", "more/2.parquet", "later.csv"],
)
@pytest.mark.parametrize(
    "words",
    [
        "thin in -n 1",
        "thin a.csv --scores link -n 1",
        "reweight a.csv --rows-from in",
        "summarise a.csv --target in",
        "design a.toml -n 1 --keep in",
    ],
)
def test_no_output_goes_where_an_input_folder_would_read_it(run, words, output):
    for folder in ("in", "more"):
        os.mkdir(folder)
    for path in ("in/0.parquet", "part.parquet"):
        save(path, POINTS)
    links = {"link": "in", "in/1": "../part.parquet", "in/2": "../more", "in/3": "../later.csv"}
    for link, target in (links | {"in/loop": "."}).items():
        os.symlink(target, link)
    assert "is in the input folder" in run(f"{words} -o {output}", status=1).err
    assert len(mdq.read_draws("in").points) == 12


@posix
def test_a_descriptor_is_written_where_it_stands(tmp_path):
    (log := tmp_path / "log").write_text("0")
    with log.open("ab", buffering=0) as file:
        (link := tmp_path / "link").symlink_to(f"/dev/fd/{file.fileno()}")
        write(f"/dev/fd/{file.fileno()}", b"1")
        write(str(link), b"2")
        file.write(b"3")
    assert log.read_text() == "0123"


@posix
@pytest.mark.parametrize("action", ["print('x' * 200)", "output.write(None, bytes(200))"])
def test_a_short_write_is_an_error(tmp_path, action):
    code = f"""
import resource, sys
from mdq import _cli
from mdq._cli import output
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
_cli._run = lambda *_: {action}
sys.exit(_cli.main())
"""
    with (tmp_path / "out").open("w") as file:
        done = python(code, stdout=file)
    assert done.returncode == 1 and done.stderr.endswith(b"File too large\n")


@posix
@pytest.mark.parametrize(
    ("name", "handler", "status"),
    [("SIGTERM", "SIG_DFL", 143), ("SIGHUP", "SIG_DFL", 129), ("SIGHUP", "SIG_IGN", 0)],
)
def test_a_signal_during_a_write_leaves_no_draft(tmp_path, name, handler, status):
    code = f"""
import os, signal
from mdq._cli import output, process
signal.signal(signal.{name}, signal.{handler})
process.stop_on_signals()
os.fsync = lambda _: signal.raise_signal({getattr(signal, name):d})
output.write("out.csv", b"new")
"""
    assert python(code, cwd=tmp_path).returncode == status
    assert os.listdir(tmp_path) == ([] if status else ["out.csv"])


@pytest.mark.parametrize("output", ["out.csv", "out.parquet", "out.feather", "out.npy"])
@pytest.mark.parametrize("source", ["in.csv", "in.parquet", "in.feather"])
def test_values_are_passed_on_exactly_between_any_formats(run, source, output):
    save(source, POINTS | PLAIN)
    run(f"thin {source} {THIN} -o {output}")
    assert as_text(output) == as_text(source)


@pytest.mark.parametrize("output", ["out.parquet", "out.feather"])
@pytest.mark.parametrize("source", ["in.parquet", "in.feather"])
def test_typed_files_keep_their_types(run, source, output):
    save(source, POINTS | TYPED)
    run(f"thin {source} {source} {THIN} -o {output}")
    given, found = load(source), load(output)
    assert found.schema.types[:-1] == given.schema.types
    for row in found.to_pylist():
        assert given.to_pylist()[(row.pop(".row") - 1) % 6] == row


@pytest.mark.parametrize("output", ["parquet", "ipc"])
@pytest.mark.parametrize("source", ["parquet", "ipc"])
def test_polars_reads_back_what_it_wrote(run, source, output):
    polars, words = pytest.importorskip("polars"), ["a text that is not short", None, "07"] * 2
    kinds = {"kind": polars.Series(words, dtype=polars.Categorical), "tags": [["u", "v"]] * 6}
    given = polars.DataFrame(POINTS | kinds | {"text": words})
    getattr(given, f"write_{source}")("in")
    run(f"thin in {THIN} -o " + (path := "out.arrow" if output == "ipc" else "out.parquet"))
    found = getattr(polars, f"read_{output}")(path).sort(".row").drop(".row")
    assert found.equals(given) and found.schema == given.schema


def test_pandas_gets_its_index_and_its_nullable_integers_back(run):
    pandas = pytest.importorskip("pandas")
    parents = pandas.array(PLAIN["parent"].to_pylist(), "Int64")
    given = pandas.DataFrame(POINTS | {"parent": parents, "key": [*"uvwxyz"]}).set_index("key")
    given.to_parquet("in.parquet")
    run("thin in.parquet -n 6 --unique --columns a b -o out.parquet")
    pandas.testing.assert_frame_equal(pandas.read_parquet("out.parquet").sort_index(), given)


def test_a_column_is_text_even_if_the_picks_look_like_numbers(run):
    save("in.parquet", POINTS | {"code": ["12"] * 6})
    run("thin in.parquet -n 1 --columns a b -o out.npy")
    assert np.load("out.npy")["code"].tolist() == ["12"]
    save("in.csv", POINTS | {"code": ["012"] + ["12"] * 5, ".weight": [0] + [1] * 5})
    run("thin in.csv -n 1 --columns a b -o out.parquet")
    assert load("out.parquet")["code"].to_pylist() == ["12"]


def test_large_integers_are_not_put_in_a_matrix_of_floats(run):
    np.save("in.npy", given := np.array([[1, 2**62 + 1], [5, 2**62 + 3]]))
    run("thin in.npy -n 2 --unique --columns 1 -o out.npy")
    assert sorted(map(list, np.load("out.npy").tolist())) == given.tolist()


def test_the_names_of_subfolders_keep_their_values(run):
    for chain, code in [(1, "007"), (2, "100")]:
        os.makedirs(f"in/chain={chain}/code={code}")
        save(f"in/chain={chain}/code={code}/0.parquet", {"a": X[:, chain - 1]})
    rows = run("thin in -n 12 --unique --columns a").rows[1:]
    assert {tuple(row[1:]) for row in rows} == {("1", "007"), ("2", "100")}


def test_a_pivoted_table_keeps_the_types_of_its_labels(run):
    twice = {name: pa.concat_arrays([TYPED[name]] * 2) for name in ("day", "zip")}
    names = {"draw": [*range(6)] * 2, "parameter": np.repeat([*"ab"], 6), "value": X.T.ravel()}
    save("in.parquet", twice | names)
    run(f"thin in.parquet {THIN} -o out.parquet")
    found = load("out.parquet").sort_by("draw")
    assert all(found[name].to_pylist() == TYPED[name].to_pylist() for name in twice)


def test_a_label_with_a_comma_is_not_taken_for_a_decimal(run):
    save("in.csv", POINTS)
    save("rows.csv", POINTS | {"count": ["1,234"] * 6})
    assert run("thin in.csv --rows-from rows.csv -n 1").rows[1][2] == "1,234"


@pytest.mark.slow
def test_a_design_keeps_the_types_of_earlier_runs(run):
    Path("in.toml").write_text("[inputs]\na = {law = 'norm'}\ngrade = {1 = 0.5, 2 = 0.5}\n")
    given = save("in.feather", {"a": X[:, 0], "grade": ["1", "2"] * 3} | TYPED)
    run("design in.toml -n 2 --keep in.feather -o out.feather")
    found = load("out.feather")
    assert found[:6].equals(given) and found["seed"].to_pylist()[6:] == [None, None]


def test_numpy_output_is_refused_if_it_would_be_mostly_padding(run, monkeypatch):
    monkeypatch.setattr("mdq._files.write.MAX_PADDING", 1000)
    save("in.csv", POINTS | {"remark": ["x" * 100] + ["ok"] * 5})
    assert "write .parquet or .csv" in run(f"thin in.csv {THIN} -o out.npy", status=1).err
