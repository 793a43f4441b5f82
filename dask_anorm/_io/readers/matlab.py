"""The arrays of MATLAB files, also those inside structs."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from dask_anorm._errors import InputError
from dask_anorm._io.arrays.on_disk import on_disk
from dask_anorm._io.readers import matlab5
from dask_anorm._io.readers.detection import File
from dask_anorm._io.readers.variables import Entry
from dask_anorm._io.tables import limits

_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}

# Each path with its array, or else with the name of its class.
_Contents = Iterator[tuple[str, Entry | str]]


def matlab_entries(file: File) -> dict[str, Entry]:
    """Every numeric array; a struct's field is `struct/field`. Anything else says what it is."""
    start = file.head(10)
    reader = _version7_3 if start == b"MATLAB 7.3" else _version4 if 0 in start[:4] else _version5
    contents = dict(reader(file))
    arrays = {path: each for path, each in contents.items() if isinstance(each, Entry)}
    taken = {path.rpartition("/")[2] for path in arrays}
    return arrays | {
        path: Entry(partial(_refuse, file, path, kind), likely=False)
        for path, kind in contents.items()
        if isinstance(kind, str) and path.rpartition("/")[2] not in taken
    }


def _refuse(file: File, path: str, kind: str) -> NoReturn:
    name = path.replace("/", ".")
    if kind == "nested":
        raise InputError(
            f"{name.partition('.')[0]!r} in {file} is past the limit of {limits.MATLAB_NESTING} "
            "levels of nesting. Save the array on its own."
        )
    if kind == "sparse":
        raise InputError(f"{path!r} in {file} is sparse. Save full({name}) instead.")
    advice = f"Write it with writetable({name}, 'y.csv')" if "table" in kind else "Save it as one"
    raise InputError(f"{path!r} in {file} is a MATLAB {kind}, not a numeric array. {advice}.")


def _version4(file: File) -> _Contents:
    from scipy.io import whosmat

    with file.open() as stream:
        for name, shape, kind in whosmat(stream):
            read = partial(_read_version4, file, name)
            yield name, Entry(read, max(shape) > 1) if kind in _NUMERIC else kind


def _read_version4(file: File, name: str) -> xr.DataArray:
    from scipy.io import loadmat

    with file.open() as stream, limits.loading(file):
        values = loadmat(stream, variable_names=[name])[name]
    return xr.DataArray(values.astype("f8" if values.dtype.kind in "iu" else values.dtype.name))


def _version5(file: File) -> _Contents:
    with file.open() as stream:
        for each in matlab5.variables(stream, file.size(), file):
            entry = Entry(partial(_read_version5, file, each), math.prod(each.shape) > 1)
            yield each.path, entry if each.kind == "numeric" else each.kind


def _read_version5(file: File, variable: matlab5.Variable) -> xr.DataArray:
    what = f"{variable.path!r} in {file}"
    with file.open() as stream, limits.loading(what):
        return xr.DataArray(matlab5.read_numbers(stream, variable, what))


def _version7_3(file: File) -> _Contents:
    import h5py

    seen = set()

    def members(group: Any, prefix: str) -> _Contents:
        seen.add(group.id)
        for name in group:
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            path, node = prefix + name, group[name]
            kind = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
            if isinstance(node, h5py.Dataset):
                kind = "empty array" if "MATLAB_empty" in node.attrs else kind or "struct array"
                yield path, _lazy(file, path, node) if kind in _NUMERIC else kind
            elif "MATLAB_sparse" in node.attrs:
                yield path, "sparse"
            elif path.count("/") >= limits.MATLAB_NESTING:
                yield path, "nested"
            elif node.id not in seen:
                yield from members(node, f"{path}/")

    with file.open() as stream, h5py.File(stream, "r") as root:
        yield from members(root, "")


def _lazy(file: File, path: str, node: Any) -> Entry:
    # MATLAB is column-major, so HDF5 shows its axes in reverse.
    layout = node.shape[::-1], node.dtype
    read = partial(on_disk, partial(_read_hdf5, file, path), *layout, fortran=True)
    return Entry(partial(read, unit=node.chunks and node.chunks[::-1]), node.size > 1)


def _read_hdf5(file: File, path: str, key: Any) -> np.ndarray:
    import h5py

    with file.open() as stream, h5py.File(stream, "r") as root:
        return np.asarray(root[path][key[::-1]]).T
