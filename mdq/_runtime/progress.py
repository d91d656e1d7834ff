"""Progress bars, drawn in a terminal or a notebook and nowhere else."""

import itertools
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jax.tree_util import Partial
from jaxtyping import Array

from mdq._runtime.gradients import under_transform
from mdq._runtime.hardware import cpu_device
from mdq.core._arrays import Flag, Index, Progress
from mdq.core._platforms import on_cpu

if TYPE_CHECKING:
    from tqdm import tqdm


def progress(total: float | None, label: str, unit: str = "it") -> "tqdm":
    """A tqdm bar that appears once a run has lasted a second, and leaves nothing behind."""
    from tqdm import tqdm

    watched = False
    with suppress(AttributeError, ValueError):  # Standard error may be None, a stand-in, or closed.
        watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(total=total, desc=label, unit=unit, disable=not watched, delay=1.0, leave=False)


_jobs = itertools.count()
_bars: dict[int, "tqdm"] = {}  # Of the compiled loops that are still wanted.


def _show(job: Array, count: Array) -> np.bool:
    if (bar := _bars.get(int(job))) is not None:
        bar.update(int(count) - bar.n)
    return np.bool(bar is not None)


def _report(job: Index, every: Index, count: Index) -> Flag:
    def call() -> Flag:
        return io_callback(_show, jax.ShapeDtypeStruct((), bool), job, count)

    return jax.lax.cond(count % every == 0, call, lambda: jnp.ones((), bool))


@contextmanager
def loop_progress(
    total: float | None, label: str, *, wanted: bool, every: int = 1
) -> Iterator[Progress | None]:
    """A `progress` for a loop of the core, which draws a bar, and ends the loop after Ctrl-C.

    It is None if it is not wanted, as for short work; under a transform; without JAX's CPU backend,
    on which callbacks run; and on an accelerator if no bar is drawn, as it would keep that waiting.
    """
    if not wanted or under_transform() or cpu_device() is None:
        yield None
        return
    job = next(_jobs)
    with progress(total, label) as _bars[job]:
        try:
            report = Partial(_report, np.int32(job), np.int32(every))
            yield None if _bars[job].disable and not on_cpu() else report
        finally:
            del _bars[job]
