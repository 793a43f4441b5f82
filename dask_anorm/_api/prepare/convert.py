"""Any data as a Zarr store whose chunks suit the model, in bounded memory."""

import contextlib
import math
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import dask
import xarray as xr
from dask.utils import format_bytes

from dask_anorm._api.common.alignment import resolve_dims
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.common.progress import task_bars
from dask_anorm._api.prepare.rechunk import is_regular, reblocked, spilled
from dask_anorm._api.prepare.region_reads import from_source
from dask_anorm._api.prepare.split_time import split_time
from dask_anorm._engine.regions import Shape
from dask_anorm._engine.resources import RunOptions, active_client, available
from dask_anorm._engine.scratch import Scratch
from dask_anorm._engine.sources import Computed
from dask_anorm._engine.stored import as_source
from dask_anorm._errors import InputError, MemoryLimitError
from dask_anorm._io.arrays.on_disk import grown
from dask_anorm._io.open_array import open_array
from dask_anorm._io.paths.atomic_writes import check_destination, destination
from dask_anorm._io.paths.input_files import sources_of
from dask_anorm._io.zarr.stores import save_array

_CHUNK_BYTES = 2**23
_LARGEST_CHUNK_BYTES = 2**26
_LARGEST_BLOCK_BYTES = 2**28
# A block is held as it was read, decoded, put together, cut up and encoded.
_COPIES = 5


def convert(
    y: Any,
    out: str | os.PathLike[str],
    *,
    replicates: Hashable | Sequence[Hashable] | None = None,
    split: Mapping[Hashable, Sequence[str]] | None = None,
    compress: bool = False,
    overwrite: bool = False,
    memory_limit: int | str | None = None,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> xr.DataArray:
    """Write data to a Zarr store that is quick to fit, in bounded memory.

    Each chunk holds whole replicates where one is at most 64 MiB and fits the memory limit;
    otherwise the chunks are tiles. Data whose chunks run across the new ones goes through scratch
    space. The store appears whole or not at all, and plain xarray opens it.

    Parameters
    ----------
    y : DataArray, Dataset, array or path
        The data. To choose a variable or read a table, pass the result of `open_array`.
    out : str or path-like
        The store to write, as a path or a URL.
    replicates : str or list of str, optional
        The dims along which to cut. The default is the periods of `split`, or else the first dim.
    split : dict, optional
        Time axes to split first, such as ``{"time": ("day", "hour")}``; see `split_time`.
    compress : bool
        Whether to compress with zstd. The store is then smaller, but slower to read.
    overwrite : bool
        Whether to replace a store at `out`. The input is never replaced.
    memory_limit : int or str, optional
        Array memory for all concurrent tasks of one process, such as ``"2GB"``.
    scratch : str or path-like, optional
        The folder for the intermediate copy. On a cluster, every worker must see it.
    storage_options : dict, optional
        Passed to fsspec for each of `y`, `out` and `scratch` that is a URL.
    progress : bool
        Whether to show bars on standard error, when the work runs on threads.

    Returns
    -------
    xarray.DataArray
        The new store, opened lazily.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     convert(np.ones((50, 3, 4)), f"{folder}/y.zarr", replicates=0).shape
    (50, 3, 4)
    """
    y = as_data_array(y, storage_options=storage_options)
    inputs = [*sources_of(y), *y.encoding.get("sources", ())]
    check_destination(out, overwrite=overwrite, inputs=inputs, storage_options=storage_options)
    if not isinstance(split, Mapping | None):
        raise InputError(f"split={split!r} is not of the form {{'time': ('day', 'hour')}}.")
    split = split or {}
    periods, planned = [], y
    if split and y.chunks is None:
        planned = y.copy(deep=False, data=from_source(as_source(y.data), y.shape))
    for dim, into in split.items():  # lazily, so that a mistake is found before any work
        before, planned = planned.dims, split_time(planned, dim, into)
        periods.append(next(new for new in planned.dims if new not in before or new == dim))
    shared = (periods or [0]) if replicates is None else replicates
    cut = sorted(map(planned.dims.index, resolve_dims(planned.dims, shared, "replicates")))

    options = RunOptions(memory_limit, scratch, storage_options)
    client = active_client()
    resources = available(options)
    itemsize = planned.dtype.itemsize
    cells = max(min(resources.task_bytes // _COPIES, _LARGEST_BLOCK_BYTES) // itemsize, 1)
    chunk = chunk_shape(planned.shape, cut, itemsize, cells)
    source = as_source(y.data)
    grain_bytes = math.prod(source.grain or ()) * y.dtype.itemsize
    if 2 * grain_bytes > resources.process_bytes:
        raise MemoryLimitError(
            f"A chunk of the data has {format_bytes(grain_bytes)} and is read as a whole, which "
            f"needs a memory_limit of at least {format_bytes(2 * grain_bytes)}. Raise the limit."
        )
    threads = max(min(resources.slots, resources.process_bytes // (_COPIES * grain_bytes)), 1)
    with (
        destination(out, overwrite=overwrite, inputs=inputs, storage_options=storage_options),
        dask.config.set({} if client else {"num_workers": threads}),
        contextlib.closing(Scratch(scratch, storage_options)) as space,
        task_bars(progress, "convert"),
    ):
        if isinstance(source, Computed) and (split or not is_regular(source)):
            source = spilled(source, space)
        if split:
            block = grown(y.shape, source.grain or (1,) * y.ndim, cells // 4, range(y.ndim)[::-1])
            y = y.copy(deep=False, data=from_source(source, block))
            for dim, into in split.items():
                y = split_time(y, dim, into)
            source = as_source(y.data)
        data = reblocked(source, chunk, cells, space)
        save_array(
            y.copy(deep=False, data=data),
            out,
            overwrite=overwrite,
            inputs=inputs,
            compress=compress,
            storage_options=storage_options,
        )
    return open_array(out, storage_options=storage_options)


def chunk_shape(shape: Shape, cut: Sequence[int], itemsize: int, most_cells: int) -> Shape:
    """Whole along every axis but those in `cut`, if that is not too large; or else a tile."""
    cells = min(_CHUNK_BYTES // itemsize, most_cells)
    chunk = [1 if axis in cut else size for axis, size in enumerate(shape)]
    if math.prod(chunk) > min(_LARGEST_CHUNK_BYTES // itemsize, most_cells):
        while math.prod(chunk) > cells:
            longest = chunk.index(max(chunk))
            chunk[longest] = math.ceil(chunk[longest] / 2)
        return tuple(chunk)
    # Zarr stores the last chunk at full size, so the chunks are made about equal.
    steps = grown(shape, chunk, cells, reversed(cut))
    return tuple(math.ceil(n / math.ceil(n / step)) for n, step in zip(shape, steps, strict=True))
