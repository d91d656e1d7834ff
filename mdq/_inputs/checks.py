"""Checks and conversions of the arrays that users pass in.

Host data stays in NumPy, as float64, until it enters a compiled function: that keeps its digits
for centring, and spares the compilation of small operations.
"""

import operator
import sys
import warnings
from typing import Any, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from mdq._pairwise.arrays import is_traced as is_traced
from mdq._pairwise.arrays import matmul as matmul
from mdq._pairwise.arrays import precision as precision

Array: TypeAlias = Any


class AccuracyWarning(UserWarning):
    """A result that may mislead. The message says what to do about it."""


def warn(message: str) -> None:
    """Give an AccuracyWarning that points at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "mdq":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def namespace(*trees: Any) -> Any:
    """NumPy if all leaves are on the host, and jax.numpy otherwise."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def as_floats(value: Any, name: str) -> Array:
    """Real numbers, in NumPy unless they are traced or spread over several devices."""
    if is_traced(value) or (isinstance(value, jax.Array) and len(value.devices()) > 1):
        array = jnp.asarray(value)
    else:
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; fill them or drop their rows")
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} has rows of different lengths; make them equal") from error
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        found = type(value).__name__ if array.ndim == 0 else f"values of type {array.dtype}"
        raise TypeError(f"{name} must hold real numbers; got {found}")
    return array.astype(float, copy=False)


def require(good: Array, values: Array, name: str, rule: str) -> Array:
    """Return values if good holds throughout; raise if not, or give NaN while tracing."""
    if is_traced(good):
        return values * jnp.where(jnp.all(good), 1.0, jnp.nan)
    if np.ndim(good) == 0 and not good:
        raise ValueError(f"{name} must be {rule}; got {values}")
    if not good.all():
        index = np.unravel_index(int(good.argmin()), good.shape)
        raise ValueError(f"{name} must be {rule}, but row {index[0]} holds {values[index]}")
    return values


def as_finite(value: Any, name: str) -> Array:
    """Finite real numbers of any shape."""
    array = as_floats(value, name)
    return require(namespace(array).isfinite(array), array, name, "finite")


def as_positive(value: Any, name: str, *, max_ndim: int = 0) -> Array:
    """A positive, finite scalar, or a vector of them if max_ndim is 1."""
    array = as_floats(value, name)
    if array.ndim > max_ndim or array.size == 0:
        wanted = "a scalar or have shape (d,)" if max_ndim else "a scalar"
        raise ValueError(f"{name} must be {wanted}; got shape {array.shape}")
    return require((array > 0) & (array < np.inf), array, name, "positive and finite")


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    """A whole number that fixes a shape."""
    if is_traced(value):
        raise TypeError(f"{name} fixes a shape, so it cannot be traced; make it a static argument")
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{name} must be a whole number; got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}; got {value}")
    return operator.index(value)


def as_matrix(points: Any, name: str = "points") -> Array:
    """Finite points of shape (n, d); (n,) is n points on a line."""
    array = as_floats(points, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (n, d) or (n,); got {array.shape}")
    if array.size == 0:
        raise ValueError(f"{name} is empty, with shape {array.shape}; pass at least one point")
    return as_finite(array.reshape(len(array), -1), name)


def as_weights(weights: Any, n: int) -> Array:
    """One finite weight for each of n points, as given; None means 1/n each."""
    if weights is None:
        return np.full(n, 1 / n)
    array = as_finite(weights, "weights")
    if array.shape != (n,):
        raise ValueError(
            f"weights has shape {array.shape} but there are {n} points; "
            "pass one weight for each point"
        )
    if not is_traced(array) and not array.any():
        raise ValueError("weights are all zero; give at least one point a weight")
    return require((array != 0).any(), array, "weights", "not all zero")


def as_shares(weights: Any, n: int) -> Array:
    """Weights that are not negative, normalised to sum to one."""
    array = as_weights(weights, n)
    array = require(array >= 0, array, "weights", "zero or more")
    return array / array.sum()


def as_generator(key: Any) -> np.random.Generator:
    """A NumPy generator seeded by a JAX key or a whole number; None is the seed 0."""
    if is_traced(key):
        raise TypeError("key is traced, but random choices are made outside jit; pass init instead")
    if key is None or isinstance(key, int | np.integer):
        return np.random.default_rng([0, as_count(key or 0, "key", least=0)])
    try:
        return np.random.default_rng(np.asarray(jax.random.key_data(key)))
    except TypeError as error:
        raise TypeError(f"key must be jax.random.key(seed) or a seed; got {key!r}") from error


def as_function(function: Any, name: str) -> Any:
    """A callable pytree: a plain function becomes static, and the floats in a pytree are traced."""
    if not callable(function):
        raise TypeError(f"{name} must be a function; got {type(function).__name__}")
    if jax.tree_util.all_leaves([function]):
        return jax.tree_util.Partial(function)
    if isinstance(function, jax.tree_util.Partial):
        return jax.tree.map(lambda x: np.asarray(x) if type(x) is float else x, function)
    return function


def call_traced(function: Any, name: str, *points: Any) -> Array:
    """Call a user's scalar function, and explain the usual ways in which that fails."""
    try:
        value = function(*points)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX; write it with jax.numpy, not NumPy, SciPy or math, "
            "and with jnp.where in place of `if`"
        ) from error
    if not isinstance(value, jax.Array | np.ndarray | np.number | float | int):
        raise TypeError(f"{name} must return a scalar; got {type(value).__name__}")
    if np.size(value) != 1:
        raise ValueError(
            f"{name} must return a scalar; got shape {np.shape(value)}. It is called on one point "
            "at a time, so sum over coordinates and data"
        )
    return jnp.reshape(value, ()).astype(float)
