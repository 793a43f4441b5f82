"""Finding the files that a path names, and telling their format from their content."""

import bz2
import contextlib
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import IO, Any

from dask_anorm._errors import InputError
from dask_anorm._io.paths.atomic_writes import NODE_METADATA
from dask_anorm._io.paths.claims import FOLDER_SUFFIX
from dask_anorm._io.paths.locations import file_system

FORMATS = "Zarr, NetCDF, HDF5, GRIB, .npy, .npz, .RData, .rds, .mat, CSV, TSV, Excel and Parquet"

LARGEST_DOWNLOAD_BYTES = 2**28

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05", _HDF5),
    "npy": (b"\x93NUMPY",),
    "matlab": (b"MATLAB 5.0", b"MATLAB 7.3"),
    "parquet": (b"PAR1",),
    "excel": (b"\xd0\xcf\x11\xe0",),
    "r": (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\x00\x00", b"A\n2\n", b"A\n3\n"),
}
_HDF4 = b"\x0e\x03\x13\x01"
# Of edition 1 or 2. A bulletin's heading may come first.
_GRIB = re.compile(rb"(?s).{0,200}?GRIB...[\x01\x02]")
_SUFFIXES = {
    "NetCDF or HDF5": (".nc", ".nc3", ".nc4", ".cdf", ".h5", ".hdf5", ".he5"),
    "GRIB": (".grib", ".grib1", ".grib2", ".grb", ".grb2"),
    "NumPy": (".npy", ".npz"),
    "R": (".rdata", ".rda", ".rds"),
    "Parquet": (".parquet", ".pq"),
    "Excel": (".xlsx", ".xlsm"),
    "Zarr": (".zarr",),
}


@dataclass(frozen=True)
class File:
    """An input, by its absolute path or its URL.

    Unlike a `Location` it keeps the name of a link, and holds no connection, so tasks carry it.
    """

    path: str
    options: Mapping[str, Any] = field(default_factory=dict)
    content: bytes | None = field(default=None, repr=False, compare=False)  # once downloaded

    def __str__(self) -> str:
        return self.path

    @property
    def local(self) -> bool:
        return "://" not in self.path

    @property
    def on_web(self) -> bool:
        return self.path.startswith(("http://", "https://"))

    @property
    def stem(self) -> str:
        return os.path.basename(self.path.rstrip("/")).partition(".")[0] or "values"

    def locate(self) -> tuple[Any, str]:
        """The file system, and the path within it."""
        return file_system(self.path, self.options)

    def open(self) -> IO[bytes]:
        """The bytes as they are stored."""
        if self.local:
            return open(self.path, "rb")
        if self.content is not None:
            return io.BytesIO(self.content)
        files, path = self.locate()
        return files.open(path, "rb")

    def serves_ranges(self) -> bool:
        """Whether a part can be read. A web server may send the whole file instead (RFC 9110)."""
        files, path = self.locate()
        with files.open(path, "rb", cache_type="none") as stream:
            try:
                stream.seek(1)
                return len(stream.read(1)) == 1
            except ValueError:  # fsspec has seen the answer's header, and left its body unread
                return False

    def seekable(self) -> "File":
        """This file; with its content, if its server sends no parts."""
        if not self.on_web or is_zarr(self) or self.serves_ranges():
            return self
        files, path = self.locate()
        content = io.BytesIO()
        with files.open(path, "rb", block_size=0) as stream:
            while block := stream.read(2**20):
                content.write(block)
                if max(content.tell(), stream.size or 0) > LARGEST_DOWNLOAD_BYTES:
                    raise InputError(
                        f"The server of {self} sends no parts of a file, and the limit for a whole "
                        f"one is {LARGEST_DOWNLOAD_BYTES >> 20} MiB. Copy it to a local disk."
                    )
        return replace(self, content=content.getvalue())

    def size(self) -> int:
        if self.content is not None:
            return len(self.content)
        files, path = self.locate()
        return files.size(path)

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    @contextlib.contextmanager
    def unpacked(self) -> Iterator[IO[bytes]]:
        """The bytes, out of their gzip, bzip2 or xz compression or their zip of one file."""
        start = self.head(8)
        with self.open() as stream:
            if start.startswith(b"PK\x03\x04"):
                with zipfile.ZipFile(stream) as archive:
                    yield archive.open(_members(archive)[0])
                return
            for signature, module in _COMPRESSIONS.items():
                if re.sub(rb"^BZh\d", b"BZh9", start).startswith(signature):
                    with module.open(stream) as inner:
                        yield inner
                    return
            yield stream


def find_files(path: str | os.PathLike[str], options: Mapping[str, Any] | None) -> list[File]:
    """The file at `path`, or those that match it as a pattern."""
    text = os.fsdecode(path).removeprefix("file://")
    if not text:
        raise InputError("The path is empty. Name a file.")
    local, text = "://" not in text, os.path.expanduser(text)
    file = File(os.path.abspath(text) if local else text, dict(options or {}))
    files, inner = file.locate()
    files.invalidate_cache()  # other processes write there too
    if files.exists(inner):
        return [file]
    if file.on_web and is_zarr(file):  # a server lists no folders
        return [file]
    if not glob.has_magic(text if local else inner):
        hint = "the path" if local else "the URL, and the credentials in storage_options"
        raise InputError(f"There is no file {file}. Check {hint}.")
    if local:  # as a shell does, this passes over hidden files, such as the ._a.nc of macOS
        found = [os.path.abspath(name) for name in glob.glob(text, recursive=True)]
    else:
        names = [name for name in files.glob(inner) if f"{FOLDER_SUFFIX}/" not in f"{name}/"]
        found = [files.unstrip_protocol(name) for name in names]
    if not found:
        raise InputError(f"No file matches {file}. Check the pattern.")
    return [File(name, file.options) for name in sorted(found)]


def is_zarr(file: File) -> bool:
    """Whether this is the folder of a Zarr array or group."""
    files, path = file.locate()
    return any(files.isfile(f"{path.rstrip('/')}/{name}") for name in NODE_METADATA)


def _members(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]


def zarr_root(names: list[str]) -> str | None:
    """The folder of the outermost Zarr node among the names in a zip file."""
    roots = [name.rpartition("/")[0] for name in names if name.split("/")[-1] in NODE_METADATA]
    return min(roots, key=len, default=None)


def _zip_format(file: File) -> str | None:
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        names = _members(archive)
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise InputError(f"{file} is a zip file with a password. Unpack it first.")
    if zarr_root(names) is not None:
        return "zarr"
    if any(name.startswith("xl/") for name in names):
        return "excel"
    if names and all(name.endswith(".npy") for name in names):
        return "npz"
    if len(names) != 1:
        raise InputError(f"{file} is a zip file of {len(names)} files. Unpack it and name one.")
    return None


def _folder_format(file: File) -> str:
    files, path = file.locate()
    if any(name.endswith(_SUFFIXES["Parquet"]) for name in files.find(path, maxdepth=6)):
        return "parquet"
    raise InputError(
        f"{file} is a folder, but no Zarr store: it has no zarr.json, .zgroup or .zarray. "
        "Name a store or a file, or several files by a pattern such as 'folder/*.nc'."
    )


def _has_user_block(file: File, start: bytes) -> bool:
    """Whether HDF5 starts after a block of the user's, whose size is a power of two from 512."""
    named = file.path.lower().endswith(_SUFFIXES["NetCDF or HDF5"])
    if not (file.local or named or b"\0" in start):  # spare a remote table the requests
        return False
    with file.open() as stream:
        for power in range(9, file.size().bit_length()):
            stream.seek(2**power)
            if stream.read(len(_HDF5)) == _HDF5:
                return True
    return False


def format_of(file: File) -> str:
    """Which reader a file needs."""
    files, path = file.locate()
    if is_zarr(file):
        return "zarr"
    if not file.on_web and files.isdir(path):
        return _folder_format(file)
    stored = file.head(4096)
    if not stored:
        raise InputError(f"{file} is empty (0 bytes). Copy or write it again.")
    if stored.startswith(b"PK\x03\x04") and (zipped := _zip_format(file)):
        return zipped
    with file.unpacked() as stream:
        start = stream.read(4096)
    for kind, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            if start != stored and kind != "r":
                raise InputError(f"{file} is a compressed {kind} file. Unpack it first.")
            return kind
    if _has_user_block(file, stored):
        return "netcdf"
    if _GRIB.match(start):
        if start != stored:
            raise InputError(f"{file} is a compressed GRIB file. Unpack it first.")
        return "grib"
    if start.startswith(_HDF4):
        raise InputError(f"{file} is an HDF4 file. Convert it to HDF5 or NetCDF, as h4toh5 does.")
    if file.path.lower().endswith(".mat"):  # version 4 has no signature
        return "matlab"
    for name, suffixes in _SUFFIXES.items():
        if file.path.lower().endswith(suffixes):
            raise InputError(
                f"{file} is no {name} file, despite its name: it starts with {start[:24]!r}. "
                "Copy it again, or give it the ending of its real format."
            )
    if re.match(rb"\x80[\x02-\x05]", start):
        raise InputError(
            f"{file} is a Python pickle, which could run code and is never opened. "
            f"Save the data in one of {FORMATS}."
        )
    return "text"
