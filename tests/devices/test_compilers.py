"""What XLA's own GPU and TPU compilers make of each verb. They run with no such device."""

import json
import shutil
import subprocess
import sys
from importlib.metadata import distributions
from pathlib import Path

import pytest

from tests.devices.compilers_job import N, programs

pytestmark = pytest.mark.slow
INSTALLED = {each.name.replace("_", "-") for each in distributions()}


def compile_all(platform, *prefix):
    command = [*prefix, sys.executable, "-m", "tests.devices.compilers_job", platform]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    found = {row["name"]: row for row in map(json.loads, done.stdout.splitlines())}
    assert found.keys() == programs().keys()
    return found


def test_a_gpu_fuses_the_sums_and_seldom_waits_for_the_host():
    if not {"jax-cuda13-pjrt", "jax-cuda13-plugin"} <= INSTALLED:
        pytest.skip("XLA's GPU compiler is absent; install jax-cuda13-pjrt and jax-cuda13-plugin")
    if not (shutil.which("ptxas") or "nvidia-cuda-nvcc" in INSTALLED):
        pytest.skip("CUDA's ptxas is absent; install nvidia-cuda-nvcc")
    found = compile_all("gpu")
    for name in ("ksd", "mmd", "stein thinning", "herding"):
        assert found[name]["largest"] <= 2 * N * 10 and found[name]["MiB"] < 20, found[name]
        assert found[name]["readings"] == [], found[name]
    assert found["ksd gradient"]["MiB"] < 50 and found["ksd gradient"]["readings"] == []
    assert found["wide thinning"]["readings"] == []
    # Their steps are in loops of fixed length, and only the loop around those is read.
    for name in ("descent", "svgd", "reweight"):
        assert set(found[name]["readings"]) == {"W"} and "WF" in found[name]["loops"], found[name]


def test_every_verb_compiles_for_a_tpu():
    if "libtpu" not in INSTALLED:
        pytest.skip("XLA's TPU compiler is absent; install libtpu")
    offline = "unshare", "--map-root-user", "--net"
    if not shutil.which("unshare") or subprocess.run([*offline, "true"]).returncode:
        pytest.skip("libtpu must run with no network, and unshare cannot give it that here")
    found = compile_all("tpu", *offline)
    assert found["ksd"]["MiB"] < 20 and found["ksd gradient"]["MiB"] < 50
