"""mdq thin, ksd and reweight."""

import io
from pathlib import Path

import numpy as np
import pytest

import mdq

X = np.random.default_rng(0).normal(0.5, 1, size=(60, 2))


@pytest.fixture
def files(run):
    """Draws from N(0.5, 1), and their scores under N(0, 1) with the columns swapped."""
    np.savetxt("draws.csv", X, "%.17g", ",", header="a,b", comments="")
    np.savetxt("scores.csv", -X[:, ::-1], "%.17g", ",", header="b,a", comments="")
    return "draws.csv --scores scores.csv"


def stan_rows(path):
    return [line.split(",") for line in path.read_text().splitlines() if not line.startswith("#")]


def textbook_ksd(weights, lengthscale=1.0):
    """The Stein kernel of (1 + r²)^(−1/2) under N(0, I), written out for two dimensions."""
    t = ((X[:, None] - X) ** 2).sum(axis=-1) / lengthscale**2
    k = (1 + t) ** -0.5
    k0 = k * (X @ X.T) + k**3 * (2 / lengthscale**2 - t) - 3 * t * k**5 / lengthscale**2
    return np.sqrt(weights @ k0 @ weights)


def test_thin_writes_the_files_own_rows_and_corrects_the_bias(run, files):
    done = run(f"thin {files} -n 10 --row-numbers --unique --refine 1")
    header, *rows = done.rows
    lines = Path("draws.csv").read_text().splitlines()
    assert header == ["a", "b", ".row"]
    assert [f"{a},{b}" for a, b, _ in rows] == [lines[int(row)] for *_, row in rows]
    assert np.abs(np.array(rows, float)[:, :2].mean(axis=0)).max() < 0.2
    assert "10 distinct; KSD" in done.err


def test_without_scores_thin_says_that_it_uses_mmd(run):
    np.save("draws.npy", X)
    done = run("thin draws.npy -n 10")
    assert "thinned by MMD" in done.err
    assert all(row in X.tolist() for row in np.array(done.rows, float).tolist())


def test_a_european_file_gives_the_same_output(run, files):
    text = Path("draws.csv").read_text().replace(",", ";").replace(".", ",")
    Path("saved.csv").write_text("Run 1\n" + text, "utf-16", newline="\r\n")
    assert run("thin saved.csv -n 10").out == run("thin draws.csv -n 10").out


def test_columns_choose_the_coordinates_but_all_are_written(run):
    Path("d.csv").write_text('id,"z[1,2]",y,bad\n007,0.5,1,nan\n008,1.5,3,?\n')
    done = run("thin d.csv -n 2 --unique --columns z[1,2],y")
    assert sorted(done.rows[1:]) == [["007", "0.5", "1", "nan"], ["008", "1.5", "3", "?"]]


def test_no_name_or_label_becomes_a_formula(run):
    Path("d.csv").write_text(',=1+1,@SUM(A1),-x\n"=cmd|a",-0.5,+1,2\n')
    assert run("thin d.csv -n 1").rows == [
        ["", "'=1+1", "'@SUM(A1)", "'-x"],
        ["'=cmd|a", "-0.5", "+1", "2"],
    ]


@pytest.mark.parametrize("pattern", ["logistic*", "lotka*", "multidim*", "*t_output*", "*diag*"])
@pytest.mark.slow
def test_every_cmdstan_file_is_thinned(run, data, pattern):
    paths = sorted((data / "cmdstan").glob(pattern))
    header, *rows = run("thin -n 10", *paths).rows
    given = [row for path in paths for row in stan_rows(path)]
    assert header == given[0]
    assert len(rows) == 10 and all(row in given for row in rows)


def test_a_diagnostic_file_can_give_the_rows_of_its_output_file(run, data):
    output, diagnostic = (data / "cmdstan" / f"prophet_{x}.csv" for x in ("output", "diagnostic"))
    free = np.array(run("thin -n 10", diagnostic).rows[1:], float)
    header, *rows = run("thin -n 10", diagnostic, "--rows-from", output).rows
    sigma = header.index("sigma_obs")
    np.testing.assert_allclose(np.array(rows, float)[:, sigma], np.exp(free[:, sigma]))

    header, *rows = map(",".join, stan_rows(output))
    Path("other.csv").write_text("\n".join([header, *reversed(rows)]))
    assert "same run" in run("thin -n 10 --rows-from other.csv --", diagnostic, status=1).err


def test_ksd_prints_the_textbook_value(run, files):
    equal = np.full(60, 1 / 60)
    assert float(run(f"ksd {files}").out) == pytest.approx(textbook_ksd(equal))
    assert float(run(f"ksd {files} --lengthscale 2").out) == pytest.approx(textbook_ksd(equal, 2))


def test_reweight_adds_weights_that_ksd_reads(run, files):
    run(f"reweight {files} --constraint simplex -o weighted.csv")
    table = np.loadtxt("weighted.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(table[:, :2], X)
    weights = table[:, 2]
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert np.abs(weights @ X).max() < 0.15
    found = float(run("ksd weighted.csv --scores scores.csv").out)
    assert found == pytest.approx(textbook_ksd(weights))
    header, *rows = run("thin weighted.csv -n 10").rows
    assert header == ["a", "b"]
    assert np.abs(np.array(rows, float).mean(axis=0) - weights @ X).max() < 0.15


def test_an_escaped_name_still_matches(run):
    np.savetxt("draws.csv", X, "%.17g", ",", header="=mu,@b", comments="")
    np.savetxt("scores.csv", -X[:, ::-1], "%.17g", ",", header="@b,=mu", comments="")
    run("reweight draws.csv --scores scores.csv -o weighted.csv")
    weights = np.loadtxt("weighted.csv", delimiter=",", skiprows=1)[:, 2]
    assert weights.min() < 0
    for columns in ("", "--columns =mu '@b"):
        found = float(run(f"ksd weighted.csv --scores scores.csv {columns}").out)
        assert found == pytest.approx(textbook_ksd(weights))
    done = run("thin weighted.csv -n 10")
    assert done.rows[0] == ["'=mu", "'@b"]


def test_log_weights_are_used_and_never_copied(run, files):
    logs = -X.sum(axis=1) / 2 - 5000  # from N(0.5, 1) to N(0, 1)
    weights = np.exp(logs + 5000) / np.exp(logs + 5000).sum()
    table = np.column_stack([X, logs])
    np.savetxt("draws.csv", table, "%.17g", ",", header="a,b,.log_weight", comments="")
    header, *rows = run("thin draws.csv -n 10").rows
    assert header == ["a", "b"]
    assert np.abs(np.array(rows, float).mean(axis=0) - weights @ X).max() < 0.15
    assert float(run(f"ksd {files}").out) == pytest.approx(textbook_ksd(weights))
    assert run(f"reweight {files}").rows[0] == ["a", "b", ".weight"]


def test_the_suffix_chooses_the_format(run, files):
    pandas = pytest.importorskip("pandas")
    expected = np.array(run(f"thin {files} -n 10").rows[1:], float)
    readers = {
        "out.TSV": lambda path: pandas.read_csv(path, sep="\t"),
        "out.tsv.xz": lambda path: pandas.read_csv(path, sep="\t"),
        **dict.fromkeys(["out.csv.gz", "out.bz2", "out.txt"], pandas.read_csv),
        "out.npy": np.load,
        "out.npz": lambda path: np.load(io.BytesIO(Path(path).read_bytes()))["points"],
        "out.parquet": pandas.read_parquet,
        "out.feather": pandas.read_feather,
    }
    for path, read in readers.items():
        run(f"thin {files} -n 10 -o {path}")
        np.testing.assert_allclose(read(path), expected, rtol=1e-12)
        np.testing.assert_array_equal(mdq.read_draws(path).points, expected)


@pytest.mark.parametrize("path", ["out.npy", "out.npz", "out.parquet"])
def test_bookkeeping_keeps_its_name_in_any_format(run, path):
    rows = [f"r{i},{i},-1.5,{a},{b},ok\n" for i, (a, b) in enumerate(X)]
    Path("draws.csv").write_text("".join([",iter,lp__,a,b,remark\n", *rows]))
    picks = [int(row[1]) for row in run("thin draws.csv -n 10").rows[1:]]
    run(f"thin draws.csv -n 10 -o {path}")
    draws = mdq.read_draws(path)
    assert draws.names == ("a", "b") and "'iter', 'lp__', 'remark'" in repr(draws)
    np.testing.assert_array_equal(draws.points, X[picks])


@pytest.mark.slow
def test_estimate_gives_the_means_of_stans_constrained_columns(run):
    """sigma = exp(u) with u ~ N(0, 1/4), so that E sigma = exp(1/8) and E u² = 1/4."""
    u = np.random.default_rng(0).normal(0, 0.5, 200)
    lp = -2 * u**2
    for name, header, columns in [
        ("diagnostic", "lp__,sigma,p_sigma,g_sigma", [lp, u, 0 * u, 4 * u]),
        ("output", "lp__,sigma,square,bad", [lp, np.exp(u), u**2, np.nan * u]),
    ]:
        np.savetxt(f"{name}.csv", np.transpose(columns), "%.17g", ",", header=header, comments="")
    words = "estimate diagnostic.csv --rows-from output.csv"
    assert "out of --values" in run(words, status=1).err
    header, sigma, square = run(f"{words} --values sigma,square").rows
    assert header == ["name", "estimate", "error", "mean"] and sigma[0] == "sigma"
    value, error, mean = map(float, sigma[1:])
    assert abs(value - np.exp(1 / 8)) < 3 * error < abs(mean - np.exp(1 / 8))
    assert mean == pytest.approx(np.exp(u).mean())
    assert float(square[1]) == pytest.approx(0.25)
    assert "add --rows-from" in run("estimate diagnostic.csv").err


def test_each_command_uses_the_weights_that_reweight_wrote(run, files):
    run(f"reweight {files} -o weighted.csv")
    weights = np.loadtxt("weighted.csv", delimiter=",", skiprows=1)[:, 2]
    assert weights.min() < 0
    picks = np.array(run("thin weighted.csv -n 20").rows[1:], float)
    assert abs(picks.mean(axis=0)).max() < 0.15
    means = run("estimate weighted.csv --scores scores.csv").rows[1:]
    np.testing.assert_allclose([float(row[3]) for row in means], weights @ X)
    (before,) = run("ksd weighted.csv --scores scores.csv").rows
    assert float(*before) == pytest.approx(textbook_ksd(weights))
