"""The arrays of MATLAB files, also those inside structs."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._errors import InputError
from dask_anorm._extras import require
from dask_anorm._io.arrays.on_disk import on_disk
from dask_anorm._io.readers.detection import File
from dask_anorm._io.readers.variables import Entry

_NUMERIC = ("double", "single", "logical", "int", "uint")


def matlab_entries(file: File) -> dict[str, Entry]:
    """Every numeric array; a struct's field is `struct/field`."""
    if file.head(10) == b"MATLAB 7.3":
        return _hdf5_entries(file)
    from scipy.io import whosmat

    with file.open() as stream:
        contents = whosmat(stream)
    entries = {}
    for name, shape, kind in contents:
        if kind == "struct":
            for path, values in _fields(name, _load(file, name)):
                entries[path] = Entry(partial(xr.DataArray, values), values.size > 1)
        elif kind.startswith(_NUMERIC):
            entries[name] = Entry(partial(_read, file, name), max(shape) > 1)
    return entries


def _load(file: File, name: str) -> Any:
    from scipy.io import loadmat

    with file.open() as stream:
        return loadmat(stream, variable_names=[name])[name]


def _read(file: File, name: str) -> xr.DataArray:
    values = _load(file, name)
    if not isinstance(values, np.ndarray):
        raise InputError(f"{name!r} in {file} is sparse. Save full({name}) instead.")
    return xr.DataArray(values)


def _fields(path: str, values: Any) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(values, np.ndarray):
        return
    if values.dtype.kind in "biufc":
        yield path, values
    elif values.size == 1:
        for field in values.dtype.names or ():
            yield from _fields(f"{path}/{field}", values[field].item())


def _hdf5_entries(file: File) -> dict[str, Entry]:
    h5py = require("h5py", "formats", "Reading a MATLAB 7.3 file")
    entries = {}

    def visit(path: str, node: Any) -> None:
        kind = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
        hidden = path.startswith("#") or "MATLAB_empty" in node.attrs
        if isinstance(node, h5py.Dataset) and kind.startswith(_NUMERIC) and not hidden:
            # MATLAB is column-major, so HDF5 shows its axes in reverse.
            layout = node.shape[::-1], node.dtype
            read = partial(on_disk, partial(_read_hdf5, file, path), *layout, fortran=True)
            unit = node.chunks and node.chunks[::-1]
            entries[path] = Entry(partial(read, unit=unit), node.size > 1)

    with file.open() as stream, h5py.File(stream, "r") as root:
        root.visititems(visit)
    return entries


def _read_hdf5(file: File, path: str, key: Any) -> np.ndarray:
    h5py = require("h5py", "formats", "Reading a MATLAB 7.3 file")
    with file.open() as stream, h5py.File(stream, "r") as root:
        return np.asarray(root[path][key[::-1]]).T
