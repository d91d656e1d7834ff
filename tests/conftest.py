"""Tests run in float64, unless they ask for both precisions or for float32."""

import gc
import os
import sys
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import mdq
from mdq._runtime import compiling
from mdq._runtime.compiling import OPTIONS
from tests.haste import skip_optimising

jax.config.update("jax_enable_x64", True)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

gc.set_threshold(100_000, 20, 20)  # JAX's caches hold so many objects that each collection is slow.


def pytest_configure(config):
    """Tests spend their time compiling, so workers share a cache and do not optimise."""
    if "MDQ_TEST_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        os.environ["MDQ_TEST_CACHE"] = folder.name
        config.add_cleanup(folder.cleanup)
    jax.config.update("jax_compilation_cache_dir", os.environ["MDQ_TEST_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A worker may read an entry that another is still writing. It then compiles its own.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")
    if config.getoption("markexpr") != "slow":  # The slow tests' chains repay the least optimising.
        OPTIONS["least"].update(OPTIONS["none"])
    skip_optimising()


@pytest.fixture(params=["float32", "float64"])
def tolerance(request):
    """Run the test in each precision, and give it a relative tolerance to match."""
    with jax.enable_x64(request.param == "float64"):
        yield 1e-9 if request.param == "float64" else 3e-4


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of outside reference data."""
    folder = Path(os.environ.get("MDQ_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the outside reference data is absent; set MDQ_DATA to its folder")
    return folder


@pytest.fixture
def set_constant(monkeypatch):
    """Change a constant wherever it is imported. Compiled programs hold it, and are dropped."""

    def change(name, value):
        assert mdq.thin and mdq.reweight  # Their modules are loaded on first use.
        for module in [m for key, m in sys.modules.items() if key.startswith("mdq.")]:
            if name in vars(module):
                monkeypatch.setattr(module, name, value)
        compiling._program.cache_clear()

    yield change
    compiling._program.cache_clear()
