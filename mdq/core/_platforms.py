"""One formula, cut to suit the platform for which it is compiled.

A CPU wants tiles that fit its cache, and loops that end early. A GPU or TPU wants large fused sums,
and loops of known length: for any other, and for a `cond`, the host must read a flag and wait.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, Literal, TypeAlias

import jax

from mdq.core._arrays import Result

Platform: TypeAlias = Literal["cpu", "accelerator"]

# The platform that the present trace is for, where that is known. JAX's caches do not see it, so a
# jitted function that outlives a call takes `known_platform()` as a static argument.
_TRACED_FOR: ContextVar[Platform | None] = ContextVar("platform", default=None)
known_platform = _TRACED_FOR.get
# Set while a tile is traced only to be pulled back, so that it may take a rule that has no forward
# mode. It is no argument, because it must pass through a user's kernel to reach the distances.
REVERSE_ONLY = ContextVar("reverse_only", default=False)


def present_device() -> Any:
    """Where work runs unless its arrays are committed elsewhere."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def platform() -> Platform:
    """That which is being traced for; or else, that of the present device."""
    chosen = jax.default_device.value or jax.default_backend()
    present = "cpu" if getattr(chosen, "platform", chosen) == "cpu" else "accelerator"
    return known_platform() or present


def on_cpu() -> bool:
    """Whether `platform()` is a CPU."""
    return platform() == "cpu"


@contextmanager
def holding(variable: ContextVar, value: object) -> Iterator[None]:
    """Give a context variable a value for a while."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def tracing_for(kind: Platform | None) -> AbstractContextManager:
    """Within this, code is cut for one platform. It gives the same values on any."""
    return holding(_TRACED_FOR, kind)


def by_platform(sizes: dict[Platform, int]) -> int:
    """The size that suits `platform()`."""
    return sizes[platform()]


def choose(cpu: Callable[[], Result], accelerator: Callable[[], Result]) -> Result:
    """One of two ways to the same result. Only the one that is needed is lowered and compiled."""
    if known_platform():
        return cpu() if on_cpu() else accelerator()
    return jax.lax.platform_dependent(cpu=cpu, default=accelerator)


def for_each_platform(work: Callable[[], Result]) -> Result:
    """work(), cut for whichever platform it is compiled for."""

    def traced_for(kind: Platform) -> Result:
        with tracing_for(kind):
            return work()

    return choose(lambda: traced_for("cpu"), lambda: traced_for("accelerator"))
