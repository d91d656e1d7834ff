"""What the devices at hand offer: a CPU backend, float64, speed and memory."""

from typing import Any

import jax

from mdq.core._arguments import Devices, as_mesh
from mdq.core._platforms import Platform, by_platform, present_device

# The limits on sizes are stated for two CPU cores with 8 GB. An accelerator is allowed more.
SPEED: dict[Platform, int] = {"cpu": 1, "accelerator": 100}
MEMORY = 8e9


def cpu_device() -> Any:
    """This process's first CPU device, or None if JAX_PLATFORMS leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def require_cpu(reason: str) -> Any:
    """The CPU device, for work that cannot do without it."""
    if (device := cpu_device()) is None:
        listed = jax.config.values["jax_platforms"]
        raise RuntimeError(
            f"{reason}, so it needs JAX's CPU backend, which JAX_PLATFORMS={listed} leaves out; "
            f"set JAX_PLATFORMS={listed},cpu"
        )
    return device


def has_float64() -> bool:
    """A TPU does not: it imitates some operations in float64, and cannot compile the rest."""
    return jax.default_backend() in ("cpu", "gpu")


def device_count(mesh: Devices | None) -> int:
    """Those of a mesh; or one, without it."""
    return 1 if (devices := as_mesh(mesh)) is None else devices.size


def speed(mesh: Devices | None = None) -> float:
    """The factor on a limit that stands for time. On n, for work of n², take its root."""
    return by_platform(SPEED) * device_count(mesh)


def memory() -> float:
    """The factor on a limit that stands for one device's memory. A CPU does not report its own."""
    reported = (present_device().memory_stats() or {}).get("bytes_limit", 0)
    return max(reported / MEMORY, 1)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether XLA ran out of memory. JAX's fast path for a repeated call raises ValueError."""
    return isinstance(error, RuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)
