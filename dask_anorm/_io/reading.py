"""From a path to a labelled array, whatever the format."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from dask_anorm._errors import AnormError, InputError
from dask_anorm._io.arrays import checked, coded, default_dims, listing, repeated, stacked
from dask_anorm._io.files import File, find_files, format_of
from dask_anorm._io.netcdf_files import netcdf_entries
from dask_anorm._io.variables import choose
from dask_anorm._io.zarr_files import zarr_entries

_ENTRIES = {"zarr": zarr_entries, "netcdf": netcdf_entries}


def open_array(
    path: str | os.PathLike[str],
    variable: str | Sequence[str] | None = None,
    *,
    dims: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Open a file as a labelled array, lazily where its format allows."""
    (file,) = find_files(path, storage_options)
    entries = _ENTRIES[format_of(file)](file)
    names = choose(entries, [variable] if isinstance(variable, str) else variable, file)
    arrays = {name: checked(entries[name].read(), str(file)) for name in names}
    y = arrays[names[0]] if len(names) == 1 else stacked(arrays, str(file))
    y.encoding = {"source": file.url}
    return y
