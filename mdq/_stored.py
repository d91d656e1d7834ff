"""Pickles of earlier releases: where their classes have moved, and how their fields have changed.

A pickle names each class by its module. When a class that users can hold moves, add it to MOVED.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

MOVED = {
    "mdq._checks": {"AccuracyWarning": "mdq._inputs.checks"},
    "mdq._discrepancy.goodness": {"KSDTest": "mdq._methods.goodness_of_fit"},
    "mdq._discrepancy.judging": {"Check": "mdq._checking.report"},
    "mdq._discrepancy.two_sample": {"MMDTest": "mdq._methods.two_sample"},
    "mdq._interop": {},
    "mdq._interop.draws": {"Draws": "mdq._files.draws"},
    "mdq._interop.pymc": {"_any_precision": "mdq._models.graphs"},
    "mdq._models.program": {"Program": "mdq._inputs.program"},
    "mdq._targets.points": {"Layout": "mdq._inputs.points"},
    "mdq._targets.space": {"Bounds": "mdq._inputs.space", "Space": "mdq._inputs.space"},
}


class _Signpost(ModuleType):
    """Stands where a module was, and imports a class's new home when it is asked for."""

    def __getattr__(self, name: str) -> Any:
        if name not in MOVED[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(MOVED[self.__name__][name]), name.lstrip("_"))


def put_up_signposts() -> None:
    """Let the old modules' names be imported."""
    for name in MOVED:
        sys.modules[name] = _Signpost(name)
        sys.modules[name].__path__ = []


class Stored:
    """A dataclass that reads its older pickles: a field may lose its underscore, or be new."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        import dataclasses

        for field in dataclasses.fields(self):  # pyright: ignore[reportArgumentType]
            if field.name not in state:
                state[field.name] = state.pop(f"_{field.name}", field.default)
        vars(self).update(state)
