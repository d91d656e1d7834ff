"""Replace a probability distribution by a few well-placed, optionally weighted points."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from mdq._checking.report import Check
    from mdq._files.draws import read_draws
    from mdq._inputs.record import Draws
    from mdq._methods.arviz import to_arviz
    from mdq._methods.check import check
    from mdq._methods.embed import embed
    from mdq._methods.estimate import estimate
    from mdq._methods.goodness_of_fit import KSDTest, ksd_test
    from mdq._methods.greedy import greedy
    from mdq._methods.measure import ksd, mmd, running_ksd, witness
    from mdq._methods.quantise import quantise, quantize
    from mdq._methods.recombine import recombine
    from mdq._methods.result import PointSet
    from mdq._methods.reweight import reweight
    from mdq._methods.sample import sample
    from mdq._methods.saving import load
    from mdq._methods.summarise import summarise, summarize
    from mdq._methods.svgd import svgd
    from mdq._methods.symmetric import symmetric_rule
    from mdq._methods.thin import thin
    from mdq._methods.two_sample import MMDTest, mmd_test
    from mdq._models.numpyro import from_numpyro
    from mdq._models.pymc import from_pymc
    from mdq._study.summary import Estimate, Summary
    from mdq._targets.density import Density
    from mdq._targets.embeddings import register_embedding
    from mdq._targets.known import Empirical, Mixture, Normal, Uniform
    from mdq._targets.marginals import Marginals
    from mdq._targets.sphere import Sphere
    from mdq.cube import star_discrepancy
    from mdq.kernels._warning import AccuracyWarning

# Names are imported on first use, so that the command line can answer --help without JAX.
_SUBMODULES = ("core", "cube", "kernels", "plot")
_NAMES = {
    "kernels._warning": "AccuracyWarning",
    "_targets.embeddings": "register_embedding",
    "_methods.embed": "embed",
    "_methods.goodness_of_fit": "KSDTest ksd_test",
    "_methods.measure": "ksd mmd running_ksd witness",
    "_methods.two_sample": "MMDTest mmd_test",
    "_methods.arviz": "to_arviz",
    "_inputs.record": "Draws",
    "_files.draws": "read_draws",
    "_models.numpyro": "from_numpyro",
    "_models.pymc": "from_pymc",
    "_methods.estimate": "Estimate estimate",
    "_checking.report": "Check",
    "_methods.check": "check",
    "_methods.greedy": "greedy",
    "_methods.quantise": "quantise quantize",
    "_methods.recombine": "recombine",
    "_methods.result": "PointSet",
    "_methods.reweight": "reweight",
    "_methods.sample": "sample",
    "_methods.saving": "load",
    "_methods.summarise": "summarise summarize",
    "_study.summary": "Summary",
    "_methods.svgd": "svgd",
    "_methods.symmetric": "symmetric_rule",
    "_methods.thin": "thin",
    "_targets.density": "Density",
    "_targets.known": "Empirical Mixture Normal Uniform",
    "_targets.marginals": "Marginals",
    "_targets.sphere": "Sphere",
    "cube": "star_discrepancy",
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names.split()}

__all__ = [
    "AccuracyWarning",
    "Check",
    "Density",
    "Draws",
    "Empirical",
    "Estimate",
    "KSDTest",
    "MMDTest",
    "Marginals",
    "Mixture",
    "Normal",
    "PointSet",
    "Sphere",
    "Summary",
    "Uniform",
    "check",
    "core",
    "cube",
    "embed",
    "estimate",
    "from_numpyro",
    "from_pymc",
    "greedy",
    "kernels",
    "ksd",
    "ksd_test",
    "load",
    "mmd",
    "mmd_test",
    "plot",
    "quantise",
    "quantize",
    "read_draws",
    "recombine",
    "register_embedding",
    "reweight",
    "running_ksd",
    "sample",
    "star_discrepancy",
    "summarise",
    "summarize",
    "svgd",
    "symmetric_rule",
    "thin",
    "to_arviz",
    "witness",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"mdq.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'mdq' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"mdq.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


class _FormerModules:
    """Python asks this for a module that it cannot find, as one that an old pickle names."""

    @staticmethod
    def find_spec(name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        if not name.startswith("mdq."):
            return None
        return importlib.import_module("mdq._stored").former_module(name)


sys.meta_path.append(_FormerModules)  # pyright: ignore[reportArgumentType]
