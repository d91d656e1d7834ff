"""What only an eager call can do: read values, and keep float64's digits on the host.

The verbs go through these, so that each is written once, traced or not.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from mdq._inputs.checks import is_traced
from mdq._inputs.compiling import compiled_by_size
from mdq._pairwise.arrays import Numbers, Result, namespace
from mdq._pairwise.rows import first_copy, subsample

ROUNDING = 8  # A coordinate whose range is below so many of its last digits is a constant.

_first_copy = compiled_by_size(first_copy)


def to_host(tree: PyTree, dtype: type | None = None) -> PyTree:
    """The arrays in NumPy, where a small operation compiles nothing; unless one is traced."""
    if is_traced(tree):
        return tree
    tree = jax.device_get(tree)
    return tree if dtype is None else jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


def to_python(tree: PyTree, *sources: PyTree) -> PyTree:
    """Scalars as Python's own; or as JAX's, if they or what they came from are traced."""
    if is_traced(tree, sources):
        return jax.tree.map(jnp.asarray, tree)
    return jax.tree.map(lambda leaf: np.asarray(leaf).item(), tree)


def surely(flag: Numbers | np.bool | bool) -> bool:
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
def finest_precision(*trees: PyTree) -> Iterator[bool]:
    """Work in float64 unless these are traced, or the caller is; and say whether they are."""
    traced = is_traced(trees, jax.device_put(0))
    with jax.enable_x64(jax.enable_x64.value or not traced):
        yield traced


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


def copies_of(x: Numbers, held: Numbers | None = None) -> Numbers:
    """For each row, the first that equals it and is held as it is; on the host, in all digits."""
    if namespace(x, held) is not np:
        return jax.device_get(_first_copy(x, held))
    rows = np.ascontiguousarray(x if held is None else np.column_stack([x, held])) + 0  # No −0.
    _, first, group = np.unique(rows.view(f"V{rows[0].nbytes}"), True, True)
    return first[group.ravel()]


def _rough_median(x: Numbers) -> np.ndarray:
    some = np.sort(x[subsample(len(x), 64)], axis=0)
    return some[len(some) // 2]


def centred(x: Numbers) -> tuple[Numbers, Numbers]:
    """Host rows less their rough median, so that a cast to float32 keeps their digits; and that."""
    if not isinstance(x, np.ndarray):
        return x, np.zeros(x.shape[1])
    origin = _rough_median(x)
    return x - origin, origin


def comparable(draws: Numbers, weights: Numbers | None, *others: Numbers) -> list[Numbers]:
    """Draws and others in units that float32 can hold, with rounding noise made constant.

    Only draws on the host have digits to lose; others are left as they are.
    """
    if not isinstance(draws, np.ndarray) or is_traced(weights):
        return [draws, *others]
    held = draws if weights is None else draws[np.asarray(weights) > 0]
    with np.errstate(all="ignore"):
        origin, span = _rough_median(held), np.ptp(held, axis=0)
        single = (held[:64].astype(np.float32) == held[:64]).all(axis=0)
        eps = np.where(single, np.finfo(np.float32).eps, np.finfo(float).eps)
        whole = (held[:64] % 1 == 0).all(axis=0) & (span >= 1)
        constant = (span <= ROUNDING * eps * abs(origin)) & ~whole
        unit = np.where(constant, np.maximum(abs(origin), 1), span)
        scaled = (((rows - origin) / unit).clip(-1e30, 1e30) for rows in others)
        return [(draws - origin) * (~constant / unit), *scaled]


def comparable_scores(
    x: Numbers, scores: Numbers, weights: Numbers | None
) -> tuple[Numbers, Numbers, Numbers]:
    """Rows and scores in units that float32 can hold; and each column's unit, over the largest."""
    if not isinstance(x, np.ndarray) or is_traced(weights):
        return x, scores, np.ones(x.shape[1])
    held = x if weights is None else x[np.asarray(weights) > 0]
    span = np.ptp(held, axis=0)
    rows = (x - _rough_median(held)) / np.where(span > 0, span, 1)
    return rows, (scores * span).clip(-1e17, 1e17), (span / (span.max() or 1)).clip(1e-30)
