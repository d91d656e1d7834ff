"""The map between a model's own points and flat, unconstrained coordinates."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from mdq._inputs.checks import as_floats, namespace, require, unless
from mdq._inputs.points import Layout, flatten
from mdq._pairwise.arrays import Numbers, Points, Scalar, compiled
from mdq._pairwise.batches import map_rows
from mdq._stored import Stored


class Bounds(eqx.Module, Stored):
    """Log and logit transforms for the coordinates that have one bound or two."""

    low: Numbers
    high: Numbers

    def __init__(self, bounds: Any, position: PyTree) -> None:
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise TypeError("bounds must be (low, high), each a scalar or shaped like position")
        low, self.high = (_flat_bound(bound, position) for bound in bounds)
        self.low = require(low < self.high, low, "bounds", "(low, high) with low below high")

    def _ends(self, shape: tuple, xp: ModuleType) -> tuple:
        """Which bounds exist, and the bounds with harmless numbers in place of infinities."""
        low, high = xp.broadcast_to(self.low, shape), xp.broadcast_to(self.high, shape)
        below, above = ~xp.isinf(low), ~xp.isinf(high)
        return below, above, xp.where(below, low, 0), xp.where(above, high, 0)

    def unconstrain(self, x: Numbers, name: str) -> Numbers:
        xp = namespace(x, self)
        inside = (x > self.low[None]) & (x < self.high[None])
        x = require(inside, x, name, "strictly inside the bounds")
        below, above, low, high = self._ends(x.shape, xp)
        z = xp.log(xp.where(below, x - low, 1)) - xp.log(xp.where(above, high - x, 1))
        return xp.where(below | above, z, x)

    def constrain(self, z: Float[Array, " d"]) -> tuple[Float[Array, " d"], Scalar]:
        """The point, and the log of the Jacobian's determinant."""
        below, above, low, high = self._ends(z.shape, jnp)
        both, width = below & above, jnp.where(below & above, high - low, 1)
        log_gap = jnp.where(below == above, 0, jnp.where(below, z, -z))
        one_sided = jnp.where(below, low + jnp.exp(log_gap), high - jnp.exp(log_gap))
        # Measuring from the nearer bound keeps the digits of a point that is close to it.
        two_sided = jnp.where(
            z < 0, low + width * jax.nn.sigmoid(z), high - width * jax.nn.sigmoid(-z)
        )
        log_slope = jnp.log(width) + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        x = jnp.where(both, two_sided, jnp.where(below | above, one_sided, z))
        return x, jnp.where(both, log_slope, log_gap).sum()


def _flat_bound(bound: Any, position: PyTree) -> Numbers:
    def spread(value: Any, part: PyTree) -> list:
        value = as_floats(value, "bounds")
        xp = namespace(value)
        return [xp.broadcast_to(value, leaf.shape).ravel() for leaf in jax.tree.leaves(part)]

    try:
        if jax.tree_util.all_leaves([bound]):
            pieces = spread(bound, position)
        else:
            parts = jax.tree.structure(position).flatten_up_to(bound)
            pieces = jax.tree.leaves(list(map(spread, parts, jax.tree.leaves(position))))
    except ValueError as error:
        raise ValueError(f"bounds must be scalars or shaped like position: {error}") from error
    return namespace(pieces).concatenate(pieces)


@compiled
def _each(f: Callable, rows: Points, layout: Layout | None = None) -> PyTree:
    return map_rows(lambda row: f(row if layout is None else layout.unflatten(row)), rows)


class Space(eqx.Module, Stored):
    """Where points live: freely, inside bounds, or behind an imported model's own transforms.

    Attributes:
        position: One point, as the user sees it.
        constrain: An imported model's map from one flat vector to a point.
        unconstrain: Its inverse.
        named: Whether points are dicts that may hold more entries than the position does.
        bounds: The bounds of a plain density.
    """

    position: PyTree
    constrain: Callable | None = None
    unconstrain: Callable | None = None
    named: bool = eqx.field(default=False, static=True)
    bounds: Bounds | None = None

    @property
    def layout(self) -> Layout:
        return Layout(self.position)

    def encode(self, rows: PyTree, name: str) -> Numbers:
        """Unconstrained coordinates, of shape (n, d)."""
        x = flatten(rows, name)
        if self.unconstrain is None:
            return self.bounds.unconstrain(x, name) if self.bounds else x
        z = as_floats(_each(self.unconstrain, x, self.layout), name)
        good = (abs(z) < np.inf).all(axis=1)
        rule = f"{name} must be strictly inside the model's support"
        return unless(
            ~good.all(), z, lambda: f"{rule}, but row {good.argmin()} is on its edge or outside it"
        )

    def origin(self) -> Numbers:
        """The position's unconstrained coordinates."""
        return self.encode(
            jax.tree.map(lambda x: as_floats(x, "position")[None], self.position), "position"
        )[0]

    def decode(self, z: Numbers) -> PyTree:
        """Points as the user sees them."""
        if self.constrain is None and self.bounds is None:
            return self.layout.unflatten(z)
        return _each(self.constrain or self._bounded, z)

    def _bounded(self, z: Float[Array, " d"]) -> PyTree:
        return self.layout.unflatten(self.bounds.constrain(z)[0] if self.bounds else z)
