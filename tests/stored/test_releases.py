"""What releases 855a247 and 77a2f01 stored, by their make_*.py, opens whole and can be used."""

import csv
import dataclasses
import gzip
import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import mdq

FOLDER, STUDIES = Path(__file__).with_name("855a247"), Path(__file__).with_name("77a2f01")
PICKLES = {}
for release in (FOLDER, STUDIES):
    groups = pickle.loads(gzip.decompress((release / "objects.pickle.gz").read_bytes()))
    for kind, group in groups.items():
        PICKLES.setdefault(kind, {}).update({f"{release.name} {k}": v for k, v in group.items()})
FORMATS = ["csv", "tsv", "npy", "npz", "parquet", "feather", "csv.gz", "csv.bz2", "csv.xz"]


def require_whole(tree):
    """Every dataclass, at any depth, has all its fields and no others."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, eqx.Module)):
        if dataclasses.is_dataclass(node):
            values = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
            assert vars(node).keys() <= values.keys()
            assert not any(value is dataclasses.MISSING for value in values.values())
            require_whole(list(values.values()))


def load(kind, name):
    require_whole(parts := pickle.loads(PICKLES[kind][name]))
    return parts


def measure(points, target, **options):
    stein = getattr(target, "logdensity", None) is not None
    return float((mdq.ksd if stein else mdq.mmd)(points, target, **options))


@pytest.mark.parametrize("name", PICKLES["kernels"])
def test_kernel_gives_the_value_that_it_gave(name):
    kernel, x, value = load("kernels", name)
    assert kernel(x[0], x[1]) == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize("name", PICKLES["targets"])
def test_target_gives_the_value_that_it_gave_and_keeps_its_labels(name):
    target, points, value = load("targets", name)
    points = pd.DataFrame(points)[["a", "b"]] if isinstance(points, dict) else points
    assert measure(points, target) == pytest.approx(value, rel=1e-9)


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="cloudpickle stores bytecode")
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "name",
    [
        n if n.endswith("numpyro") else pytest.param(n, marks=pytest.mark.slow)
        for n in PICKLES["models"]
    ],
)
def test_imported_model_gives_the_value_that_it_gave(name):
    target, points, value = load("models", name)
    assert measure(points, target) == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize("name", PICKLES["results"])
def test_result_keeps_its_points_labels_check_and_discrepancy(name):
    result, target, table, check = load("results", name)
    assert result.to_frame().to_dict("list") == table and repr(result.check) == check
    assert "PointSet(n=" in repr(result) and result.expect(lambda _: 2.0) == pytest.approx(2.0)
    assert eqx.tree_equal(pickle.loads(pickle.dumps(result)), result)
    value = measure(result.points, target, kernel=result.kernel, weights=result.weights)
    assert value == pytest.approx(float(result.discrepancy), rel=1e-6)


@pytest.mark.parametrize("name", PICKLES["answers"])
def test_checks_estimates_tests_and_draws_print_as_they_did(name):
    answer, printed = load("answers", name)
    assert type(answer) is getattr(mdq, type(answer).__name__) and repr(answer) == printed


def test_draws_are_still_taken_with_their_weights():
    draws, _ = load("answers", "855a247 draws")
    expected = mdq.ksd(draws.points, scores=draws.scores, weights=draws.weights)
    assert mdq.ksd(draws, scores=draws.scores) == pytest.approx(float(expected))


def written(name, folder=FOLDER):
    with (folder / name).open() as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, np.array(rows).T, strict=True))


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("command", ["thin", "reweight"])
def test_rows_that_the_command_wrote_open_whole(command, suffix):
    columns, draws = written(f"{command}.csv"), mdq.read_draws(FOLDER / f"{command}.{suffix}")
    assert draws.names == ("b", "a")
    np.testing.assert_array_equal(draws.points, np.array([columns["b"], columns["a"]], float).T)
    if command == "reweight":
        np.testing.assert_allclose(draws.weights, columns[".weight"].astype(float))


@pytest.mark.parametrize(
    "name",
    ["stipple.csv", *(f"{c}.{s}" for c in ("cube", "estimate") for s in ["csv", *FORMATS[2:5]])],
)
def test_tables_that_the_other_commands_wrote_open_whole(name):
    columns = written(name.split(".")[0] + ".csv")
    numbers = np.array([column for key, column in columns.items() if key != "name"], float)
    np.testing.assert_array_equal(mdq.read_draws(FOLDER / name).points, numbers.T)


@pytest.mark.parametrize("name", PICKLES["designs"])
def test_marginals_still_measure_their_design(name):
    laws, design, value = load("designs", name)
    for target in (laws, design.reference):
        found = mdq.mmd(design.points, target, kernel=design.kernel, weights=design.weights)
        assert found == pytest.approx(value, rel=1e-3)


def test_summary_answers_new_questions_as_it_did():
    summary, quantile, above = load("summaries", "77a2f01 thin")
    found = jax.tree.leaves((summary.quantile(0.9), summary.above(1.0)))
    np.testing.assert_allclose(found, jax.tree.leaves((quantile, above)), rtol=1e-9)


@pytest.mark.parametrize("name", PICKLES["saved"])
def test_saved_result_keeps_its_points_check_and_target(name):
    table, check = load("saved", name)
    result = mdq.load(STUDIES / f"saved_{name.split()[1]}.npz")
    assert result.to_frame().to_dict("list") == table and repr(result.check) == check
    assert result.reference is not None


@pytest.mark.parametrize("suffix", FORMATS[:5])
def test_design_that_the_command_wrote_opens_whole(suffix):
    numbers = np.array(list(written("design.csv", STUDIES).values()), float)
    np.testing.assert_array_equal(mdq.read_draws(STUDIES / f"design.{suffix}").points, numbers.T)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "npz", "parquet"])
def test_summary_that_the_command_wrote_opens_whole(suffix):
    columns, figures = written("summary.csv", STUDIES), ["estimate", "error"]
    found = mdq.read_draws(STUDIES / f"summary.{suffix}", columns=figures).points
    np.testing.assert_array_equal(found.T, np.array([columns[name] for name in figures], float))
