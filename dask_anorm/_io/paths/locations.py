"""Paths and URLs: the file system behind one, and whether two name the same files."""

import contextlib
import glob
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dask_anorm import _extras
from dask_anorm._errors import AnormError, InputError

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

_SAME_PROTOCOL = {"s3a": "s3", "gcs": "gs", "az": "abfs"}


def file_system(url: str, options: Mapping[str, Any]) -> tuple[Any, str]:
    """The file system of a URL or an absolute path, and the path within it."""
    if "://" not in url:
        return LocalFileSystem(), url
    if _split(url)[0] == "s3":
        _extras.require("s3fs", "s3", f"Using {url}")
    return fsspec.core.url_to_fs(url, **options)


class Location:
    """A local path, with its links resolved, or a URL. `name` is as the user wrote it."""

    def __init__(self, path: PathLike, storage_options: StorageOptions = None) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"{path!r} is not a path or a URL. Pass one such as 'result.zarr'.")
        self.name = os.fspath(path)
        protocol, self.path = _split(self.name)
        self.local = protocol is None
        # What any process can open, whatever its working directory.
        self.url = self.path if self.local else self.name.rstrip("/")
        self.options = {} if self.local else dict(storage_options or {})
        with self.reporting("reach"):
            self.files, self.path = file_system(
                self.path if self.local else self.name, self.options
            )
        if not self.local:
            self.path = self.path.rstrip("/")
            self.files.invalidate_cache()  # other processes write there too

    @property
    def zarr_options(self) -> dict[str, Any] | None:
        """Zarr refuses options for a path, and its later releases for memory://, which has none."""
        return None if self.url.startswith("memory://") else self.options or None

    @contextlib.contextmanager
    def reporting(self, action: str) -> Iterator[None]:
        """Turn a failure of the storage into an error that names the place."""
        try:
            yield
        except (AnormError, MemoryError):
            raise
        except Exception as error:  # each file system has errors of its own
            advice = "its permissions and the free space" if self.local else "`storage_options`"
            raise InputError(
                f"Cannot {action} {self.name}: {error}. Check the path and {advice}."
            ) from error


def relation(path: PathLike, other: PathLike) -> str | None:
    """Whether `path` "is", "contains" or "lies inside" `other`, which may be a glob."""
    protocol, mine = _split(os.fspath(path))
    other_protocol, pattern = _split(os.fspath(other).rpartition("::")[2])
    if protocol != other_protocol:
        return None
    matches = [] if protocol else map(os.path.realpath, glob.glob(pattern, recursive=True))
    for theirs in (pattern, *matches):
        inside, around = _within(mine, theirs, not protocol), _within(theirs, mine, not protocol)
        if inside or around:
            return "is" if inside and around else "lies inside" if inside else "contains"
    return None


def _split(name: str) -> tuple[str | None, str]:
    protocol, separator, rest = name.partition("://")
    if not separator or protocol in ("file", "local"):
        return None, os.path.realpath(os.path.expanduser(rest if separator else name))
    return _SAME_PROTOCOL.get(protocol, protocol), rest.strip("/")


def _within(inner: str, outer: str, local: bool) -> bool:
    folders = (Path(inner), *Path(inner).parents)
    if Path(outer) in folders:
        return True
    # Mounts, and file systems that ignore case, give one folder several names.
    return (
        local
        and os.path.exists(outer)
        and any(os.path.exists(each) and os.path.samefile(each, outer) for each in folders)
    )
