"""Any data as a Zarr store whose chunks suit the model, in bounded memory."""

import contextlib
import math
import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.utils import format_bytes

from dask_anorm._api.inputs import as_data_array
from dask_anorm._engine.regions import Region, Shape
from dask_anorm._engine.resources import (
    Running,
    active_client,
    cluster_resources,
    local_resources,
    workers_see,
)
from dask_anorm._engine.scratch import Scratch, Tiled
from dask_anorm._engine.sources import Computed, Source
from dask_anorm._engine.stored import as_source
from dask_anorm._errors import InputError, MemoryLimitError
from dask_anorm._io.arrays import grown, listing
from dask_anorm._io.reading import open_array
from dask_anorm._io.splitting import split_time
from dask_anorm._io.stores import check_destination, save_array, sources_of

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
) -> xr.DataArray:
    """Write data to a Zarr store that is quick to fit, in bounded memory.

    Each chunk holds whole replicates where one is at most 64 MiB and fits the memory limit;
    otherwise the chunks are tiles. Data whose chunks run across the new ones goes through scratch
    space once. The store appears whole or not at all, and plain xarray opens it.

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

    Returns
    -------
    xarray.DataArray
        The new store, opened lazily.
    """
    y = as_data_array(y, storage_options=storage_options)
    inputs = [*sources_of(y), *y.encoding.get("sources", ())]
    check_destination(out, overwrite=overwrite, inputs=inputs, storage_options=storage_options)
    if not isinstance(split, Mapping | None):
        raise InputError(f"split={split!r} is not of the form {{'time': ('day', 'hour')}}.")
    periods = []
    for dim, into in (split or {}).items():
        before, y = y.dims, split_time(y, dim, into)
        periods.append(next(new for new in y.dims if new not in before or new == dim))
    cut = _axes(y, periods or [0] if replicates is None else replicates)

    running = Running(memory_limit, scratch, storage_options)
    client = active_client()
    resources = cluster_resources(client, running) if client else local_resources(running)
    cells = max(min(resources.task_bytes // _COPIES, _LARGEST_BLOCK_BYTES) // y.dtype.itemsize, 1)
    chunk = chunk_shape(y.shape, cut, y.dtype.itemsize, cells)
    source = as_source(y.data)
    grain_bytes = math.prod(source.grain or ()) * y.dtype.itemsize
    if 2 * grain_bytes > resources.process_bytes:
        raise MemoryLimitError(
            f"A chunk of the data has {format_bytes(grain_bytes)} and is read as a whole, which "
            f"needs a memory_limit of at least {format_bytes(2 * grain_bytes)}. Raise the limit."
        )
    threads = max(min(resources.slots, resources.process_bytes // (_COPIES * grain_bytes)), 1)
    with (
        dask.config.set({} if client else {"num_workers": threads}),
        _reblocked(source, chunk, cells, running) as data,
    ):
        save_array(
            y.copy(deep=False, data=data),
            out,
            overwrite=overwrite,
            inputs=inputs,
            compress=compress,
            storage_options=storage_options,
        )
    return open_array(out, storage_options=storage_options)


def _axes(y: xr.DataArray, replicates: Any) -> list[int]:
    axes = []
    for dim in replicates if isinstance(replicates, list | tuple) else [replicates]:
        if dim in y.dims:
            axes.append(y.dims.index(dim))
        elif isinstance(dim, int) and -y.ndim <= dim < y.ndim:
            axes.append(dim % y.ndim)
        else:
            raise InputError(f"`replicates` names {dim!r}, but the dims are {listing(y.dims)}.")
    return sorted(set(axes))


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


class _Sliceable:
    """A source, as `dask.array.from_array` wants it."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.shape, self.dtype, self.ndim = source.shape, source.dtype, len(source.shape)

    def __getitem__(self, key: Region) -> np.ndarray:
        spans = (span.indices(size)[:2] for span, size in zip(key, self.shape, strict=True))
        return self.source.read(tuple(slice(*span) for span in spans))


def _rechunked(array: da.Array, block: Shape) -> da.Array:
    # In one step: Dask's intermediate chunkings follow its own limit on memory, not ours.
    return array.rechunk(block, threshold=2**62, method="tasks")


def _in_blocks(source: Source, block: Shape) -> da.Array:
    if isinstance(source, Computed):
        return _rechunked(source.array, block)
    meta = np.empty((0,) * len(block), source.dtype)
    # With a `getitem` of ours, Dask does not fuse later slices into the read and so repeat it.
    return da.from_array(_Sliceable(source), block, name=False, meta=meta, getitem=_read)


def _read(array: _Sliceable, key: Region, *_: Any, **__: Any) -> np.ndarray:
    return array[key]


def _write(values: np.ndarray, tiled: Tiled, block_info: Any = None) -> np.ndarray:
    tiled.write(tuple(slice(*span) for span in block_info[0]["array-location"]), values)
    return np.zeros((1,) * values.ndim, bool)


@contextlib.contextmanager
def _reblocked(source: Source, chunk: Shape, cells: int, running: Running) -> Iterator[da.Array]:
    """The source in chunks of `chunk`, with no task that needs much more than `cells` cells."""
    shape = source.shape
    grain = source.grain or (1,) * len(shape)
    # The least block of whole new chunks that is as large as an old one.
    block = tuple(
        min(math.ceil(old / new) * new, size)
        for old, new, size in zip(grain, chunk, shape, strict=True)
    )
    if math.prod(block) <= max(cells, math.prod(grain)) and _is_local(source, block):
        yield _rechunked(_in_blocks(source, block), chunk)
        return
    # Both sides take large blocks, each grown towards the other's shape, so that tiles are large.
    towards_new = sorted(range(len(shape)), key=lambda axis: grain[axis] / chunk[axis])
    written = grown(shape, grain, cells, towards_new)
    read = grown(shape, chunk, cells, reversed(towards_new))
    with contextlib.closing(Scratch(running.scratch, running.storage_options)) as scratch:
        scratch.require(math.prod(shape) * source.dtype.itemsize)
        with scratch.marker() as marker:
            if (client := active_client()) and not workers_see(client, scratch.files, marker):
                raise InputError(
                    f"The workers do not see the scratch space {scratch.name}. "
                    "Pass a folder or a URL that they all share as `scratch`."
                )
        tiled = scratch.allocate(source, written, [read])
        tiled.create()
        meta = np.empty((0,) * len(shape), bool)
        blocks = _in_blocks(source, written)
        blocks.map_blocks(_write, tiled, chunks=(1,) * len(shape), meta=meta).compute()
        yield _rechunked(_in_blocks(tiled, read), chunk)


def _is_local(source: Source, block: Shape) -> bool:
    """Whether blocks straddle the chunks of a Dask array along one axis at most.

    Along more, the scheduler would hold a whole layer of chunks for their next use.
    """
    if not isinstance(source, Computed):
        return True
    grids = zip(source.edges, block, source.shape, strict=True)
    return sum(not np.isin(np.arange(0, size, step), cuts).all() for cuts, step, size in grids) <= 1
