"""Unconstrained draws as the user sees them: their values, their variables and their names."""

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._inputs.space import Space
from mdq._runtime.control import in_batches
from mdq._runtime.host import to_host
from mdq.core._arrays import Numbers, namespace

DECODED_ROWS = 512  # Rows are decoded in batches of one size, so that a model compiles once.
MOST_MATCHED = 300  # Past so many coordinates, a model's are not matched with its variables.


def decode(space: Space, z: Numbers) -> PyTree:
    """Any number of rows as the user sees them."""
    if space.bounds is None and space.constrain is None:
        return space.decode(to_host(z))
    return in_batches(space.decode, z, DECODED_ROWS)


def variables_of(space: Space, points: PyTree) -> Numbers:
    """The position's variables, without what a model computes from them, as one matrix."""
    variables = {key: points[key] for key in space.position} if space.named else points
    leaves = to_host(jax.tree.leaves(variables))
    xp = namespace(leaves)
    return xp.hstack([xp.asarray(a, float).reshape(len(a), -1) for a in leaves])


def plain_values(space: Space, knots: Numbers) -> Numbers:
    """For a table of each coordinate's values, those of the user's variable that it alone sets."""
    d, count = knots.shape
    if space.constrain is None:
        return (
            knots
            if space.bounds is None
            else variables_of(space, decode(space, to_host(knots).T)).T
        )
    if d > MOST_MATCHED:
        return knots
    # A variable is set by one coordinate if it follows that one when all are shuffled.
    knots, orders = to_host(knots), np.random.default_rng(0).random((d, count)).argsort(axis=1)
    xp = namespace(knots)
    rows = xp.hstack([knots, knots[np.arange(d)[:, None], orders]]).T
    values = variables_of(space, decode(space, rows))
    xp, own, mixed = namespace(values), values[:count], values[count:]
    with np.errstate(invalid="ignore"):
        follows = (abs(own[orders] - mixed[None]) <= 1e-5 * xp.ptp(own, axis=0)[None, None]).all(1)
    follows &= ((follows.sum(axis=0) == 1) & xp.isfinite(own).all(axis=0))[None]
    return xp.where(follows.any(axis=1)[:, None], own.T[follows.argmax(axis=1)], knots)


def coordinate_names(space: Space, z: Numbers) -> list[str]:
    """The user's name for each unconstrained coordinate: that of the value which it moves most."""
    names, d = space.names, len(z)
    if space.constrain is None or d > MOST_MATCHED:
        return names if len(names) == d else [f"unconstrained coordinate {j}" for j in range(d)]
    steps = np.asarray(z) + 0.1 * np.vstack([np.eye(d), -np.eye(d)])
    ahead, behind = np.split(variables_of(space, decode(space, steps)), 2)
    return [names[j] for j in np.nan_to_num(abs(ahead - behind)).argmax(axis=1)]
