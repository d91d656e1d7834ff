"""CmdStan's output and diagnostic files."""

import json

import numpy as np
import pytest

from mdq import AccuracyWarning, read_draws

HEADER = "lp__,energy__,a.1,a.2\n"
ROWS = [f"-1.5,2.5,{i}.25,-{i}.75\n" for i in range(5)]


def stan_file(folder, body, **settings):
    path = folder / "output.csv"
    comments = "".join(f"#   {name} = {value} (Default)\n" for name, value in settings.items())
    path.write_text("# stan_version_major = 2\n" + comments + "".join(body))
    return path


@pytest.mark.parametrize(
    "pattern", ["logistic_output_*", "lotka-volterra*", "multidim_vars*", "prophet_output*"]
)
def test_values_equal_cmdstanpys(data, pattern):
    stancsv = pytest.importorskip("cmdstanpy.utils.stancsv")
    paths, chains = sorted((data / "cmdstan").glob(pattern)), []
    for path in paths:
        _, header, lines = stancsv.parse_comments_header_and_draws(path)
        chains.append(stancsv.csv_bytes_list_to_numpy(lines))
    draws = read_draws(paths)
    assert draws.names == tuple(header.split(",")[7:])
    np.testing.assert_array_equal(draws.points, np.vstack(chains)[:, 7:])


def test_a_diagnostic_files_scores_are_the_gradient_of_the_log_density(data):
    folder = data / "cmdstan"
    draws = read_draws(folder / "prophet_diagnostic.csv")
    assert draws.names == ("k", "m", "delta.1", "sigma_obs", "beta.1", "beta.2")
    given = json.loads((folder / "prophet_data.json").read_text())
    trend = read_draws(folder / "prophet_output.csv", columns="trend").points
    residuals = given["y"] - trend - draws.points[:, 4:] @ np.transpose(given["X"])
    # The offset m has the prior N(0, 5), and sigma_obs is held as its logarithm.
    score = residuals.sum(axis=1) / np.exp(2 * draws.points[:, 3]) - draws.points[:, 1] / 25
    np.testing.assert_allclose(draws.scores[:, 1], score, atol=1e-6)


def test_a_diagnostic_file_is_not_taken_as_the_scores_of_an_output_file(data):
    output, diagnostic = (data / "cmdstan" / f"prophet_{x}.csv" for x in ("output", "diagnostic"))
    with pytest.raises(ValueError, match="its own unconstrained"):
        read_draws(output, scores=diagnostic)
    with pytest.raises(ValueError, match="holds its own scores"):
        read_draws(diagnostic, scores=output)


@pytest.mark.parametrize("saved", ["1", "true"])
@pytest.mark.parametrize("mark", ["# Adaptation terminated\n# 0.5, 0.25\n", ""])
def test_saved_warm_up_is_left_out_with_a_note(tmp_path, saved, mark):
    body = [HEADER, *ROWS[:2], mark, *ROWS[2:], "# \n#  Elapsed Time: 1 seconds (Warm-up)\n"]
    path = stan_file(tmp_path, body, save_warmup=saved, num_warmup=4, thin=3)
    draws = read_draws(path)
    assert draws.points[:, 0].tolist() == [2.25, 3.25, 4.25]
    assert "2 row(s) of warm-up" in repr(draws)
    assert len(read_draws(path, warmup=True).points) == 5


@pytest.mark.parametrize(
    ("settings", "n"),
    [
        ({"save_warmup": "false", "num_warmup": 2}, 5),
        ({"save_warmup": 1, "num_warmup": 2, "algorithm": "fixed_param"}, 5),
        ({"method": "variational"}, 4),
    ],
)
def test_the_settings_say_which_rows_are_draws(tmp_path, settings, n):
    assert len(read_draws(stan_file(tmp_path, [HEADER, *ROWS], **settings)).points) == n


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"save_warmup": 1, "num_warmup": 9}, "only warm-up"), ({"method": "optimize"}, "no draws")],
)
def test_a_file_without_draws_is_refused(tmp_path, settings, message):
    with pytest.raises(ValueError, match=message):
        read_draws(stan_file(tmp_path, [HEADER, *ROWS], **settings))


@pytest.mark.parametrize("length", range(1, len(ROWS[-1])))
def test_a_last_line_cut_anywhere_is_left_out_with_a_warning(tmp_path, length):
    with pytest.warns(AccuracyWarning, match="line 7 is cut short"):
        draws = read_draws(stan_file(tmp_path, [HEADER, *ROWS[:4], ROWS[4][:length]]))
    assert draws.points[:, 1].tolist() == [-0.75, -1.75, -2.75, -3.75]


def test_inf_and_nan_are_read_and_matter_only_in_coordinates(tmp_path):
    path = stan_file(tmp_path, ["lp__,a,b\n", "-inf,0.5,+inf\n", "nan,1.5,-nan\n"])
    assert read_draws(path, columns="a").points.tolist() == [[0.5], [1.5]]
    with pytest.warns(AccuracyWarning, match="line 3, column 3"):
        np.testing.assert_array_equal(read_draws(path).points[:, 1], [np.inf, np.nan])


DIAGNOSTIC = "lp__,accept_stat__,divergent__,a,big_b,p_a,p_big_b,g_a,g_big_b\n"


@pytest.mark.parametrize(
    "header",
    [DIAGNOSTIC.upper(), DIAGNOSTIC.replace("__", "").replace("_", " ").title()],
    ids=["capitals", "words"],
)
def test_a_respelt_header_is_still_stans(tmp_path, header):
    body = [header, "0,1,1,0,0,0,0,0,0\n", "-1,0.5,1,1.5,2.5,3,4,5.5,6.5\n"]
    draws = read_draws(stan_file(tmp_path, body, save_warmup=1, num_warmup=1))
    assert draws.points.tolist() == [[1.5, 2.5]] and draws.scores.tolist() == [[-5.5, -6.5]]
    assert draws.record.divergences == 1


def test_parameters_that_differ_only_in_case_keep_their_own_gradients(tmp_path):
    body = ["lp__,a,A,p_a,p_A,g_a,g_A\n", "0,1,2,3,4,5,6\n"]
    assert read_draws(stan_file(tmp_path, body)).scores.tolist() == [[-5, -6]]


def test_a_diagnostic_file_that_has_lost_a_gradient_gives_only_points(tmp_path):
    body = ["lp__,a,b,c,p_a,p_b,p_c,g_a,g_b\n", "0,1,2,3,4,5,6,7,8\n"]
    with pytest.warns(AccuracyWarning, match="seems to be a diagnostic file, but 'c', 'p_c'"):
        draws = read_draws(stan_file(tmp_path, body))
    assert draws.names == ("a", "b", "c") and draws.scores is None


def test_a_diagnostic_file_that_has_lost_a_momentum_gives_its_scores(tmp_path):
    body = ["lp__,a,b,c,p_b,p_c,g_a,g_b,g_c\n", "0,1,2,3,4,5,6,7,8\n"]
    assert read_draws(stan_file(tmp_path, body)).scores.tolist() == [[-6, -7, -8]]


@pytest.mark.parametrize("header", ["log_p,log_q,a,b\n", "log_p__,log_q__,a,b\n"])
def test_the_densities_of_laplace_output_are_no_coordinates(tmp_path, header):
    assert read_draws(stan_file(tmp_path, [header, *ROWS], method="laplace")).names == ("a", "b")
    assert len(read_draws(stan_file(tmp_path, ["lp__,log_p,log_q,a\n", *ROWS])).names) == 3
