"""Arrays that stay on disk, as Dask arrays whose chunks follow their layout there."""

import math
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

_LEAST_CHUNK_BYTES = 2**22
_MOST_CHUNK_BYTES = 2**26
_MOST_CHUNKS = 2**13


def grown(
    shape: Sequence[int], unit: Sequence[int], cells: float, axes: Iterable[int]
) -> tuple[int, ...]:
    """A multiple of the block `unit`, of up to `cells` cells, grown along `axes` in turn."""
    block = [max(min(step, size), 1) for step, size in zip(unit, shape, strict=True)]
    for axis in axes:
        block[axis] = max(min(block[axis] * max(int(cells // math.prod(block)), 1), shape[axis]), 1)
    return tuple(block)


def chunked(variable: xr.Variable, fortran: bool = False) -> xr.Variable:
    """A variable that is still on disk as a Dask array of whole stored chunks, or of runs."""
    stored = variable.encoding.get("preferred_chunks", {})
    unit = [step if isinstance(step := stored.get(dim), int) else 1 for dim in variable.dims]
    size = min(max(variable.nbytes / _MOST_CHUNKS, _LEAST_CHUNK_BYTES), _MOST_CHUNK_BYTES)
    axes = range(variable.ndim)
    cells = size / max(variable.dtype.itemsize, 1)
    block = grown(variable.shape, unit, cells, axes if fortran else reversed(axes))
    # A fresh name: one made from the path would be the same after the file has changed.
    name = f"open-{uuid.uuid4().hex}"
    return variable.chunk(dict(zip(variable.dims, block, strict=True)), name=name)


class OnDisk(xr.backends.BackendArray):
    """What `read` gives for a tuple of slices and integers."""

    def __init__(self, read: Callable[[Any], Any], shape: Sequence[int], dtype: Any) -> None:
        self.read = read
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")

    def __getitem__(self, key: Any) -> np.ndarray:
        basic = indexing.IndexingSupport.BASIC
        values = indexing.explicit_indexing_adapter(key, self.shape, basic, self.read)
        return np.asarray(values, dtype=self.dtype)


def on_disk(
    read: Callable[[Any], Any],
    shape: Sequence[int],
    dtype: Any,
    *,
    fortran: bool,
    unit: Sequence[int] | None = None,
) -> xr.DataArray:
    """A lazy array of what `read` gives for a tuple of slices. `read` is sent to the workers."""
    variable = xr.DataArray(indexing.LazilyIndexedArray(OnDisk(read, shape, dtype))).variable
    if unit:
        variable.encoding = {"preferred_chunks": dict(zip(variable.dims, unit, strict=True))}
    return xr.DataArray(chunked(variable, fortran))
