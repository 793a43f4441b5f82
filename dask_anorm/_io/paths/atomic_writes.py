"""Where a store or a file may be written, and how it gets there whole or not at all."""

import contextlib
import os
import posixpath
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator

from dask_anorm._errors import InputError
from dask_anorm._io.paths.locations import Location, PathLike, StorageOptions, relation

UNFINISHED = ".dask-anorm-unfinished"
ROOT_METADATA = "zarr.json"
NODE_METADATA = frozenset({ROOT_METADATA, ".zgroup", ".zarray"})
_OTHER_METADATA = frozenset({".zattrs", ".zmetadata", ".DS_Store"})
# A killed writer leaves drafts, ours or Zarr's, and macOS and NFS leave hidden files.
_CHUNK_OR_LEFTOVER = re.compile(r"c?[0-9.]*|.*\.(unfinished|partial)|\.(_|nfs).*")


def check_destination(
    path: PathLike,
    *,
    overwrite: bool,
    inputs: Iterable[PathLike] = (),
    storage_options: StorageOptions = None,
) -> None:
    """Refuse an output that cannot be written, or whose writing would lose something.

    An empty folder counts as absent. With `overwrite`, only a Zarr store is ever replaced.
    """
    place = Location(path, storage_options)
    _check_apart(place, inputs)
    with place.reporting("write to"):
        if place.files.isfile(place.path) or names_in(place):
            if not _is_store(place):
                raise InputError(
                    f"The output {place.name} exists and is not a Zarr store, or holds other "
                    "files too, so it is never overwritten. Choose another path, or remove it."
                )
            if not overwrite:
                raise InputError(
                    f"The output {place.name} exists. Choose another path, or replace it with "
                    "overwrite=True (--overwrite on the command line)."
                )
    check_writable(place)


def check_beside(
    path: PathLike, inputs: Iterable[PathLike], storage_options: StorageOptions = None
) -> None:
    """Refuse a place for a file that cannot be written, or that lies in an input."""
    place = Location(path, storage_options)
    _check_apart(place, inputs)
    check_writable(place)


def _check_apart(place: Location, inputs: Iterable[PathLike]) -> None:
    for source in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        if overlap := relation(place.name, source):
            raise InputError(
                f"The output {place.name} {overlap} the input {os.fspath(source)}, which writing "
                "would damage. Choose another path."
            )


def check_writable(place: Location) -> None:
    """Prove that files can be made beside `place`, and leave none."""
    with place.reporting("write to"):
        if place.local:
            folder = os.path.dirname(place.path)
            while not os.path.lexists(folder):
                folder = os.path.dirname(folder)
            os.rmdir(tempfile.mkdtemp(prefix=".dask-anorm-", dir=folder))
            if os.path.isdir(place.path) and not os.access(place.path, os.W_OK):
                raise PermissionError("it is read-only")
        elif "/" not in place.path.strip("/") and "memory" not in place.files.protocol:
            raise InputError(f"{place.name} is a whole bucket. Add a name inside it.")
        else:
            probe = f"{place.path}.probe-{uuid.uuid4().hex}"
            place.files.pipe_file(probe, b"dask-anorm")
            place.files.rm_file(probe)


def names_in(place: Location, child: str = "") -> set[str]:
    """The entries of a folder; none if it is absent."""
    folder = f"{place.path}/{child}".rstrip("/")
    if not place.files.isdir(folder):
        return set()
    entries = (each.rstrip("/") for each in place.files.ls(folder, detail=False))
    return {posixpath.basename(each) for each in entries if each != folder}


def _is_store(place: Location) -> bool:
    """Whether this is a Zarr store that holds, at any depth, no file of another kind."""
    names = names_in(place)
    if UNFINISHED in names:
        return True
    return bool(names & NODE_METADATA) and all(
        name in NODE_METADATA | _OTHER_METADATA or _CHUNK_OR_LEFTOVER.fullmatch(name)
        for name in map(posixpath.basename, place.files.find(place.path))
    )


def replace_file(place: Location, content: bytes, child: str = "") -> None:
    """Write the file `place`, or its `child`, whole or not at all."""
    path = f"{place.path}/{child}".rstrip("/")
    if not place.local:  # an object appears whole or not at all
        place.files.pipe_file(path, content)
        return
    os.makedirs(os.path.dirname(path), exist_ok=True)
    draft = f"{_hidden_beside(path)}.unfinished"
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())  # or a power cut could leave the new name on an empty file
        os.replace(draft, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(draft)


def _hidden_beside(path: str) -> str:
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{name[:40]}.{uuid.uuid4().hex[:12]}")


@contextlib.contextmanager
def staged(place: Location, in_steps: bool = False) -> Iterator[Location]:
    """A place to write a store, which becomes `place` if the block ends without an error.

    With `in_steps` it is empty and apart from `place`, so a store can be saved there and added to.
    """
    with _staged_folder(place) if place.local else _staged_objects(place, in_steps) as draft:
        draft.name = place.name
        yield draft


@contextlib.contextmanager
def _staged_folder(place: Location) -> Iterator[Location]:
    stem = _hidden_beside(place.path)
    draft, earlier = f"{stem}.unfinished", f"{stem}.earlier"
    try:
        with place.reporting("write to"):
            os.makedirs(draft)
        yield Location(draft)
        with place.reporting("write to"):
            if os.path.exists(place.path):
                os.rename(place.path, earlier)
            os.rename(draft, place.path)
    finally:
        if os.path.exists(earlier) and not os.path.exists(place.path):
            os.rename(earlier, place.path)
        shutil.rmtree(draft, ignore_errors=True)
        if not os.path.exists(draft):
            shutil.rmtree(earlier, ignore_errors=True)


@contextlib.contextmanager
def _staged_objects(place: Location, in_steps: bool) -> Iterator[Location]:
    """Object stores cannot rename, so a marker stands in a store for as long as it is partial."""
    files = place.files
    with place.reporting("write to"):
        replacing = in_steps or bool(names_in(place))
        suffix = f".new-{uuid.uuid4().hex[:12]}" if replacing else ""
        draft = Location(place.url + suffix, place.options)
        marker = f"{draft.path}/{UNFINISHED}"
        if not in_steps:
            files.pipe_file(marker, b"A save was begun and did not end.")
    try:
        yield draft
    except BaseException:
        with contextlib.suppress(Exception):  # the first error is the one to report
            _empty(draft)
            files.rm_file(marker)
        raise
    with place.reporting("write to"):
        if not in_steps:
            files.rm_file(marker)
        if replacing:
            _replace_objects(place, draft)


def _empty(place: Location) -> None:
    """Remove all but the marker: the root's metadata first, so that no reader opens the rest."""
    place.files.invalidate_cache()
    keys = set(place.files.find(place.path)) - {f"{place.path}/{UNFINISHED}"}
    roots = keys & {f"{place.path}/{name}" for name in NODE_METADATA | _OTHER_METADATA}
    for key in roots:
        place.files.rm_file(key)
    if keys - roots:
        place.files.rm(sorted(keys - roots))


def _replace_objects(place: Location, draft: Location) -> None:
    files, marker = place.files, f"{place.path}/{UNFINISHED}"
    files.pipe_file(marker, f"The whole new store is at {draft.url}.".encode())
    _empty(place)
    keys = [key.removeprefix(draft.path) for key in files.find(draft.path)]
    keys.remove(f"/{ROOT_METADATA}")
    if keys:
        files.copy([draft.path + key for key in keys], [place.path + key for key in keys])
    files.cp_file(f"{draft.path}/{ROOT_METADATA}", f"{place.path}/{ROOT_METADATA}")
    files.rm_file(marker)
    _empty(draft)
