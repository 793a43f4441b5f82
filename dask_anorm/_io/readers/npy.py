"""The arrays of .npy and .npz files."""

import io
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
_LONGEST_HEADER_BYTES = 10_000  # NumPy's own limit, which it checks after reading
_LARGEST_COMPRESSED_BYTES = 2**32


def npy_entries(file: File) -> dict[str, Entry]:
    """The one array of the file, under the file's name."""
    return {file.stem: Entry(partial(_in_place, file, 0, file.size()))}


def npz_entries(file: File) -> dict[str, Entry]:
    """Every array of the archive. Those that are not compressed are read lazily."""
    entries = {}
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        for member in archive.infolist():
            with archive.open(member) as inner:
                shape, _, dtype = _header(inner, file)
            read = partial(_member, file, member)
            entries[member.filename[:-4]] = Entry(read, bool(shape) and dtype.kind in "biuf")
    return entries


def _header(stream: IO[bytes], file: File) -> tuple[tuple[int, ...], bool, np.dtype]:
    first = np.lib.format.read_magic(stream) == (1, 0)
    stated = stream.read(2 if first else 4)
    if (length := int.from_bytes(stated, "little")) > _LONGEST_HEADER_BYTES:
        raise InputError(
            f"{file} describes an array in {length:,} bytes, and the limit is "
            f"{_LONGEST_HEADER_BYTES:,}. Save a plain array of numbers, without named fields."
        )
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read(io.BytesIO(stated + stream.read(length)))
    if min(shape, default=0) < 0:
        raise ValueError(f"its header has the shape {shape}")
    return shape, fortran, dtype


def _check_complete(size: int, shape: tuple[int, ...], dtype: np.dtype, file: File) -> None:
    if size < (needed := math.prod(shape) * dtype.itemsize):
        raise InputError(
            f"{file} is truncated: it has {size:,} of the {needed:,} bytes of an array of "
            f"shape {shape}. Copy or write it again."
        )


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
            shape, _, dtype = _header(inner, file)
            _refuse_objects(dtype, file)
            what = f"{member.filename[:-4]!r} in {file}"
            advice = "Save it with numpy.save or numpy.savez, whose files stay on disk."
            if (size := math.prod(shape) * dtype.itemsize) > _LARGEST_COMPRESSED_BYTES:
                raise InputError(
                    f"{what} expands to {size:,} bytes, and the limit for a compressed array is "
                    f"{_LARGEST_COMPRESSED_BYTES >> 30} GiB. {advice}"
                )
            _check_complete(member.file_size - inner.tell(), shape, dtype, file)
            inner.seek(0)
            try:
                return xr.DataArray(np.lib.format.read_array(inner, allow_pickle=False))
            except MemoryError as error:
                raise InputError(
                    f"{what} expands to {size:,} bytes, for which there is no memory. {advice}"
                ) from error


def _in_place(file: File, start: int, end: int) -> xr.DataArray:
    with file.open() as stream:
        stream.seek(start)
        shape, fortran, dtype = _header(stream, file)
        offset = stream.tell()
    _refuse_objects(dtype, file)
    _check_complete(end - offset, shape, dtype, file)
    if not math.prod(shape) * dtype.itemsize:  # no bytes, whatever the shape
        raise InputError(f"There are no cells in {file}: its shape is {shape}, of type {dtype}.")
    read = partial(_read, file, offset, shape, dtype, fortran)
    return on_disk(read, shape, dtype, fortran=fortran)


def _read(
    file: File, offset: int, shape: tuple[int, ...], dtype: np.dtype, fortran: bool, key: Any
) -> np.ndarray:
    if fortran:
        return _read(file, offset, shape[::-1], dtype, False, key[::-1]).T
    if file.local:
        return np.array(np.memmap(file.path, dtype, "r", offset, shape)[key])
    if file.content is not None:
        return np.array(np.ndarray(shape, dtype, file.content, offset)[key])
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
    if len(run) != length:
        raise InputError(
            f"{len(run):,} bytes of {file} came in place of {length:,}: it has changed, or its "
            "server sends no parts of a file. Copy it to a local disk."
        )
    return np.ndarray(sizes, dtype, run, strides=[span.step * step for span, step in kept])
