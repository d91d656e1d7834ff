"""Devices that this machine lacks, as far as stand-ins can show them."""

import io
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mdq
from mdq._runtime import hardware
from mdq._runtime.progress import loop_progress
from mdq.core._platforms import tracing_for
from tests.reference import draws, standard

X = draws(40, 2)

# The second CPU device stands for a TPU, and holds the user's arrays.
TPU = """
import inspect, warnings, jax, jax.numpy as jnp, numpy as np, numpyro.distributions as laws, mdq
from jax._src import compiler

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
warnings.simplefilter("ignore", mdq.AccuracyWarning)
tpu, wide = jax.devices()[1], []

def spy(*args, real=compiler.compile_or_get_cached, **kwargs):
    given = inspect.signature(real).bind(*args, **kwargs).arguments
    if "f64" in str(given["computation"]):
        wide.extend(given["executable_devices"])
    return real(*args, **kwargs)

compiler.compile_or_get_cached, jax.default_backend = spy, lambda: "tpu"
jax.config.update("jax_default_device", tpu)
host = np.random.default_rng(0).normal(size=(40, 2))
x, a = jax.device_put((host, np.eye(2)), tpu)
log_p, kernel = lambda x: -x @ a @ x / 2, lambda x, y: jnp.exp(-(x - y) @ a @ (x - y))
far = mdq.PointSet(host + 1e9, np.full(40, 1 / 40), np.zeros(()), None, np.ones(1), True)
JOBS = {
    "ksd_test": lambda: mdq.ksd_test(x, scores=-x, resamples=9),
    "estimate": lambda: mdq.estimate(x[:, 0] ** 3, x, log_p, kernel=kernel),
    "summarise": lambda: mdq.summarise(x[:, 0], x, mdq.Normal([0, 0], 1.0)).quantile(0.3),
    "far points": lambda: mdq.ksd(host + 1e9, lambda x: log_p(x - 1e9)),
    "a tiny mmd": lambda: mdq.mmd(x, x[::-1], kernel=kernel),
    "expect": lambda: far.expect(lambda x: x * x, vectorise=True),
    "symmetric_rule": lambda: mdq.symmetric_rule([[0, 0], [1.5, 0]], log_p, kernel=kernel),
    "variation": lambda: mdq.cube.variation(log_p, 2, resolution=4),
    "a law": lambda: mdq.mmd({"a": abs(host[:, 0])}, {"a": laws.Gamma(a[0, 0] + 1)}),
}
for name, job in JOBS.items():
    wide.clear()
    answers = [leaf for leaf in jax.tree.leaves(job()) if isinstance(leaf, jax.Array)]
    assert set(wide) == {jax.devices()[0]}, name
    assert all(answer.devices() == {tpu} for answer in answers), name
"""


@pytest.mark.slow
def test_float64_runs_on_the_cpu_beside_a_tpu_and_answers_return_to_the_tpu():
    pytest.importorskip("numpyro")
    subprocess.run([sys.executable, "-c", TPU], check=True)


@pytest.fixture
def only(monkeypatch):
    """As if JAX_PLATFORMS named one accelerator, and no CPU."""

    def local_devices(*, backend=None, real=jax.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return real()

    def choose(listed, backend):
        monkeypatch.setattr(jax, "local_devices", local_devices)
        monkeypatch.setattr(jax, "default_backend", lambda: backend)
        jax.config.update("jax_platforms", listed)

    before, _ = jax.config.values["jax_platforms"], jax.devices()
    yield choose
    jax.config.update("jax_platforms", before)


def test_a_tpu_with_no_cpu_backend_is_told_how_to_get_one(only):
    only("tpu", "tpu")
    with pytest.raises(RuntimeError, match=r"float64.*set JAX_PLATFORMS=tpu,cpu"):
        mdq.mmd_test(X[:20], X[20:])


def test_a_gpu_with_no_cpu_backend_searches_the_cube_and_draws_no_bar(only):
    only("cuda", "gpu")
    result = mdq.quantise(mdq.Uniform(0, 1), 2, kernel=mdq.kernels.L2Star())
    np.testing.assert_allclose(np.sort(result.points.ravel()), [0.25, 0.75], atol=1e-6)
    with loop_progress(10, "thin", wanted=True) as report:
        assert report is None


@pytest.mark.parametrize("call", [lambda t: mdq.ksd(X, t), lambda t: mdq.quantise(t, 5)])
def test_a_model_outside_jax_says_that_it_needs_the_cpu_backend(only, call):
    only("cuda", "gpu")
    with pytest.raises(RuntimeError, match=r"score=.*set JAX_PLATFORMS=cuda,cpu"):
        call(mdq.Density(lambda x: -x @ x / 2, np.zeros(2), score=lambda x: -x))


def test_a_closed_standard_error_fails_no_call(monkeypatch):
    (closed := io.StringIO()).close()
    monkeypatch.setattr(sys, "stderr", closed)
    with loop_progress(10, "thin", wanted=True) as report:
        assert report(jnp.int32(1))


def trace_ksd(n, d):
    jax.eval_shape(lambda x: mdq.ksd(x, scores=-x), jax.ShapeDtypeStruct((n, d), float))


def test_an_accelerator_takes_ten_times_the_rows():
    with tracing_for("accelerator"):
        trace_ksd(30_000_000, 1)
        with pytest.raises(ValueError, match="limit is 31,622,777"):
            trace_ksd(32_000_000, 1)


def test_a_device_with_ten_times_the_memory_takes_ten_times_the_numbers(monkeypatch):
    with pytest.raises(ValueError, match="limit is 100,000,000"):
        trace_ksd(100_000, 2000)
    large = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 80 * 10**9})
    monkeypatch.setattr(hardware, "present_device", lambda: large)
    trace_ksd(100_000, 2000)
    with pytest.raises(ValueError, match="limit is 1,000,000,000"):
        trace_ksd(100_000, 20_000)


def test_running_out_of_memory_says_what_to_lower():
    def hungry(x):
        return standard(x) * jnp.sort(jnp.arange(2.0**45) * jax.lax.stop_gradient(x[0]))[1]

    with pytest.raises(MemoryError, match="lower the number of points"):
        mdq.ksd(X, hungry)


def test_a_model_outside_jax_that_runs_out_of_memory_is_not_taken_for_zero_density():
    def log_p(x):
        return jnp.ones(2**55).block_until_ready() if abs(x[0]) > 1 else -x @ x / 2

    with pytest.raises(MemoryError, match="lower the number of points"):
        mdq.quantise(mdq.Density(log_p, np.zeros(2), score=lambda x: -x), 5)
