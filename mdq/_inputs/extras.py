"""Import a library that mdq does not install by default."""

import importlib
from typing import Any


def import_extra(module: str) -> Any:
    """Import a module whose package has an extra of the same name, or say how to get it."""
    extra = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f'{error.name} is not installed; get it with pip install "mdq-jax[{extra}]"'
        ) from error
