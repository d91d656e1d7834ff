"""The optional libraries stay optional."""

import subprocess
import sys

import pytest

import mdq


def test_no_extra_is_imported_until_it_is_used():
    script = """if True:
        import sys
        from mdq import from_numpyro, from_pymc, read_draws, to_arviz
        assert not {"numpyro", "pymc", "arviz", "xarray", "pandas"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("function", ["from_numpyro", "from_pymc", "to_arviz"])
def test_a_missing_extra_says_how_to_get_it(monkeypatch, function):
    extra = function.split("_")[1]
    monkeypatch.setitem(sys.modules, extra, None)  # Python's own way to make an import fail
    with pytest.raises(ImportError, match=f"pip install {extra}$"):
        getattr(mdq, function)(None)
