"""A few weighted rows with exactly the means of a whole sample."""

import jax
import numpy as np

from mdq._fitting.caratheodory import reduce_rows
from mdq._fitting.correcting import as_scores_weight_it
from mdq._fitting.default_kernels import in_units
from mdq._inputs.checks import PerPoint, PointsLike, as_shares, require_at_most
from mdq._inputs.companions import read_values
from mdq._inputs.devices import on_device_of_input
from mdq._inputs.digits import centred
from mdq._inputs.points import flatten
from mdq._methods.result import PointSet, point_set, with_reference
from mdq._runtime.gradients import detach, refuse
from mdq._runtime.hardware import memory
from mdq._runtime.sharding import gather
from mdq._targets.problem import pose
from mdq.core._arguments import is_traced, unless
from mdq.core._arrays import precision

MOST_VALUES, MOST_NUMBERS = 1000, 2e8

_NO_DERIVATIVE = (
    "recombine picks rows, and has no derivative; differentiate the weighted mean of all rows, "
    "which it equals, or use jax.lax.stop_gradient"
)


@on_device_of_input
def recombine(points: PointsLike, values: PerPoint = None, *, weights: PerPoint = None) -> PointSet:
    """At most m + 1 rows, with positive weights, whose means of m values are the whole sample's.

    Σ w_i values[indices[i]] = the mean of values, to rounding. Nothing is promised of any other
    function: for that, use `thin`. It costs O(N m + m³ log N), and works under `jit` and `vmap`,
    where there are always m + 1 rows, and those that are not needed have weight zero.

    Args:
        points: Shape (N, d) or (N,), a pytree with a leading axis N, a table or an ArviZ object.
        values: Shape (N, m) or (N,). The default is x and x², for each coordinate. Columns that
            are constant, or depend linearly on others, need no rows.
        weights: One for each point. The default is the points' own, as any scores that `read_draws`
            found correct them. A point of weight zero is never picked.

    Returns:
        The user's own rows, with `indices`. `discrepancy` is the largest error of a mean, as a
        share of its column's spread; there is no `kernel`.

    Example:
        >>> draws = np.random.default_rng(0).normal(size=(10_000, 3))
        >>> few = mdq.recombine(draws)
        >>> len(few.weights), np.allclose(few.expect(np.square), (draws**2).mean(0), atol=1e-4)
        (7, True)
    """
    points = as_scores_weight_it(points) if weights is None else points
    problem, squares = pose(points, None, weights=weights), values is None
    n = len(problem.x)
    values = problem.x if squares else flatten(read_values(values, problem.record, n), "values")
    m, fewer = values.shape[1] * (1 + squares), "pass fewer values, or use thin"
    require_at_most("recombine", "the number of values", m, MOST_VALUES, fewer)
    parts = "recombine the rows in parts, and then the results with their weights"
    require_at_most("recombine", "rows × columns", values.size, MOST_NUMBERS * memory(), parts)

    inputs = problem.x, values, problem.weights
    (offsets, origin), shares = centred(detach(values)), as_shares(detach(problem.weights), n)
    # What the origin's rounding has left in a column is no reason for another row.
    floor = abs(origin) * np.finfo(float).eps / precision().eps
    units = in_units(offsets, shares).factor  # Float32 could not hold a tiny column's squares.
    offsets, given, floor = jax.device_put((offsets / units[None], shares, floor / units))
    indices, found, error = jax.device_get(reduce_rows(offsets, given, floor, squares))
    overflow = "values are too large to add up; rescale them, or use float64"
    error = unless(~(error < np.inf), error, overflow)
    if not is_traced(found):
        order = np.argsort(indices, kind="stable")
        indices, found = (each[order][found[order] > 0] for each in (indices, found))
    rows = jax.tree.map(lambda leaf: gather(leaf, indices), problem.rows)
    rows, found, error = refuse((rows, found, error), inputs, _NO_DERIVATIVE)
    result = point_set(rows, found, error, None, error[None], True, indices, problem.labels)  # pyright: ignore
    return with_reference(result, problem.rows, shares)
