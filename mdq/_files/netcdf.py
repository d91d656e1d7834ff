"""Read the NetCDF files of ArviZ and xarray."""

import math
from typing import IO

import numpy as np

from mdq._files.lines import check_shape
from mdq._files.table import ColumnTable
from mdq._inputs.bookkeeping import WEIGHT
from mdq._inputs.checks import import_extra
from mdq._inputs.xarrays import draw_axes, read_variables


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
        grid = np.meshgrid(*(draws[axis].values for axis in axes), indexing="ij")
        names = [".chain", ".iteration"] if len(axes) == 2 else [".draw"]
        columns = [c.ravel() if c.dtype.kind in "iuf" else c.ravel().astype(str) for c in grid]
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
