"""The arrays of .npy and .npz files."""

import math
import struct
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
import xarray as xr

from dask_anorm._errors import InputError
from dask_anorm._io.arrays.on_disk import on_disk
from dask_anorm._io.readers.detection import File
from dask_anorm._io.readers.variables import Entry

_MOST_BYTES_WASTED = 2**22


def npy_entries(file: File) -> dict[str, Entry]:
    """The one array of the file, under the file's name."""
    return {file.stem: Entry(partial(_in_place, file, 0, file.size()))}


def npz_entries(file: File) -> dict[str, Entry]:
    """Every array of the archive. Those that are not compressed are read lazily."""
    entries = {}
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        for member in archive.infolist():
            with archive.open(member) as inner:
                shape, _, dtype = _header(inner)
            read = partial(_member, file, member)
            entries[member.filename[:-4]] = Entry(read, bool(shape) and dtype.kind in "biuf")
    return entries


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def _refuse_objects(dtype: np.dtype, file: File) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{file} holds pickled Python objects, which could run code and are never opened. "
            "Save an array of numbers instead."
        )


def _member(file: File, member: zipfile.ZipInfo) -> xr.DataArray:
    with file.open() as stream:
        if member.compress_type == zipfile.ZIP_STORED:
            # A member's local header has 30 bytes, and ends in the lengths of two more fields.
            stream.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))
            return _in_place(file, start, start + member.file_size)
        with zipfile.ZipFile(stream) as archive, archive.open(member.filename) as inner:
            _refuse_objects(_header(inner)[2], file)
            inner.seek(0)
            values = np.lib.format.read_array(inner, allow_pickle=False)
    return xr.DataArray(values)


def _in_place(file: File, start: int, end: int) -> xr.DataArray:
    with file.open() as stream:
        stream.seek(start)
        shape, fortran, dtype = _header(stream)
        offset = stream.tell()
    _refuse_objects(dtype, file)
    if end - offset < (needed := math.prod(shape) * dtype.itemsize):
        raise InputError(
            f"{file} is truncated: it has {end - offset:,} of the {needed:,} bytes of an array of "
            f"shape {shape}. Copy or write it again."
        )
    read = partial(_read, file, offset, shape, dtype, fortran)
    return on_disk(read, shape, dtype, fortran=fortran)


def _read(
    file: File, offset: int, shape: tuple[int, ...], dtype: np.dtype, fortran: bool, key: Any
) -> np.ndarray:
    if fortran:
        return _read(file, offset, shape[::-1], dtype, False, key[::-1]).T
    if file.local:
        return np.array(np.memmap(file.path, dtype, "r", offset, shape)[key])
    # Fetch the run of bytes from the first wanted cell to the last.
    spans = [range(size)[part] for size, part in zip(shape, key, strict=True)]
    steps = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]
    kept = [(s, step) for s, step in zip(spans, steps, strict=True) if isinstance(s, range)]
    sizes = [len(span) for span, _ in kept]
    if 0 in sizes:
        return np.empty(sizes, dtype)
    firsts = [span[0] if isinstance(span, range) else span for span in spans]
    start = offset + sum(first * step for first, step in zip(firsts, steps, strict=True))
    length = sum((span[-1] - span[0]) * step for span, step in kept) + dtype.itemsize
    if length > max(2 * math.prod(sizes) * dtype.itemsize, _MOST_BYTES_WASTED):
        # Mostly cells that are not wanted, and maybe the whole file: fetch each half on its own.
        axis = next(a for a, span in enumerate(spans) if isinstance(span, range) and len(span) > 1)
        span = spans[axis]
        halves = (span[: len(span) // 2], span[len(span) // 2 :])
        keys = [(*key[:axis], slice(h.start, h.stop, h.step), *key[axis + 1 :]) for h in halves]
        parts = [_read(file, offset, shape, dtype, False, each) for each in keys]
        return np.concatenate(parts, next(a for a, size in enumerate(sizes) if size > 1))
    files, path = file.locate()
    run = files.cat_file(path, start=start, end=start + length)
    return np.ndarray(sizes, dtype, run, strides=[span.step * step for span, step in kept])
