"""New chunks for an array, in bounded memory.

Where one chunk feeds two tasks, Dask may keep it, and all the others, until much later. So every
graph here is a set of separate pieces, and what has to be shared goes through scratch space.
"""

import math
from typing import Any

import dask.array as da
import numpy as np

from dask_anorm._api.prepare.region_reads import from_source
from dask_anorm._engine.regions import Region, Shape, extent, overlapping
from dask_anorm._engine.resources import active_client, workers_see
from dask_anorm._engine.scratch import Scratch, Tiled
from dask_anorm._engine.sources import Computed, Source, assemble
from dask_anorm._errors import InputError
from dask_anorm._io.arrays.on_disk import grown


def reblocked(source: Source, chunk: Shape, cells: int, scratch: Scratch) -> da.Array:
    """The source in chunks of `chunk`, with no task that needs much more than `cells` cells.

    A Dask array must have regular chunks. The result can be computed until `scratch` is closed.
    """
    shape = source.shape
    grain = source.grain or (1,) * len(shape)
    # The least block of whole new chunks that is as large as an old one.
    block = tuple(
        min(math.ceil(old / new) * new, size)
        for old, new, size in zip(grain, chunk, shape, strict=True)
    )
    aligned = all(b % old == 0 or b == n for b, old, n in zip(block, grain, shape, strict=True))
    small = math.prod(block) <= max(cells, math.prod(grain))
    if small and (aligned or not isinstance(source, Computed)):
        return _rechunked(_in_blocks(source, block), chunk)
    # Both sides take large blocks, each grown towards the other's shape, so that tiles are large.
    towards_new = sorted(range(len(shape)), key=lambda axis: grain[axis] / chunk[axis])
    written = grown(shape, grain, cells, towards_new)
    read = grown(shape, chunk, cells, reversed(towards_new))
    tiled = _copied(_in_blocks(source, written), [read], scratch)
    return _rechunked(from_source(tiled, read), chunk)


def is_regular(source: Computed) -> bool:
    """Whether along each axis the chunks are equal, but for a smaller last one."""
    return all(set(sizes[:-1]) <= {max(sizes)} for sizes in source.array.chunks)


def spilled(source: Computed, scratch: Scratch) -> Source:
    """A Dask array with any chunks, computed into scratch space."""
    array = source.array
    full = array.chunksize
    padded = array.map_blocks(_padded, full, chunks=full, meta=array._meta)
    return _Unpadded(_copied(padded, [], scratch), source)


def _padded(values: np.ndarray, full: Shape) -> np.ndarray:
    return np.pad(values, [(0, a - b) for a, b in zip(full, values.shape, strict=True)])


class _Unpadded(Source):
    def __init__(self, tiled: Tiled, like: Source) -> None:
        self.tiled = tiled
        self.shape, self.dtype, self.edges = like.shape, like.dtype, like.edges

    def read(self, region: Region) -> np.ndarray:
        assert self.edges is not None
        parts = ((box, self._chunk(index, box)) for index, box in overlapping(self.edges, region))
        return assemble(region, self.dtype, parts)

    def _chunk(self, index: Shape, box: Region) -> np.ndarray:
        spans = zip(index, self.tiled.block, extent(box), strict=True)
        return self.tiled.read(tuple(slice(i * step, i * step + size) for i, step, size in spans))


def _rechunked(array: da.Array, block: Shape) -> da.Array:
    # In one step: Dask's intermediate chunkings follow its own limit on memory, not ours.
    return array.rechunk(block, threshold=2**62, method="tasks")


def _in_blocks(source: Source, block: Shape) -> da.Array:
    if isinstance(source, Computed):
        return _rechunked(source.array, block)
    return from_source(source, block)


def _copied(array: da.Array, readers: list[Shape], scratch: Scratch) -> Tiled:
    scratch.require(int(array.nbytes))
    with scratch.marker() as marker:
        if (client := active_client()) and not workers_see(client, scratch.files, marker):
            raise InputError(
                f"The workers do not see the scratch space {scratch.name}. "
                "Pass a folder or a URL that they all share as `scratch`."
            )
    tiled = scratch.allocate(Computed(array), tuple(map(int, array.chunksize)), readers)
    tiled.create()
    meta = np.empty((0,) * array.ndim, bool)
    array.map_blocks(_write, tiled, chunks=(1,) * array.ndim, meta=meta).compute()
    return tiled


def _write(values: np.ndarray, tiled: Tiled, block_info: Any = None) -> np.ndarray:
    tiled.write(tuple(slice(*span) for span in block_info[0]["array-location"]), values)
    return np.zeros((1,) * values.ndim, bool)
