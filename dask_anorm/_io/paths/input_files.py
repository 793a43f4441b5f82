"""The files that a lazy array still has to read."""

import functools
import gc
import os
import types
from typing import Any

import numpy as np
import xarray as xr
import zarr
from xarray.backends import CachingFileManager

_CONTAINERS = (dict, list, tuple, set, frozenset, functools.partial, types.MethodType)
_PACKAGES = ("dask", "xarray", "dask_anorm")
_ATOMS = frozenset({str, int, float, bool, slice, type(None)})


def sources_of(*arrays: Any) -> list[str]:
    """The paths and URLs behind xarray, Dask and Zarr arrays. A path stands for itself.

    Arithmetic drops xarray's `encoding["source"]`, so the Dask graph is searched as well. A file
    that a user's own function opens inside a task cannot be seen.
    """
    found = [os.fspath(each) for each in arrays if isinstance(each, str | os.PathLike)]
    pending, seen = list(arrays), {}
    while pending:
        item = pending.pop()
        if type(item) in _ATOMS or id(item) in seen:
            continue
        seen[id(item)] = item  # kept, so that its id is not given to another object
        if isinstance(source := _source(item), str | os.PathLike):
            found.append(os.fspath(source))
        if isinstance(item, np.ndarray):
            pending.append(item.base)
        elif isinstance(item, _CONTAINERS) or _package(item) in _PACKAGES:
            # Unlike iterating over a graph, this does not expand its layers into tasks.
            # Nor does it depend on the private attributes in which layers and wrappers keep a file.
            pending.extend(gc.get_referents(item))
    return sorted(set(found))


def _package(item: Any) -> str:
    return str(type(item).__module__).partition(".")[0]


def _source(item: Any) -> Any:
    match item:
        case xr.Variable() | xr.Dataset() | xr.DataTree():
            return item.encoding.get("source")
        case zarr.Array() | zarr.Group():
            return _store_source(item.store, item.path)
        case CachingFileManager():
            return next(iter(item._args), None)
        case np.memmap():
            return item.filename
        case os.PathLike() if os.path.isfile(item):  # a folder may be only where outputs go
            return item
    match _package(item), type(item).__name__:
        case "h5py", "Dataset":
            return item.file.filename if item else None
        case "netCDF4", "Variable":
            return item.group().filepath()
        case "dask_anorm", _:
            return getattr(item, "__dict__", {}).get("path")
    return None


def _store_source(store: Any, inner: str) -> str | None:
    match store:
        case zarr.storage.WrapperStore():
            return _store_source(store._store, inner)
        case zarr.storage.LocalStore():
            return os.path.abspath(store.root / inner)
        case zarr.storage.ZipStore():
            return os.path.abspath(store.path)
        case zarr.storage.FsspecStore():
            files = getattr(store.fs, "sync_fs", store.fs)
            return files.unstrip_protocol(f"{store.path}/{inner}".rstrip("/"))
    return None
