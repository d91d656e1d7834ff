"""Checks and conversions of the arrays that users pass in.

Host data stays in NumPy, as float64, until it enters a compiled function: that keeps its digits
for centring, and spares the compilation of small operations.
"""

import importlib
from collections.abc import Sequence
from functools import partial
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._inputs.devices import as_finite_in_place
from mdq._stored import moved_from
from mdq.core._arguments import (
    as_count,
    as_finite,
    as_floats,
    require,
    require_concrete,
    unless,
)
from mdq.core._arrays import Numbers

__getattr__ = partial(moved_from, __name__)

# Shape (n, d) or (n,), a pytree with a leading axis n, a table, or a sampler's own object.
PointsLike: TypeAlias = PyTree
# An entry for each point, in any of those forms: weights, scores, or a function's values.
PerPoint: TypeAlias = PyTree
# One of mdq's targets, a bare log-density, a sample, laws, or a class with registered closed forms.
Target: TypeAlias = PyTree
Selection: TypeAlias = str | int | Sequence | np.ndarray  # Names or indices of coordinates.
Seed: TypeAlias = int | np.integer | jax.Array | np.ndarray  # Or a JAX key.


def as_matrix(points: Any, name: str = "points") -> Numbers:
    """Finite points of shape (n, d); (n,) is n points on a line."""
    array = as_floats(points, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (n, d) or (n,); got {array.shape}")
    if array.size == 0:
        raise ValueError(f"{name} is empty, with shape {array.shape}; pass at least one point")
    return as_finite(array.reshape(len(array), -1), name)


def as_weights(weights: Any, n: int) -> Numbers:
    """One finite weight for each of n points, as given; None means 1/n each."""
    if weights is None:
        return np.full(n, 1 / n)
    array = as_finite_in_place(weights, "weights")
    if array.shape != (n,):
        raise ValueError(
            f"weights has shape {array.shape} but there are {n} points; "
            "pass one weight for each point"
        )
    return unless((array == 0).all(), array, "weights are all zero; give some point a weight")


def as_shares(weights: Any, n: int) -> Numbers:
    """Weights that are not negative, normalised to sum to one."""
    array = as_weights(weights, n)
    array = require(array >= 0, array, "weights", "zero or more")
    return array / array.sum()


def as_generator(key: Seed | None) -> np.random.Generator:
    """A NumPy generator seeded by a JAX key or a whole number; None is the seed 0."""
    require_concrete("key is traced, but random choices are made outside jit; pass init", key)
    if key is None or isinstance(key, int | np.integer):
        return np.random.default_rng([0, as_count(key or 0, "key", least=0)])
    try:
        return np.random.default_rng(np.asarray(jax.random.key_data(key)))
    except TypeError as error:
        raise TypeError(f"key must be jax.random.key(seed) or a seed; got {key!r}") from error


def require_at_most(verb: str, what: str, size: float, most: float, way_out: str) -> None:
    """Refuse a size past its limit. Each limit stands in docs/limits.md."""
    if size > most:
        raise ValueError(f"{what} is {size:,.0f}, but {verb}'s limit is {most:,.0f}; {way_out}")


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
