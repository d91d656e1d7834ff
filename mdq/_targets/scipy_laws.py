"""A distribution of scipy.stats, frozen or of the newer kind, with a table that it has verified."""

import dataclasses
import warnings
from functools import partial
from typing import Any

import numpy as np

from mdq._runtime.host import special
from mdq._targets.laws import Categories, Law, SciPyLaw, scipy_quantile
from mdq._targets.tabulating import MOST_DISAGREEMENT, tabulate_counts, tabulate_quantiles


def _continuous(law: Any, name: str) -> SciPyLaw:
    table = tabulate_quantiles(partial(scipy_quantile, law), name)
    z = np.linspace(-3.5, 3.5, 29)
    x, levels = table.quantile(z), special().ndtr(z)
    rounding = 4 * np.spacing(abs(x)) + 1e-300
    if not (
        (law.cdf(x - rounding) < levels + MOST_DISAGREEMENT)
        & (law.cdf(x + rounding) > levels - MOST_DISAGREEMENT)
    ).all():
        raise ValueError(
            f"{name} has quantiles that its own CDF contradicts; check its parameters, or use a "
            "sample of it as the target"
        )
    return SciPyLaw(law, table)


def _discrete(law: Any, name: str) -> Law:
    shift = 0.0
    if hasattr(law, "kwds"):  # SciPy finds no mass at 3.1 − 0.1, so the shift is taken apart.
        shapes, options = law.args[: law.dist.numargs], dict(law.kwds)
        shift = options.pop("loc", law.args[-1] if len(law.args) > len(shapes) else 0)
        law = law.dist(*shapes, **options)
    if hasattr(listed := getattr(law, "dist", law), "xk"):
        values = listed.xk + shift
        return Categories(listed.pk, values if (values % 1).any() else values.astype(int))
    table = tabulate_counts(law.pmf, law.support(), np.asarray(law.mean()), name)
    return dataclasses.replace(table, edges=table.edges + shift // 1, offset=np.asarray(shift % 1))


def of_scipy(law: Any, name: str) -> Law:
    """A SciPy distribution as a Law."""
    from scipy import stats

    if isinstance(law, type) or (hasattr(law, "freeze") and type(law).__name__.endswith("_gen")):
        raise TypeError(
            f"{name} is not frozen; call it with its parameters, as in scipy.stats.norm(0, 1)"
        )
    if not (hasattr(law, "ppf") or hasattr(law, "icdf")):
        raise TypeError(
            f"{name} has no inverse CDF; give each number a name and a law, and tie them together "
            "by correlation="
        )
    low, _ = law.support()
    if np.ndim(low):
        raise ValueError(f"{name} has shape {low.shape}; give each number a name and a law")
    if np.isnan(low):
        raise ValueError(f"{name} has no support; check its parameters")
    # Far tails make SciPy warn of overflow and of slow integrals. The table is verified instead.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if hasattr(law, "ppf"):
            discrete = isinstance(getattr(law, "dist", law), stats.rv_discrete)
        else:  # The newer discrete laws have an infinite density at each value.
            median = law.icdf(0.5)
            discrete = np.isinf(law.pdf(median)) and law.pmf(median) > 0
        return _discrete(law, name) if discrete else _continuous(law, name)
