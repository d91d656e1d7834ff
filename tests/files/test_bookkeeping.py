"""Columns and rows that are not draws, and tables in long format."""

import numpy as np
import pytest

from mdq import AccuracyWarning, read_draws

N = 12
X = np.random.default_rng(0).normal(size=(N, 2)).round(4)
I = np.arange(N)  # noqa: E741
NOISE = np.random.default_rng(1).normal(size=N).round(4)
SHUFFLED = np.random.default_rng(2).permutation(N)
TURING = """lp n_steps is_accept acceptance_rate log_density hamiltonian_energy tree_depth
    hamiltonian_energy_error max_hamiltonian_energy_error numerical_error step_size nom_step_size"""
STAN = "lp accept_stat stepsize treedepth n_leapfrog divergent energy"


@pytest.fixture
def save(tmp_path):
    def save(columns, top="", name="draws.csv"):
        if not isinstance(columns, str):
            rows = [columns, *zip(*columns.values(), strict=True)]
            columns = "".join(",".join(map(str, row)) + "\n" for row in rows)
        (tmp_path / name).write_text(top + columns, "utf-8")
        return tmp_path / name

    return save


def noise(names):
    return dict.fromkeys(names.split(), NOISE)


KNOWN = {
    "iter": {"iter": I + 1001},
    "iter, once thinned": {"iter": SHUFFLED},
    "R's X after burn-in": {"X": I + 501},
    "BEAST": {"state": 1000 * I, **noise("posterior prior likelihood")},
    "BEAST, in short": {"state": 1000 * I, **noise("posterior")},
    "BEAST 2": {"Sample": 500 * I, **noise("posterior likelihood prior")},
    "MrBayes": {"Gen": 100 * I, **noise("LnL LnPr")},
    "Turing": {"iteration": I % 6, "chain": I // 6, **noise(TURING)},
    "BEAST, once thinned": {"state": 1000 * SHUFFLED, **noise("posterior prior likelihood")},
    "shuffled row numbers": {"id": SHUFFLED},
    "JAGS": noise("deviance"),
    "flags of divergences": {"divergent": SHUFFLED % 2},
    "Turing's MH": noise("lp"),
    "Stan without underscores": noise(STAN),
    "emcee": {"step": I // 4, "walker": I % 4, **noise("log_prob")},
}


@pytest.mark.parametrize("extra", KNOWN.values(), ids=KNOWN)
@pytest.mark.parametrize("first", [True, False])
def test_known_bookkeeping_is_left_out_and_named(save, extra, first):
    own = {"a": X[:, 0], "b": X[:, 1]}
    draws = read_draws(save(extra | own if first else own | extra))
    assert draws.names == ("a", "b")
    np.testing.assert_array_equal(draws.points, X)
    assert all(repr(name) in repr(draws) for name in extra)


@pytest.mark.parametrize(
    ("name", "values", "role"),
    [
        ("tick", I, "count the rows"),
        ("tick", 50 * I + 7, "count the rows"),
        ("tick", I**2, "count the rows"),
        ("run", I // 6, "count the rows"),
        ("run", I % 3, "count the rows"),
        ("state", 1000 * SHUFFLED, "count the rows"),
        ("acceptance_rate", NOISE, "be the sampler's"),
        ("logwt", NOISE, "hold log weights"),
        ("weight", (I + 1) / 7, "hold weights"),
    ],
)
def test_a_doubtful_column_is_kept_with_a_warning(save, name, values, role):
    path = save({"a": X[:, 0], name: values, "b": X[:, 1]})
    with pytest.warns(AccuracyWarning, match=rf"column 2 \('{name}'\) seems to {role}"):
        assert read_draws(path).names == ("a", name, "b")
    assert read_draws(path, columns=["a", name]).names == ("a", name)


@pytest.mark.parametrize(
    "name", ["draw", "chain", "iter", "iteration", "state", "X", "energy", "prior", "weight"]
)
def test_a_parameter_may_have_the_name_of_a_label(save, name):
    assert read_draws(save({name: X[:, 0], "b": X[:, 1]})).names == (name, "b")


def test_every_plain_name_in_stans_file_is_the_models(save):
    own = {"draw": SHUFFLED % 2, "chain": X[:, 0], **noise("lp energy stepsize log_likelihood")}
    path = save(noise("lp__ energy__") | own, top="# method = sample\n")
    assert read_draws(path).names == tuple(own)


def test_a_discrete_state_is_a_coordinate(save):
    assert read_draws(save({"state": SHUFFLED % 3, "b": NOISE})).names == ("state", "b")


def test_stans_files_are_known_without_their_underscores(save):
    columns = noise(STAN) | {"a": X[:, 0], "p_a": NOISE, "g_a": X[:, 1]}
    draws = read_draws(save(columns, "# method = sample\n# save_warmup = 1\n# num_warmup = 2\n"))
    np.testing.assert_array_equal(np.hstack([draws.points, -draws.scores]), X[2:])


@pytest.mark.parametrize("top", ["", "# method = log_prob\n"])
def test_gradients_from_log_prob_are_refused(save, top):
    draws = save({"lp__": NOISE, "accept_stat__": NOISE, "x": np.exp(NOISE)})
    gradients = save({"lp__": NOISE, "g_x": 3 - np.exp(NOISE)}, top, "gradients.csv")
    for files in ({"paths": draws, "scores": gradients}, {"paths": gradients}):
        with pytest.raises(ValueError, match=r"log_prob.*unconstrained.*diagnostic_file"):
            read_draws(**files)
    with pytest.warns(AccuracyWarning, match="if Stan computed them"):
        read_draws(draws, scores=save({"g_x": NOISE}, name="gradients.csv"))


@pytest.mark.parametrize(
    "units", ["[m],[s]", "(furlong),(day)", "m/s,kg", "-,s", ",s", "%,", "m,m"]
)
@pytest.mark.parametrize("top", ["", "My run\n"])
def test_a_row_of_units_is_skipped(save, units, top):
    draws = read_draws(save(f"length,run time\n{units}\n0.5,1\n1.5,2\n", top))
    assert draws.names == ("length", "run time")
    assert draws.points.tolist() == [[0.5, 1], [1.5, 2]]
    assert "the units" in repr(draws)


@pytest.mark.parametrize(
    ("top", "names"),
    [
        ("a,b\nm,s\n", ("a", "b")),
        ("# a,b\n# m,s\n", ("a", "b")),
        ("body mass,age\nkg,years\n", ("body mass", "age")),
        ("Run,final\nmu,tau\n", ("mu", "tau")),
    ],
)
def test_two_rows_that_could_both_be_names_warn(save, top, names):
    with pytest.warns(AccuracyWarning, match="two rows of names"):
        assert read_draws(save("0.5,1\n1.5,2\n", top)).names == names


@pytest.mark.parametrize("names", ["mu,tau", "z[1],z[2]", "(Intercept),age", "a/b,rho"])
def test_a_title_with_a_comma_is_not_the_header(save, names):
    path = save(f"Posterior draws, first run\n{names}\n0.5,1\n")
    assert read_draws(path).names == tuple(names.split(","))


def test_an_arrays_name_stands_for_every_kind_of_element(save):
    path = save(noise("z.real z.imag t:1 t:2.1 t:2.2 u.1:1 u.1:2.real m.1.2. zeta z.score t_1"))
    assert read_draws(path, columns="z").names == ("z.real", "z.imag")
    assert read_draws(path, columns="t").names == ("t:1", "t:2.1", "t:2.2")
    assert read_draws(path, columns=["t:2", "u"]).names == ("t:2.1", "t:2.2", "u.1:1", "u.1:2.real")
    assert read_draws(path, columns="m").names == read_draws(path, columns="m[1,2]").names


LONG = {
    "Iteration": np.tile(I % 6 + 1, 2),
    "Chain": np.tile(I // 6 + 1, 2),
    "Parameter": np.repeat(["a", "b"], N),
    "value": X.T.ravel(),
}


def renamed(*names):
    return {name: values for name, values in zip(names, LONG.values(), strict=True) if name}


@pytest.mark.parametrize(
    "columns",
    [
        LONG,
        {"": np.arange(2 * N) + 1} | LONG | {"Label": np.repeat(["Alpha", "Beta"], N)},
        {"X": np.arange(2 * N) + 1} | LONG,
        {name: values[np.argsort(LONG["Iteration"], stable=True)] for name, values in LONG.items()},
        renamed(".iteration", ".chain", ".variable", ".value"),
        renamed("draw", "chain", "coefficient", "value"),
        renamed("iter", "chain", "term", "estimate"),
        renamed(None, "chain", "name", "value"),
        renamed(None, None, "variable", "value"),
    ],
)
def test_long_format_is_pivoted(save, columns):
    draws = read_draws(save(columns))
    assert draws.names == ("a", "b") and "long format" in repr(draws)
    np.testing.assert_array_equal(draws.points, X)


def test_long_rows_are_matched_by_their_labels(save):
    order = np.concatenate([I, N + SHUFFLED])
    path = save({name: values[order] for name, values in LONG.items()})
    np.testing.assert_array_equal(read_draws(path, scores=path).scores, X)


def test_tidybayes_subscripts_name_the_elements(save):
    text = "i,.draw,.variable,.value\n1,1,b,0.5\n2,1,b,1.5\nNA,1,s,2\n1,2,b,3\n2,2,b,4\nNA,2,s,5\n"
    draws = read_draws(save(text))
    assert draws.names == ("b[1]", "b[2]", "s")
    assert draws.points.tolist() == [[0.5, 1.5, 2], [3, 4, 5]]


def test_a_long_tables_names_need_not_be_words(save):
    path = save(LONG | {"Parameter": np.repeat(["(Intercept)", "'=b"], N)})
    assert read_draws(path).names == ("(Intercept)", "=b")


def test_a_diagnostic_file_may_be_rearranged(save):
    columns = {"chain": I // 6, "g_a": X[:, 1], "a": X[:, 0], "remark": ["ok"] * N}
    draws = read_draws(save(columns | noise("p_a lp__")))
    np.testing.assert_array_equal(np.hstack([draws.points, -draws.scores]), X)


def test_a_faulty_long_table_is_refused(save):
    with pytest.raises(ValueError, match="draw at line 13 has no value of 'b'"):
        read_draws(save({name: values[:-1] for name, values in LONG.items()}))
    with pytest.raises(ValueError, match="line 8 gives 'a' a second value"):
        read_draws(save(renamed("Iteration", None, "Parameter", "value")))
    with pytest.warns(AccuracyWarning, match="seems to be in long format"):
        read_draws(save(renamed("iter", "chain", "which", "size")))


def test_labels_beside_one_column_are_not_long_format(save):
    assert read_draws(save("name,value\nann,0.5\nbob,1.5\n")).points.tolist() == [[0.5], [1.5]]
    assert read_draws(save("group,value\na,0.5\nb,1.5\na,2\nb,3\n")).points.shape == (4, 1)
    assert read_draws(save("name,mu\na,0.5\nb,1.5\na,2\n")).points.shape == (3, 1)
    assert read_draws(save("name,value,mu\na,0.5,1\nb,1.5,0\na,2,1\n")).points.shape == (3, 2)


@pytest.mark.parametrize("top", ["Run 3\nyear\n", "Draws\nyear\n", "Draws, first run\nyear\n"])
def test_one_column_under_a_title_keeps_its_name(save, top):
    assert read_draws(save("0.5\n1.5\n2.5\n", top)).names == ("year",)


@pytest.mark.parametrize(
    ("name", "column"), [(".weight", [2, 0, 6]), (".log_weight", [-1e4, "-inf", -1e4 + np.log(3)])]
)
def test_weights_are_read_and_sum_to_one(save, name, column):
    draws = read_draws(save({"a": [0.5, 1.5, 2.5], name: column}))
    assert draws.names == ("a",)
    np.testing.assert_allclose(draws.weights, [0.25, 0, 0.75])


@pytest.mark.parametrize(("name", "scale"), [("weight", np.positive), ("logwt", np.log)])
def test_a_column_named_like_weights_is_used_if_they_sum_to_one(save, name, scale):
    path = save({"a": NOISE, name: scale((I + 1) / 78)})
    draws = read_draws(path)
    assert draws.names == ("a",)
    np.testing.assert_allclose(draws.weights, (I + 1) / 78)
    assert read_draws(path, columns=["a", name]).weights is None


@pytest.mark.parametrize("weights", [[0, 0], [1, "nan"], [2, -3]])
def test_faulty_weights_are_an_error(save, weights):
    with pytest.raises(ValueError, match="weight"):
        read_draws(save({"a": [0.5, 1.5], ".weight": weights}))


def test_scores_go_with_the_coordinates_that_their_names_hold(save):
    scores = save({"d/b": -X[:, 1], "grad a": -X[:, 0]}, name="scores.csv")
    draws = read_draws(save({"a": X[:, 0], "b": X[:, 1]}), scores=scores)
    np.testing.assert_array_equal(draws.scores, -X)


@pytest.mark.parametrize(("first", "rows"), [(0, N), (2019, N), (1, N + 1)])
def test_a_first_row_that_numbers_the_columns_is_a_header(save, first, rows):
    draws = read_draws(save({str(first + j): X[:, j % 2] for j in range(3)}))
    assert len(draws.points) == rows and ("for a header" in repr(draws)) == (rows == N)
