"""Choosing among the variables of a file, and decoding those that follow the CF conventions."""

import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import xarray as xr

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.arrays.on_disk import chunked
from dask_anorm._io.arrays.validation import listing, repeated
from dask_anorm._io.readers.detection import File
from dask_anorm._io.zarr.dataset_codec import RECIPE, decode_dataset

UNNAMED_DIM = re.compile(r"phony_dim_\d+")


@dataclass(frozen=True)
class Entry:
    """An array or a data frame in a file. If `likely`, it may be the data when none is named."""

    read: Callable[[], Any]
    likely: bool = True
    is_table: bool = False


def choose(entries: Mapping[str, Entry], wanted: Sequence[str] | None, file: File) -> list[str]:
    """The full names of the wanted variables, or of the only one there is."""
    likely = [name for name, entry in entries.items() if entry.likely] or list(entries)
    if not likely:
        raise InputError(f"{file} holds no array. Check that it was written completely.")
    if wanted is not None:
        return [_full_name(name, entries, likely, file) for name in wanted]
    if len(likely) > 1:
        raise InputError(
            f"{file} holds several variables: {listing(likely)}. Choose one with `variable`, "
            "or a list of them to make one more mode."
        )
    return likely


def _full_name(name: str, names: Collection[str], likely: list[str], file: File) -> str:
    if name.strip("/") in names:
        return name.strip("/")
    nested = [full for full in names if full.endswith(f"/{name}")]
    if len(nested) == 1:
        return nested[0]
    cause = "more than one variable" if nested else "no variable"
    raise InputError(f"{file} has {cause} {name!r}. Choose from {listing(nested or likely)}.")


def cf_entries(groups: Mapping[str, xr.Dataset], file: File) -> dict[str, Entry]:
    """The variables of undecoded groups, by their paths. The root group's path is ""."""
    entries = {}
    for path, group in sorted(groups.items()):
        describing = auxiliary(group)
        for name, variable in group.data_vars.items():
            likely = variable.ndim > 0 and variable.dtype.kind in "biuf" and name not in describing
            read = partial(_decoded, groups, path, str(name), file)
            entries[f"{path}/{name}".lstrip("/")] = Entry(read, likely)
    return entries


def auxiliary(group: xr.Dataset) -> set[str]:
    """The variables that only describe others."""
    keys = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures")
    every = [group.attrs, *(variable.attrs for variable in group.variables.values())]
    return {name for attrs in every for key in keys for name in str(attrs.get(key, "")).split()}


def _decoded(groups: Mapping[str, xr.Dataset], path: str, name: str, file: File) -> xr.DataArray:
    group = groups[path]
    raw = group.variables[name]
    if twice := repeated(raw.dims):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Duplicate dimension names")
            group, raw = _with_own_dims(group, name, twice)
    listed = f"{group.attrs.get('coordinates', '')} {raw.attrs.get('coordinates', '')}".split()
    kept = {name: raw} | {
        key: group.variables[key]
        for key in listed
        if key in group.variables and set(group.variables[key].dims) <= set(raw.dims)
    }
    # A group inherits the labels of the groups above it.
    for above in sorted(groups, key=len):
        if not above or f"{path}/".startswith(f"{above}/"):
            source = group if above == path else groups[above]
            for dim, size in raw.sizes.items():
                if dim in source.variables and source.variables[dim].shape[:1] == (size,):
                    kept[str(dim)] = source.variables[dim]
    y = _decode(xr.Dataset(kept, attrs=group.attrs), name, file)
    y = y.copy(deep=False, data=chunked(y.variable).data)
    unnamed = [dim for dim in y.dims if UNNAMED_DIM.fullmatch(str(dim))]
    return y.rename({dim: f"dim_{y.dims.index(dim)}" for dim in unnamed}) if unnamed else y


def _with_own_dims(
    group: xr.Dataset, name: str, twice: Sequence[Any]
) -> tuple[xr.Dataset, xr.Variable]:
    """NetCDF lets a square matrix use one dim twice; the second use becomes `<dim>_2`."""
    raw = group.variables[name].copy(deep=False)
    dims = list(raw.dims)
    for dim in twice:
        for count, axis in enumerate([a for a, d in enumerate(dims) if d == dim][1:], start=2):
            dims[axis] = f"{dim}_{count}"
            if dim in group.indexes:
                labels = group.variables[dim]
                group = group.assign_coords({dims[axis]: (dims[axis], labels.values, labels.attrs)})
    raw.dims = tuple(dims)
    return group, raw


def _decode(dataset: xr.Dataset, name: str, file: File) -> xr.DataArray:
    if RECIPE in dataset.attrs or any(RECIPE in v.attrs for v in dataset.variables.values()):
        dataset = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
        return next(iter(decode_dataset(dataset[[name]]).data_vars.values()))
    # Values in "days" or "seconds" are measurements, not durations; only labels are decoded so.
    durations = {
        str(key): False for key, each in dataset.variables.items() if "dtype" not in each.attrs
    }
    decode = partial(xr.decode_cf, dataset, decode_timedelta={**durations, name: False})
    with warnings.catch_warnings():
        # These report what was decoded correctly, such as a NaN fill value on integers.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        try:
            return decode()[name]
        except (ValueError, OverflowError):
            undated = decode(decode_times=False)
    units = [u for v in undated.variables.values() if "since" in str(u := v.attrs.get("units"))]
    warnings.warn(
        f"The times of {file} stay numbers: their units {listing(units)} do not define dates.",
        AnormWarning,
        stacklevel=2,
    )
    return undated[name]
