"""The matrices of a Tucker product, lined up with the dims that they multiply."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.common.alignment import (
    aligned,
    finite_numbers,
    only_counts,
    resolve_keys,
    table_values,
)
from dask_anorm._errors import InputError
from dask_anorm._io.arrays.coordinates import along, twin_name
from dask_anorm._io.arrays.validation import default_dims


class LinedUp(NamedTuple):
    """A matrix with its columns in the order of the data, and the dim that its rows make."""

    values: np.ndarray
    dim: Hashable
    coords: xr.Coordinates


def by_dim(dims: Sequence[Hashable], matrices: Any) -> dict[Hashable, Any]:
    """A mapping from dims to matrices, or a list with a matrix or None for each dim."""
    if isinstance(matrices, list | tuple):
        if len(matrices) != len(dims):
            raise InputError(
                f"There are {len(matrices)} matrices for {len(dims)} dims. Give None for a dim "
                "that stays as it is, or a mapping from dims to matrices."
            )
        matrices = dict(zip(dims, matrices, strict=True))
    named = resolve_keys(dims, matrices, "matrices")
    return {dim: matrix for dim, matrix in named.items() if matrix is not None}


def checked_matrix(matrix: Any, size: int, dim: Hashable) -> np.ndarray:
    """A finite matrix with `size` columns, in float64 unless it came in float32."""
    what = f"The matrix for {dim!r}"
    plain = hasattr(matrix, "dtype") and not isinstance(matrix, np.ma.MaskedArray)
    values = np.asarray(matrix) if plain else finite_numbers(matrix, what)
    if values.dtype.char not in "df" or not np.isfinite(values).all():
        values = finite_numbers(values, what)
    if values.ndim != 2 or values.shape[1] != size or not len(values):
        raise InputError(
            f"{what} has shape {values.shape}. It needs shape (n, {size}): a column for each "
            "entry of that dim, and a row for each entry of the result."
        )
    return values


def lined_up(
    likes: Mapping[Hashable, xr.DataArray], matrices: Mapping[Hashable, Any]
) -> dict[Hashable, LinedUp]:
    """Each matrix, matched to its dim. `likes` has, for every dim, an array with its labels."""
    lined = {dim: _lined_up(matrix, likes[dim], dim) for dim, matrix in matrices.items()}
    names = [lined[dim].dim if dim in lined else dim for dim in likes]
    for dim, each in lined.items():
        if each.dim != dim and names.count(each.dim) > 1:
            raise InputError(
                f"The rows of the matrix for {dim!r} are called {each.dim!r}, as is another dim "
                "of the result. Rename them."
            )
    return lined


def _lined_up(matrix: Any, like: xr.DataArray, dim: Hashable) -> LinedUp:
    size, name, coords = like.sizes[dim], dim, None
    if isinstance(matrix, pd.DataFrame):
        matrix = _from_table(matrix, dim, like.indexes.get(dim))
    if isinstance(matrix, xr.DataArray) and matrix.ndim == 2:
        rows, columns = matrix.dims
        if rows == columns:
            raise InputError(
                f"Both dims of the matrix for {dim!r} are called {rows!r}. "
                f"Rename the second, for example to {twin_name(dim)!r}."
            )
        unnamed = list(matrix.dims) == default_dims(2)
        if rows == dim and columns != twin_name(dim) and not unnamed:
            rows, columns = columns, rows
        matrix = aligned(matrix, columns, like, dim, "The matrix").transpose(rows, columns)
        own = along(matrix, rows)
        if columns == dim and rows != twin_name(dim) and not unnamed:
            name, coords = rows, own
        elif own:
            coords = own if rows == dim else own.to_dataset().rename({rows: dim}).coords
    values = checked_matrix(matrix, size, dim)
    if coords is None:
        coords = along(like, dim) if len(values) == size else xr.Coordinates()
    return LinedUp(values, name, coords)


def _from_table(table: pd.DataFrame, dim: Hashable, known: pd.Index | None) -> xr.DataArray:
    """Columns are contracted unless only the index is named after the dim."""
    if table.index.name == dim and table.columns.name not in (None, dim, twin_name(dim)):
        table = table.T
    rows = twin_name(dim) if table.index.name in (None, dim) else table.index.name
    sides = {rows: table.index, dim: table.columns}
    labels = {
        name: index.rename(name) if index.nlevels == 1 else index.to_flat_index().rename(name)
        for name, index in sides.items()
        if not only_counts(index, known)
    }
    return xr.DataArray(table_values(table), labels, (rows, dim))
