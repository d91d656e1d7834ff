"""Whatever holds a user's points (tables, ArviZ objects, lists of chains, pytrees) as rows."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from mdq._inputs import xarrays as xr
from mdq._inputs.bookkeeping import COLUMN_SAMPLE, bookkeeping
from mdq._inputs.names import (
    Labelled,
    Labels,
    column_label,
    element_label,
    is_labelled,
    labelled,
    labels_of,
    listed,
    unlabelled,
)
from mdq._inputs.points import Layout, as_arrays, as_rows, column_names, flatten
from mdq._inputs.record import Draws, Record, join, repeat_counts
from mdq._inputs.space import Space
from mdq._inputs.tables import (
    columns_of,
    is_pandas,
    pandas_index,
    read_column,
    read_table,
    table_of_rows,
)
from mdq.core._arguments import as_floats, is_traced
from mdq.core._arrays import Numbers, namespace
from mdq.kernels._warning import warn

# People run up to a few dozen chains, each of at least so many draws. A list of so few vectors of
# that length is far more often a list of chains than of points.
MOST_CHAINS, FEWEST_DRAWS = 32, 50


class Given(NamedTuple):
    """Points with one batch axis, and what their container said about them.

    Attributes:
        rows: A pytree of arrays, which are `Labelled` if the container named their elements.
        batch: (n,), or (chains, draws) if the chains are known and of one length.
        record: The rows' chains, labels, weights, divergences and scores.
        whole_run: Whether it is a sampler's whole output, which holds more than a model's point.
        labels: What the container called its coordinates.
    """

    rows: PyTree
    batch: tuple[int, ...]
    record: Record
    whole_run: bool = False
    labels: Labels = ()

    @property
    def n(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    @property
    def chains(self) -> int:
        return len(self.record.lengths)


def _of_arrays(rows: PyTree, batch: tuple[int, ...]) -> Given:
    """The last batch axis counts a chain's draws, and any before it count chains."""
    return Given(rows, batch, Record((math.prod(batch[-1:]),) * math.prod(batch[:-1])))


def _with_index(given: Given, points: Any) -> Given:
    index = points.index if is_pandas(points) else given.record.index
    return given._replace(record=given.record._replace(index=index))


def is_result(value: object) -> bool:
    """Whether a value is a PointSet, which is defined on a higher floor."""
    return isinstance(value, eqx.Module) and hasattr(value, "discrepancy")


def read_points(points: Any, name: str, *, chains: bool = False, size: int = 0) -> Given:
    """Points that come with no example. The number of coordinates, if known, settles doubts."""
    if isinstance(points, Given):
        return points
    if given := _named(points, name, 1 + chains):
        return given
    if is_list_of_chains(points, chains) or (chains and _is_tuple_of_chains(points, name)):
        return _join(list(points), name, None)
    if not chains:
        _doubt_chains(points, name, size)
    _doubt_entries(points, name)
    if type(points) is dict:
        points = {key: _as_variable(value, key, name) for key, value in points.items()}
    return _with_index(_of_arrays(*as_rows(points, name, chains=chains)), points)


def read_model_points(points: Any, name: str, space: Space) -> tuple[Given, PyTree]:
    """Points of a Density: the rows to give back, and their coordinates in the position's form."""
    position, layout = space.position, space.layout
    lone = xr.is_xarray(points, "DataArray") and layout.is_array
    given = _named(points, name, max(1, points.ndim - np.ndim(position)) if lone else 1)
    if not given and not isinstance(position, list | tuple):
        points = list(points) if type(points) is tuple else points
        given = _join(points, name, position) if is_list_of_chains(points, True) else None
    points = given.rows if given else points
    points = dict(points) if isinstance(points, Mapping) and type(position) is dict else points
    if (isinstance(points, Labelled) and points.labels) or _is_dict_of_columns(points, space):
        if not given:
            # With an entry for each coordinate, a second axis can only count draws.
            grouped = all(np.ndim(x) == 2 for x in jax.tree.leaves(as_arrays(points, name)))
            given = read_points(points, name, chains=grouped and len(points) == layout.size)
        return _fit(given, name, space)
    named = space.named or bool(given and given.whole_run and isinstance(position, Mapping))
    rows, batch = as_rows(points, name, position, named=named)
    if len(batch) > 1 and is_labelled(points):
        raise ValueError(
            f"{name} has draws of shape {batch[1:]} where the target has one value; "
            "select one along that dimension, or give the Density a position of that shape"
        )
    given = given._replace(rows=rows) if given and len(batch) == 1 else _of_arrays(rows, batch)
    given = _with_index(given, points)
    coordinates = {key: rows[key] for key in position} if named else rows
    if space.labels and (order := space.order_of(coordinates, name, "the target")):
        return given, layout.unflatten(flatten(coordinates, name)[:, order])
    labels = labels_of(rows) if is_labelled(rows) else ()
    return given._replace(rows=unlabelled(rows), labels=labels), unlabelled(coordinates)


def _is_dict_of_columns(points: Any, space: Space) -> bool:
    """Whether a dict is not in the position's form, but its names may show how it fits."""
    if not isinstance(points, Mapping):
        return False
    if space.layout.is_array:
        return bool(space.labels) or (len(points) == 1 and is_labelled(points))
    lacking = isinstance(space.position, Mapping) and space.position.keys() - points.keys()
    return bool(lacking and lacking & {column_label(str(key)).variable for key in points})


def _fit(given: Given, name: str, space: Space) -> tuple[Given, PyTree]:
    """Named columns in the form of a model's point, which is then that of the rows too."""
    x, layout = flatten(given.rows, name), space.layout
    order = space.order_of(given.rows, name, "the target", extra=space.named or given.whole_run)
    rows = coordinates = layout.unflatten(x[:, order] if order else x)
    if layout.is_array:
        rows = given.rows if order else unlabelled(given.rows)
    elif order and space.named:  # the model's other sites are passed along
        names, used = column_names(given.rows), set(order)
        rows = {key: x[:, j] for j, key in enumerate(names) if j not in used} | rows
    labels = labels_of(given.rows)
    labels = tuple(labels[j] for j in order) if order else labels
    return given._replace(rows=rows, labels=labels), coordinates


def _named(points: Any, name: str, axes: int) -> Given | None:
    """The rows of a container that has names; else None. A bare DataArray has so many axes."""
    if is_result(points):
        rows, batch = as_rows(points.points, name)
        if type(rows) is np.ndarray or (isinstance(rows, jax.Array) and not is_traced(rows)):
            rows = labelled(np.asarray(rows), points.labels) if points.labels else rows
        index = pandas_index(points.row_index)
        record = Record(batch, weights=points.weights, index=index, placed=True, check=points.check)
        return Given(rows, batch, record)
    if isinstance(points, Draws):
        unnamed = points.names == tuple(f"x{j + 1}" for j in range(len(points.names)))
        labels = map(column_label, points.names)
        rows = points.points if unnamed else labelled(points.points, tuple(labels))
        # Once its points have been replaced, the rest is not known to go with them.
        record = points.record if sum(points.record.lengths) == len(rows) else Record((len(rows),))
        fits = points.scores is not None and np.shape(points.scores) == np.shape(rows)
        scores = points.scores if fits else None
        record = record._replace(weights=points.weights, scores=scores)
        return Given(rows, (len(rows),), record, whole_run=True)
    if hasattr(points, "get_samples") and hasattr(points, "get_extra_fields"):  # NumPyro's MCMC
        given = _of_arrays(*as_rows(points.get_samples(group_by_chain=True), name, chains=True))
        flags = points.get_extra_fields().get("diverging")
        flags = None if flags is None else as_floats(flags, "diverging") > 0
        return given._replace(record=given.record._replace(diverging=flags), whole_run=True)
    if (variables := xr.posterior_variables(points, name)) is not None:
        return Given(*xr.read_variables(variables, name, xr.statistics_of(points)), whole_run=True)
    if xr.is_xarray(points, "DataArray") and (xr.draw_axes(points) or 0 < points.ndim <= axes + 1):
        found = xr.draw_axes(points) or list(points.dims[:axes])
        rows = xr.read_array(points, found, str(points.name or "x"), name)
        return Given(rows, tuple(points.sizes[axis] for axis in found), xr.record_of(points, found))
    if (columns := columns_of(table := table_of_rows(points))) is not None:
        rows, record = read_table(table, columns, name)
        return Given(rows, (len(rows),), record)
    return None


def _as_variable(value: Any, key: Any, name: str) -> Any:
    """An entry of a dict. If it is a table, its columns label the variable's elements."""
    if (columns := columns_of(value)) is None or all(map(str.isdigit, columns)):
        return value
    rows = np.column_stack([read_column(columns[c], c, f"{name}[{key!r}]") for c in columns])
    return labelled(rows, tuple(element_label(str(key), [c], "labels") for c in columns))


def is_list_of_chains(points: Any, ragged: bool) -> bool:
    """Whether each item of a list is a chain, or one draw, in the same form as the others."""
    if type(points) not in (list, tuple) or not points:
        return False
    first = points[0]
    if isinstance(first, Mapping) or xr.is_xarray(first, "DataTree", "InferenceData"):
        if not all(type(item) is type(first) for item in points):
            return False
        return not isinstance(first, dict) or len(set(map(_form, points))) == 1
    if hasattr(type(first), "columns") or isinstance(first, Draws):
        return True
    if xr.is_xarray(first, "DataArray"):
        return all(xr.is_xarray(item, "DataArray") and xr.draw_axes(item) for item in points)
    if isinstance(first, tuple) and hasattr(first, "_fields") and type(points) is list:
        return len(set(map(_form, points))) == 1
    shapes = [getattr(item, "shape", ()) for item in points]
    uneven = all(shapes) and len({s[1:] for s in shapes}) == 1 and len(set(shapes)) > 1
    return uneven and (ragged or (len(shapes[0]) > 1 and type(points) is list))


def _is_tuple_of_chains(points: Any, name: str) -> bool:
    """Whether equal arrays are each (draws, …), and not one variable's (chains, draws, …)."""
    if type(points) is not tuple or len({getattr(item, "shape", ()) for item in points}) != 1:
        return False
    if len(shape := getattr(points[0], "shape", ())) < 2:
        return len(shape) == 1
    long = shape[0] > shape[1]
    if shape[1] >= FEWEST_DRAWS if long else shape[0] > MOST_CHAINS:
        warn(
            f"{name} is a tuple of arrays of shape {shape}, and each was read as "
            f"{'a chain' if long else 'a variable'}; pass chains as a list, or variables as a dict"
        )
    return long


def _form(chain: Any) -> tuple:
    layout = Layout(as_arrays(chain, "points"), 1)
    return layout.structure, layout.shapes


def _join(items: list, name: str, position: PyTree) -> Given:
    """One chain after another. Items that are single draws are one chain."""
    parts = []
    for i, item in enumerate(items):
        if not (part := _named(item, f"{name}[{i}]", 1)):
            item = as_arrays(item, f"{name}[{i}]")
            if _is_one_draw(item, position):
                item = jax.tree.map(lambda leaf: leaf[None], item)
            part = _of_arrays(*as_rows(item, f"{name}[{i}]"))
        parts.append(part)
    records = [part.record._replace(weights=None) for part in parts]
    if any(p.record.weights is not None and np.ptp(p.record.weights) for p in parts):
        # Only repeat counts have a scale that is the same from one chain to the next.
        own = (np.ones(p.n) if p.record.weights is None else p.record.weights for p in parts)
        counts = [w if (w == np.round(w)).all() else repeat_counts(w) for w in own]
        if any(count is None for count in counts):
            raise ValueError(f"{name} is a list of weighted chains; join them, and their weights")
        records = [r._replace(weights=count) for r, count in zip(records, counts, strict=True)]
    first = parts[0].rows
    like, blocks = Space.of_rows(first), []
    for i, part in enumerate(parts):
        rows = part.rows
        if (order := like.order_of(rows, f"{name}[{i}]", f"{name}[0]")) is not None:
            rows = like.layout.unflatten(flatten(rows, f"{name}[{i}]")[:, order])
            if (scores := records[i].scores) is not None:
                records[i] = records[i]._replace(scores=scores[:, order])
        blocks.append(jax.tree.leaves(unlabelled(rows)))
    leaves = [namespace(each).concatenate(each) for each in zip(*blocks, strict=True)]
    leaves = [
        labelled(leaf, own.labels) if isinstance(own, Labelled) else leaf
        for leaf, own in zip(leaves, jax.tree.leaves(first), strict=True)
    ]
    rows, lengths = jax.tree.unflatten(like.layout.structure, leaves), {part.n for part in parts}
    even = len(lengths) == 1 and lengths != {1} and all(len(p.batch) == 1 for p in parts)
    batch = (len(parts), parts[0].n) if even else (len(leaves[0]),)
    if position is None and even and len(parts) > max(parts[0].n, MOST_CHAINS):
        warn(
            f"{name} was read as {len(parts)} chains of {parts[0].n} draws; if each item is "
            "one draw, stack them into one dict of arrays"
        )
    record = join(records)
    record = record._replace(lengths=(len(parts),)) if lengths == {1} else record
    return Given(rows, batch, record, parts[0].whole_run)


def _is_one_draw(item: PyTree, position: PyTree) -> bool:
    if isinstance(position, Mapping) and isinstance(item, Mapping):
        item = {key: item[key] for key in position if key in item}
    return any(leaf.ndim == 0 for leaf in jax.tree.leaves(item)) or (
        position is not None and Layout(item) == Layout(position)
    )


def doubt_order(given: Given, name: str) -> None:
    """Warn of very many very short chains, for work that depends on the order of the rows."""
    length = given.n // given.chains
    if not given.whole_run and given.chains > max(length, MOST_CHAINS) and length > 1:
        warn(
            f"{name} was read as {given.chains:,} chains of {length} draws; if its axes are "
            "(draws, chains), as emcee stores them, swap them with numpy.swapaxes(x, 0, 1)"
        )


def _doubt_chains(points: Any, name: str, size: int) -> None:
    """A few very long points are far more likely to be chains."""

    def are_chains(count: int, length: int) -> bool:
        few = 1 < count <= MOST_CHAINS
        return few and length >= max(FEWEST_DRAWS, 4 * count) and length != size

    advice = "pass chains=True if they are chains"
    parts = list(points.values()) if isinstance(points, dict) else [points]
    for part in parts:
        shapes = {getattr(x, "shape", ()) for x in part} if type(part) is list else set()
        if len(shapes) == 1 and len(shape := shapes.pop()) == 1 and are_chains(len(part), *shape):
            raise ValueError(
                f"{name} holds a list of {len(part)} arrays of length {shape[0]}; {advice}, or "
                "numpy.stack them if each is one point"
            )
    starts = {getattr(part, "shape", ())[:2] for part in parts}
    start = starts.pop() if len(starts) == 1 < len(parts) and not size else ()
    if len(start) == 2 and are_chains(*start):
        warn(f"{name} was read as only {start[0]} points, as each entry begins {start}; {advice}")


def _doubt_entries(points: Any, name: str) -> None:
    """Every entry of a pytree is a coordinate, so say if some do not look like one."""
    if type(points) is list and all(isinstance(item, dict) for item in points) and points:
        keys = [set(item) for item in points]
        if set.intersection(*keys) and (odd := set.union(*keys) - set.intersection(*keys)):
            warn(
                f"{name} was read as the parts of one point, as only some of its dicts have "
                f"{listed(sorted(map(str, odd)))}; if they are chains, give them the same names"
            )
    entries = points if isinstance(points, dict) else {}
    columns = {
        key: value
        for key, value in entries.items()
        if isinstance(key, str) and isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
    }
    found = bookkeeping(list(columns), lambda key: columns[key].flat[:COLUMN_SAMPLE])
    found |= {"logdensity", "potential_energy"}.intersection(getattr(points, "_fields", ()))
    if found:
        warn(
            f"{name}: {listed(sorted(found))} seems to be a sampler's bookkeeping, but is used as "
            "a coordinate; pass the parameters alone"
        )


def own_weights(given: Given, name: str) -> Numbers | None:
    """The container's weights, scaled to sum to one; None if it has none, or equal ones."""
    weights = given.record.weights
    if given.record.placed:
        weights = as_floats(weights, "weights")
        return weights if is_traced(weights) or np.ptp(weights) or len(weights) == 1 else None
    if weights is None or not np.ptp(weights):
        return None
    if weights.shape != (given.n,) or not 0 < weights.sum() < np.inf:
        raise ValueError(
            f"{name} holds weights that are not one for each point, with a positive sum"
        )
    return weights / weights.sum()
