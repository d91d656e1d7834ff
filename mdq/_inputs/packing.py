"""A pytree as named arrays and a JSON entry that says how they fit together, for stored files."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree


def json_scalar(value: Any, name: str) -> Any:
    """A key or a label, as JSON can hold it."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is not None and type(value) not in (str, bool, int, float):
        raise TypeError(f"cannot save {value!r} in {name}; use text or numbers as keys and labels")
    return value


def pack(tree: PyTree, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """A JSON entry for a pytree, whose leaves are added to the arrays."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        if (leaf := np.asarray(tree)).dtype == object:
            return {"objects": [json_scalar(cell, name) for cell in leaf]}
        while name in arrays:
            name += "_"
        arrays[name] = leaf if leaf.dtype.kind in "biufU" else leaf.astype(np.float32)
        return name
    own_order = OrderedDict(tree) if type(tree) is dict else tree  # JAX would sort its keys.
    children = jax.tree.leaves_with_path(own_order, is_leaf=lambda node: node is not own_order)
    keys = [getattr(key, "key", getattr(key, "name", i)) for i, ((key,), _) in enumerate(children)]
    packed = [
        pack(child, f"{name}.{key if str(key).isidentifier() else i}", arrays)
        for i, (key, (_, child)) in enumerate(zip(keys, children, strict=True))
    ]
    if type(tree) in (list, tuple):
        return {type(tree).__name__: packed}
    return {
        "dict": [[json_scalar(key, name), item] for key, item in zip(keys, packed, strict=True)]
    }


def unpack(entry: Any, arrays: Mapping[str, np.ndarray]) -> PyTree:
    """The inverse of `pack`. A class of the user's own comes back as a dict."""
    if entry is None or isinstance(entry, str):
        return entry and arrays[entry]
    ((kind, items),) = entry.items()
    if kind == "objects":
        return np.fromiter(items, object, len(items))
    if kind == "dict":
        return {key: unpack(item, arrays) for key, item in items}
    return {"list": list, "tuple": tuple}[kind](unpack(item, arrays) for item in items)
