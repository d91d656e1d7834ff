"""A file that gains a line as each run finishes, so that a kill loses only the runs in flight.

Each line is JSON, and holds a run's point beside its value. Lines are only ever added.
"""

import json
import os
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from mdq._inputs.drafts import write_whole
from mdq._inputs.packing import pack, unpack

FORMAT, VERSION = "mdq.checkpoint", 1


def _described(point: PyTree) -> dict[str, Any]:
    """A point's numbers and labels by name, as they come back from JSON."""
    leaves = jax.tree.leaves_with_path(point)
    named = {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}
    named = {name or "x": np.asarray(leaf).tolist() for name, leaf in named.items()}
    return json.loads(json.dumps(named, default=repr))


def _parsed(line: bytes) -> dict:
    """A line's record; or nothing, if a kill cut it short."""
    try:
        return record if isinstance(record := json.loads(line), dict) else {}
    except ValueError:
        return {}


def _value(record: dict) -> PyTree:
    arrays = {
        name: np.zeros(cells["shape"]) if isinstance(cells, dict) else np.array(cells)
        for name, cells in record["arrays"].items()
    }
    return unpack(record["value"], arrays)


class Checkpoint:
    """The finished runs of some points, by row. A file that is not theirs is refused, unchanged."""

    def __init__(self, path: str | os.PathLike, points: Mapping[int, PyTree]) -> None:
        self._path, self._lock = Path(path), threading.Lock()
        self._points = {row: _described(point) for row, point in points.items()}
        if not self._path.exists() or not self._path.stat().st_size:
            write_whole(path, json.dumps({"format": FORMAT, "version": VERSION}).encode())
        self.finished = self._read()
        self._append(b"")  # A file that cannot be written must be found before the first run.

    def _read(self) -> dict[int, PyTree]:
        finished = {}
        with self._path.open("rb") as file:
            if (header := _parsed(file.readline(1000))).get("format") != FORMAT:
                raise ValueError(f"checkpoint: {self._path} is not a checkpoint; name a new file")
            if header["version"] > VERSION:
                raise ValueError(
                    f"checkpoint: {self._path} is in version {header['version']} of the format, "
                    f"but this mdq reads up to version {VERSION}; upgrade mdq"
                )
            for record in filter(None, map(_parsed, file)):
                if record["point"] != self._points.get(record["row"]):
                    raise ValueError(
                        f"checkpoint: {self._path} is of another design, as its row "
                        f"{record['row']} is not this one's; load that design, or name a new file"
                    )
                finished[record["row"]] = _value(record)
        return finished

    def _append(self, content: bytes) -> None:
        with self._lock, self._path.open("ab") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    def add(self, row: int, value: PyTree) -> PyTree:
        """Put a run's value on disk, and return it as a later call will read it."""
        arrays: dict[str, np.ndarray] = {}
        record = {"row": row, "point": self._points[row], "value": pack(value, "value", arrays)}
        record["arrays"] = {
            name: array.tolist() if array.size else {"shape": array.shape}
            for name, array in arrays.items()
        }
        # The line break comes first, so that a line which was cut short cannot spoil the next.
        self._append(b"\n" + json.dumps(record).encode())
        return _value(record)
