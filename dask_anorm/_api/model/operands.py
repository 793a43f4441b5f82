"""Vectors and matrices that users give for one dim, in the order of the data's labels."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.common.alignment import aligned, finite_numbers, only_counts, table_values
from dask_anorm._errors import InputError
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.unstructured import Unstructured


def rows_along(values: Any, like: xr.DataArray, dim: Hashable, what: str, ndim: int) -> np.ndarray:
    """A vector or matrix with a row for each entry of `like` along `dim`, in that order."""
    if isinstance(values, pd.DataFrame | pd.Series):
        values = _from_table(values, like, dim, ["row"])
    if isinstance(values, xr.DataArray) and values.ndim:
        own = dim if dim in values.dims else values.dims[0]
        values = aligned(values, own, like, dim, what).transpose(own, ...)
    array = finite_numbers(values, what)
    if array.ndim == 1 and ndim == 2:
        array = array[:, None]
    if array.ndim != ndim or len(array) != like.sizes[dim] or not array.size:
        kind = "entries" if ndim == 1 else "rows"
        raise InputError(f"{what} has shape {array.shape}; it needs {like.sizes[dim]} {kind}.")
    return array


def _from_table(
    table: pd.DataFrame | pd.Series, like: xr.DataArray, dim: Hashable, sides: list[str]
) -> xr.DataArray:
    """A table whose first axes, called `sides`, run along `dim`."""
    labels = {
        side: index.to_flat_index().rename(side)
        for side, index in zip(sides, table.axes, strict=False)
        if not only_counts(index, like.indexes.get(dim))
    }
    return xr.DataArray(table_values(table), labels, ["row", "column"][: table.ndim])


def from_matrix(value: Any, like: xr.DataArray, dim: Hashable, what: str) -> Covariance:
    if isinstance(value, pd.DataFrame):
        value = _from_table(value, like, dim, ["row", "column"])
    if isinstance(value, xr.DataArray) and value.ndim == 2:
        # A side without labels shares the other's.
        for own, other in (value.dims, value.dims[::-1]):
            if own not in value.indexes and other in value.indexes:
                value = value.assign_coords({own: value.indexes[other].to_flat_index().rename(own)})
        for own in value.dims:
            value = aligned(value, own, like, dim, what)
    matrix, size = finite_numbers(value, what), like.sizes[dim]
    if matrix.shape != (size, size):
        raise InputError(f"{what} has shape {matrix.shape}; it must be {size} x {size}.")
    std = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > 1e-6 * np.outer(std, std)).any():
        raise InputError(f"{what} is not symmetric. Give a symmetric positive definite matrix.")
    try:
        matrix = (matrix + matrix.T) / 2
        covariance = Unstructured.from_matrix(matrix)
        covariance._matrix = matrix  # so that it reads back as given, to the last digit
        # Rounding lets Cholesky's method through some singular matrices.
        if (covariance.cholesky.diagonal() ** 2 > 4 * size * 2e-16 * matrix.diagonal()).all():
            return covariance
    except np.linalg.LinAlgError:
        pass
    raise InputError(
        f"{what} is not positive definite: its least eigenvalue is "
        f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Give a symmetric positive definite matrix."
    )
