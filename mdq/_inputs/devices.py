"""Arrays that are on a device stay there, and the answer goes there too."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from mdq._runtime.compiling import compiled_by_size
from mdq._runtime.gradients import is_real, under_transform
from mdq.core._arguments import as_finite, is_spread, is_traced
from mdq.core._arrays import Numbers
from mdq.core._platforms import present_device

Verb = TypeVar("Verb", bound=Callable)

# A CPU's array of fewer numbers is read where it lies, by NumPy, which compiles nothing.
SMALL_ON_CPU = 2**18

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


def on_device_of_input(verb: Verb) -> Verb:
    """Run a verb on the device to which the first of its arrays is committed, if any is."""

    def is_numbers(node: object) -> bool:
        return type(node) is list and bool(node) and np.isscalar(node[0])

    def is_committed(leaf: Any) -> bool:
        return _own_device(leaf) is not None and leaf.committed

    @functools.wraps(verb)
    def call(*args: Any, **kwargs: Any) -> Any:
        held = list(filter(is_committed, jax.tree.leaves((args, kwargs), is_leaf=is_numbers)))
        if not held:
            return verb(*args, **kwargs)
        if kwargs.get("mesh") is None:
            with jax.default_device(_own_device(held[0])):
                return verb(*args, **kwargs)
        # Work on a mesh cannot take arrays that are tied to one of its devices.
        args, kwargs = jax.tree.map(
            lambda leaf: np.asarray(leaf) if is_committed(leaf) and is_real(leaf) else leaf,
            (args, kwargs),
        )
        return verb(*args, **kwargs)

    return cast(Verb, call)
