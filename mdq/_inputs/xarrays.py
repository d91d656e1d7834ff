"""ArviZ's and xarray's objects, whose axes have names and whose elements have labels."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mdq._inputs.names import Labelled, element_label, labelled
from mdq._inputs.record import Record, as_label


def is_xarray(value: object, *kinds: str) -> bool:
    """Whether a value is of one of these classes of xarray or ArviZ, without importing them."""
    return any(
        kind.__name__ in kinds and kind.__module__.startswith(("xarray", "arviz"))
        for kind in type(value).__mro__
    )


def posterior_variables(value: Any, name: str) -> Mapping[str, Any] | None:
    """The variables of an ArviZ object, a dataset or a dict of draws in xarray; else None."""
    if is_xarray(value, "InferenceData", "DataTree", "Dataset"):
        variables = getattr(draws_of(value), "data_vars", None)
        if not variables:
            raise ValueError(
                f"{name} has no posterior group or no variables; pass the draws' dataset"
            )
        return variables
    arrays = value.values() if isinstance(value, dict) else ()
    drawn = [is_xarray(array, "DataArray") and "draw" in array.dims for array in arrays]
    return value if drawn and all(drawn) else None


def draws_of(value: Any) -> Any:
    """The xarray object that holds the draws, if there is one; else None."""
    if is_xarray(value, "InferenceData", "DataTree") and "posterior" in value:
        return value["posterior"]
    return value if is_xarray(value, "DataTree", "Dataset", "DataArray") else None


def statistics_of(value: Any) -> Mapping[str, Any]:
    """The sampler's statistics that stand beside a posterior."""
    beside = is_xarray(value, "InferenceData", "DataTree") and "sample_stats" in value
    return value["sample_stats"].data_vars if beside else {}


def draw_axes(array: Any) -> list[str]:
    """The dimensions that count draws. Beside `draw`, one called `sample` is the model's own."""
    chain = ["chain"] if "chain" in array.dims else []
    if "draw" in array.dims:
        return [*chain, "draw"]
    if chain and "draw" in array.coords:  # one draw of each chain
        return chain
    return chain + [axis for axis in ("sample", "__sample__") if axis in array.dims][:1]


def record_of(array: Any, axes: list[str]) -> Record:
    """The chains and labels of an array's draws, which may have been stacked on one axis."""
    sizes = {axis: array.sizes[axis] for axis in axes}
    labels = {
        key: as_label(array[key].variable.to_base_variable().set_dims(sizes).values.ravel())
        for key in ("chain", "draw")
        if key in array.coords and {*array[key].dims} <= {*axes}
    }
    *chains, steps = sizes.values()
    return Record((steps,) * math.prod(chains), labels)


def read_variables(
    variables: Mapping[str, Any], name: str, statistics: Mapping[str, Any]
) -> tuple[dict[str, Labelled], tuple, Record]:
    """Each variable's rows, chain by chain; the shape of the axes that count them; their record."""
    rows, records, batches = {}, {}, {}
    for key, array in variables.items():
        if not (axes := draw_axes(array)):
            raise ValueError(f"{name}: {key} has no chain, draw or sample dimension; drop it")
        rows[key], records[key] = read_array(array, axes, str(key), name), record_of(array, axes)
        batches[key] = tuple(array.sizes[axis] for axis in axes)
    if len(sizes := set(batches.values())) > 1:
        raise ValueError(f"{name} has variables with different numbers of draws: {sorted(sizes)}")
    record, batch = next(iter(records.values())), sizes.pop()
    rows = {key: rows[key][record.rows_in(records[key], f"{name}: {key}")] for key in rows}

    def beside(key: str) -> np.ndarray | None:
        if (array := statistics.get(key)) is None or not (axes := draw_axes(array)):
            return None
        own = record.rows_in(record_of(array, axes), f"{name}: sample_stats[{key!r}]")
        return np.asarray(array.transpose(*axes, ...), float).ravel()[own]

    diverging = None if (flags := beside("diverging")) is None else flags > 0
    if diverging is not None and len(diverging) != math.prod(batch):
        diverging = np.resize(diverging, math.prod(batch))  # with no labels, keep their share
    return rows, batch, record._replace(weights=beside("weight"), diverging=diverging)


def read_array(array: Any, axes: list[str], variable: str, name: str) -> Labelled:
    """One variable's rows, with elements named as in ArviZ's summary: theta[Choate]."""
    array = array.transpose(*axes, ...)
    values, own = np.asarray(array), array.dims[len(axes) :]
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but {variable} is of type {values.dtype}")
    counting = [[str(i) for i in range(array.sizes[axis])] for axis in own]
    given = [[str(label) for label in array[axis].values] for axis in own]
    given = [g if len(set(g)) == len(g) else c for g, c in zip(given, counting, strict=True)]
    source = "place" if given == counting else "labels"
    labels = (element_label(variable, i, source, own) for i in itertools.product(*given))
    shape = math.prod(values.shape[: len(axes)]), *values.shape[len(axes) :]
    return labelled(values.reshape(shape), tuple(labels))
