"""Arrays that are on a device stay there, and the answer goes there too."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from mdq._runtime.compiling import compiled_by_size
from mdq._runtime.gradients import is_real, under_transform
from mdq._runtime.hardware import is_out_of_memory
from mdq.core._arguments import as_finite, is_list_of_numbers, is_spread, is_traced
from mdq.core._arrays import Numbers
from mdq.core._meshes import takes_any_mesh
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


def _released(leaf: Any) -> Any:
    """Work on a mesh cannot take an array that is tied to one of its devices."""
    return np.asarray(leaf) if _is_committed(leaf) and is_real(leaf) else leaf


def on_device_of_input(verb: Verb) -> Verb:
    """Run a verb on its mesh, or on the device to which the first of its arrays is committed."""
    on_any_mesh = takes_any_mesh(verb)

    @functools.wraps(verb)
    def call(*args: Any, **kwargs: Any) -> Any:
        leaves = jax.tree.leaves((args, kwargs), is_leaf=is_list_of_numbers)
        device, held = jax.default_device.value, list(filter(_is_committed, leaves))
        if held and kwargs.get("mesh") is None:
            device = _own_device(held[0])
        elif held:
            args, kwargs = jax.tree.map(_released, (args, kwargs))
        try:
            with jax.default_device(device):
                return on_any_mesh(*args, **kwargs)
        except (RuntimeError, ValueError) as error:
            if not is_out_of_memory(error):
                raise
            raise MemoryError(_OUT_OF_MEMORY) from error

    return cast(Verb, call)
