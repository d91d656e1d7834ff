import collections
import dataclasses
import json
import os

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mdq
from mdq._methods.result import with_reference
from mdq._targets.qmc import reference_of

Pair = collections.namedtuple("Pair", "a b")
ROWS = {"a/b": np.arange(3.0), "z": ([np.ones((3, 2), np.float32), None], np.arange(3))}
CHECK = mdq.Check(False, 0.1, 0.2, 0.3, 400.0, None, 2, None, "the means are off")
RESULT = mdq.PointSet(
    ROWS, np.full(3, 1 / 3), np.array(0.5), abs, np.ones(2), np.array(True), np.arange(3), CHECK
)


def again(result, folder):
    result.save(folder / "design")
    assert os.listdir(folder) == ["design"]
    return mdq.load(folder / "design")


def test_all_but_the_kernel_comes_back(tmp_path):
    result = with_reference(RESULT, ROWS, np.array([1.0, 1, 2]), 2.0, private=False)
    loaded, expected = again(result, tmp_path), dataclasses.replace(result, kernel=None)
    assert jax.tree.structure(loaded) == jax.tree.structure(expected)
    for found, leaf in zip(*map(jax.tree.leaves, (loaded, expected)), strict=True):
        assert_array_equal(found, leaf, strict=True)
    assert repr(loaded.check) == repr(CHECK)


def test_a_class_of_the_users_comes_back_as_a_dict(tmp_path):
    result = dataclasses.replace(RESULT, points=Pair(np.zeros(3), np.ones(3)))
    assert_array_equal(again(result, tmp_path).points["b"], np.ones(3))


def test_laws_come_back_without_scipys_objects(tmp_path):
    laws = {"x": stats.gamma(2), "k": stats.poisson(4), "g": {"A": 0.5, None: 0.5}, "c": 3}
    inputs = mdq.Marginals(laws, correlation={("x", "k"): 0.3})
    points = inputs.decode(inputs.quantiles(np.eye(3)))
    loaded = again(dataclasses.replace(RESULT, points=points, reference=inputs), tmp_path)
    assert loaded.points["g"].tolist() == points["g"].tolist()
    found, expected = reference_of(loaded.reference).draws, reference_of(inputs).draws
    assert_allclose(found.pop("x"), expected["x"], rtol=1e-4)
    assert all((found[name] == expected[name]).all() for name in found)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    RESULT.save(path := tmp_path / "design.npz")
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"design\.npz"):
        dataclasses.replace(RESULT, check=None).save(path)
    assert path.read_bytes() == before and os.listdir(tmp_path) == ["design.npz"]


def test_other_files_are_refused_by_name(tmp_path):
    RESULT.save(path := tmp_path / "design.npz")
    content, arrays = path.read_bytes(), dict(np.load(path))
    newer = json.dumps(json.loads(arrays["header"].item()) | {"version": 3})
    for change, message in (
        ({"header": newer}, "upgrade mdq"),
        ({"header": "{}"}, "no header"),
        ({"weights": np.ones(2)}, "differ in number"),
        ({"weights": np.array([{}, 1, 2], object)}, "allow_pickle=False"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(ValueError, match=message):
            mdq.load(path)
    for damaged in (b"", b"a,b\n1,2\n", content[:-40], content[:200] + b"x" + content[201:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"design\.npz is damaged"):
            mdq.load(path)
