"""Mode products, Tucker products and mode Gram matrices, of any kind of array."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.algebra.matrices import by_dim, checked_matrix, lined_up
from dask_anorm._api.algebra.unfolding import fold, unfold
from dask_anorm._api.common.alignment import resolve_dim
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.common.evaluate import Frame, evaluated, is_bare, is_plain
from dask_anorm._engine.expressions import tucker
from dask_anorm._engine.reductions import Contraction, Summary
from dask_anorm._engine.resources import RunOptions, available, local_resources
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._engine.stored import as_source
from dask_anorm._engine.threaded_gram import threaded_gram
from dask_anorm._errors import InputError
from dask_anorm._io.arrays.coordinates import matrix_coords, twin_name
from dask_anorm._io.arrays.validation import default_dims
from dask_anorm._kernels import products
from dask_anorm._kernels.operators import Dense, Gram

__all__ = ["fold", "mode_gram", "mode_product", "tucker_product", "unfold"]

MemoryLimit = int | float | str | None
ScratchPath = str | os.PathLike[str] | None

_DIRECT_CELLS = 2**25  # up to here whole temporaries do no harm, and BLAS threads beat blocks
_THIN = 32  # rows; so few that adding up partial products beats gathering whole fibres
_SMALL_BYTES = 2**24  # of a result that every task may hold a copy of


def mode_product(
    y: Any,
    matrix: Any,
    dim: Hashable,
    *,
    memory_limit: MemoryLimit = None,
    scratch: ScratchPath = None,
) -> Any:
    """Multiply every fibre of `y` along `dim` by a matrix.

    Parameters
    ----------
    y : DataArray, NumPy, Dask or Zarr array, or path
        The array, with m entries along `dim`.
    matrix : array_like, DataArray or DataFrame, shape (n, m)
        The columns of a labelled matrix are matched to `y` by label, and its rows label the
        result. A DataArray with dims ``(new, dim)``, in either order, renames `dim` to ``new``.
    dim : hashable or int
        A dim's name or an axis number.
    memory_limit : int or str, optional
        Array memory for all the concurrent tasks of one process, such as ``"2GB"``.
    scratch : str or path, optional
        Where temporary arrays go if the work does not fit in that memory.

    Returns
    -------
    DataArray, NumPy or Dask array
        With n entries along `dim`. It is labelled if `y` is, and lazy if `y` is. It is float32
        if both operands are, and otherwise float64.

    Examples
    --------
    >>> mode_product(np.arange(6).reshape(2, 3), [[1, 1, 1]], 1)
    array([[ 3.],
           [12.]])
    """
    if matrix is None:
        raise InputError(f"The matrix for {dim!r} is None. Give one with a column for each entry.")
    if not (is_plain(y) and type(dim) is int and 0 <= dim < y.ndim):
        data = as_data_array(y)
        y, dim = (y if is_bare(y) else data), resolve_dim(data.dims, dim)
    return tucker_product(y, {dim: matrix}, memory_limit=memory_limit, scratch=scratch)


def tucker_product(
    y: Any,
    matrices: Mapping[Any, Any] | Sequence[Any],
    *,
    memory_limit: MemoryLimit = None,
    scratch: ScratchPath = None,
) -> Any:
    """Multiply `y` by a matrix along each of several dims.

    Parameters
    ----------
    y : DataArray, NumPy, Dask or Zarr array, or path
        The array.
    matrices : mapping or list
        ``{dim: matrix}``, each as in `mode_product`, or a list with a matrix or None for each dim.
    memory_limit, scratch : optional
        As in `mode_product`.

    Returns
    -------
    DataArray, NumPy or Dask array
        Labelled if `y` is, and lazy if `y` is.

    References
    ----------
    Hoff, P. D. (2011). Separable covariance arrays via the Tucker product, with applications to
    multivariate relational data. Bayesian Analysis 6(2), 179-196.

    Examples
    --------
    >>> tucker_product(np.ones((2, 3, 4)), {0: np.ones((1, 2)), 2: np.ones((1, 4))})
    array([[[8.],
            [8.],
            [8.]]])
    """
    options = RunOptions(memory_limit, scratch)
    if is_plain(y) and (plain := _plain_matrices(y, matrices)) is not None:
        return multiplied(y, plain, options)
    data = as_data_array(y)
    lined = lined_up(dict.fromkeys(data.dims, data), by_dim(data.dims, matrices))
    by_axis = {data.dims.index(dim): each.values for dim, each in lined.items()}
    values = multiplied(data.data, by_axis, options)
    if is_bare(y):
        return values
    stale = [name for name, each in data.coords.variables.items() if set(each.dims) & set(lined)]
    coords = [data.drop_vars(stale).coords, *(each.coords for each in lined.values())]
    dims = (lined[dim].dim if dim in lined else dim for dim in data.dims)
    return Frame(dims, coords).around(values, data.name)


def mode_gram(
    y: Any, dim: Hashable, *, memory_limit: MemoryLimit = None, scratch: ScratchPath = None
) -> Any:
    """The matrix ``unfold(y, dim) @ unfold(y, dim).T``, without the unfolding.

    Parameters
    ----------
    y : DataArray, NumPy, Dask or Zarr array, or path
        The array, with m entries along `dim`.
    dim : hashable or int
        A dim's name or an axis number.
    memory_limit, scratch : optional
        As in `mode_product`.

    Returns
    -------
    DataArray, NumPy or Dask array, shape (m, m)
        In float64, and lazy if `y` is. If `y` is labelled, its dims are ``(dim, dim + "_bis")``.

    Examples
    --------
    >>> mode_gram(np.arange(6).reshape(2, 3), 0)
    array([[ 5., 14.],
           [14., 50.]])
    """
    options = RunOptions(memory_limit, scratch)
    if is_plain(y) and type(dim) is int and -y.ndim <= dim < y.ndim:
        return _gram(y, dim % y.ndim, options)
    data = as_data_array(y)
    dim = resolve_dim(data.dims, dim)
    values = _gram(data.data, data.dims.index(dim), options)
    if is_bare(y):
        return values
    return xr.DataArray(values, matrix_coords(data, dim), (dim, twin_name(dim)))


def multiplied(
    array: Any, matrices: Mapping[int, np.ndarray], options: RunOptions, defer: bool = False
) -> Any:
    """The Tucker product of a NumPy or Dask array, with checked matrices by axis."""
    single = all(each.dtype == np.float32 for each in (array, *matrices.values()))
    dtype = np.float32 if single else np.float64
    if not matrices:
        return array.astype(dtype)
    # Shrinking first and growing last keeps the intermediate arrays least.
    order = sorted(matrices, key=lambda axis: len(matrices[axis]) / array.shape[axis])
    at_once = isinstance(array, np.ndarray) and not defer
    if at_once and array.size <= _DIRECT_CELLS and options.memory_limit is None:
        array = np.asarray(array, dtype)
        for axis in order:
            array = products.mode_product(array, matrices[axis], axis)
        return array
    source = as_source(array)
    if not at_once:
        matrices = {axis: matrix.copy() for axis, matrix in matrices.items()}  # used later
    wide = {axis: matrices[axis] for axis in order if len(matrices[axis]) < array.shape[axis]}
    if wide and _adds_up(source, wide, options):
        small = evaluated(Contraction(source, wide), options, "contract", defer).astype(dtype)
        return multiplied(small, {a: matrices[a] for a in order if a not in wide}, options)
    operators = {axis: Dense(matrices[axis]) for axis in order}
    return evaluated(tucker(source, operators, dtype), options, "tucker", defer)


def _plain_matrices(y: np.ndarray, matrices: Any) -> dict[int, np.ndarray] | None:
    """NumPy matrices by axis number, or None if anything needs more care."""
    if isinstance(matrices, list | tuple) and len(matrices) == y.ndim:
        matrices = dict(enumerate(matrices))
    if type(matrices) is not dict:
        return None
    for axis, matrix in matrices.items():
        if type(axis) is not int or not 0 <= axis < y.ndim or type(matrix) is not np.ndarray:
            return None
    names = default_dims(y.ndim)
    return {a: checked_matrix(matrix, y.shape[a], names[a]) for a, matrix in matrices.items()}


def _adds_up(source: Source, wide: Mapping[int, np.ndarray], options: RunOptions) -> bool:
    """Whether to add up the products of blocks, so that no fibre need be whole."""
    resources = local_resources(options) if isinstance(source, InMemory) else available(options)
    held = Contraction(source, wide).held_bytes
    if held > resources.task_bytes / 8:
        return False
    grain = source.grain or source.shape
    for axis, matrix in wide.items():
        too_long = matrix.nbytes + 64 * source.shape[axis] > resources.task_bytes / 4
        cut = len(matrix) <= _THIN and grain[axis] < source.shape[axis] and held <= _SMALL_BYTES
        if too_long or cut:
            return True
    return False


def _gram(array: Any, axis: int, options: RunOptions) -> Any:
    if isinstance(array, np.ndarray) and options.memory_limit is None:
        return threaded_gram(array, axis)
    expr = tucker(as_source(array), {})
    return evaluated(Summary(expr, axis, Gram(array.shape[axis])), options, "gram")
