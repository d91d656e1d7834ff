"""Room for compiled code. Linux allows a process some 65,000 memory maps; past that XLA crashes.

A program takes dozens of them, and a job of a new shape some thousands. So before they run out,
JAX's caches are emptied, and whatever is needed again is compiled again.
"""

import gc
import itertools
from contextlib import suppress
from pathlib import Path

import jax

CROWDED = 0.7  # The share of the maps past which a whole job under jit might not fit.
EVERY = 8  # Counting them takes milliseconds, so it is done once in so many traces.

_traces = itertools.count(1)
_due: list[bool] = []


def maps_in_use() -> float:
    """Their share of the limit; zero on a system that shows none."""
    with suppress(OSError, ValueError):
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / most
    return 0.0


def note_trace() -> None:
    """Count one more program."""
    if next(_traces) % EVERY == 0:
        _due[:] = [True]


def make_room() -> None:
    """Before a compiled call, free all programs if the maps are nearly used up."""
    if _due:
        _due.clear()
        if maps_in_use() > CROWDED:
            jax.clear_caches()
            gc.collect()
