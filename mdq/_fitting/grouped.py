"""A sample's groups, each as a problem of its own with its share of the points."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from optax import GradientTransformation as Optimiser

from mdq._fitting import default_kernels
from mdq._fitting.default_fit import FEWEST_ROWS, fit_by_default
from mdq._fitting.likeness import breaks_a_rule, like_rows, on_ties, real_rows_if, rounded
from mdq._fitting.objective import Fit, Options
from mdq._fitting.placement import descend_discrepancy, place, range_of
from mdq._fitting.thinning import apportion
from mdq._inputs.groups import Groups
from mdq._runtime.compiling import compiled_hastily
from mdq._runtime.host import to_host
from mdq._runtime.progress import progress
from mdq._runtime.sharding import gather
from mdq._targets.known import Empirical
from mdq._targets.problem import Problem
from mdq.core._arguments import outside_any_trace, require_concrete
from mdq.core._arrays import Numbers, namespace
from mdq.core._kernel import KernelLike
from mdq.kernels import Whitened

# A group's rows are padded to a power of two between these, so that groups share compiled code.
LEAST_PADDED, MOST_PADDED = 64, 32_768
WIDENING = 1.2  # At most. Two or three points would otherwise be pushed far past the rows.

_apportion = compiled_hastily(apportion)


class Group(NamedTuple):
    """One group's part of the job.

    Attributes:
        rows: Its rows in the whole sample, with copies of the last as padding.
        sample: Those rows, with weights that sum to one. Padding has none.
        n: The number of its points.
        mass: Its share of the whole sample's weight.
        kernel: For a group with too few points or rows to be fitted in its own shape; else None.
    """

    label: object
    rows: np.ndarray
    sample: Empirical
    n: int
    mass: float
    kernel: Whitened | None


def _count_points(masses: np.ndarray, n: int) -> np.ndarray:
    """In proportion to the masses, but at least one for each group that has any."""
    counts = (masses > 0).astype(int)
    if counts.sum() > n:
        raise ValueError(
            f"by has {counts.sum():,} groups but n is {n}, and each needs a point; raise n, or "
            "merge groups"
        )
    with outside_any_trace():
        turns = _apportion(masses, 1.0 * counts, int(n - counts.sum()))
    return counts + np.bincount(np.asarray(turns), minlength=len(masses))


def each_group(whole: Empirical, groups: Groups, n: int, fewest_rows: int = 0) -> Iterator[Group]:
    """The groups that have any weight, in turn."""
    require_concrete("with by, weights fix each group's share and cannot be traced", whole.weights)
    x, shares = whole.points, np.asarray(whole.weights, float)
    masses = np.bincount(groups.codes, shares, len(groups.labels))
    counts, shared = _count_points(masses, n), None
    order, sizes = np.argsort(groups.codes, kind="stable"), np.bincount(groups.codes)
    members = np.split(order, np.cumsum(sizes)[:-1])
    with progress(n, "groups") as bar:
        for label, rows, count, mass in zip(groups.labels, members, counts, masses, strict=True):
            if not count:
                continue
            rows = rows[shares[rows] > 0]
            own_shape = count > x.shape[1] and len(rows) >= fewest_rows
            if not own_shape and shared is None:
                shared = default_kernels.for_small_groups(x, shares, groups.codes)
            size = max(LEAST_PADDED, 2 ** (len(rows) - 1).bit_length())
            extra = size - len(rows) if size <= MOST_PADDED else 0
            weights, rows = (
                np.pad(shares[rows] / mass, (0, extra)),
                np.pad(rows, (0, extra), "edge"),
            )
            sample = whole.replace(points=gather(x, rows), weights=weights)
            yield Group(label, rows, sample, int(count), mass, None if own_shape else shared)
            bar.update(count)


def _descend(
    problem: Problem, kernel: KernelLike | None, optimiser: Optimiser | None, options: Options
) -> Fit:
    placement = place(problem, None, kernel, options)
    return descend_discrepancy(placement, placement.start(), optimiser, options)


def _widened(group: Group, fit: Fit) -> Numbers:
    """Its points with the total variance of its rows. Few in many dimensions fall short of that."""
    assert group.kernel is not None
    own = Empirical.of_flat(fit.x, to_host(fit.weights))
    (mean, variances), wanted = own.moments(), to_host(group.sample).moments()[1]
    ratio = (wanted / group.kernel.factor**2).sum() / (
        (variances / group.kernel.factor**2).sum() + 1e-30
    )
    x, box = mean + (fit.x - mean) * (ratio**0.5).clip(1, WIDENING), range_of(group.sample)
    assert box is not None
    return namespace(x, box).clip(x, box.low, box.high)


def fit_groups(
    problem: Problem,
    groups: Groups,
    kernel: KernelLike | None,
    optimiser: Optimiser | None,
    options: Options,
) -> list[tuple[Group, Fit]]:
    """Moved points for each group of the sample that is the problem's target."""
    textbook, whole, fits = kernel is not None or optimiser is not None, problem.target, []
    for group in each_group(whole, groups, options.n, FEWEST_ROWS):
        own, asked = problem._replace(target=group.sample), options._replace(n=group.n)
        if textbook or group.kernel is not None:
            fit = _descend(own, group.kernel if kernel is None else kernel, optimiser, asked)
        elif found := fit_by_default(own, None, asked):
            fit = found[1]
        else:
            fit = like_rows(own, _descend(own, None, None, asked), asked)
        fits.append((group, fit))
    small = [i for i, (group, _) in enumerate(fits) if group.kernel is not None]
    if textbook or not small or not options.steps:
        return fits

    # A small group cannot show what values and rules its rows keep to, so the whole sample does.
    x = namespace([fit.x for _, fit in fits]).concatenate([_widened(*fits[i]) for i in small])
    x = on_ties(whole, rounded(whole, x))
    broken = breaks_a_rule(problem, x, firm_only=True)  # So few points cannot match any other.
    for i in small:
        group, fit = fits[i]
        fit, x = fit._replace(x=x[: group.n]), x[group.n :]
        fits[i] = group, real_rows_if(broken, group.sample, fit, options._replace(n=group.n))
    return fits
