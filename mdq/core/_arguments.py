"""Checks of arguments: the shapes of points, and the values of a kernel's parameters.

A concrete parameter is held in NumPy, as float64. It then serves in either precision and on any
device. A traced one cannot be read, so a bad value becomes NaN.
"""

import operator
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import jax.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from mdq.core._arrays import AXIS, Numbers, Scalar, namespace

Devices: TypeAlias = Mesh | Sequence | np.ndarray


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, whose values cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def outside_any_trace() -> AbstractContextManager:
    """A context in which work on concrete arrays is done at once, even under a user's jit."""
    return jax.core.eval_context()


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


def as_choice(value: Any, name: str, choices: tuple) -> Any:
    """One of a few numbers, each of which has its own formula."""
    if is_traced(value) or np.ndim(value) or value not in choices:
        listed = f"{', '.join(map(str, choices[:-1]))} or {choices[-1]}"
        raise ValueError(f"{name} must be {listed}, and not traced; got {value!r}")
    return choices[choices.index(value)]


def as_function(function: Any, name: str) -> Callable:
    """A callable pytree: a plain function becomes static, and the floats in a Partial arrays."""
    if not callable(function):
        raise TypeError(f"{name} must be a function; got {type(function).__name__}")
    if jax.tree_util.all_leaves([function]):
        return jax.tree_util.Partial(function)
    if isinstance(function, jax.tree_util.Partial):
        return jax.tree.map(lambda x: np.asarray(x) if type(x) is float else x, function)
    return function


def call_traced(function: Callable, name: str, *points: PyTree) -> Scalar:
    """Call a user's scalar function, and explain the usual ways in which that fails."""
    value = call_in_jax(function, name, *points)
    if not isinstance(value, jax.Array | np.ndarray | np.number | float | int):
        raise TypeError(f"{name} must return a scalar; got {type(value).__name__}")
    if np.size(value) != 1:
        raise ValueError(
            f"{name} must return a scalar; got shape {np.shape(value)}. It is called on one point "
            "at a time, so sum over coordinates and data"
        )
    return jnp.reshape(value, ()).astype(float)


def call_in_jax(function: Callable, name: str, *points: PyTree) -> PyTree:
    """Call a user's function, with products in full precision; say so if it is not in JAX."""
    try:
        with jax.default_matmul_precision("highest"):
            return function(*points)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX; write it with jax.numpy, not NumPy, SciPy or math, "
            "and with jnp.where in place of `if`"
        ) from error


def as_mesh(mesh: Any) -> Mesh | None:
    """One axis over all devices of a mesh or a list of devices."""
    if mesh is None:
        return None
    devices = np.ravel(mesh.devices if isinstance(mesh, Mesh) else mesh)
    if not devices.size or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"mesh must be a Mesh, or a list of one or more devices; got {mesh!r}")
    return Mesh(devices, (AXIS,))


def is_list_of_numbers(node: PyTree) -> bool:
    """Whether a node stands for one array, and is no pytree of them."""
    return type(node) is list and all(np.isscalar(x) or is_list_of_numbers(x) for x in node)


def as_jax(tree: PyTree, name: str) -> PyTree:
    """A pytree of JAX arrays. Real numbers get JAX's precision, and whole ones stay whole."""

    def convert(leaf: Any) -> Array:
        try:
            array = jnp.asarray(leaf)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be an array of numbers, or a pytree of them; it holds "
                f"{type(leaf).__name__} that is not one"
            ) from error
        if jnp.iscomplexobj(array):
            raise TypeError(f"{name} must hold real numbers; got values of type {array.dtype}")
        return array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return jax.tree.map(convert, tree, is_leaf=is_list_of_numbers)


def shapes_of(tree: PyTree) -> PyTree:
    """For a message."""
    return jax.tree.map(jnp.shape, tree)


def as_points(points: PyTree, name: str) -> PyTree:
    """Arrays that all have one leading axis n, of at least 1."""
    points = as_jax(points, name)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(points)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            f"{name} has shape {shapes_of(points)}; pass an (n, d) array, or a pytree with the "
            "same leading axis n ≥ 1 on each leaf"
        )
    return points


def as_points_like(points: PyTree, name: str, others: PyTree, others_name: str) -> PyTree:
    """Points of which each has the form of one of the others."""
    points = as_points(points, name)
    forms = [jax.tree.flatten(tree) for tree in (points, others)]
    mine, theirs = ((structure, [a.shape[1:] for a in leaves]) for leaves, structure in forms)
    if mine != theirs:
        raise ValueError(
            f"{name} has shape {shapes_of(points)} but {others_name} has {shapes_of(others)}; "
            "they may differ only in their first axis"
        )
    return points


def as_one_each(
    values: Any, name: str, n: int, dtype: type = float, *, stack: bool = False
) -> Array:
    """An array of shape (n,); or, if a stack is allowed, of shape (n, k)."""
    array = as_jax(values, name)
    if not isinstance(array, jax.Array) or array.shape[:1] != (n,) or array.ndim > 1 + stack:
        wanted = f"({n},) or ({n}, k)" if stack else f"({n},)"
        raise ValueError(f"{name} has shape {shapes_of(array)} but must have shape {wanted}")
    return array.astype(dtype)
