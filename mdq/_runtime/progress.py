"""Progress bars, drawn in a terminal or a notebook and nowhere else."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def progress(total: float | None, label: str, unit: str = "it") -> "tqdm":
    """A tqdm bar that appears once a run has lasted a second, and leaves nothing behind."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, desc=label, unit=unit, disable=not watched, delay=1.0, leave=False)
