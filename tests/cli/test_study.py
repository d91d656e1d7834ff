"""The design and the saved result in tests/stored were written by release 0.2.0, and must open."""

import csv
from pathlib import Path

import numpy as np
import pytest

import mdq

STORED = Path(__file__).parents[1] / "stored"
INPUTS, RUNS = STORED / "inputs.toml", STORED / "design_0_2.csv"
# The result is load + 2 for grade 01. Its mean and sd follow from the Gumbel law's.
MEAN, SD = 10 + 2 * np.euler_gamma + 0.5, (4 * np.pi**2 / 6 + 0.75) ** 0.5


def finished():
    header, *rows = csv.reader(RUNS.read_text().splitlines())
    return [[*header, "=y"]] + [[*r, repr(float(r[0]) + 2 * (r[3] == "01"))] for r in rows]


def save(rows, delimiter=","):
    Path("runs.csv").write_text("".join(delimiter.join(row) + "\r\n" for row in rows), "utf-8-sig")


def test_a_design_keeps_earlier_rows_whole_and_text_stays_text(run):
    save(earlier := finished()[:21])
    rows = run("design -n 20 --keep runs.csv", INPUTS).rows
    assert rows[0] == ["load", "width", "g", "grade", "'=y"] and rows[1:21] == earlier[1:]
    assert {(row[2], row[4]) for row in rows[21:]} == {("9.81", "")}
    assert sorted(row[3] for row in rows[1:]) == ["'=A"] * 30 + ["01"] * 10
    assert "also an input" in run("design -n 5 --keep runs.csv -o runs.csv", INPUTS, status=1).err


@pytest.mark.parametrize("command", ["design -n 20", "summarise other.csv --target"])
def test_a_file_of_results_is_not_overwritten(run, command):
    save(finished())
    Path("other.csv").write_bytes(content := Path("runs.csv").read_bytes())
    assert "holds results, in '=y'" in run(command, INPUTS, "-o", "runs.csv", status=1).err
    assert Path("runs.csv").read_bytes() == content


@pytest.mark.slow
def test_a_design_of_labels_alone_may_be_written_again_and_kept(run):
    Path("inputs.toml").write_text("[inputs]\na = {None = 0.5, NA = 0.5}\nb = {C = 0.5, D = 0.5}\n")
    for name in ("first.csv", "first.csv", "first.parquet"):
        run(f"design inputs.toml -n 20 -o {name}")
        rows = run(f"design inputs.toml -n 20 --keep {name}").rows
        assert sorted(row[0] for row in rows[1:]) == ["NA"] * 20 + ["None"] * 20


@pytest.mark.slow
def test_every_column_and_row_is_summarised_or_named(run):
    header, *rows = finished()
    rows = [["fine", *r, str(i % 7), str(float(r[0]) > 12).upper()] for i, r in enumerate(rows)]
    rows[3][0] = "#2 rerun"
    save([["note", *header, "iter", "broke"], *rows])
    done = run("summarise runs.csv --below 0.5 --target", INPUTS)
    assert "left out 'note'" in done.err and "1 comment(s), on line(s) 5;" in done.err
    chances = {row[0]: float(row[2]) for row in done.rows if row[1] == "below 0.5"}
    assert list(chances) == ["'=y", "iter", "broke"]
    assert chances["broke"] == pytest.approx(np.exp(-np.exp(-1)), abs=0.04)


@pytest.mark.slow
def test_results_may_be_shuffled_rounded_and_blank_as_a_spreadsheet_saves_them(run):
    header, *rows = finished()
    rows = [
        [f"{float(cell):.6g}".replace(".", ",") if cell != "'=A" else "=A" for cell in row]
        for row in rows[::-1]
    ]
    rows[0][4], rows[5][4], rows[9] = "#N/A", "crashed", rows[9][:4]
    save([header, *rows], ";")
    done = run("summarise runs.csv --quantiles 0.9 --above 15 --target", INPUTS)
    assert "3 of 40 runs failed" in done.err and "line(s) 2, 7, 11" in done.err
    assert done.rows[0] == ["name", "statistic", "estimate", "error", "method"]
    assert [row[1] for row in done.rows[1:]] == ["mean", "sd", "quantile 0.9", "above 15"]
    assert {(row[0], row[4]) for row in done.rows[1:]} == {("'=y", "surrogate")}
    values, errors = np.array([row[2:4] for row in done.rows[1:3]], float).T
    assert (abs(values - [MEAN, SD]) < np.minimum(0.01, 2 * errors)).all()


def test_a_saved_result_is_summarised_and_extended_without_its_laws():
    result = mdq.load(STORED / "design_0_2.npz")
    assert result.check.ok and result.points["load"].tolist() == [
        float(r[0]) for r in finished()[1:]
    ]
    summary = mdq.summarise(result.evaluate(lambda p: p["load"] + 2 * (p["grade"] == "01")), result)
    assert [summary.mean.value, summary.sd.value] == pytest.approx([MEAN, SD], abs=0.01)
    half = {name: column[:20] for name, column in result.points.items()}
    assert (mdq.quantise(result, 20, keep=half).points["grade"] == "01").sum() == 10


@pytest.mark.slow
def test_the_target_may_be_a_file_of_draws(run):
    draws = np.random.default_rng(0).normal(size=(2000, 3))
    np.savetxt("draws.csv", draws, delimiter=",", header="a,b,c", comments="")
    runs = np.c_[draws[:40, 1::-1], draws[:40, 0] - 2 * draws[:40, 1]]
    np.savetxt("runs.csv", runs, delimiter=",", header="b,a,y", comments="")
    mean, error = map(float, run("summarize runs.csv --target draws.csv --values y").rows[1][2:4])
    assert mean == pytest.approx(np.mean(draws[:, 0] - 2 * draws[:, 1]), abs=0.02)
    assert error == pytest.approx((5 / 2000) ** 0.5, rel=0.2)


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        (0, "", "line 4, column 1 ('load') is empty"),
        (1, "7", "line 4, column 2 ('width') holds 7, which its law cannot give"),
        (2, "9.5", "line 4, column 3 ('g') holds 9.5"),
        (3, "B", "line 4, column 4 ('grade') holds 'B'"),
        (4, "12%", "line 4, column 5 ('=y') holds '12%'"),
        (4, "inf", "line 4, column 5 ('=y') is infinite"),
    ],
)
def test_a_bad_cell_is_named(run, column, cell, message):
    rows = finished()
    rows[3][column] = cell
    save(rows)
    assert message in run("summarise runs.csv --target", INPUTS, status=1).err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = {law = 'normal'}", "no law 'normal'; try 'norm'"),
        ("x = {law = 'describe'}", "no law 'describe'"),
        ("x = {law = 'gamma', scale = 2}", "needs 'a'"),
        ("x = {law = 'norm', mean = 2}", "takes 'loc', 'scale'"),
        ("x = {law = 'norm', loc = '2'}", "loc must be a number"),
        ("x = {law = 'norm', scale = -2}", "inputs['x'] has no support"),
        ("x = {loc = 0.5, scale = 0.5}", "but no law"),
        ("x = {A = 0.5, B = 0.6}", "sum to 1.1"),
        ("x = {law = 'norm'}\ncorrelation = [['x', 'y', 0.5]]", "move it above [inputs]"),
        ("x = ", "not valid TOML"),
    ],
)
def test_a_bad_law_is_named(run, text, message):
    Path("inputs.toml").write_text(f"[inputs]\n{text}\n")
    assert message in run("design inputs.toml -n 5", status=1).err
