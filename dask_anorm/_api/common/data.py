"""Whatever a user passes as data, as one kind of object."""

import contextlib
import os
import warnings
from collections.abc import Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.arrays.validation import checked, default_dims, from_masked
from dask_anorm._io.open_array import open_array
from dask_anorm._io.readers.file_labels import first_difference, in_common_terms, lined_up
from dask_anorm._io.readers.joining import stacked
from dask_anorm._io.readers.markers import masked
from dask_anorm._io.readers.zarr import from_zarr_array

_WHAT = "the data"
_RAGGED = "The nested lists of the data differ in length. Fill the gaps with NaN."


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
    return _values(_labelled(y), _WHAT)


def _values(y: xr.DataArray, what: str) -> xr.DataArray:
    return masked(checked(y, what), what)


def _from_dataset(dataset: xr.Dataset) -> xr.DataArray:
    arrays = {name: _values(y, f"the variable {name!r}") for name, y in dataset.data_vars.items()}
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
    if isinstance(y, list | tuple) and (members := _members(y)):
        return _from_members(members, y)
    try:
        values = np.ma.array(y) if isinstance(y, list | tuple | np.ma.MaskedArray) else y
        values = np.asarray(from_masked(values))
    except ValueError as error:
        raise InputError(_RAGGED) from error
    return xr.DataArray(values, dims=default_dims(values.ndim))


def _members(nested: Any) -> list[Any]:
    """The labelled arrays of nested lists; none if the lists hold anything else."""
    if isinstance(nested, xr.DataArray | pd.Series | pd.DataFrame):
        return [nested] if nested.ndim else []
    members: list[Any] = []
    for each in nested if isinstance(nested, list | tuple) else ():
        if not (found := _members(each)):
            return []
        members += found
    return members


def _from_members(members: list[Any], nested: Any) -> xr.DataArray:
    """Labelled arrays, lined up with the first. As for any list, the dims have no names."""
    arrays = [_values(xr.DataArray(each), _WHAT) for each in members]
    dims = arrays[0].dims
    arrays = [y.transpose(*dims) if set(y.dims) == set(dims) else y for y in arrays]
    for dim in dims:
        if not all(y.dims == dims for y in arrays):
            break
        if all(dim in y.indexes for y in arrays):
            with contextlib.suppress(InputError):  # they differ, as is said next
                arrays = in_common_terms(arrays, [f"array {n}" for n in range(len(arrays))], dim)
        causes = [first_difference(arrays[0], y, dim) for y in arrays]
        arrays = [
            y if c else lined_up(y, arrays[0], dim) for y, c in zip(arrays, causes, strict=True)
        ]
        if cause := next(filter(None, causes), None):
            warnings.warn(
                f"The arrays 0 and {causes.index(cause)} of the list differ in their labels: "
                f"{cause}. They are matched by position there. Check that this is meant.",
                AnormWarning,
                stacklevel=2,
            )
    stack = da.stack if any(y.chunks is not None for y in arrays) else np.stack
    following = iter(arrays)

    def together(item: Any) -> Any:
        listed = isinstance(item, list | tuple)
        return stack([together(each) for each in item]) if listed else next(following).data

    try:
        values = together(nested)
    except ValueError as error:
        raise InputError(_RAGGED) from error
    return xr.DataArray(xr.Variable(default_dims(values.ndim), values))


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
