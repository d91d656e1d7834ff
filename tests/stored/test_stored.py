"""Pickles that release 72b0dcf wrote, by make_72b0dcf.py, load whole and can be used."""

import dataclasses
import gzip
import pickle
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import mdq

FILE = Path(__file__).with_name("72b0dcf.pickle.gz")


@pytest.fixture(scope="module")
def old():
    return pickle.loads(gzip.decompress(FILE.read_bytes()))


def modules_in(tree):
    """Every Equinox module in a tree, at any depth."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, eqx.Module)):
        if isinstance(node, eqx.Module):
            yield node
            yield from modules_in(list(vars(node).values()))


def test_every_field_is_filled_and_none_is_left_over(old):
    modules = list(modules_in(old))
    assert len(modules) > 50
    for module in modules:
        assert set(vars(module)) == {field.name for field in dataclasses.fields(module)}
        assert not any(value is dataclasses.MISSING for value in vars(module).values())


def test_kernels_and_targets_give_the_values_that_they_gave(old):
    x = old["x"]
    for kernel, value in old["kernels"].values():
        assert kernel(x[0], x[1]) == pytest.approx(value, rel=1e-12)
    for measure, kind in ((mdq.mmd, "targets"), (mdq.ksd, "densities")):
        for target, value in old[kind].values():
            assert measure(x, target) == pytest.approx(value, rel=1e-9)


def test_results_can_be_measured_printed_and_stored_again(old):
    for result, target, printed in old["results"].values():
        measure = mdq.ksd if isinstance(target, mdq.Density) else mdq.mmd
        value = measure(result.points, target, kernel=result.kernel, weights=result.weights)
        assert value == pytest.approx(float(result.discrepancy), rel=1e-6)
        assert repr(result) == printed and result.check is None
        assert result.expect(lambda point: 2.0) == pytest.approx(2.0)
        assert eqx.tree_equal(pickle.loads(pickle.dumps(result)), result)


def test_draws_tests_and_warnings_keep_their_types(old):
    assert isinstance(old["draws"], mdq.Draws) and "of 'a', 'b'" in repr(old["draws"])
    np.testing.assert_array_equal(old["draws"].points, old["x"])
    assert isinstance(old["test"], mdq.KSDTest) and isinstance(old["warning"], mdq.AccuracyWarning)


def test_moved_class_is_found_before_mdq_is_imported():
    code = r"import pickle; print(pickle.loads(b'cmdq._interop.draws\nDraws\n.').__name__)"
    root = Path(mdq.__file__).parents[1]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=root).strip() == b"Draws"


def test_a_file_of_version_2_opens_with_its_groups():
    result = mdq.load(Path(__file__).parent / "groups_version_2.npz")
    assert result.groups.tolist() == ["low", "high", "high"]
    assert result.points.tolist() == [[1.0], [10.0], [20.0]]
    np.testing.assert_allclose(result.weights, [3 / 7, 2 / 7, 2 / 7], rtol=1e-6)
