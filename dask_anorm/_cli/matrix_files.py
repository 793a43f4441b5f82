"""Known covariances, design matrices and known means from files."""

import os
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._errors import InputError
from dask_anorm._io.arrays.validation import default_dims
from dask_anorm._io.open_array import open_array
from dask_anorm._io.paths.locations import Location, StorageOptions
from dask_anorm._io.readers.detection import File, find_files, format_of
from dask_anorm._io.readers.text_matrix import read_grid
from dask_anorm._io.tables.columns import spelling


def split(text: str) -> tuple[str, str | None]:
    """The two parts of FILE#VARIABLE. A file whose own name has a "#" is taken as it is."""
    if "#" not in text or os.path.exists(text):
        return text, None
    path, _, variable = text.rpartition("#")
    return path, variable


def is_file(text: str) -> bool:
    """Whether a flag's value is a URL or a path that exists."""
    path = split(text)[0]
    return "://" in path or os.path.exists(os.path.expanduser(path))


def array(text: str, dims: tuple[Hashable, ...], options: StorageOptions) -> Any:
    """An array that goes with data over `dims`: by its labels if it has any, else by position."""
    try:
        found = open_array(*split(text), storage_options=options)
    except InputError as error:  # --variable and --dims are for DATA, and would not help here
        cause = str(error).rpartition(". ")[0]
        if "`dims`" in str(error):
            raise InputError(
                f"{cause}. Make it a store first, with `dask-anorm convert`."
            ) from error
        if "`variable`" in str(error):
            raise InputError(f"{cause}. Choose one, as in {text}#NAME.") from error
        raise
    unnamed = list(found.dims) == list(default_dims(found.ndim)) and not found.indexes
    return found.data if unnamed and found.dims != dims else found


def covariance(text: str, y: xr.DataArray, dim: Hashable, options: StorageOptions) -> Any:
    """A square matrix for `dim`."""
    if (file := _text_file(text, options)) is None:
        return array(text, y.dims, options)
    values, rows, columns = read_grid(file, dim, square=True)
    if values.shape[0] != values.shape[1]:
        raise InputError(f"{file} has shape {values.shape}; a covariance of {dim!r} is square.")
    named = {"row": rows or columns, "column": columns}
    coords = {side: _like(each, y, dim) for side, each in named.items() if each is not None}
    return xr.DataArray(values, coords, ("row", "column"))


def design(text: str, y: xr.DataArray, dim: Hashable, options: StorageOptions) -> Any:
    """A matrix with a row for each label of `dim`."""
    if (file := _text_file(text, options)) is None:
        return array(text, y.dims, options)
    values, rows, columns = read_grid(file, dim, square=False)
    named = {dim: None if rows is None else _like(rows, y, dim), f"{dim}_term": columns}
    coords = {side: each for side, each in named.items() if each is not None}
    return xr.DataArray(values, coords, tuple(named))


def _text_file(text: str, options: StorageOptions) -> File | None:
    path = split(text)[0]
    with Location(path, options).reporting("read"):
        file = find_files(path, options)[0]
        return file if format_of(file) == "text" else None


def _like(labels: list[str], y: xr.DataArray, dim: Hashable) -> Any:
    """Labels of the type that `y` has along `dim`. Text that is not of that type stays text."""
    index = y.indexes.get(dim)
    if index is None:
        return labels
    try:
        if index.dtype.kind == "M":
            return pd.to_datetime(labels, format="ISO8601").astype(index.dtype)
        if index.dtype.kind == "m":
            return pd.to_timedelta(labels).astype(index.dtype)
        if index.dtype.kind in "iuf":
            numbers = np.array([float(label.replace(",", ".")) for label in labels])
            return numbers.astype(y[dim].dtype) if index.dtype.kind == "f" else numbers
    except (TypeError, ValueError):
        return labels
    # Such as bytes, and the dates of other calendars.
    own = {form(label): label for label in index for form in (spelling, str)}
    return pd.Index([own.get(label, label) for label in labels], tupleize_cols=False)
