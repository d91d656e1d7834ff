"""What only an eager call can do: read values, and keep float64's digits on the host.

The verbs go through these, so that each is written once, traced or not.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import PyTree

from mdq._runtime.hardware import has_float64, require_cpu
from mdq.core._arguments import is_spread, is_traced
from mdq.core._arrays import Numbers, Result, count_rows, namespace, take


def to_host(tree: PyTree, dtype: type | None = None) -> PyTree:
    """The arrays in NumPy, where a small operation compiles nothing; unless one is traced."""
    if is_traced(tree):
        return tree
    tree = jax.device_get(tree)
    return tree if dtype is None else jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


def special(*arrays: Numbers) -> ModuleType:
    """SciPy's special functions for arrays on the host, and JAX's otherwise."""
    import scipy.special

    return scipy.special if namespace(arrays) is np else jax.scipy.special


def to_python(tree: PyTree, *sources: PyTree) -> PyTree:
    """Scalars as Python's own; or as JAX's, if they or what they came from are traced."""
    if is_traced(tree, sources):
        return jax.tree.map(jnp.asarray, tree)
    return jax.tree.map(lambda leaf: np.asarray(leaf).item(), tree)


def is_known_true(flag: Numbers | np.bool | bool) -> bool:
    """Whether a flag can be read, and is set."""
    return not is_traced(flag) and bool(flag)


def eager_only(function: Callable[..., Result]) -> Callable[..., Result | None]:
    """A warning, or a short cut, that reads values. If an argument is traced it gives None."""

    @functools.wraps(function)
    def call(*args: PyTree, **kwargs: PyTree) -> Result | None:
        return None if is_traced(args, kwargs) else function(*args, **kwargs)

    return call


def is_readable(result: PyTree, field: object, ndim: int) -> bool:
    """False for a result that is traced, or whose field was batched or mapped to another thing."""
    return not is_traced(result) and eqx.is_array_like(field) and np.ndim(field) == ndim  # pyright: ignore


@contextlib.contextmanager
def in_float64(*trees: PyTree) -> Iterator[tuple]:
    """Work in float64, on the arrays that this yields: on the CPU, if the device lacks float64.

    Read the answers to the host within the block. The way out puts them on the user's device.
    """
    device = jax.default_device.value
    if not has_float64():
        device = require_cpu(f"this step is in float64, which a {jax.default_backend()} lacks")
        trees = to_host(trees)
    with jax.enable_x64(True), jax.default_device(device):
        yield trees


def is_staged(*trees: PyTree) -> bool:
    """Whether these are traced, or the caller is under jit, so that results will be."""
    return is_traced(trees, jax.device_put(0))


def finest_precision(*trees: PyTree) -> contextlib.AbstractContextManager[tuple]:
    """`in_float64` in an eager call. A traced one keeps to the user's precision and device."""
    return contextlib.nullcontext(trees) if is_staged(trees) else in_float64(*trees)


def filled(buffer: Numbers, length: Numbers, most: int) -> Numbers:
    """A buffer's first entries. If their number is traced, the last is repeated up to the most."""
    if is_traced(length):
        return buffer[jnp.minimum(jnp.arange(most, dtype=jnp.int32), length - 1)]
    return buffer[:length]


def totals(groups: Numbers, values: Numbers, count: int) -> Numbers:
    """The sum of the values in each of so many groups."""
    if is_traced(groups, values):
        return jax.ops.segment_sum(values, groups, count)
    return np.bincount(groups, values, count)


def padded_size(n: int) -> int:
    """n rounded up to one of a few sizes, so that a sweep over n compiles a few programs."""
    unit = max(32, 2 ** (n.bit_length() - (4 if n <= 2048 else 5)))
    return n + -n % unit


def padded(rows: PyTree, weights: Numbers | None = None) -> tuple[PyTree, Numbers | None]:
    """In an eager call, the rows with copies of the last up to `padded_size`, at weight zero."""
    n = count_rows(rows)
    if is_traced(rows, weights) or any(map(is_spread, jax.tree.leaves((rows, weights)))):
        return rows, weights
    if not (extra := padded_size(n) - n):
        return rows, weights
    rows = take(rows, np.arange(n + extra).clip(max=n - 1))
    return rows, None if weights is None else namespace(weights).pad(weights, (0, extra))


def for_each_row(function: Callable[[Numbers], Numbers], rows: Numbers, *, pad: bool) -> Numbers:
    """function(rows), an entry for each. For rows on the host, the answer is there too."""
    if not isinstance(rows, np.ndarray):
        return function(rows)
    return to_host(function(padded(rows)[0] if pad else rows))[: len(rows)]
