import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mdq
from mdq import kernels as K
from tests.reference import standard

pytestmark = pytest.mark.slow
JOB = [sys.executable, str(Path(__file__).with_name("devices_job.py"))]


def launch(count, *options):
    """Each process's exit code and output."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    commands = [[*JOB, str(port), str(count), str(i), *options] for i in range(count)] or [JOB]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen(command, **pipes) for command in commands]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [
        (process.returncode, output) for process, output in zip(processes, outputs, strict=True)
    ]


@pytest.mark.parametrize("count", [0, 2], ids=["four devices", "two processes"])
def test_mesh_gives_the_single_device_result(count):
    for code, output in launch(count):
        assert code == 0 and "agreed" in output, output


def test_survivor_of_a_dead_process_ends_with_an_error():
    (code, output), (dead, _) = launch(2, "die")
    assert dead == 1 and code != 0 and "agreed" not in output


WHITENED = K.Whitened(K.IMQ(1.0) + K.Polynomial(1), np.zeros(8), np.tri(8))
NORMAL = mdq.Normal(np.zeros(8), np.eye(8) + 1)
COMPUTATIONS = {
    "ksd": jax.value_and_grad(lambda x: mdq.ksd(x, NORMAL, kernel=WHITENED)),
    "general ksd": lambda x: mdq.ksd(x, standard, kernel=K.IMQ(1.0) * K.Polynomial(2)),
    "mmd": jax.value_and_grad(lambda x: mdq.mmd(x, mdq.Mixture([NORMAL, mdq.Empirical(x + 1)]))),
    "witness": lambda x: mdq.witness(x, NORMAL)(x),
    "running_ksd": lambda x: mdq.running_ksd(x, standard),
    "quantise": lambda x: mdq.quantise(standard, init=x, kernel=WHITENED, steps=5),
    "default job": lambda x: mdq.quantise(mdq.Density(lambda z: standard(z - x[0]), x[1]), 100),
    "svgd": lambda x: mdq.svgd(standard, init=x, kernel=WHITENED, steps=5, median_rule=True),
    "thin": lambda x: mdq.thin(x, 5, standard, kernel=WHITENED, unique=True, refine=1),
    "herding": lambda x: mdq.thin(x, 5, kernel=K.Energy(), batch=20),
}


@pytest.fixture
def pretend(monkeypatch):
    """Name another backend. JAX keeps traces, which must not pass between backends."""
    jax.clear_caches()
    yield lambda backend: monkeypatch.setattr(jax, "default_backend", lambda: backend)
    jax.clear_caches()


@pytest.mark.parametrize("f", COMPUTATIONS.values(), ids=COMPUTATIONS)
def test_it_lowers_for_accelerators_in_full_precision_with_no_host_calls(f, float32, pretend):
    pretend("gpu")
    export = jax.export.export(jax.jit(lambda x: jax.tree.leaves(f(x))), platforms=["cuda", "tpu"])
    text = export(jax.ShapeDtypeStruct((9000, 8), jnp.float32)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST, HIGHEST" in line for line in products)
    assert not re.search("callback|infeed|outfeed|stablehlo.send", text)


@pytest.mark.parametrize(("backend", "tile"), [("cpu", "376x376"), ("tpu", "3000x3000")])
def test_tiles_are_sized_by_platform(backend, tile, pretend):
    pretend(backend)
    f = jax.jit(lambda x: mdq.ksd(x, lambda x: standard(x)))
    assert tile in f.lower(jnp.zeros((9000, 8))).as_text()
