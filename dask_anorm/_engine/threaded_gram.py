"""The Gram matrix of a NumPy array. It is so little work that planning a pass would double it."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from dask_anorm._engine.regions import box_shape, everything, split
from dask_anorm._engine.resources import RunOptions, local_resources
from dask_anorm._engine.threads import threaded_sum
from dask_anorm._kernels.blas_library import one_blas_thread
from dask_anorm._kernels.products import mode_gram

_FEW_CELLS = 2**19
_SHORT_MODE = 96
_THREADED_FLOPS = 2**24
_PART_CELLS = 2**17  # stays in cache between a copy and its use
_PART_FIBRES = 2048


def threaded_gram(array: np.ndarray, axis: int) -> np.ndarray:
    """Z_(k) Z_(k)' in float64, for an array of any real type and strides."""
    size = array.shape[axis]
    if array.size <= _FEW_CELLS or array.size < 8 * size**2:
        # The threads are BLAS's own, and only syrk uses them.
        return (_by_syrk if size * array.size >= _THREADED_FLOPS else _gram)(array, axis)
    if array.flags.fnc:
        array, axis = array.T, array.ndim - 1 - axis
    threads = local_resources(RunOptions()).slots
    cells = min(max(_PART_CELLS, _PART_FIBRES * size), math.ceil(array.size / threads))
    parts = list(split(everything(array.shape), box_shape(array.shape, [axis], None, cells, cells)))
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        return threaded_sum(lambda i: _gram(array[parts[i]], axis), len(parts), pool, threads)


def _gram(block: np.ndarray, axis: int) -> np.ndarray:
    if block.shape[axis] <= _SHORT_MODE:
        return mode_gram(np.asarray(block, np.float64), axis)
    return _by_syrk(block, axis)


def _by_syrk(block: np.ndarray, axis: int) -> np.ndarray:
    """NumPy's syrk reads a strided matrix in place, and wakes no second pool of BLAS threads."""
    fibres = np.moveaxis(np.asarray(block, np.float64), axis, 0).reshape(block.shape[axis], -1)
    return fibres @ fibres.T
