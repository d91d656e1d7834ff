"""Judging any points by draws that the user trusts."""

import dataclasses

import jax
import numpy as np

from mdq._checking.report import Check, assess, run_evidence
from mdq._inputs.checks import PerPoint, PointsLike, as_shares, as_weights, require_at_most
from mdq._inputs.companions import read_weights
from mdq._inputs.containers import own_weights, read_points
from mdq._inputs.devices import on_device_of_input
from mdq._inputs.points import column_names, flatten
from mdq._inputs.space import Space
from mdq._methods.result import PointSet
from mdq._runtime.gradients import detach, refuse
from mdq._runtime.hardware import memory, speed
from mdq._runtime.host import to_python
from mdq._targets.laws import Fixed
from mdq._targets.marginals import Marginals, as_marginals
from mdq._targets.problem import pose_draws
from mdq._targets.qmc import reference_of
from mdq.core._arguments import unless

FEWEST_DRAWS = 10
MOST_POINTS, MOST_NUMBERS = 200_000, 3e8
NO_DERIVATIVE = (
    "check has no derivative, as it works on ranks; differentiate mdq.mmd, or pass "
    "jax.lax.stop_gradient of its arguments"
)


def _coded(laws: Marginals, points: PointsLike, name: str) -> PointsLike:
    x = laws.encode(points, name)
    names = [k for k, law in zip(laws.names, laws.laws, strict=False) if not isinstance(law, Fixed)]
    return dict(zip(names, x.T, strict=True)) if names else x


@on_device_of_input
def check(
    points: PointsLike, draws: PointsLike, *, weights: PerPoint = None, ordered: bool = True
) -> Check:
    """Compare points with draws that you trust, margin by margin, pair by pair and as a whole.

    The points pass if they are no worse than nearly all sets of as many random draws, within the
    draws' own Monte Carlo error. The draws must pass too: as chains, of which one is split in two,
    they must agree and be worth enough. It gives no warning: read `.ok`, or print the result.

    Args:
        points: A `PointSet`, or points of shape (n, d) or (n,), a pytree or a table.
        draws: In the form of the points, with one or two leading axes; or a NumPyro `MCMC`, an
            ArviZ object, a table or `Marginals`. If you can, use draws that the points were not
            fitted to.
        weights: One for each point. The default is a `PointSet`'s own, or equal ones.
        ordered: False says that the draws are a table and no chain, so their order is not judged.

    Example:
        >>> draws = np.random.default_rng(0).normal(size=(4000, 2))
        >>> points = mdq.quantise(mdq.Normal([0, 0], 1.0), 50).points
        >>> mdq.check(points, draws).ok, mdq.check(points + 1, draws).ok
        (True, False)
    """
    labels = points.labels if isinstance(points, PointSet) else ()
    laws = as_marginals(draws)
    draws = draws if laws is None else laws
    if isinstance(points, PointSet):
        laws = laws or (points.reference if isinstance(points.reference, Marginals) else None)
        points, weights = points.points, points.weights if weights is None else weights
    if laws is not None:  # Their categories are words, which are judged by their codes.
        draws = reference_of(laws).draws if draws is laws else draws
        points, draws = _coded(laws, points, "points"), _coded(laws, draws, "draws")
    mine = read_points(points, "points")
    weights = own_weights(mine, "points") if weights is None else read_weights(weights, mine)
    w = as_weights(weights, mine.n)
    w = unless(~(w.sum() > 0), w, lambda: f"weights must have a positive sum; got {w.sum():.3g}")
    require_at_most(
        "check", "the number of points", mine.n, MOST_POINTS * speed() ** 0.5, "pass a subset"
    )
    space = Space.of_rows(mine.rows, labels)
    run = pose_draws(draws, space).declared(ordered=ordered)
    if len(run.x) < FEWEST_DRAWS:
        raise ValueError(f"draws has {len(run.x)} rows, too few to judge by; pass the whole run")
    size = run.x.size + mine.n * run.x.shape[1]
    require_at_most(
        "check", "rows × columns", size, MOST_NUMBERS * memory(), "pass fewer draws or columns"
    )

    x, w, y = detach(given := (flatten(mine.rows, "points"), w, run.x))
    shares = None if run.weights is None else as_shares(run.weights, len(y))
    evidence = run_evidence(y, shares, run.order, run.order_weights, run.record)
    found = assess(x, w, evidence, lambda: column_names(mine.rows, space.labels), lenient=True)[0]
    if isinstance(draws, np.ndarray | jax.Array) and len(draws) == len(y):
        found = dataclasses.replace(found, r_hat=None)  # Bare rows are not known to be a chain.
    return refuse(to_python(found, given), given, NO_DERIVATIVE)
