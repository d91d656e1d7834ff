"""Import a library that mdq does not install by default."""

import importlib
from typing import Any


def import_extra(module: str, *others: str) -> Any:
    """Import a module, and any others that it needs for our purpose, or say how to get them."""
    names = (module, *others)
    try:
        modules = [importlib.import_module(name) for name in names]
    except ModuleNotFoundError as error:
        packages = " ".join(dict.fromkeys(name.partition(".")[0] for name in names))
        raise ImportError(
            f"{error.name} is not installed; get it with pip install {packages}"
        ) from error
    return modules[0]
