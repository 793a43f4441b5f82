"""Arrays that users give as covariates, and their values at the labels of other data."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._errors import InputError


def named_arrays(given: Any, like: xr.DataArray) -> dict[str, xr.DataArray]:
    """A Dataset, a table or a dict. An array without dim names has those of `like`."""
    if isinstance(given, xr.DataArray | pd.Series) and given.name is not None:
        given = {given.name: given}
    if not isinstance(given, Mapping | pd.DataFrame):
        raise InputError(
            f"`covariates` is a {type(given).__name__}. Give a formula such as 'Sex * age', or a "
            "Dataset or a dict of DataArrays by name."
        )
    return {str(name): in_numpy(_array(given[name], str(name), like)) for name in given}


def _array(value: Any, name: str, like: xr.DataArray) -> xr.DataArray:
    if isinstance(value, pd.Series):
        if isinstance(value.index, pd.MultiIndex) and value.index.is_unique:
            return value.to_xarray()
        return xr.DataArray(value, dims=[value.index.name or "dim_0"])
    if isinstance(value, tuple | xr.Variable):
        return xr.DataArray(xr.as_variable(value))
    if isinstance(value, xr.DataArray):
        return value
    if np.shape(value) != like.shape:
        raise InputError(
            f"The covariate {name!r} does not say over which dims it runs. Give a DataArray, or a "
            f"pair such as ({like.dims[0]!r}, values)."
        )
    return xr.DataArray(value, dims=like.dims)


def in_numpy(array: xr.DataArray) -> xr.DataArray:
    """Without pandas' own types, which do not broadcast. A categorical's order is in the attrs."""
    if isinstance(array.dtype, np.dtype):
        return array
    series = pd.Series(array.data)
    if isinstance(series.dtype, pd.CategoricalDtype):
        array = array.assign_attrs(levels=list(series.cat.categories))
    elif series.dtype.kind in "iuf":
        return array.copy(data=series.to_numpy(float, na_value=np.nan))
    elif series.dtype.kind == "M":
        return array.copy(data=series.dt.tz_localize(None).to_numpy())
    return array.copy(data=series.to_numpy(object, na_value=None))


def labelled_as(values: xr.Variable, like: xr.DataArray) -> xr.DataArray:
    """In the order of the dims of `like`, with their labels and no other coordinate."""
    values = values.transpose(*like.dims, missing_dims="ignore")
    others = [
        n for n, x in like.coords.items() if n not in like.xindexes or {*x.dims} - {*values.dims}
    ]
    return xr.DataArray(
        values.data,
        like.coords.to_dataset().drop_vars(others).coords,
        values.dims,
        attrs=values.attrs,
    )


def looked_up(
    array: xr.DataArray, like: xr.DataArray, new: Collection[Hashable] = (), fitted: bool = False
) -> xr.DataArray | None:
    """At the labels of `like`, with NaN at those that it lacks. None if they cannot be matched.

    Entries without labels are matched by position, but never along the `new` dims. Those of a
    `fitted` array count from 0.
    """
    values = in_numpy(array).variable
    for dim in array.dims:
        if dim not in like.dims and (dim not in like.coords or like[dim].ndim):
            return None
        have, want = array.indexes.get(dim), like.indexes.get(dim)
        if dim not in like.dims:
            want = pd.Index([like[dim].values[()]])
        if fitted and have is None and want is not None and want.dtype.kind in "iu":
            have = pd.RangeIndex(array.sizes[dim])
        if have is None or want is None:
            if dim in new or array.sizes[dim] != like.sizes.get(dim):
                return None
        elif not have.equals(want):
            if not have.is_unique:
                return None
            at = have.get_indexer(want)
            values = values.isel({dim: at.clip(0)})
            if (at < 0).any():
                values = values.where(xr.Variable([dim], at >= 0))
    return labelled_as(values.squeeze([d for d in values.dims if d not in like.dims]), like)
