"""The map between a model's own points and flat, unconstrained coordinates."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from mdq._inputs.names import Labels, has_names, is_labelled, labels_of, match
from mdq._inputs.points import Layout, as_position, flatten
from mdq._inputs.tables import align_series
from mdq._runtime.compiling import compiled
from mdq._runtime.sequential import can_batch
from mdq._stored import Stored
from mdq.core._arguments import as_floats, is_traced, require, unless
from mdq.core._arrays import Numbers, Points, Scalar, Vector, namespace, precision
from mdq.core._batches import map_rows

BLUR = 1e-3  # Rounding to float32 may move unconstrained coordinates this far, and no further.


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

    def constrain(self, z: Vector) -> tuple[Vector, Scalar]:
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
    one = eqx.Partial(_one, f, layout)
    apply = map_rows if can_batch(one, rows[0]) else jax.lax.map
    return apply(lambda row: one(row), rows)


def _one(f: Callable, layout: Layout | None, row: Vector) -> PyTree:
    return f(row if layout is None else layout.unflatten(row))


class Space(eqx.Module, Stored):
    """Where points live: freely, inside bounds, or behind an imported model's own transforms.

    Attributes:
        position: One point, as the user sees it.
        constrain: An imported model's map from one flat vector to a point.
        unconstrain: Its inverse.
        named: Whether points are dicts that may hold more entries than the position does.
        bounds: The bounds of a plain density.
        labels: What the user called each flat coordinate, if the position does not show it.
    """

    position: PyTree
    constrain: Callable | None = None
    unconstrain: Callable | None = None
    named: bool = eqx.field(default=False, static=True)
    bounds: Bounds | None = None
    labels: Labels = eqx.field(default=(), static=True, repr=False)

    @classmethod
    def of_position(cls, position: Any, bounds: Any = None) -> "Space":
        """The space of a user's example point, which may be a pandas Series."""
        pair = isinstance(bounds, tuple | list) and len(bounds) == 2
        ends = dict(zip(("low", "high"), bounds, strict=True)) if pair else {}
        labels, (position, *ends) = align_series(position=position, **ends)
        bounds = ends if pair else bounds
        position = as_position(position)
        labels = labels if getattr(position, "shape", None) == (len(labels),) else ()
        return cls(
            position, bounds=None if bounds is None else Bounds(bounds, position), labels=labels
        )

    @classmethod
    def of_rows(cls, rows: PyTree, known: Labels = ()) -> "Space":
        """The free space of points that are like these rows, whose labels may be known."""
        layout = Layout(rows, 1)
        labels = labels_of(rows, known) if known or is_labelled(rows) else ()
        return cls(layout.unflatten(np.zeros(layout.size)), labels=labels)

    @property
    def layout(self) -> Layout:
        return Layout(self.position)

    @property
    def dimension(self) -> int:
        """The number of unconstrained coordinates: for a simplex, one fewer than its entries."""
        if self.unconstrain is None:
            return self.layout.size
        return jax.eval_shape(lambda x: self.unconstrain(x), self.position).size  # pyright: ignore

    @property
    def has_names(self) -> bool:
        """Whether the user named the coordinates."""
        return bool(self.labels) or has_names(self.position)

    @property
    def all_labels(self) -> Labels:
        """A label for each flat coordinate, named or not."""
        return self.labels or labels_of(self.position, batch_axes=0)

    @property
    def names(self) -> list[str]:
        """A name for each coordinate of a point, before any transform, such as "alpha[3]"."""
        return [label.name for label in labels_of(self.position, self.labels, batch_axes=0)]

    def order_of(
        self, rows: PyTree, name: str, other: str, extra: bool = False
    ) -> list[int] | None:
        """Which of the rows' flat columns are this space's coordinates; None if they are in order.

        Here two things that the user gave meet. If both have names, these must match, though with
        extra the rows may have more. A flat array may stand for a pytree of its size.
        """
        mine, like = Layout(rows, 1), self.layout
        if mine == like and not (self.labels or is_labelled(rows)):
            return None
        if has_names(rows) and self.has_names:
            own, theirs = labels_of(rows), self.all_labels
            lone = mine.is_array and like.is_array
            if lone and "column" not in (own[0].source, theirs[0].source):
                # The names of two lone xarray arrays do not matter, though their labels do.
                own = tuple(label._replace(variable=theirs[0].variable) for label in own)
            if (order := match(own, theirs, name, other, extra)) is not None:
                return None if order == list(range(mine.size)) else order
        if mine.size != like.size:
            raise ValueError(
                f"{name} has {mine.size} coordinates but {other} has {like.size}; "
                "pass shape (n, d), with one row for each point"
            )
        if mine != like and not (mine.is_flat or like.is_flat):
            raise ValueError(
                f"{name} has the form {mine.structure} with shapes {mine.shapes}, but {other} has "
                f"{like.structure} with {like.shapes}; pass them in the same form"
            )
        return None

    def conform(self, rows: PyTree, name: str, other: str) -> Numbers:
        """Rows as a matrix whose columns are in this space's order."""
        x, order = flatten(rows, name), self.order_of(rows, name, other)
        return x if order is None else x[:, order]

    def blurs(self, rows: PyTree, name: str) -> bool:
        """Whether float32 would lose how far some float64 row is from a bound, or from the rest."""
        exact = all(x.dtype.itemsize < 8 for x in jax.tree.leaves(rows))
        if exact or precision().bits == 64 or is_traced(self) or namespace(rows) is not np:
            return False
        x = flatten(rows, name)
        if self.unconstrain is None:
            ends = np.array([x.min(axis=0), x.max(axis=0)])
            gaps = np.where(ends[1] > ends[0], ends[1] - ends[0], np.inf)
            if self.bounds:
                gaps = np.minimum(gaps, np.minimum(ends - self.bounds.low, self.bounds.high - ends))
            return bool((BLUR * gaps < abs(np.spacing(ends.astype(np.float32)))).any())
        near = x.astype(np.float32)
        far = np.where(
            x == near, near, np.nextafter(near, np.copysign(np.inf, x - near, dtype="f"))
        )
        a, b = (_each(self.unconstrain, side, self.layout) for side in (near, far))
        with np.errstate(invalid="ignore"):
            return not is_traced(a) and not (abs(np.asarray(a) - np.asarray(b)) < BLUR).all()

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
        row = jax.tree.map(lambda x: as_floats(x, "position")[None], self.position)
        return self.encode(row, "position")[0]

    def decode(self, z: Numbers) -> PyTree:
        """Points as the user sees them."""
        if self.constrain is None and self.bounds is None:
            return self.layout.unflatten(z)
        return _each(self.constrain or self._bounded, z)

    def _bounded(self, z: Vector) -> PyTree:
        return self.layout.unflatten(self.bounds.constrain(z)[0] if self.bounds else z)
