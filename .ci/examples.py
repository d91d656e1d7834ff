"""Runs every example in the README, the manual and the docstrings: `pytest .ci/examples.py`."""

import doctest
import importlib
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import mdq
from tests.haste import skip_optimising

ROOT = Path(__file__).parents[1]
os.environ["MPLBACKEND"] = "agg"
skip_optimising()


def code_of(page):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    return "\n".join(blocks)


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_of(page)]
NAMES = [m.name for m in pkgutil.walk_packages(mdq.__path__, "mdq.") if "__main__" not in m.name]
FOUND = [t for name in NAMES for t in doctest.DocTestFinder().find(importlib.import_module(name))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text(code_of(page), encoding="utf-8")
    subprocess.run([sys.executable, "page.py"], cwd=tmp_path, check=True)


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("example", [t for t in FOUND if t.examples], ids=lambda t: t.name)
def test_docstring_prints_what_it_shows(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = {"mdq": mdq, "core": mdq.core, "kernels": mdq.kernels}
    example.globs |= {"jax": jax, "jnp": jax.numpy, "np": np}
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed
