"""An array as a matrix whose columns are its fibres along one dim, and back."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.common.alignment import resolve_dim
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.common.evaluate import Frame, is_bare
from dask_anorm._errors import InputError
from dask_anorm._io.arrays.coordinates import along
from dask_anorm._io.arrays.validation import default_dims

_MOST_LABELLED_COLUMNS = 2**22  # labels are never lazy, so more would be a burden
_POSITIONS = "dask_anorm_positions"  # marks a level that only counts an unlabelled dim
_LEVELS = "dask_anorm_levels"  # on a level that holds the tuples of a stacked dim: their names
_ORIGIN = "dask_anorm_origin"  # on the column labels: the axis, then the shape, that was unfolded


def unfold(y: Any, dim: Hashable) -> Any:
    """The matrix whose columns are the fibres of `y` along `dim`.

    Among the columns the first of the other dims moves fastest, as in Hoff (2011).

    Parameters
    ----------
    y : DataArray, NumPy, Dask or Zarr array, or path
        The array.
    dim : hashable or int
        A dim's name or an axis number.

    Returns
    -------
    DataArray, NumPy or Dask array
        Lazy if `y` is. If `y` is labelled, the dims are ``(dim, "column")``, and up to 4 million
        columns have a MultiIndex of the other dims' labels.

    Examples
    --------
    >>> unfold(np.arange(8).reshape(2, 2, 2), 0)
    array([[0, 2, 1, 3],
           [4, 6, 5, 7]])
    """
    data = as_data_array(y)
    dim = resolve_dim(data.dims, dim)
    axis, others = data.dims.index(dim), [each for each in data.dims if each != dim]
    values = data.data.transpose(_fibres_last(data.ndim, axis)).reshape(data.shape[axis], -1)
    if is_bare(y):
        return values
    column = "column"
    while column in data.dims or column in data.coords:
        column += "_"
    coords = [along(data, dim)]
    if others and values.shape[1] <= _MOST_LABELLED_COLUMNS:
        labels = {each: data.get_index(each) for each in others}
        coords.append(xr.Coordinates.from_pandas_multiindex(_column_index(labels), column))
        coords[-1].variables[column].attrs = {_ORIGIN: [axis, *data.shape]}
        for each, index in labels.items():
            attrs = dict(data[each].attrs) if each in data.indexes else {_POSITIONS: 1}
            stacked = {_LEVELS: list(index.names)} if index.nlevels > 1 else {}
            coords[-1].variables[each].attrs = attrs | stacked
    matrix = Frame((dim, column), coords).around(values, data.name)
    matrix.attrs = data.attrs
    return matrix


def fold(matrix: Any, dim: Hashable = None, shape: Any = None) -> Any:
    """The inverse of `unfold`.

    Parameters
    ----------
    matrix : DataArray, NumPy, Dask or Zarr array
        An unfolding along `dim`. It may have been multiplied from the left since.
    dim : hashable or int
        The dim of the result along which the rows lie.
    shape : tuple of int, mapping from dims to sizes, or array
        The shape of the result, or an array of that shape, whose labels are then used. The size
        along `dim` may differ if it is an array, or be -1. Both `dim` and `shape` may be left
        out if the matrix has the column labels that `unfold` gave it.

    Returns
    -------
    DataArray, NumPy or Dask array
        Lazy if `matrix` is, and labelled if `matrix` or `shape` is.

    Examples
    --------
    >>> y = np.arange(24).reshape(2, 3, 4)
    >>> np.array_equal(fold(unfold(y, 1), 1, y.shape), y)
    True
    """
    data = as_data_array(matrix)
    if data.ndim != 2:
        raise InputError(f"`fold` needs a matrix, but this has {data.ndim} dims. Unfold it first.")
    has_names = list(data.dims) != default_dims(2)
    if (has_names and data.dims[1] == dim) or _ORIGIN in _label_attrs(data, 0):
        data = data.T
    if isinstance(shape, np.ndarray) and shape.ndim == 1 and data.shape[1] > 1:
        shape = shape.tolist()  # sizes, since a vector's unfolding has one column
    if origin := _label_attrs(data, 1).get(_ORIGIN):
        axis, *was = origin
        was[axis] = -1
        shape = was if shape is None else shape
        named = isinstance(shape, xr.DataArray | Mapping)
        dim = axis if dim is None or (dim == data.dims[0] and not named) else dim
    if dim is None or shape is None:
        raise InputError("This matrix does not say where it came from. Give `dim` and `shape`.")
    like = shape if isinstance(shape, xr.DataArray) else None
    sizes = _sizes(data, dim, shape)
    dims = tuple(sizes)
    dim = resolve_dim(dims, dim)
    others = {each: size for each, size in sizes.items() if each != dim}
    rows_agree = sizes[dim] in (-1, len(data)) or hasattr(shape, "shape")
    columns = math.prod(max(size, 0) for size in others.values())
    if not rows_agree or columns != data.shape[1]:
        raise InputError(
            f"A matrix of shape {data.shape} is not the unfolding along {dim!r} of an array of "
            f"shape {tuple(sizes.values())}. Give the dim and the shape that it came from."
        )
    order = _fibres_last(len(dims), dims.index(dim))
    values = data.data.reshape(len(data), *reversed(others.values()))
    values = values.transpose(tuple(np.argsort(order).tolist()))
    if is_bare(matrix) and like is None and not isinstance(shape, Mapping):
        return values

    rows = along(data, data.dims[0])
    if rows and data.dims[0] != dim:
        rows = rows.to_dataset().rename({data.dims[0]: dim}).coords
    coords = _column_labels(data, others, like)
    if like is not None:
        same = len(data) == sizes[dim] and all(
            like.indexes[name].equals(index) if name in like.indexes else False
            for name, index in rows.indexes.items()
        )
        stale = [] if same else [name for name in like.coords if dim in like[name].dims]
        coords = like.drop_vars(stale).coords
    folded = Frame(dims, [coords, rows]).around(values, data.name)
    folded.attrs = data.attrs
    return folded


def _label_attrs(matrix: xr.DataArray, axis: int) -> Mapping[Hashable, Any]:
    labels = matrix.coords.variables.get(matrix.dims[axis])
    return {} if labels is None else labels.attrs


def _fibres_last(ndim: int, axis: int) -> tuple[int, ...]:
    """The order of axes in which NumPy's reshape gives the unfolding."""
    return (axis, *(other for other in reversed(range(ndim)) if other != axis))


def _column_index(labels: Mapping[Hashable, pd.Index]) -> pd.MultiIndex:
    levels = [index.to_flat_index() for index in labels.values()]
    product = pd.MultiIndex.from_product(levels[::-1], names=list(labels)[::-1])
    return product.reorder_levels(list(range(len(levels)))[::-1])


def _sizes(matrix: xr.DataArray, dim: Hashable, shape: Any) -> dict[Hashable, int]:
    """The dims of the folded array, with their sizes."""
    if isinstance(shape, xr.DataArray | Mapping):
        return dict(getattr(shape, "sizes", shape))
    shape = getattr(shape, "shape", shape)
    if not isinstance(shape, Sequence) or not all(isinstance(m, int | np.integer) for m in shape):
        raise InputError(f"`shape` must be a tuple of sizes or an array, not {shape!r}.")
    columns = matrix.indexes.get(matrix.dims[1])
    names: list[Hashable] = list(default_dims(len(shape)))
    if isinstance(columns, pd.MultiIndex) or len(shape) == 1:
        others = list(columns.names) if isinstance(columns, pd.MultiIndex) else []
        if dim == matrix.dims[0] and others:
            raise InputError(
                f"A tuple of sizes does not say where {dim!r} belongs. Give its axis number, or "
                "give the array or its `sizes` as `shape`."
            )
        axis = names.index(resolve_dim(names, 0 if dim == matrix.dims[0] else dim))
        if len(others) + 1 == len(shape):
            names = [*others[:axis], matrix.dims[0], *others[axis:]]
    return dict(zip(names, shape, strict=True))


def _column_labels(
    matrix: xr.DataArray, sizes: Mapping[Hashable, int], like: xr.DataArray | None
) -> xr.Coordinates:
    """The labels of the other dims. Labelled columns must still be in the order of `unfold`."""
    columns = matrix.indexes.get(matrix.dims[1])
    if not isinstance(columns, pd.MultiIndex):
        return xr.Coordinates()
    labels, stride = {}, 1
    if list(columns.names) == list(sizes):
        for level, (dim, size) in enumerate(sizes.items()):
            found = columns[: size * stride : stride].get_level_values(level)
            labels[dim] = like.indexes[dim] if like is not None and dim in like.indexes else found
            stride *= size
    if not labels or not _column_index(labels).equals(columns):
        raise InputError(
            f"The columns of the matrix are not labelled as those of an unfolding over "
            f"{dict(sizes)}. Keep them as `unfold` gave them, and give the array's own shape."
        )
    given = {dim: index for dim, index in labels.items() if _POSITIONS not in matrix[dim].attrs}
    coords = xr.Coordinates()
    for dim, index in given.items():
        if levels := matrix[dim].attrs.get(_LEVELS):
            stacked = pd.MultiIndex.from_tuples(list(index), names=levels)
            coords = coords.assign(xr.Coordinates.from_pandas_multiindex(stacked, dim))
        else:
            coords = coords.assign({dim: (dim, index.to_flat_index(), matrix[dim].attrs)})
    return coords
