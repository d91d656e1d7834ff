import math
import multiprocessing
import os
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mdq

NAN = np.nan


def at(points, indices=None):
    n = len(points["x"] if isinstance(points, dict) else points)
    return mdq.PointSet(points, np.full(n, 1 / n), np.zeros(()), None, np.ones(1), True, indices)


SIX = at(np.arange(6.0))


def test_values_have_the_form_of_one_run_and_labels_are_text():
    result = at({"x": np.arange(2.0), "grade": np.array(["A", "B"])})
    values = result.evaluate(lambda p: {"a": type(p["grade"]) is str, "b": [p["x"], 1]})
    assert_array_equal(values["a"], [1, 1])
    assert_array_equal(values["b"], [[0, 1], [1, 1]])


def test_a_repeated_row_is_run_once():
    calls, result = [], at(np.array([4.0, 5.0, 4.0]), np.array([7, 3, 7]))
    assert_array_equal(result.evaluate(lambda x: calls.append(x) or x), [4, 5, 4])
    assert len(calls) == 2


def test_f_may_change_its_point_and_reuse_its_buffer():
    result, buffer = at(np.arange(3.0)[:, None]), np.zeros(1)

    def f(x):
        x += 1
        buffer[:] = x
        return buffer

    assert_array_equal(result.evaluate(f), [[1], [2], [3]])
    assert_array_equal(result.points, [[0], [1], [2]])


@pytest.mark.parametrize("threads", [False, True])
def test_each_kind_of_failure_gives_nan_and_there_is_one_warning(threads):
    def f(x):
        return {1: None, 2: NAN, 3: "diverged"}.get(x, {"y": 1 / int(x) if x < 5 else 0})

    with ThreadPoolExecutor(2) as pool, pytest.warns(mdq.AccuracyWarning) as caught:
        values = SIX.evaluate(f, executor=pool if threads else None)
    assert_array_equal(values["y"], [NAN, NAN, NAN, NAN, 0.25, 0])
    assert len(caught) == 1
    assert "rows 0-3. At row 0, f raised ZeroDivisionError" in str(caught[0].message)


def test_ctrl_c_returns_what_has_finished():
    def f(x):
        if x == 4:
            raise KeyboardInterrupt
        return x

    with pytest.warns(mdq.AccuracyWarning, match="interrupted, so rows 4, 5"):
        assert_array_equal(SIX.evaluate(f), [0, 1, 2, 3, NAN, NAN])


def test_ctrl_c_cancels_the_runs_that_an_executor_has_not_begun():
    begun, release = [], threading.Event()

    def f(x):
        begun.append(x)
        if x == 2:
            raise KeyboardInterrupt
        return x if x < 2 else release.wait(60)

    with ThreadPoolExecutor(1) as pool:
        with pytest.warns(mdq.AccuracyWarning, match="interrupted"):
            values = SIX.evaluate(f, executor=pool)
        release.set()
    assert_array_equal(values, [0, 1, NAN, NAN, NAN, NAN])
    assert max(begun) <= 3


def test_processes_run_it_and_one_that_dies_loses_nothing_finished():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_array_equal(at(np.array([4.0, 9.0])).evaluate(math.sqrt, executor=pool), [2, 3])
        with pytest.warns(mdq.AccuracyWarning, match="2 of 2 runs failed.*BrokenProcessPool"):
            assert np.isnan(at(np.array([1, 1])).evaluate(os._exit, executor=pool)).all()


def test_values_ride_on_the_warning_when_it_is_an_error():
    with warnings.catch_warnings(action="error"), pytest.raises(mdq.AccuracyWarning) as caught:
        SIX.evaluate(lambda x: 6 // int(x))
    assert_array_equal(caught.value.values, [NAN, 6, 3, 2, 1, 1])


def test_values_that_cannot_be_stacked_ride_on_the_error():
    with pytest.raises(TypeError, match="in one form") as caught:
        SIX.evaluate(lambda x: "a" * int(x))
    assert list(map(len, caught.value.values)) == [0, 1, 2, 3, 4, 5]


def test_traces_of_different_lengths_are_all_kept():
    with pytest.warns(mdq.AccuracyWarning, match="different lengths"):
        values = SIX.evaluate(lambda x: {"peak": x, "trace": np.arange(1 + (x > 3))})
    assert_array_equal(values["peak"], range(6))
    assert_array_equal(values["trace"], [[0, NAN]] * 4 + [[0, 1]] * 2)


def test_a_masked_entry_is_nan_and_not_its_fill_value():
    with pytest.warns(mdq.AccuracyWarning, match="rows 2"):
        values = SIX.evaluate(lambda x: np.ma.masked_values([1, x], 2))
    assert_array_equal(values[1:4], [[1, 1], [1, NAN], [1, 3]])


def test_a_thread_may_reuse_its_buffer_and_so_may_expect():
    buffer = np.zeros(1)

    def f(x):
        buffer[:] = x
        return buffer

    with ThreadPoolExecutor(1) as pool:
        assert_array_equal(SIX.evaluate(f, executor=pool)[:, 0], range(6))
    assert SIX.expect(f) == pytest.approx([2.5])


def test_inputs_keep_their_declared_order_also_in_a_file(tmp_path):
    result, seen = at({"x": np.zeros(2), "a": np.ones(2)}), []
    result.save(tmp_path / "design.npz")
    for each in (result, mdq.load(tmp_path / "design.npz")):
        each.evaluate(lambda p: seen.append(list(p)) or 1)
    assert seen == [["x", "a"]] * 4


def dies_at_two(x):
    return os._exit(9) if x == 2 else x


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_a_dead_worker_costs_one_run(workers):
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    with pool, pytest.warns(mdq.AccuracyWarning, match="1 of 6 runs failed.*rows 2"):
        assert_array_equal(SIX.evaluate(dies_at_two, executor=pool), [0, 1, NAN, 3, 4, 5])


def test_expect_keeps_the_finished_values_on_its_exception():
    with pytest.raises(ValueError, match="row 2") as caught:
        SIX.expect(lambda x: NAN if x == 2 else x)
    assert_array_equal(caught.value.values, [0, 1, NAN, 3, 4, 5])
    with pytest.raises(ZeroDivisionError) as caught:
        SIX.expect(lambda x: 2 // int(2 - x))
    assert_array_equal(caught.value.values, [1, 2, NAN, NAN, NAN, NAN])


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="f must be a function"):
        SIX.evaluate(3)
    with pytest.raises(TypeError, match="executor must be"):
        SIX.evaluate(abs, executor=ThreadPoolExecutor)


def test_points_and_values_may_be_device_arrays_of_any_real_type():
    values = at(jnp.arange(3.0)).evaluate(lambda x: jnp.asarray(2 * x, jnp.bfloat16))
    assert type(values) is np.ndarray
    assert_array_equal(values, [0, 2, 4])


class FailsWhenRead:
    """As a device array does whose computation fails after f has returned."""

    def __array__(self, *_, **__):
        raise jax.errors.JaxRuntimeError("the device failed")


@pytest.mark.parametrize("threads", [False, True])
def test_a_device_array_that_fails_late_loses_only_its_own_run(threads):
    with ThreadPoolExecutor(2) as pool, pytest.warns(mdq.AccuracyWarning, match="device failed"):
        values = SIX.evaluate(
            lambda x: FailsWhenRead() if x == 1 else x, executor=pool if threads else None
        )
    assert_array_equal(values, [0, NAN, 2, 3, 4, 5])


PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


def preallocates(_):
    return os.environ.get(PREALLOCATE) != "false"


@pytest.mark.slow
def test_worker_processes_take_gpu_memory_only_as_needed_unless_the_user_chose(monkeypatch):
    monkeypatch.delenv(PREALLOCATE, raising=False)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert not SIX.evaluate(preallocates, executor=pool).any()
    assert PREALLOCATE not in os.environ
    monkeypatch.setenv(PREALLOCATE, "true")
    assert SIX.evaluate(preallocates).all()
