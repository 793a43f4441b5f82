"""Reading users' Zarr stores and files, from inside the task that needs the values."""

import contextlib
import itertools
import math
import os
import sys
from collections.abc import Sequence
from typing import Any

import dask
import numcodecs
import numpy as np
import zarr

from dask_anorm._engine.expressions import Node
from dask_anorm._engine.regions import (
    Edges,
    Region,
    Shape,
    extent,
    intersection,
    overlapping,
    regular_edges,
    relative,
)
from dask_anorm._engine.sources import Computed, InMemory, Source, Transposed
from dask_anorm._engine.zarr_chunks.absence import warn_of_absent_chunks
from dask_anorm._engine.zarr_chunks.grid import chunk_edges
from dask_anorm._engine.zarr_chunks.selections import GETTERS, PLAIN_WRAPPERS
from dask_anorm._errors import InputError

_LEAST_READ_BYTES = 2**16
_ADVICE_BYTES = 2**20  # Linux cuts a longer request short
_MOST_ADVISED = 16  # files of a block; to open more would slow down data that is in the cache


class Stored(Source):
    """Anything on disk that can be sliced."""

    def __init__(self, array: Any, edges: Edges, name: str) -> None:
        self.array = array
        self.shape = tuple(array.shape)
        self.dtype = np.dtype(array.dtype)
        self.edges: Edges = edges
        self.name = name

    def read(self, region: Region) -> np.ndarray:
        try:
            return self._read(region)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each codec and file library has errors of its own
            where = ", ".join(f"{span.start}:{span.stop}" for span in region)
            raise InputError(
                f"Cannot read [{where}] of {self.name}: {error}. "
                "A chunk there is damaged or out of reach; restore it or write the data again."
            ) from error

    def _read(self, region: Region) -> np.ndarray:
        return np.asarray(self.array[region])


class ZarrArray(Stored):
    """A Zarr array in any store."""

    def __init__(self, array: zarr.Array) -> None:
        super().__init__(array, chunk_edges(array), str(array.store_path))
        store = array.store
        local = isinstance(store, zarr.storage.LocalStore)
        self.folder = os.path.abspath(store.root / array.path) if local else None  # type: ignore[attr-defined]

    def read(self, region: Region) -> np.ndarray:
        # Zarr would take every chunk for absent, and answer with the fill value.
        if self.folder is not None and not os.path.isdir(self.folder):
            raise InputError(
                f"The store {self.folder} is not there for the process that reads it. "
                "Put the data where every worker sees it: a shared folder or an object store."
            )
        return super().read(region)


class PlainZarrArray(ZarrArray):
    """A local array whose chunk files are raw or zstd: read straight into place, twice as fast."""

    def __init__(self, array: zarr.Array, compressed: bool) -> None:
        super().__init__(array)
        self.compressed = compressed
        self.chunk: Shape = tuple(array.chunks)
        self.files = self.edges
        # A raw chunk can be read in part, along its slowest axis.
        self.lead = next((axis for axis, size in enumerate(self.chunk) if size > 1), 0)
        self.row_bytes = math.prod(self.chunk[self.lead + 1 :]) * self.dtype.itemsize
        if not compressed and self.row_bytes >= _LEAST_READ_BYTES:
            rows = (*self.chunk[: self.lead], 1, *self.chunk[self.lead + 1 :])
            self.edges = regular_edges(self.shape, rows)

    def cost(self, region: Region) -> int:
        if self.compressed:
            return super().cost(region)
        boxes = [box for _, box in overlapping(self.files, region)]
        rows = sum(extent(intersection(box, region))[self.lead] for box in boxes)
        return rows * self.row_bytes // self.dtype.itemsize

    def expect(self, region: Region) -> None:
        """The system reads into its file cache while the task computes, in none of our memory."""
        files = [*itertools.islice(overlapping(self.files, region), _MOST_ADVISED + 1)]
        for index, box in files if len(files) <= _MOST_ADVISED and sys.platform == "linux" else ():
            rows = relative(intersection(box, region), box)[self.lead]
            with contextlib.suppress(OSError), open(self._path(index), "rb", 0) as file:
                start, stop = rows.start * self.row_bytes, rows.stop * self.row_bytes
                if self.compressed:
                    start, stop = 0, os.fstat(file.fileno()).st_size
                for at in range(start, stop, _ADVICE_BYTES):
                    length = min(stop - at, _ADVICE_BYTES)
                    os.posix_fadvise(file.fileno(), at, length, os.POSIX_FADV_WILLNEED)

    def _path(self, index: Shape) -> str:
        return f"{self.folder}/{self.array.metadata.encode_chunk_key(index)}"

    def _read(self, region: Region) -> np.ndarray:
        out = np.empty(extent(region), self.dtype)
        for index, box in overlapping(self.files, region):
            shared = intersection(box, region)
            target = out[relative(shared, region)]
            # Chunks at the end of an axis are stored at full size.
            full = [slice(s.start, s.start + size) for s, size in zip(box, self.chunk, strict=True)]
            if not self.compressed:
                full[self.lead] = shared[self.lead]
            direct = tuple(full) == shared and target.flags.c_contiguous
            buffer = target if direct else np.empty(extent(tuple(full)), self.dtype)
            skipped = (full[self.lead].start - box[self.lead].start) * self.row_bytes
            if not self._read_file(index, skipped, buffer):
                target[...] = self.array[shared]
            elif not direct:
                target[...] = buffer[relative(shared, tuple(full))]
        return out

    def _read_file(self, index: Shape, offset: int, buffer: np.ndarray) -> bool:
        if not os.path.exists(path := self._path(index)):
            return False
        with open(path, "rb") as file:
            if self.compressed:
                packed = file.read()
                if _zstd_content_size(packed) == buffer.nbytes:
                    numcodecs.Zstd().decode(packed, buffer)
                    return True
                return False  # Zarr deals with frames of unstated or unexpected size
            expected = self.chunk[self.lead] * self.row_bytes
            if (found := os.fstat(file.fileno()).st_size) != expected:
                raise OSError(f"{path} has {found} bytes, not {expected}")
            file.seek(offset)
            file.readinto(buffer.data.cast("B"))
        return True


def _zstd_content_size(frame: bytes) -> int | None:
    """The decoded size that a frame's header states (RFC 8878, section 3.1.1.1)."""
    if len(frame) < 6 or frame[:4] != b"\x28\xb5\x2f\xfd":
        return None
    single_segment = frame[4] >> 5 & 1
    width = (single_segment, 2, 4, 8)[frame[4] >> 6]
    start = 5 + (1 - single_segment) + (0, 1, 2, 4)[frame[4] & 3]
    stated = int.from_bytes(frame[start : start + width], "little")
    return stated + 256 * (width == 2) if width else None


def _zarr_source(array: zarr.Array) -> ZarrArray:
    metadata: Any = array.metadata.to_dict()
    if metadata["zarr_format"] == 3:
        first, *rest = metadata["codecs"]
        endian = first.get("configuration", {}).get("endian", "little")
        plain = first["name"] == "bytes" and endian == "little" and np.little_endian
        plain = plain and metadata["chunk_grid"]["name"] == "regular"
        codecs = [codec["name"] for codec in rest]
    else:
        plain = metadata["order"] == "C" and not metadata["filters"]
        codecs = [codec.codec_id for codec in array.compressors]  # type: ignore[union-attr]
    local = type(array.store) is zarr.storage.LocalStore
    if local and plain and array.dtype.isnative and codecs in ([], ["zstd"]):
        return PlainZarrArray(array, compressed=bool(codecs))
    return ZarrArray(array)


def _without_wrappers(array: Any) -> Any:
    """The array inside xarray's lazy wrappers, if they neither decode nor select.

    xarray has no public way from a Dask graph to its store. A wrapper that is not known here
    costs only speed, since the data is then read through xarray.
    """
    while True:
        name = type(array).__name__
        if name == "ZarrArrayWrapper":
            return array.get_array()
        if name == "LazilyIndexedArray":
            if any(not isinstance(key, slice) or key != slice(None) for key in array.key.tuple):
                return None
        elif name not in PLAIN_WRAPPERS:
            return None
        array = array.array


def _only_sliced(array: Any) -> Any:
    """What `from_array` was given, unless it reads under a lock or by a function of the user's."""
    layers, key = getattr(array.__dask_graph__(), "layers", {}), f"original-{array.name}"
    task = getattr(layers.get(array.name), "task", None)
    if key not in layers or task is None or task.kwargs.get("lock"):
        return None
    ours = str(getattr(task.func, "__module__", "")).startswith("dask_anorm.")
    return layers[key][key] if ours or task.func in GETTERS else None


def _unordered_source(array: Any) -> Source:
    if isinstance(array, zarr.Array):
        return _zarr_source(array)
    if not dask.is_dask_collection(array):
        return InMemory(np.asarray(array))
    computed = Computed(array)
    # Reading a store ourselves frees the blocks from its chunks, and fuses read and arithmetic.
    original = _only_sliced(array)
    if isinstance(inner := _without_wrappers(original), zarr.Array):
        original = inner
    if getattr(original, "shape", None) != computed.shape:
        return computed
    if isinstance(original, zarr.Array):
        return _zarr_source(original)
    if type(original).__name__ == "ImplicitToExplicitIndexingAdapter":
        return Stored(original, computed.edges, "the data")
    return computed


def as_source(array: Any, order: Sequence[int] | None = None) -> Source:
    """The source for a NumPy, Dask or Zarr array, with its axes in `order`. Reads nothing."""
    source = _unordered_source(array)
    if order is None or list(order) == sorted(order):
        return source
    if isinstance(source, InMemory):
        return InMemory(source.array.transpose(order))
    if isinstance(source, Computed):
        return Computed(source.array.transpose(tuple(order)))
    return Transposed(source, order)


def check_sources(*nodes: Node) -> None:
    """Warn if the sources among `nodes` read chunks that are absent from a Zarr store."""
    inner = (node.source if isinstance(node, Transposed) else node for node in nodes)
    warn_of_absent_chunks(*(each.array for each in inner if isinstance(each, Stored | Computed)))
