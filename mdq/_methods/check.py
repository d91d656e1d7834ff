"""Judging any points by draws that the user trusts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from mdq._defaults import sampling
from mdq._discrepancy.judging import Check, Evidence, judge
from mdq._inputs.checks import as_shares, as_weights, require_concrete
from mdq._inputs.containers import (
    doubt_order,
    flat_weights,
    own_weights,
    read_model_points,
    read_points,
)
from mdq._inputs.points import column_names, flatten
from mdq._inputs.runs import read_run
from mdq._inputs.space import Space
from mdq._methods.result import PointSet
from mdq._sampling.sampler import mixing_of


def check(points: Any, draws: Any, *, weights: Any = None) -> Check:
    """Compare points with draws that you trust: their means, their sds and their energy distance.

    The points pass if they are no worse than nearly all sets of as many random draws, within the
    draws' own Monte Carlo error. It gives no warning: read `.ok`, or print the result.

    Args:
        points: A `PointSet`, or points of shape (n, d) or (n,), a pytree or a table.
        draws: In the form of the points, with one or two leading axes; or a NumPyro `MCMC`, an
            ArviZ object or a table. Use draws that the points were not fitted to, if you have any.
        weights: One for each point. The default is a `PointSet`'s own, or equal ones.

    Example:
        >>> draws = np.random.default_rng(0).normal(size=(4000, 2))
        >>> points = mdq.quantise(mdq.Normal([0, 0], 1.0), 50).points
        >>> mdq.check(points, draws).ok, mdq.check(points + 1, draws).ok
        (True, False)
    """
    labels = points.labels if isinstance(points, PointSet) else ()
    if isinstance(points, PointSet):
        points, weights = points.points, points.weights if weights is None else weights
    draws, divergences = read_run(draws)
    require_concrete("check cannot run under jit or vmap; call it outside", points, draws, weights)
    mine = read_points(points, "points")
    weights = own_weights(mine, "points") if weights is None else flat_weights(weights, mine.batch)
    weights = np.asarray(as_weights(weights, mine.n), float)
    if not weights.sum() > 0:
        raise ValueError(f"weights must have a positive sum; got {weights.sum():.3g}")
    rows, space = mine.rows, Space.of_rows(mine.rows, labels)
    space = dataclasses.replace(space, named=isinstance(rows, Mapping))  # Draws may hold more.
    theirs, coordinates = read_model_points(draws, "draws", space)
    x, y = (
        np.asarray(flatten(a, name), float)
        for a, name in ((rows, "points"), (coordinates, "draws"))
    )
    doubt_order(theirs, "draws")
    if len(y) < sampling.FEWEST_DRAWS:
        raise ValueError(f"draws has {len(y)} rows, too few to judge by; pass the whole run")
    shares = own_weights(theirs, "draws")
    shares = None if shares is None else np.asarray(as_shares(shares, len(y)))
    chains = theirs.batch[0] if len(theirs.batch) == 2 else 1
    ess, r_hat = mixing_of(y, chains, shares) or (None, None)
    worth = None if ess is None else np.maximum(ess, min(sampling.TRUSTED_ESS, len(y)))
    evidence = Evidence(y, shares, worth, ess, r_hat if chains > 1 else None, divergences, len(y))
    return judge(x, weights, evidence, column_names(rows, space.labels), lenient=True)[0]
