"""Whatever a user passes as data, as one kind of object."""

import os
from collections.abc import Mapping
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from dask_anorm._errors import InputError
from dask_anorm._io.arrays.validation import checked, default_dims, from_masked
from dask_anorm._io.open_array import open_array
from dask_anorm._io.readers.joining import stacked
from dask_anorm._io.readers.zarr import from_zarr_array

_WHAT = "the data"


def as_data_array(y: Any, *, storage_options: Mapping[str, Any] | None = None) -> xr.DataArray:
    """The data as a DataArray of real numbers. Computes nothing and leaves `y` as it is.

    Data that comes from a file has its path in `encoding["source"]`; where there are several
    files, `encoding["sources"]` lists them all.
    """
    if isinstance(y, str | os.PathLike):
        return open_array(y, storage_options=storage_options)
    if isinstance(y, xr.DataTree):
        y = y.to_dataset()
    if isinstance(y, xr.Dataset):
        return _from_dataset(y)
    return checked(_labelled(y), _WHAT)


def _from_dataset(dataset: xr.Dataset) -> xr.DataArray:
    arrays = {name: checked(y, f"the variable {name!r}") for name, y in dataset.data_vars.items()}
    if not arrays:
        raise InputError("The Dataset has no data variables. Give one that holds the array.")
    y = stacked(arrays, "the Dataset") if len(arrays) > 1 else next(iter(arrays.values()))
    origins = [dataset, *dataset.data_vars.values()]
    found = [each.encoding["source"] for each in origins if "source" in each.encoding]
    if sources := list(dict.fromkeys(found)):
        y = y.copy(deep=False)
        y.encoding = {**y.encoding, "source": sources[0], "sources": sources}
    return y


def _labelled(y: Any) -> xr.DataArray:
    if isinstance(y, xr.DataArray):
        return y.copy(deep=False)
    if isinstance(y, zarr.Array):
        return from_zarr_array(y)
    if isinstance(y, pd.DataFrame) and y.index.nlevels > 1 and y.shape[1] == 1:
        y = y.iloc[:, 0]  # a long table, as `to_dataframe` makes
    if isinstance(y, pd.Series):
        return _from_series(y)
    if isinstance(y, pd.DataFrame | pd.Categorical | xr.Variable):
        return xr.DataArray(y)
    if dask.is_dask_collection(y) and hasattr(y, "chunks"):
        if any(np.isnan(size) for size in y.shape):
            raise InputError(
                "The chunk sizes of the data are unknown. Call `compute_chunk_sizes()` on it."
            )
        return xr.DataArray(xr.Variable(default_dims(y.ndim), y))
    if type(y).__module__.startswith(("h5py", "h5netcdf", "netCDF4")):  # NumPy would load it all
        raise InputError(
            "The data is a variable of an open file, which workers cannot share. "
            "Open it lazily with open_array(path, variable)."
        )
    if not isinstance(y, list | tuple | int | float) and not hasattr(y, "__array__"):
        raise InputError(
            f"The data is a {type(y).__name__}. Give a DataArray, a Dataset, a NumPy, Dask or "
            "Zarr array, or the path of a file."
        )
    try:
        values = np.ma.array(y) if isinstance(y, list | tuple | np.ma.MaskedArray) else y
        values = np.asarray(from_masked(values))
    except ValueError as error:
        raise InputError(
            "The nested lists of the data differ in length. Fill the gaps with NaN."
        ) from error
    return xr.DataArray(values, dims=default_dims(values.ndim))


def _from_series(series: pd.Series) -> xr.DataArray:
    """Each level of the index becomes a dim."""
    if not isinstance(series.index, pd.MultiIndex):
        return xr.DataArray(series.array, [(series.index.name or "dim_0", series.index)])
    if series.index.has_duplicates:
        raise InputError(
            f"The index of the data repeats {series.index[series.index.duplicated()][0]}. "
            "Keep one value for each cell."
        )
    flat = checked(xr.DataArray(series.array), _WHAT)
    y = pd.Series(flat.values, series.index, name=series.name).to_xarray()
    return y.assign_attrs(flat.attrs)
