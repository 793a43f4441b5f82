"""Labelled arrays as one NetCDF or CSV file, for other programs. Lazy ones are never loaded."""

import contextlib
import math
from collections.abc import Hashable, Iterable, Iterator
from itertools import product
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._errors import InputError
from dask_anorm._io.arrays.on_disk import grown
from dask_anorm._io.paths.atomic_writes import sole_writer, staged_file
from dask_anorm._io.paths.input_files import sources_of
from dask_anorm._io.paths.locations import Location, PathLike, StorageOptions
from dask_anorm._io.zarr.dataset_codec import encode_dataset

_ROWS = 2**18  # that are in memory at once


def export(
    dataset: xr.Dataset,
    path: PathLike,
    overwrite: bool = False,
    inputs: Iterable[PathLike] = (),
    storage_options: StorageOptions = None,
) -> None:
    """Write the format that the ending of `path` names, whole or not at all."""
    place = Location(path, storage_options)
    write = {"nc": _write_netcdf, "csv": _write_csv}.get(place.path.rpartition(".")[2].lower())
    if write is None:
        raise InputError(f"{place.name} names no format. End it with .nc or .csv.")
    with sole_writer(place, [*inputs, *sources_of(dataset)]), place.reporting("write to"):
        if place.files.isdir(place.path):
            raise InputError(f"The output {place.name} is a folder. Choose another path.")
        if place.files.exists(place.path) and not overwrite:
            raise InputError(
                f"The output {place.name} exists. Choose another path, or replace it with "
                "overwrite=True (--overwrite on the command line)."
            )
        with staged_file(place) as draft:
            write(_with_dates(dataset), draft)


def _with_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Neither format would show the epoch of a coordinate that is still in "days since" it."""
    for name, each in dict(dataset.coords.variables).items():
        if " since " in str(each.attrs.get("units")):
            with contextlib.suppress(ValueError):  # such as months, which have no one length
                dates = xr.coders.CFDatetimeCoder().decode(each, name)
                dataset = dataset.assign_coords({name: dates.load()})
    return dataset


def _write_netcdf(dataset: xr.Dataset, path: str) -> None:
    encoded = encode_dataset(dataset)
    texts = {
        name: each.copy(data=each.values.astype(object))
        for name, each in encoded.variables.items()
        if each.dtype.kind == "T"
    }
    encoded = encoded.assign(texts)
    described: list[Any] = [encoded, *encoded.variables.values()]
    for each in described:
        each.attrs = {key: _as_attribute(value) for key, value in each.attrs.items()}
    with dask.config.set(scheduler="synchronous"):  # the file has one writer
        encoded.to_netcdf(path, engine="netcdf4")


def _as_attribute(value: Any) -> Any:
    with contextlib.suppress(ValueError):  # a ragged list
        if np.ndim(value) < 2 and np.asarray(value).dtype.kind in "iufU":
            return value
    return str(value)


def _write_csv(dataset: xr.Dataset, path: str) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(_tidy(dataset)):
            frame.to_csv(file, header=not number, index=False)


def _tidy(dataset: xr.Dataset) -> Iterator[pd.DataFrame]:
    """A row for each cell. Variables over the same dims are columns; others follow each other."""
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked)
    dataset = dataset.assign_coords({d: dataset[d] for d in dataset.dims if d not in dataset})
    dataset = dataset.assign_coords(_times_as_text(dataset))
    labels = list(dict.fromkeys([*dataset.dims, *dataset.coords]))
    if len({each.dims for each in dataset.data_vars.values()}) == 1:
        for frame in _frames(dataset):
            yield frame[[*labels, *dataset.data_vars]]
        return
    quantity, value, units = (_unused(name, labels) for name in ("quantity", "value", "units"))
    for name, array in dataset.data_vars.items():
        for frame in _frames(array.to_dataset(name=value)):
            frame = frame.assign(**{quantity: name, units: array.attrs.get("units")})
            yield frame.reindex(columns=[quantity, *labels, value, units])


def _times_as_text(dataset: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """In one form throughout. pandas would leave the hour out of any part that has only 00:00."""
    found = {}
    for name, each in dataset.coords.variables.items():
        if isinstance(each.dtype, np.dtype) and each.dtype.kind in "mM":
            times = pd.Index(each.values.ravel())
            texts = np.where(times.isna(), "", times.astype(str).to_numpy(object))
            found[name] = xr.Variable(each.dims, texts.reshape(each.shape))
    return found


def _frames(dataset: xr.Dataset) -> Iterator[pd.DataFrame]:
    sizes = next(iter(dataset.data_vars.values())).sizes
    if not sizes:
        yield pd.DataFrame({name: each.values[None] for name, each in dataset.variables.items()})
        return
    shape = list(sizes.values())
    block = grown(shape, [1] * len(shape), _ROWS, reversed(range(len(shape))))
    for corner in product(*(range(math.ceil(m / b)) for m, b in zip(shape, block, strict=True))):
        part = {d: slice(i * b, (i + 1) * b) for d, i, b in zip(sizes, corner, block, strict=True)}
        yield dataset.isel(part).compute().to_dataframe(list(sizes)).reset_index()


def _unused(name: str, taken: list[Hashable]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name
