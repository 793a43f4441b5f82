"""Where a Zarr array is cut, and which of its chunks the store lacks."""

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.core.sync import sync

_KEYS_A_REQUEST = 32  # listing so many keys takes about as long as asking for one
_REQUESTS_AT_ONCE = 16
_EMPTY = 2**64 - 1  # the offset, in a shard's index, of a chunk that is not there


def chunk_edges(array: zarr.Array) -> tuple[np.ndarray, ...]:
    """For each axis, where the chunks that are read as a unit begin, and then its size."""
    sharding = _sharding(array)
    grid = _cuts(array.shape, sharding["chunk_shape"]) if sharding else _file_cuts(array)
    return tuple(cuts.clip(max=size) for cuts, size in zip(grid, array.shape, strict=True))


def absent_chunks(array: zarr.Array, among: np.ndarray | None = None) -> np.ndarray:
    """A mask over the chunks: those, of all or of the mask `among`, that are not in the store.

    It costs one listing, or one request for each file that matters. Zarr's `nchunks_initialized`
    is quadratic, takes a shard for full, and trips over a name that begins another.
    """
    if among is None:
        among = np.ones([len(cuts) - 1 for cuts in chunk_edges(array)], bool)
    absent = among.copy()
    if absent.any():
        sharding = _sharding(array)
        sync(_clear_sharded(array, sharding, absent) if sharding else _clear(array, absent))
    return absent


def _sharding(array: zarr.Array) -> dict[str, Any] | None:
    first, *rest = getattr(array.metadata, "codecs", [None])
    if rest or not isinstance(first, zarr.codecs.ShardingCodec):
        return None
    return first.to_dict()["configuration"]  # type: ignore[return-value]


def _file_cuts(array: zarr.Array) -> list[np.ndarray]:
    metadata: Any = array.metadata
    if metadata.zarr_format == 2:
        return _cuts(array.shape, metadata.chunks)
    grid = metadata.chunk_grid  # a rectilinear one has chunks of several sizes
    return _cuts(array.shape, getattr(grid, "chunk_shapes", None) or grid.chunk_shape)


def _cuts(shape: Sequence[int], steps: Sequence[Any]) -> list[np.ndarray]:
    """The last chunk has its full size here, and so may reach beyond the array."""
    grid = []
    for size, step in zip(shape, steps, strict=True):
        cuts = np.cumsum([0, *step]) if np.ndim(step) else np.arange(0, size + step, step)
        grid.append(cuts[: cuts.searchsorted(size) + 1])
    return grid


def _indices(mask: np.ndarray) -> Iterator[tuple[int, ...]]:
    return (tuple(index.tolist()) for index in np.argwhere(mask))


async def _for_each(visit: Callable[[Any], Awaitable[None]], items: Iterator[Any]) -> None:
    async def take_turns() -> None:
        for item in items:
            await visit(item)

    await asyncio.gather(*(take_turns() for _ in range(_REQUESTS_AT_ONCE)))


async def _clear(array: zarr.Array, absent: np.ndarray) -> None:
    """Take the chunks that are there off the mask."""
    key_of = array.metadata.encode_chunk_key

    async def ask(index: tuple[int, ...]) -> None:
        absent[index] = False
        with contextlib.suppress(Exception):  # reading the chunk will say what is wrong
            absent[index] = not await (array.store_path / key_of(index)).exists()

    if absent.size <= _KEYS_A_REQUEST * absent.sum() and (keys := await _listed(array)):
        for index in _indices(absent):
            absent[index] = key_of(index) not in keys
        # A listing can be stale, or stop at a link to a folder: one request puts it to the test.
        if (first := next(_indices(absent), None)) is None:
            return
        await ask(first)
        if absent[first]:
            return
    await _for_each(ask, _indices(absent))


async def _listed(array: zarr.Array) -> set[str]:
    """The keys below an array. There is at least its metadata, unless the store will not tell."""
    prefix = f"{array.path}/".lstrip("/")
    with contextlib.suppress(Exception):  # each server refuses with errors of its own
        if array.store.supports_listing:
            return {key.removeprefix(prefix) async for key in array.store.list_prefix(prefix)}
    return set()


async def _clear_sharded(array: zarr.Array, sharding: dict[str, Any], absent: np.ndarray) -> None:
    """The same from each shard's index, which has an offset and a length for each chunk."""
    grid = [
        (cuts // step).tolist()
        for cuts, step in zip(_file_cuts(array), sharding["chunk_shape"], strict=True)
    ]
    checksums = 4 * sum(codec["name"] == "crc32c" for codec in sharding["index_codecs"])
    at_start = sharding["index_location"] == "start"

    async def ask(shard: tuple[int, ...]) -> None:
        box = [slice(cuts[at], cuts[at + 1]) for cuts, at in zip(grid, shard, strict=True)]
        part, shape = absent[(*box, ...)], [span.stop - span.start for span in box]
        if not part.any():
            return
        length = 16 * math.prod(shape) + checksums
        where = RangeByteRequest(0, length) if at_start else SuffixByteRequest(length)
        try:
            file = array.store_path / array.metadata.encode_chunk_key(shard)
            if (index := await file.get(byte_range=where)) is not None:
                offsets = np.frombuffer(index.to_bytes(), "u8", 2 * math.prod(shape))[::2]
                part &= offsets.reshape(shape)[tuple(map(slice, part.shape))] == _EMPTY
        except Exception:  # reading the shard will say what is wrong
            part[...] = False

    await _for_each(ask, np.ndindex(*(len(cuts) - 1 for cuts in grid)))
