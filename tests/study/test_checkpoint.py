"""A checkpoint keeps each finished run, whenever the process ends."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mdq
from tests.study.test_evaluate import SIX, at

STORED = Path(__file__).parents[1] / "stored" / "checkpoint_1.jsonl"


class Result(NamedTuple):
    peak: float
    trace: np.ndarray


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.jsonl"


def counted(calls):
    return lambda x: calls.append(x) or Result(x / 3, np.array([x, np.inf]))


def test_a_second_call_makes_only_the_failed_runs_and_gives_every_digit(path):
    calls = []
    with pytest.warns(mdq.AccuracyWarning, match="rows 1, 4"):
        SIX.evaluate(lambda x: {1: None, 4: np.nan}.get(x, counted([])(x)), checkpoint=path)
    with ThreadPoolExecutor(2) as pool:
        values = SIX.evaluate(counted(calls), checkpoint=path, executor=pool)
    assert sorted(calls) == [1, 4]
    assert_array_equal(values["peak"], np.arange(6) / 3)
    assert_array_equal(values["trace"][:, 1], np.inf)


def test_a_text_beside_the_numbers_is_kept(path):
    for f in (lambda x: {"y": x, "log": Path(f"run{x:.0f}.txt")}, pytest.fail):
        values = SIX.evaluate(f, checkpoint=path)
        assert values["y"][5] == 5 and values["log"][5] == "run5.txt"


def test_empty_arrays_keep_their_shape_and_a_code_for_failure_is_run_again(path):
    with pytest.warns(mdq.AccuracyWarning, match="rows 3"):
        SIX.evaluate(lambda x: -1 if x == 3 else (x, np.zeros((0, 3))), checkpoint=path)
    numbers, empty = SIX.evaluate(lambda x: (-x, np.zeros((0, 3))), checkpoint=path)
    assert numbers.tolist() == [0, 1, 2, -3, 4, 5] and empty.shape == (6, 0, 3)


def test_a_file_that_was_cut_anywhere_loses_only_the_runs_past_the_cut(path):
    SIX.evaluate(lambda x: x / 3, checkpoint=path)
    whole = path.read_bytes()
    for length in range(whole.index(b"\n"), len(whole), 7):
        path.write_bytes(cut := whole[:length])
        calls = []
        for _ in range(2):
            values = SIX.evaluate(lambda x, calls=calls: calls.append(x) or x / 3, checkpoint=path)
            assert_array_equal(values, np.arange(6) / 3)
        assert len(calls) == 6 - cut.count(b"}}")


@pytest.mark.slow
def test_a_killed_process_leaves_its_finished_runs(path, tmp_path):
    SIX.save(tmp_path / "design.npz")
    f = "lambda x: os.kill(os.getpid(), 9) if x == 4 else x"
    code = f"import os, mdq; mdq.load('design.npz').evaluate({f}, checkpoint='runs.jsonl')"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == -9
    assert_array_equal(SIX.evaluate(lambda x: -x, checkpoint=path), [0, 1, 2, 3, -4, -5])


def test_a_design_that_was_added_to_goes_on_with_its_checkpoint(path):
    SIX.evaluate(lambda x: 1, checkpoint=path)
    assert at(np.arange(8.0)).evaluate(lambda x: 0, checkpoint=path).tolist() == [1] * 6 + [0] * 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "is of another design, as its row 0"),
        (b"x,y\n1,2\n", "is not a checkpoint"),
        (b'{"format": "mdq.checkpoint", "version": 2}', "upgrade mdq"),
    ],
)
def test_another_file_is_refused_before_any_run_and_is_unchanged(path, content, message):
    at(np.arange(6.0) + 1e-12).evaluate(abs, checkpoint=path)
    path.write_bytes(content := content or path.read_bytes())
    with pytest.raises(ValueError, match=message):
        SIX.evaluate(pytest.fail, checkpoint=path)
    assert path.read_bytes() == content


def test_values_ride_on_the_error_when_the_file_cannot_be_written(path):
    def f(x):
        if x == 2:
            path.unlink()
            path.mkdir()
        return x

    with pytest.raises(OSError, match=r"runs\.jsonl") as caught:
        SIX.evaluate(f, checkpoint=path)
    assert_array_equal(caught.value.values[:3], [0, 1, 2])


def test_version_1_opens(path):
    shutil.copy(STORED, path)
    design = at({"x": np.array([0.5, 1.5]), "grade": np.array(["A", "B"])})
    values = design.evaluate(pytest.fail, checkpoint=path)
    assert_array_equal(values["stress"], [1, 3])
    assert_array_equal(values["trace"], [[0.5, 0], [1.5, 0]])
