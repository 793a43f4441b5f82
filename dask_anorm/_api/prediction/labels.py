"""What users give in `at`, as a table of labels and coordinates along one dim."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.common.alignment import listing, only_counts
from dask_anorm._api.distribution.parameters import numbered, sized
from dask_anorm._errors import InputError
from dask_anorm._io.arrays.coordinates import along


class Targets(NamedTuple):
    """Where to predict along one dim."""

    table: xr.DataArray  # positions, under the coordinates and any labels
    grid: xr.Dataset | None = None  # the coordinates as given, if they span several dims


def targets(given: Any, own: xr.DataArray) -> Targets:
    """One entry of `at`. `own` has the fit's coordinates along that dim."""
    (dim,), index = own.dims, own.indexes.get(own.dims[0])
    columns = _as_dataset(given, dim, index)
    if dim in columns.dims:
        columns = along(columns.set_coords(list(columns.data_vars)), dim).to_dataset()
    elif dim in columns.coords and not columns[dim].ndim:  # as `sel` leaves one label
        kept = (name for name in own.coords if name in columns and not columns[name].ndim)
        columns = xr.Dataset(coords={name: (dim, columns[name].values[None]) for name in kept})
    sizes = dict(columns.sizes)
    if not columns.variables or 0 in sizes.values():
        raise InputError(f"`at` has nothing for {dim!r}. Give labels, or a Dataset of coordinates.")
    flat = {
        name: each.to_index()
        if each.dims == tuple(sizes) == (name,)
        else each.set_dims(sizes).values.ravel()
        for name, each in columns.variables.items()
    }
    size = math.prod(sizes.values())
    if isinstance(labels := columns.indexes.get(dim), pd.MultiIndex):
        coords = columns.coords
    else:
        if dim in flat:
            labels = _like(pd.Index(flat[dim]), index, dim)
        variables = {name: (dim, labels if name == dim else each) for name, each in flat.items()}
        coords = xr.Dataset(coords=variables).coords
    if labels is not None and (not labels.is_unique or labels.to_flat_index().hasnans):
        faulty = labels[labels.duplicated() | labels.to_flat_index().isna()].unique()
        raise InputError(f"`at` repeats or lacks labels of {dim!r}: {listing(faulty)}. Drop those.")
    grid = columns.set_coords(list(columns.data_vars)) if len(sizes) > 1 else None
    return Targets(numbered(dim, size, coords), grid)


def _as_dataset(given: Any, dim: Hashable, index: pd.Index | None) -> xr.Dataset:
    if isinstance(given, xr.Dataset | xr.Coordinates):
        return given if isinstance(given, xr.Dataset) else given.to_dataset()
    if isinstance(given, xr.DataArray):
        # The labels of `y.time + step` are its values, and its coordinates are out of date.
        moved = given.name == dim and not given.variable.equals(given.coords.variables.get(dim))
        if not moved and (given.coords or given.name is not None):
            own = {} if given.name is None or given.name in given.coords else {given.name: given}
            return given.coords.to_dataset().assign(own)
        given = given.values
    if isinstance(given, dict):
        lists = {name: each if np.ndim(each) else [each] for name, each in given.items()}
        try:
            given = pd.DataFrame({name: pd.Index(each) for name, each in lists.items()})
        except (TypeError, ValueError) as error:
            raise InputError(f"`at` has no table for {dim!r}: {error}. Give a Dataset.") from None
    if isinstance(given, pd.DataFrame):
        named = {name: (dim, pd.Index(given[name])) for name in given}
        # A filtered table keeps row numbers, which are no labels of stations.
        if dim in given or only_counts(given.index) or _only_numbers_rows(given.index, index):
            return xr.Dataset(coords=named)
        return _as_dataset(given.index, dim, index).assign_coords(named)
    stacked = isinstance(index, pd.MultiIndex)
    if isinstance(given, slice | set) or (np.ndim(given) > 1 and not stacked):
        raise InputError(f"`at` gives a {type(given).__name__} for {dim!r}. List the labels.")
    single = isinstance(given, tuple) if stacked else not np.ndim(given)
    given = given[()] if isinstance(given, np.ndarray) else given
    labels = given if isinstance(given, pd.Index) else pd.Index([given] if single else given)
    if not len(labels):
        return xr.Dataset()
    if index is not None and labels.nlevels == index.nlevels > 1:
        labels = labels.set_names(index.names)
    return sized(dim, labels, "at")[1].to_dataset()


def _only_numbers_rows(rows: pd.Index, index: pd.Index | None) -> bool:
    return (
        rows.name is None
        and rows.dtype.kind == "i"
        and index is not None
        and (index.dtype.kind not in "iuf")
    )


def _like(labels: pd.Index, index: pd.Index | None, dim: Hashable) -> pd.Index:
    """Labels of the type of `index`, so that a date may be given as text."""
    numbers = labels.dtype.kind in "iuf"
    dated = pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex | xr.CFTimeIndex
    if index is None or not (isinstance(index, dated) or index.inferred_type == "date"):
        return labels
    try:
        if numbers:
            raise TypeError("they are numbers")
        if isinstance(index, xr.CFTimeIndex):
            each = (xr.date_range(str(x), periods=1, **_calendar(index))[0] for x in labels)
            return xr.CFTimeIndex(list(each))
        if isinstance(index, pd.PeriodIndex):
            return pd.PeriodIndex(labels, freq=index.freq)
        if isinstance(index, pd.TimedeltaIndex):
            return pd.TimedeltaIndex(labels)
        dates = pd.DatetimeIndex(labels)
        if not isinstance(index, pd.DatetimeIndex):
            return pd.Index(dates.date)
        return dates.tz_convert(index.tz) if dates.tz else dates.tz_localize(index.tz)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The labels of {dim!r} are times such as {index[-1]}, but `at` has "
            f"{listing(labels, 3)}: {error}. Give times."
        ) from None


def _calendar(index: xr.CFTimeIndex) -> dict[str, Any]:
    return {"calendar": index.calendar, "use_cftime": True}


def located(labels: pd.Index, index: pd.Index) -> np.ndarray:
    """The position of each label in `index`, or -1. Floats match up to their rounding."""
    found = index.get_indexer(labels)
    kinds = {labels.dtype.kind, index.dtype.kind}
    if "f" in kinds and kinds <= set("iuf") and len(index) > 1 and not index.hasnans:
        ordered, order = index.astype(float).sort_values(return_indexer=True)
        rounding = max(np.finfo(x.dtype).eps for x in (labels, index) if x.dtype.kind == "f")
        tolerance = min(4 * rounding * np.abs(ordered).max(), np.diff(ordered).min() / 4)
        near = ordered.get_indexer(labels.astype(float), "nearest", tolerance=tolerance)
        found = np.where(near < 0, found, order[near])
    return found
