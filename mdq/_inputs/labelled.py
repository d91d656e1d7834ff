"""ArviZ's and xarray's objects, whose axes have names and whose elements have labels."""

import itertools
from typing import Any, NamedTuple

import numpy as np


class Variable(NamedTuple):
    """A variable's draws on one leading axis, and a name for each element, as in theta[Choate]."""

    values: np.ndarray
    names: list[str]


def draw_axes(dataset: Any, name: str) -> list[str]:
    """The dimensions that count draws. Beside `draw`, one called `sample` is the model's own."""
    if "draw" in dataset.dims:
        return ["chain", "draw"] if "chain" in dataset.dims else ["draw"]
    for axis in ("sample", "__sample__"):
        if axis in dataset.dims:
            return ["chain", axis] if "chain" in dataset.dims else [axis]
    if "chain" in dataset.dims:
        return ["chain"]
    raise ValueError(
        f"{name} has no chain, draw or sample dimension, only {list(dataset.dims)}; "
        'rename the one that counts the draws to "draw"'
    )


def read_variables(dataset: Any, name: str) -> dict[str, Variable]:
    """Each variable of a dataset, chain by chain."""
    axes, variables = draw_axes(dataset, name), {}
    for key, variable in dataset.data_vars.items():
        if missing := [axis for axis in axes if axis not in variable.dims]:
            raise ValueError(f"{name} holds {key!r}, which has no {missing[0]} dimension; drop it")
        variable = variable.transpose(*axes, ...)
        values = np.asarray(variable)
        if values.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers, but {key!r} is {values.dtype}")
        labels = [map(str, variable[axis].values) for axis in variable.dims[len(axes) :]]
        names = [f"{key}[{','.join(i)}]" if i else str(key) for i in itertools.product(*labels)]
        rows = np.prod(values.shape[: len(axes)])
        variables[key] = Variable(values.reshape(rows, *values.shape[len(axes) :]), names)
    return variables
