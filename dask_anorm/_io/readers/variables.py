"""Choosing among the variables of a file, and labelling those that follow the CF conventions."""

import re
import warnings
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.arrays.validation import listing
from dask_anorm._io.readers.detection import File
from dask_anorm._io.readers.markers import ATTRIBUTES, MARKERS, PACKING, numbers_in
from dask_anorm._io.zarr.dataset_codec import RECIPE, decode_dataset

UNNAMED_DIM = re.compile(r"phony_dim_\d+")
CAVEAT = "caveat"  # in a variable's encoding: a warning for whoever reads it
REFUSAL = "refusal"  # there too: why it cannot be read

_DEEPEST_GROUP = 32
_MOST_LABELS = 100_000_000
_MOST_BYTES = 2**50


@dataclass(frozen=True)
class Entry:
    """An array or a data frame in a file. If `likely`, it may be the data when none is named.

    If `raw`, it reads as the stored numbers, which its attributes describe by the CF conventions.
    """

    read: Callable[[], Any]
    likely: bool = True
    is_table: bool = False
    raw: bool = False


@dataclass(frozen=True)
class Group:
    """Undecoded variables. Unlike a Dataset it loads no labels, and its variables may disagree."""

    variables: dict[str, xr.Variable]
    attrs: dict[Any, Any]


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


def check_depth(path: str, file: File) -> None:
    """Refuse a group that lies deeper than any that users bring."""
    if path.strip("/").count("/") >= _DEEPEST_GROUP:
        raise InputError(
            f"The groups of {file} are nested more than {_DEEPEST_GROUP} deep, which is the limit. "
            "Copy the variable to a file of its own."
        )


def unreadable(reason: str) -> xr.Variable:
    """What stands for a variable that cannot be read, so that it is in the way of no other."""
    return xr.Variable((), 0, encoding={REFUSAL: reason})


def cf_entries(groups: Mapping[str, Group], file: File) -> dict[str, Entry]:
    """The variables of the groups that are no dim's labels, by path. The root's path is ""."""
    entries = {}
    for path, group in sorted(groups.items()):
        describing = auxiliary(group)
        for name, variable in group.variables.items():
            if not is_labels(name, variable):
                entry = cf_entry(groups, path, name, file, name not in describing)
                entries[f"{path}/{name}".lstrip("/")] = entry
    return entries


def cf_entry(
    groups: Mapping[str, Group], path: str, name: str, file: File, likely: bool = True
) -> Entry:
    """One variable of the group at `path`, with its labels."""
    variable = groups[path].variables[name]
    numeric = variable.ndim > 0 and variable.dtype.kind in "biuf"
    likely = likely and (numeric or REFUSAL in variable.encoding)
    raw = RECIPE not in variable.attrs  # or else dask_anorm stored it, as values
    return Entry(partial(_labelled, groups, path, name, file), likely, raw=raw)


def is_labels(dim: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable with the name of a dim has its labels. Text may run along one more."""
    return variable.dims[:1] == (dim,) and variable.ndim <= 1 + (variable.dtype == "S1")


def named_in(attrs: Mapping[Any, Any], key: str) -> list[str]:
    """The variables that an attribute lists."""
    names = attrs.get(key, "")
    return (" ".join(map(str, names)) if isinstance(names, list) else str(names)).split()


def auxiliary(group: Group) -> set[str]:
    """The variables that only describe others."""
    keys = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures")
    every = [group.attrs, *(variable.attrs for variable in group.variables.values())]
    return {name for attrs in every for key in keys for name in named_in(attrs, key)}


def _labelled(groups: Mapping[str, Group], path: str, name: str, file: File) -> xr.DataArray:
    group = groups[path]
    stored = group.variables[name]
    coords = {
        key: each
        for key in named_in(group.attrs, "coordinates") + named_in(stored.attrs, "coordinates")
        if (each := group.variables.get(key)) is not None and key not in (name, *stored.dims)
        if each.sizes.items() <= stored.sizes.items() and len(set(each.dims)) == each.ndim
    }
    dims = _own_dims(stored.dims)
    coords = {
        key: _renamed(each, [dims[stored.dims.index(dim)] for dim in each.dims])
        for key, each in coords.items()
    }
    # A group inherits the labels of the groups above it.
    for above in sorted(groups, key=len):
        if not above or f"{path}/".startswith(f"{above}/"):
            for old, dim, size in zip(stored.dims, dims, stored.shape, strict=True):
                labels = groups[above].variables.get(str(old))
                if labels is None or labels is stored:
                    continue
                if REFUSAL in labels.encoding or (is_labels(old, labels) and len(labels) == size):
                    coords[dim] = _renamed(labels, [dim, *labels.dims[1:]][: labels.ndim])
    for key, each in [(name, stored), *coords.items()]:
        _check_readable(each, key in dims and each is not stored, f"{key!r} in {file}")
    return _decode(_renamed(stored, dims), name, coords, group.attrs, file)


def _own_dims(dims: Sequence[Hashable]) -> list[str]:
    """NetCDF lets a square matrix use one dim twice; the second use becomes `<dim>_2`."""
    names = []
    for axis, dim in enumerate(map(str, dims)):
        count = list(dims[: axis + 1]).count(dim)
        own = dim if count == 1 else f"{dim}_{count}"
        names.append(f"dim_{axis}" if UNNAMED_DIM.fullmatch(dim) else own)
    return names


def _renamed(variable: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable:
    chunks = variable.encoding.get("preferred_chunks", {})
    chunks = {new: chunks.get(old) for old, new in zip(variable.dims, dims, strict=True)}
    encoding = {**variable.encoding, "preferred_chunks": chunks}
    return xr.Variable(dims, variable._data, variable.attrs, encoding)


def _check_readable(variable: xr.Variable, loaded: bool, what: str) -> None:
    if REFUSAL in variable.encoding:
        raise InputError(f"Cannot read {what}: {variable.encoding[REFUSAL]}")
    # A file of a few bytes may declare any shape, as chunks that were never written take no room.
    if loaded and (variable.size > _MOST_LABELS or variable.nbytes > 8 * _MOST_LABELS):
        raise InputError(
            f"{what} has {variable.size:,} labels, and the limit is {_MOST_LABELS:,}, or as many "
            "bytes as so many numbers. Store the array without them, or in parts."
        )
    if variable.nbytes > _MOST_BYTES:
        raise InputError(
            f"{what} has the shape {variable.shape}, which is past the limit of 1 PiB. "
            "Store the part that you need."
        )
    if CAVEAT in variable.encoding:
        warnings.warn(variable.encoding[CAVEAT], AnormWarning, stacklevel=2)


def _for_xarray(variable: xr.Variable, without: Collection[str] = ()) -> xr.Variable:
    """The variable without the attributes at which xarray would fail, or with them mended."""
    variable = variable.copy(deep=False)
    attrs = {key: each for key, each in variable.attrs.items() if key not in without}
    for key in ("coordinates", "bounds", "calendar"):
        if key == "coordinates" or not isinstance(attrs.get(key), str):
            attrs.pop(key, None)
    if variable.dtype.kind in "iuf":
        for key in attrs.keys() & {*MARKERS, *PACKING}:
            if numbers := numbers_in(attrs.pop(key)):
                floats = variable.dtype.kind == "f" and key in MARKERS
                with np.errstate(over="ignore"):
                    attrs[key] = np.array(numbers, variable.dtype if floats else None).squeeze()[()]
    variable.attrs = attrs
    return variable


def _decode(
    stored: xr.Variable, name: str, coords: dict[str, xr.Variable], attrs: Any, file: File
) -> xr.DataArray:
    """The array with its labels decoded. Its own markers and packing are left to the caller."""
    coords = {key: _for_xarray(each) for key, each in coords.items()}
    key = name if name not in stored.dims else f"{name}/values"
    attrs = {label: each for label, each in attrs.items() if label != "coordinates"}
    own = ATTRIBUTES if stored.dtype.kind in "biuf" and RECIPE not in stored.attrs else ()
    dataset = xr.Dataset({key: _for_xarray(stored, own)}, coords, attrs)
    if RECIPE in attrs or any(RECIPE in each.attrs for each in dataset.variables.values()):
        dataset = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
        y = next(iter(decode_dataset(dataset).data_vars.values()))
    else:
        y = _with_dates(dataset, key, file)
    y = y if key == name else y.rename(name)
    return y.assign_attrs({label: stored.attrs[label] for label in own if label in stored.attrs})


def _with_dates(dataset: xr.Dataset, name: str, file: File) -> xr.DataArray:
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
