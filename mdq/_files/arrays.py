"""Read NumPy's .npy and .npz files, and the NetCDF files of ArviZ and xarray."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO

import numpy as np
from numpy.lib import format as npy

from mdq._files.table import ColumnTable, check_shape, check_size
from mdq._inputs.bookkeeping import WEIGHT
from mdq._inputs.checks import import_extra
from mdq._inputs.record import Record
from mdq._inputs.xarrays import draw_axes, read_variables

# NumPy's own limit refuses a structured array of a few hundred columns.
MAX_HEADER = 2**22
_DAMAGE = (
    *(ValueError, EOFError, OSError, MemoryError, RuntimeError, SyntaxError, TypeError),
    *(tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)


def read_arrays(file: IO[bytes], path: str) -> ColumnTable:
    """Read one array, the arrays "points" and "scores", or one array for each variable."""
    arrays = _load(file, path)
    if arrays.keys() == {"points", "scores"}:
        table = _matrix(arrays["points"], path)
        table.scores = _matrix(arrays["scores"], f"{path} (scores)")
        return table
    if len(arrays) == 1:
        (values,) = arrays.values()
        if not values.dtype.names:
            return _matrix(values, path)
        arrays = {name: values[name] for name in values.dtype.names}
    for name, values in arrays.items():
        _check(values, f"{path} ({name!r})", "biufU")
    shapes = [values.shape for values in arrays.values()]
    # Arrays that share two axes may be chains of draws, or draws and their gradients.
    two_axes = len(shapes) > 1 and len({s[:2] for s in shapes}) == 1 and len(shapes[0]) > 1
    if two_axes or len({s[0] for s in shapes}) != 1 or "scores" in arrays:
        found = ", ".join(f"{name!r} {values.shape}" for name, values in arrays.items())
        raise ValueError(
            f"{path} does not show which axis counts the draws: it holds {found or 'nothing'}; "
            "save one array (draws, d) named 'points', and any scores as 'scores'"
        )
    return table_of_variables(arrays, path)


def table_of_variables(arrays: Mapping[str, np.ndarray], path: str) -> ColumnTable:
    """A column for each element of each variable, named as in theta[1], theta[2], …."""
    rows = max(map(len, arrays.values()), default=0)
    check_shape(path, rows, sum(math.prod(values.shape[1:]) for values in arrays.values()))
    header = [
        name + (str([i + 1 for i in index]).replace(" ", "") if index else "")
        for name, values in arrays.items()
        for index in np.ndindex(values.shape[1:])
    ]
    columns = [column for v in arrays.values() for column in v.reshape(len(v), -1).T]
    return ColumnTable(path, header, columns)


def _matrix(values: np.ndarray, path: str) -> ColumnTable:
    _check(values, path, "biuf")
    if values.ndim > 3:
        raise ValueError(f"{path} has shape {values.shape}; save (draws, d) or (chains, draws, d)")
    rows = values.reshape(-1, values.shape[-1] if values.ndim > 1 else 1)
    table = ColumnTable(path, None, list(rows.T))
    if values.ndim == 3:
        table.record = Record((values.shape[1],) * len(values))
        table.notes.append(f"read shape {values.shape} as (chains, draws, coordinates)")
    return table


def _load(file: IO[bytes], path: str) -> dict[str, np.ndarray]:
    try:
        is_one_array = file.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX
        if is_one_array:
            return _read_within_limits({"points": file})
        with zipfile.ZipFile(file) as archive:
            members = {name.removesuffix(".npy"): archive.open(name) for name in archive.namelist()}
            return _read_within_limits(members)
    except _DAMAGE as error:
        raise ValueError(f"{path} cannot be read as arrays of numbers: {error}") from error


def _read_within_limits(files: dict[str, IO[bytes]]) -> dict[str, np.ndarray]:
    """The arrays of .npy files, once their headers show no pickle and no table past the limits."""
    headers = [_header(file) for file in files.values()]
    check_size("it", sum(math.prod(shape) * dtype.itemsize for shape, dtype in headers))
    are_matrices = len(files) == 1 or files.keys() == {"points", "scores"}
    columns = 0
    for shape, dtype in headers:
        row_axes = 2 if are_matrices and len(shape) == 3 and not dtype.names else 1
        fields = sum(math.prod(dtype[name].shape) for name in dtype.names or ()) or 1
        columns = math.prod(shape[row_axes:]) * fields + (0 if are_matrices else columns)
        check_shape("it", math.prod(shape[:row_axes]), columns)
    options = {"allow_pickle": False, "max_header_size": MAX_HEADER}
    return {name: npy.read_array(file, **options) for name, file in files.items()}


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type of a .npy file's array. The file is left at its start."""
    file.seek(0)
    is_first_version = npy.read_magic(file) == (1, 0)  # The later ones share a layout.
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file, max_header_size=MAX_HEADER)
    if dtype.hasobject:
        raise ValueError("it holds Python objects")
    file.seek(0)
    return shape, dtype


def _check(values: np.ndarray, path: str, kinds: str) -> None:
    if values.dtype.kind not in kinds:
        raise ValueError(f"{path} holds values of type {values.dtype}; save real numbers")
    if values.ndim == 0 or values.size == 0:
        raise ValueError(f"{path} has shape {values.shape}, so no rows; save one for each draw")


def read_netcdf(file: IO[bytes], path: str) -> ColumnTable:
    """The posterior group, or a bare dataset of draws, with columns named as in ArviZ's summary."""
    classic = file.read(3) == b"CDF"
    file.seek(0)
    xarray = import_extra("xarray") if classic else import_extra("xarray", "h5netcdf", "h5py")
    groups = {}
    try:
        if classic:
            groups["/"] = xarray.open_dataset(file, engine="scipy")
        else:
            groups = xarray.open_groups(file, engine="h5netcdf", phony_dims="access")
        draws = groups.get("/posterior", groups["/"])
        if not draws.data_vars:
            raise ValueError(f"it has no posterior group, only {sorted(groups)}")
        axes = draw_axes(first := next(iter(draws.data_vars.values())))
        count = math.prod(first.sizes[axis] for axis in axes)
        check_shape("it", count, sum(v.size for v in draws.data_vars.values()) // max(count, 1))
        statistics = groups.get("/sample_stats", {})
        variables, _, record = read_variables(draws.data_vars, "it", statistics)
        # Dotted names cannot be taken for parameters.
        labels = (draws[axis].values for axis in axes)
        labels = (a if a.dtype.kind in "iuf" else np.array([*map(str, a)], object) for a in labels)
        grid = np.meshgrid(*labels, indexing="ij")
        names = [".chain", ".iteration"] if len(axes) == 2 else [".draw"]
        columns = [c.ravel() for c in grid]
        for rows in variables.values():
            names += [label.name for label in rows.labels]
            columns += list(np.asarray(rows).reshape(len(rows), -1).T)
        if record.weights is not None and np.ptp(record.weights):
            names, columns = [*names, WEIGHT], [*columns, np.asarray(record.weights)]
    except (OSError, ValueError, TypeError, KeyError, IndexError) as error:
        raise ValueError(f"{path} cannot be read as NetCDF draws: {error}") from error
    finally:
        for group in groups.values():
            group.close()
    table = ColumnTable(path, names, columns)
    table.record = record._replace(weights=None)
    return table
