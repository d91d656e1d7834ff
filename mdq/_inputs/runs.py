"""A sampler's own record of a run: its draws, and how many of them diverged."""

from typing import Any

import numpy as np


def read_run(run: Any) -> tuple[Any, int | None]:
    """The draws of a NumPyro MCMC, by chain, or else the run itself; and any divergences."""
    if hasattr(run, "get_samples") and hasattr(run, "get_extra_fields"):
        run, statistics = run.get_samples(group_by_chain=True), run.get_extra_fields()
    else:
        statistics = getattr(run, "sample_stats", {})
    return run, int(
        np.sum(np.asarray(statistics["diverging"]))
    ) if "diverging" in statistics else None
