"""Checks and conversions of the arrays that users pass in.

Host data stays in NumPy, as float64, until it enters a compiled function: that keeps its digits
for centring, and spares the compilation of small operations.
"""

import importlib
import operator
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import chex
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from mdq.core._arrays import Numbers, Scalar, namespace

# Shape (n, d) or (n,), a pytree with a leading axis n, a table, or a sampler's own object.
PointsLike: TypeAlias = PyTree
# An entry for each point, in any of those forms: weights, scores, or a function's values.
PerPoint: TypeAlias = PyTree
# One of mdq's targets, a bare log-density, a sample, laws, or a class with registered closed forms.
Target: TypeAlias = PyTree
Devices: TypeAlias = Mesh | Sequence | np.ndarray
Selection: TypeAlias = str | int | Sequence | np.ndarray  # Names or indices of coordinates.


Seed: TypeAlias = int | np.integer | jax.Array | np.ndarray  # Or a JAX key.


class AccuracyWarning(UserWarning):
    """A result that may mislead. The message says what to do about it."""


def warn(message: str) -> None:
    """Give an AccuracyWarning that points at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "mdq":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, whose values cannot be read. Only the door asks."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_spread(value: object) -> bool:
    """Whether a value is an array whose parts lie on several devices."""
    return isinstance(value, jax.Array) and not is_traced(value) and len(value.devices()) > 1


def require_concrete(message: str, *trees: PyTree) -> None:
    """Refuse tracers, for work that must read values."""
    if is_traced(trees):
        raise TypeError(message)


def _is_masked(value: object) -> bool:
    return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)


def as_floats(value: Any, name: str) -> Numbers:
    """Real numbers, in NumPy unless they are traced or spread over several devices."""
    if is_traced(value) or is_spread(value):
        array = jnp.asarray(value)
    else:
        if any(map(_is_masked, jax.tree.leaves(value))):
            raise ValueError(f"{name} has masked entries; fill them or drop their rows")
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} has rows of different lengths; make them equal") from error
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        found = type(value).__name__ if array.ndim == 0 else f"values of type {array.dtype}"
        raise TypeError(f"{name} must hold real numbers; got {found}")
    return array.astype(float, copy=False)


def unless(fault: Numbers | np.bool, values: Numbers, message: str | Callable[[], str]) -> Numbers:
    """Return values, unless there is a fault: then raise, or give NaN while tracing."""
    if is_traced(fault):
        return values * jnp.where(fault, jnp.nan, 1.0)
    if fault:
        raise ValueError(message() if callable(message) else message)
    return values


def require(good: Numbers | np.bool, values: Numbers, name: str, rule: str) -> Numbers:
    """Return values, unless one of them is not good; the error names its row."""

    def message() -> str:
        index = np.unravel_index(int(good.argmin()), good.shape)
        found = f", but row {index[0]} holds {values[index]}" if index else f"; got {values}"
        return f"{name} must be {rule}{found}"

    return unless(~good.all(), values, message)


def as_finite(value: Any, name: str) -> Numbers:
    """Finite real numbers of any shape."""
    array = as_floats(value, name)
    return require(namespace(array).isfinite(array), array, name, "finite")


def as_positive(value: Any, name: str, *, max_ndim: int = 0) -> Numbers:
    """A positive, finite scalar, or a vector of them if max_ndim is 1."""
    array = as_floats(value, name)
    if array.ndim > max_ndim or array.size == 0:
        wanted = "a scalar or have shape (d,)" if max_ndim else "a scalar"
        raise ValueError(f"{name} must be {wanted}; got shape {array.shape}")
    return require((array > 0) & (array < np.inf), array, name, "positive and finite")


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    """A whole number that fixes a shape."""
    require_concrete(f"{name} fixes a shape, so it cannot be traced; make it static", value)
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{name} must be a whole number; got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}; got {value}")
    return operator.index(value)


def as_choice(value: Any, name: str, choices: tuple) -> Any:
    """One of a few numbers, each of which has its own formula."""
    if is_traced(value) or np.ndim(value) or value not in choices:
        listed = f"{', '.join(map(str, choices[:-1]))} or {choices[-1]}"
        raise ValueError(f"{name} must be {listed}, and not traced; got {value!r}")
    return choices[choices.index(value)]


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
    array = as_finite(weights, "weights")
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


def as_key(key: Any) -> Numbers:
    """The two words of a Threefry key, from a JAX key or a seed, either of which may be traced."""
    if key is None or isinstance(key, int | np.integer):
        return np.array(divmod(as_count(key or 0, "key", least=0) % 2**64, 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray) and not key.ndim and key.dtype in (np.int32, int):
        return jnp.stack([0 * key, key]).astype(np.uint32)
    try:
        words = jax.random.key_data(key)
    except TypeError as error:
        raise TypeError(f"key must be jax.random.key(seed) or a seed; got {key!r}") from error
    if words.ndim != 1:
        raise TypeError(f"key must be one key; got shape {key.shape}. Map over keys with jax.vmap")
    return words if len(words) == 2 else words[:2] + words[-2:] * np.uint32(3)


def as_function(function: Any, name: str) -> Callable:
    """A callable pytree: a plain function becomes static, and the floats in a pytree are traced."""
    if not callable(function):
        raise TypeError(f"{name} must be a function; got {type(function).__name__}")
    if jax.tree_util.all_leaves([function]):
        return jax.tree_util.Partial(function)
    if isinstance(function, jax.tree_util.Partial):
        return jax.tree.map(lambda x: np.asarray(x) if type(x) is float else x, function)
    return function


def call_traced(function: Callable, name: str, *points: PyTree) -> Scalar:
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
    advice = (
        f"{name} must return a scalar; got shape {np.shape(value)}. It is called on one point "
        "at a time, so sum over coordinates and data"
    )
    chex.assert_size(
        value, 1, custom_message=advice, include_default_message=False, exception_type=ValueError
    )
    return jnp.reshape(value, ()).astype(float)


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
