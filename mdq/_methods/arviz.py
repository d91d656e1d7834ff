"""Results as ArviZ's data object."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from mdq._inputs.checks import import_extra
from mdq._methods.result import PointSet
from mdq.kernels._warning import warn


def to_arviz(
    result: PointSet,
    *,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
) -> Any:
    """A result as an `InferenceData`, or as a `DataTree` under ArviZ 1.

    The points are the draws of one chain in `posterior`; a plain array is named "x", and a
    table's column names label its entries. The weights are `sample_stats["weight"]`. ArviZ
    ignores them, so unequal weights give an `AccuracyWarning`. Effective sample sizes and R-hat
    mean nothing for these points. ArviZ 1 allows no "/" in a name, so it becomes ".", with a
    warning.

    Args:
        result: What `quantise`, `thin` or another building function returned.
        coords: The labels along each named dimension, as ArviZ takes them.
        dims: The names of each variable's dimensions, as ArviZ takes them.

    Returns:
        ArviZ's data object, with the groups `posterior` and `sample_stats`.

    Example:
        >>> import numpy as np
        >>> import mdq
        >>> draws = {"mu": np.random.default_rng(0).normal(size=200)}
        >>> mdq.to_arviz(mdq.thin(draws, 10)).posterior["mu"].shape
        (1, 10)
    """
    arviz = import_extra("arviz")
    if not isinstance(result, PointSet):
        raise TypeError(f"result must be a PointSet; got {type(result).__name__}")
    weights = np.asarray(result.weights)
    if weights.ndim != 1:
        raise ValueError(
            f"result holds a batch of sets, of shape {weights.shape}; pass one of them"
        )
    leaves = jax.tree.leaves_with_path(result.points)
    names = [jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path, _ in leaves]
    old = arviz.__version__.startswith("0.")
    if not old:
        names, coords, dims = _without_slashes(names, coords or {}, dims or {})
    if clashes := [n for n in names if n in ("chain", "draw") or names.count(n) > 1]:
        raise ValueError(f"result has a variable {clashes[0]!r}, a name that is taken; rename it")
    if np.ptp(weights) > 1e-6 * np.abs(weights).max():
        warn(
            "the weights are unequal, and ArviZ's summaries and plots ignore them; "
            'use sample_stats["weight"] or result.expect for expectations'
        )
    posterior = {name: np.asarray(x)[None] for name, (_, x) in zip(names, leaves, strict=True)}
    if names == ["x"] and result.labels and np.ndim(result.points) == 2 and "x" not in (dims or {}):
        coords = {"x_dim_0": [label.name for label in result.labels], **(coords or {})}
    labels = {"coords": dict(coords or {}), "dims": {k: list(v) for k, v in (dims or {}).items()}}
    axes = {} if old else {"sample_dims": ["chain", "draw"]}
    # `from_dict` would apply `dims` to both groups, and a variable may be named "weight" too.
    groups = {
        "posterior": arviz.dict_to_dataset(posterior, **labels, **axes),
        "sample_stats": arviz.dict_to_dataset({"weight": weights[None]}, coords=coords, **axes),
    }
    if lost := [name for name in names if name not in groups["posterior"].data_vars]:
        raise ValueError(f"result's variable {lost[0]!r} has the name of a dimension; rename one")
    return (
        arviz.InferenceData(**groups) if old else import_extra("xarray").DataTree.from_dict(groups)
    )


def _without_slashes(names: list[str], coords: Mapping, dims: Mapping) -> tuple[list, dict, dict]:
    """A DataTree takes a slash for a path, and NumPyro's `scope` puts one in each name."""
    axes = [axis for own in dims.values() for axis in own]
    renamed = {n: n.replace("/", ".") for n in (*names, *coords, *axes) if "/" in str(n)}
    if renamed:
        warn(f'ArviZ 1 allows no "/" in a name, so these were renamed: {renamed}')

    def new(name: str) -> str:
        return renamed.get(name, name)

    coords = {new(axis): labels for axis, labels in coords.items()}
    return list(map(new, names)), coords, {new(k): list(map(new, v)) for k, v in dims.items()}
