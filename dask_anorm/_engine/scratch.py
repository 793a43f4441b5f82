"""Temporary arrays in a folder or an object store."""

import contextlib
import math
import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import dask
import fsspec
import numpy as np
from dask.utils import format_bytes
from fsspec.implementations.local import LocalFileSystem

from dask_anorm import _owners
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.regions import (
    Edges,
    Region,
    Shape,
    extent,
    overlapping,
    regular_edges,
    relative,
)
from dask_anorm._engine.sources import Source, assemble
from dask_anorm._errors import InputError


class Scratch:
    """A place for temporary arrays. Each is removed by `close`, or once nothing refers to it."""

    def __init__(
        self, location: str | os.PathLike[str] | None, storage_options: Mapping[str, Any] | None
    ) -> None:
        self.name = os.fspath(
            location or dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        )
        options = (storage_options or {}) if "://" in self.name else {}
        self.files, self.root = fsspec.core.url_to_fs(self.name, **options)
        self.local = isinstance(self.files, LocalFileSystem)
        self._removals: dict[str, weakref.finalize] = {}
        self._cleared = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_removals": {}}  # only the process that made an array removes it

    @property
    def local_folder(self) -> str | None:
        """The place, if it is a folder that this process has."""
        return self.root if self.local and os.path.isdir(self.root) else None

    @contextlib.contextmanager
    def reporting(self, action: str) -> Iterator[None]:
        """Turn a failure of the storage into an error that names the scratch space."""
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each file system has errors of its own
            raise InputError(
                f"Cannot {action} the scratch space {self.name}: {error}. "
                "Make room there, or pass a writable folder that all workers share as `scratch`."
            ) from error

    def free_bytes(self) -> float:
        """The room that is left once killed runs' arrays are gone; an object store has no end."""
        if not self._cleared:
            self._cleared = True
            _owners.clear_abandoned(self.root, None if self.local else self.files)
        if not self.local:
            return math.inf
        folder = self.root
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        return shutil.disk_usage(folder).free

    def require(self, nbytes: int) -> None:
        """Refuse to start what would fill the space."""
        if nbytes > (free := self.free_bytes()):
            raise InputError(
                f"This needs {format_bytes(nbytes)} of scratch space, but {self.name} has "
                f"{format_bytes(int(free))} free. Make room there, or pass another `scratch`."
            )

    @contextlib.contextmanager
    def marker(self) -> Iterator[str]:
        """A new file, which proves that the space is writable, for workers to look for."""
        path = f"{self.root}/{_owners.temporary_name()}"
        with self.reporting("write to"):
            if self.local:
                os.makedirs(self.root, exist_ok=True)
            self.files.pipe_file(path, b"dask-anorm")
        try:
            yield path
        finally:
            self.files.rm_file(path)

    def allocate(self, like: ArrayExpr, block: Shape, readers: Iterable[Shape]) -> "Tiled":
        """An array that is written in boxes of `block` and is cheap to read in any of `readers`."""
        array = Tiled(self, like, block, readers)
        self._removals = {name: each for name, each in self._removals.items() if each.alive}
        self._removals[array.folder] = weakref.finalize(
            array, _remove, self.files, array.folder, os.getpid()
        )
        return array

    def detach(self, array: "Tiled") -> None:
        """Let an array outlive `close`, for as long as something refers to it."""
        self._removals.pop(array.folder, None)

    def remove(self, array: "Tiled") -> None:
        """Remove one array now."""
        self._removals.pop(array.folder)()

    def close(self) -> None:
        """Remove the arrays."""
        while self._removals:
            self._removals.popitem()[1]()


def _remove(files: Any, folder: str, owner: int) -> None:
    if os.getpid() != owner:
        return
    with contextlib.suppress(FileNotFoundError):
        if isinstance(files, LocalFileSystem):
            # Renamed first, so that a task that is still running cannot add a file meanwhile.
            os.rename(folder, f"{folder}-removed")
            shutil.rmtree(f"{folder}-removed", ignore_errors=True)
        else:
            files.rm(folder, recursive=True)


class Tiled(Source):
    """A scratch array: one file for each block that is written, holding its tiles end to end.

    Tiles are cut wherever a writer's or a reader's blocks are, so every read is a few contiguous
    ranges. A file appears whole or not at all, and one that is lost is an error, not a fill value.
    """

    def __init__(
        self, scratch: Scratch, like: ArrayExpr, block: Shape, readers: Iterable[Shape]
    ) -> None:
        self.scratch = scratch
        self.folder = f"{scratch.root}/{_owners.temporary_name()}"
        self.shape = like.shape
        self.dtype = like.dtype
        self.block = block
        self.cheap_blocks = (*readers, block)
        grids = [regular_edges(self.shape, steps) for steps in self.cheap_blocks]
        self.edges: Edges = tuple(
            np.unique(np.concatenate(cuts)) for cuts in zip(*grids, strict=True)
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"after": None}

    def create(self) -> None:
        """Make the folder. Writers do not, so that none can bring it back once it is removed."""
        if self.scratch.local:
            with self.scratch.reporting("write to"):
                os.makedirs(self.folder, mode=0o700, exist_ok=True)

    def write(self, region: Region, values: np.ndarray) -> None:
        """Store one block. Writing it again does no harm."""
        path, _ = self._locate(region)
        tiles = (
            np.ascontiguousarray(values[relative(box, region)]).data
            for _, box in overlapping(self.edges, region)
        )
        with self.scratch.reporting("write to"):
            if not self.scratch.local:
                self.scratch.files.pipe_file(path, b"".join(tiles))
                return
            partial = f"{path}.{uuid.uuid4().hex}"
            with open(partial, "wb") as file:
                file.writelines(tiles)
            os.replace(partial, path)

    def read(self, region: Region) -> np.ndarray:
        boxes = [box for _, box in overlapping(self.edges, region)]
        with self.scratch.reporting("read from"):
            tiles = map(self._read_tile, boxes) if self.scratch.local else self._fetch(boxes)
            return assemble(region, self.dtype, zip(boxes, tiles, strict=True))

    def _read_tile(self, box: Region) -> np.ndarray:
        path, start = self._locate(box)
        shape = extent(box)
        return np.fromfile(path, self.dtype, math.prod(shape), offset=start).reshape(shape)

    def _fetch(self, boxes: Sequence[Region]) -> Iterator[np.ndarray]:
        """Tiles from an object store, whose latency calls for many requests at once."""
        paths, starts = map(list, zip(*map(self._locate, boxes), strict=True))
        sizes = [math.prod(extent(box)) * self.dtype.itemsize for box in boxes]
        stops = [start + size for start, size in zip(starts, sizes, strict=True)]
        ranges = self.scratch.files.cat_ranges(paths, starts, stops)
        for box, packed in zip(boxes, ranges, strict=True):
            if isinstance(packed, Exception):
                raise packed
            yield np.frombuffer(packed, self.dtype).reshape(extent(box))

    def _locate(self, box: Region) -> tuple[str, int]:
        """The file that holds a tile, and the byte at which the tile starts."""
        index, cells_before, tile_cells = [], 0, 1
        for span, step, size in zip(box, self.block, self.shape, strict=True):
            number, within = divmod(span.start, step)
            index.append(str(number))
            cells_before = cells_before * min(step, size - number * step) + within * tile_cells
            tile_cells *= span.stop - span.start
        return f"{self.folder}/{'.'.join(index)}", cells_before * self.dtype.itemsize
