"""Read NumPy's .npy and .npz files."""

import io
import tokenize
import zipfile
import zlib
from collections.abc import Sequence

import numpy as np

from mdq._files.lines import MAX_BYTES, check_size
from mdq._files.table import Table

_DAMAGE = (
    *(ValueError, EOFError, OSError, MemoryError, RuntimeError, SyntaxError, TypeError),
    *(tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)


class ArrayTable(Table):
    """A table that is numbers already.

    Attributes:
        scores: The table of scores that was saved with it, if any.
    """

    def __init__(self, values: np.ndarray, path: str, header: list[str] | None = None) -> None:
        _check(values, path)
        if values.ndim > 3:
            raise ValueError(
                f"{path} has shape {values.shape}; save (draws, d) or (chains, draws, d)"
            )
        self._values = values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1)
        self.scores: Table | None = None
        super().__init__(path, header, self._values.shape[1])
        if values.ndim == 3:
            self.notes.append(f"read shape {values.shape} as (chains, draws, coordinates)")

    def __len__(self) -> int:
        return len(self._values)

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        return self._values.take(self.positions(names), axis=1).astype(float, copy=False)

    def cells(self, row: int) -> list[str]:
        return [str(value + 0) for value in self._values[row].tolist()]  # True + 0 is 1


def is_array_file(file: io.BufferedReader) -> bool:
    """Whether a file begins as .npy and .npz files do, whatever its name."""
    return file.peek(6).startswith((b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06"))


def read_arrays(file: io.BufferedReader, path: str) -> ArrayTable:
    """Read one array, the arrays "points" and "scores", or one array for each variable."""
    arrays = _load(file, path)
    if arrays.keys() == {"points", "scores"}:
        table = ArrayTable(arrays["points"], path)
        table.scores = ArrayTable(arrays["scores"], f"{path} (scores)")
        return table
    if len(arrays) == 1:
        (values,) = arrays.values()
        if not values.dtype.names:
            return ArrayTable(values, path)
        arrays = {name: values[name] for name in values.dtype.names}
    for name, values in arrays.items():
        _check(values, f"{path} ({name!r})")
    shapes = [values.shape for values in arrays.values()]
    # Arrays that share two axes may be chains of draws, or draws and their gradients.
    two_axes = len(shapes) > 1 and len({s[:2] for s in shapes}) == 1 and len(shapes[0]) > 1
    if two_axes or len({s[0] for s in shapes}) != 1 or "scores" in arrays:
        found = ", ".join(f"{name!r} {values.shape}" for name, values in arrays.items())
        raise ValueError(
            f"{path} does not show which axis counts the draws: it holds {found or 'nothing'}; "
            "save one array (draws, d) named 'points', and any scores as 'scores'"
        )
    header = [
        name + (str([i + 1 for i in index]).replace(" ", "") if index else "")
        for name, values in arrays.items()
        for index in np.ndindex(values.shape[1:])
    ]
    return ArrayTable(np.hstack([v.reshape(len(v), -1) for v in arrays.values()]), path, header)


def _load(file: io.BufferedReader, path: str) -> dict[str, np.ndarray]:
    try:
        source = file if file.seekable() else io.BytesIO(file.read(MAX_BYTES))
        loaded = np.load(source, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"points": loaded}
        with loaded:
            members = loaded.zip.infolist()
            if not all(member.filename.endswith(".npy") for member in members):
                raise ValueError("it is a spreadsheet or another zip archive; save it as CSV")
            check_size("unpacked, it", sum(member.file_size for member in members))
            return {name: np.asarray(loaded[name]) for name in loaded.files}
    except _DAMAGE as error:
        cause = "it holds Python objects" if "allow_pickle" in str(error) else error
        raise ValueError(f"{path} cannot be read as arrays of numbers: {cause}") from error


def _check(values: np.ndarray, path: str) -> None:
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{path} holds values of type {values.dtype}; save real numbers")
    if values.ndim == 0 or values.size == 0:
        raise ValueError(f"{path} has shape {values.shape}, so no rows; save one for each draw")
