"""Stages whose size decides how they are compiled, and the rows that float32 can hold."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._inputs.points import first_equal
from mdq._pairwise.arrays import Numbers, compiled_hastily
from mdq._pairwise.rows import first_copy, subsample

Result = TypeVar("Result")

# Arguments of fewer numbers than this are dealt with sooner than the optimiser would finish.
SMALL_ARGUMENTS = 500_000


def staged(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function, compiled with the least optimisation; with none if its arguments are small."""
    optimised, hasty = compiled_hastily(function, 1), compiled_hastily(function)

    def call(*arguments: PyTree) -> Result:
        size = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(arguments))
        return (hasty if size < SMALL_ARGUMENTS else optimised)(*arguments)

    return call


def centred(x: Numbers) -> tuple[Numbers, Numbers]:
    """Host rows less their rough median, so that a cast to float32 keeps their digits; and that."""
    if not isinstance(x, np.ndarray):
        return x, np.zeros(x.shape[1])
    some = np.sort(x[subsample(len(x), 64)], axis=0)
    return x - some[len(some) // 2], some[len(some) // 2]


_first_copy = staged(first_copy)


def copies_of(x: Numbers, held: Numbers) -> Numbers:
    """For each row, the first that equals it and is held as it is; on the host, in all digits."""
    if isinstance(x, np.ndarray) and isinstance(held, np.ndarray):
        return first_equal(np.column_stack([x, held]))
    return jax.device_get(_first_copy(x, held))
