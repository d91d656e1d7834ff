"""Arrays that are on a device stay there, and the answer goes there too."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from mdq._runtime.compiling import compiled_by_size
from mdq._runtime.gradients import under_transform
from mdq._runtime.hardware import is_out_of_memory
from mdq.core._arguments import as_finite, is_spread, is_traced
from mdq.core._arrays import Numbers
from mdq.core._meshes import (
    call_on_automatic_axes,
    change_arguments,
    changed_where,
    is_shared,
    leaves_where,
)
from mdq.core._platforms import present_device

Verb = TypeVar("Verb", bound=Callable)

# A CPU's array of fewer numbers is read where it lies, by NumPy, which compiles nothing.
SMALL_ON_CPU = 2**18

_OUT_OF_MEMORY = (
    "the device ran out of memory; lower the number of points, rows or columns, or the size of the "
    "arrays that a log-density or kernel makes for one point"
)

_all_finite = compiled_by_size(lambda array: jnp.isfinite(array).all())


def _own_device(leaf: object) -> Any:
    """The one device that holds a concrete JAX array, or None."""
    if not isinstance(leaf, jax.Array) or is_traced(leaf) or is_spread(leaf):
        return None
    return leaf.device if isinstance(leaf.device, jax.Device) else next(iter(leaf.devices()))


def stays_on_device(leaf: Any) -> bool:
    """Whether an array is to be checked and used on its device, with no copy on the host."""
    if (device := _own_device(leaf)) is None or device != present_device():
        return False
    small = (
        device == jax.local_devices()[0] and device.platform == "cpu" and leaf.size < SMALL_ON_CPU
    )
    return not small and jnp.issubdtype(leaf.dtype, jnp.floating) and not under_transform()


def as_finite_in_place(value: Any, name: str) -> Numbers:
    """`as_finite` for an entry per point. Of an array on a device, only one flag is read back."""
    if stays_on_device(value) and _all_finite(value):
        return value.astype(float)
    return as_finite(value, name)


def _is_committed(leaf: Any) -> bool:
    return _own_device(leaf) is not None and leaf.committed


def _is_loose(leaf: Any) -> bool:
    return _own_device(leaf) is not None and not leaf.committed


def _is_whole_on_a_mesh(leaf: Any) -> bool:
    return is_spread(leaf) and leaf.is_fully_replicated


def _read(array: jax.Array) -> Numbers:
    return array if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) else np.asarray(array)


def on_device_of_input(verb: Verb) -> Verb:
    """Run a verb on its mesh, or on the device to which the first of its arrays is committed."""

    @functools.wraps(verb)
    def call(*args: Any, **kwargs: Any) -> Any:
        device, held = jax.default_device.value, []
        if kwargs.get("mesh") is not None:  # It cannot take arrays that are tied to one device.
            args, kwargs = change_arguments(_is_committed, _read, args, kwargs)
        elif held := leaves_where(_is_committed, (args, kwargs)):
            device = _own_device(held[0])
        else:  # Every device would do all of the work.
            args, kwargs = change_arguments(_is_whole_on_a_mesh, _read, args, kwargs)
        try:
            with jax.default_device(device):
                if is_shared(args, kwargs) or not under_transform():
                    result = call_on_automatic_axes(verb, args, kwargs)
                else:
                    result = verb(*args, **kwargs)
        except (RuntimeError, ValueError) as error:
            if not is_out_of_memory(error):
                raise
            raise MemoryError(_OUT_OF_MEMORY) from error
        if not held or device == present_device():
            return result
        # An answer that was not committed would draw the next step back to the default device.
        return changed_where(_is_loose, lambda array: jax.device_put(array, device), result)

    return cast(Verb, call)
