"""One NetCDF file open at a time.

xarray keeps 128 open. Each takes a megabyte, and keeps up to 64 MB of the chunks that were read.
Its reads take turns under one lock anyway, and it opens a closed file again when it needs it.
"""

import contextlib
import os
import threading
import weakref
from typing import Any

import dask.array as da
import numpy as np

_lock = threading.Lock()
_latest: tuple[Any, Any, str] | None = None  # a file's manager, held weakly; its lock; its path


def now_in_use(store: Any) -> None:
    """Close the file that was used before that of this `NetCDF4DataStore`."""
    global _latest
    with _lock:
        before, _latest = _latest, (weakref.ref(store._manager), store.lock, store._filename)
    manager = before and before[0]()
    # A file that has been removed can be read only for as long as it stays open.
    if before and manager not in (None, store._manager) and os.path.exists(before[2]):
        with before[1]:
            manager.close(needs_lock=False)


class _InTurn:
    """xarray's lazy array for a variable of a file."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype, self.ndim = array, array.shape, array.dtype, array.ndim

    def __getitem__(self, key: Any) -> np.ndarray:
        values = np.asarray(self.array[key])
        now_in_use(_variable(self.array).datastore)
        return values


def _variable(array: Any) -> Any:
    """The `NetCDF4ArrayWrapper` inside xarray's wrappers, if its file may be closed."""
    while type(array).__name__ != "NetCDF4ArrayWrapper":
        if not (isinstance(array, _InTurn) or type(array).__module__.startswith("xarray.")):
            return None
        array = getattr(array, "array", None)
    store = array.datastore
    locked = type(store.lock).__name__ != "DummyLock"
    reopens = type(store._manager).__name__ == "CachingFileManager" and store._mode == "r"
    return array if locked and reopens else None


def _originals(array: Any) -> dict[str, Any]:
    """The NetCDF variables that a Dask array was made from, by their keys."""
    layers = getattr(array.__dask_graph__(), "layers", {})
    given = {k: layers[k].get(k) for k in layers if str(k).startswith("original-")}
    return {key: each for key, each in given.items() if _variable(each) is not None}


def closing_files(array: Any) -> Any:
    """A Dask array with the same values, whose reads leave only the latest of its files open."""
    originals = _originals(array)
    if len(originals) < 2 or all(isinstance(each, _InTurn) for each in originals.values()):
        return array
    graph = array.__dask_graph__()
    layers = {k: {k: _InTurn(each)} for k, each in originals.items()}
    graph = type(graph)({**graph.layers, **layers}, graph.dependencies)
    return da.Array(graph, array.name, array.chunks, meta=array._meta)


def chunk_cache_bytes(array: Any) -> int:
    """What the NetCDF library keeps while a Dask array is read."""
    if not (variables := [_variable(each) for each in _originals(array).values()]):
        return 0
    largest = max(variables, key=lambda each: each.size)
    most = 0
    with contextlib.suppress(OSError), largest.datastore.lock:  # the first read will report it
        stored = largest.get_array(needs_lock=False)
        if stored.chunking() not in (None, "contiguous"):
            most = stored.get_var_chunk_cache()[0]
    together = [each for each in variables if each.datastore._manager is largest.datastore._manager]
    return sum(min(most, each.size * each.dtype.itemsize) for each in together)
