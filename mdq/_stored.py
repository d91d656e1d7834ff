"""Pickles of earlier releases: where their classes have moved, and how their fields have changed.

A pickle names each class by its module. When a class that users can hold moves, add it to MOVED.
If its old module is gone, that is all. If the module remains, it must also say
`__getattr__ = partial(moved_from, __name__)`, unless it imports the class anyway.
"""

import dataclasses
import importlib
from functools import partial
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# From each class's old name to its module today.
MOVED = {
    "mdq._checks.AccuracyWarning": "mdq.kernels._warning",
    "mdq._discrepancy.goodness.KSDTest": "mdq._methods.goodness_of_fit",
    "mdq._discrepancy.judging.Check": "mdq._checking.report",
    "mdq._discrepancy.two_sample.MMDTest": "mdq._methods.two_sample",
    "mdq._estimation.distribution.Output": "mdq._study.distribution",
    "mdq._estimation.summary.Estimate": "mdq._study.summary",
    "mdq._estimation.summary.Summary": "mdq._study.summary",
    "mdq._inputs.checks.AccuracyWarning": "mdq.kernels._warning",
    "mdq._inputs.program.Program": "mdq._runtime.program",
    "mdq._interop.draws.Draws": "mdq._inputs.record",
    "mdq._interop.pymc._any_precision": "mdq._models.graphs",
    "mdq._models.program.Program": "mdq._runtime.program",
    "mdq._targets.points.Layout": "mdq._inputs.points",
    "mdq._targets.space.Bounds": "mdq._inputs.space",
    "mdq._targets.space.Space": "mdq._inputs.space",
}


def moved_from(module: str, name: str) -> Any:
    """The class that a module used to hold under this name."""
    if (home := MOVED.get(f"{module}.{name}")) is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return getattr(importlib.import_module(home), name.lstrip("_"))


class _FormerModule(Loader):
    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(moved_from, module.__name__)


def former_module(name: str) -> ModuleSpec | None:
    """A stand-in for a module or package that is gone, if a stored class lived in it."""
    if any(old.startswith(f"{name}.") for old in MOVED):
        return ModuleSpec(name, _FormerModule(), is_package=True)
    return None


class Stored:
    """A dataclass that reads its older pickles: a field may be new, gone, or lose an underscore."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        for field in dataclasses.fields(self):  # pyright: ignore[reportArgumentType]
            former = state.get(f"_{field.name}", field.default)
            vars(self)[field.name] = state.get(field.name, former)
