"""Where a store or a file may be written, and how it gets there whole or not at all."""

import contextlib
import io
import os
import posixpath
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from dask_anorm._errors import InputError
from dask_anorm._io.paths.claims import FOLDER_SUFFIX, Claim, claimed
from dask_anorm._io.paths.locations import Location, PathLike, StorageOptions, relation

UNFINISHED = ".dask-anorm-unfinished"
ROOT_METADATA = "zarr.json"
NODE_METADATA = frozenset({ROOT_METADATA, ".zgroup", ".zarray"})
_OTHER_METADATA = frozenset({".zattrs", ".zmetadata", ".DS_Store"})
# A killed writer leaves drafts, ours or Zarr's, and macOS and NFS leave hidden files.
_CHUNK_OR_LEFTOVER = re.compile(r"c?[0-9.]*|.*\.(unfinished|partial)|\.(_|nfs).*")
_BEGUN = b"A save was begun and did not end."


@contextlib.contextmanager
def sole_writer(place: Location, inputs: Iterable[PathLike] = ()) -> Iterator[Claim]:
    """Keep other processes and threads from writing `place`, and clear what a killed one left.

    Refuses a place that another is writing, or that overlaps an input.
    """
    _check_apart(place, inputs)
    if (
        not place.local
        and "/" not in place.path.strip("/")
        and "memory" not in place.files.protocol
    ):
        raise InputError(f"{place.name} is a whole bucket. Add a name inside it.")
    with claimed(place, _recover_folder if place.local else _recover_objects) as claim:
        yield claim


@contextlib.contextmanager
def destination(
    path: PathLike,
    *,
    overwrite: bool,
    inputs: Iterable[PathLike] = (),
    storage_options: StorageOptions = None,
) -> Iterator[Location]:
    """A place for a store that has no other writer meanwhile, and whose writing loses nothing.

    An empty folder counts as absent. With `overwrite`, only a Zarr store is ever replaced.
    """
    place = Location(path, storage_options)
    with sole_writer(place, inputs):
        with place.reporting("write to"):
            _check_replaceable(place, overwrite)
        yield place


def _check_replaceable(place: Location, overwrite: bool) -> None:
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
    if place.local and os.path.isdir(place.path) and not os.access(place.path, os.W_OK):
        raise PermissionError("it is read-only")


def check_destination(
    path: PathLike,
    *,
    overwrite: bool,
    inputs: Iterable[PathLike] = (),
    storage_options: StorageOptions = None,
) -> None:
    """Refuse now what `destination` would."""
    with destination(path, overwrite=overwrite, inputs=inputs, storage_options=storage_options):
        pass


def check_beside(
    path: PathLike, inputs: Iterable[PathLike], storage_options: StorageOptions = None
) -> None:
    """Refuse a place for a file that cannot be written now, or that lies in an input."""
    with sole_writer(Location(path, storage_options), inputs):
        pass


def _check_apart(place: Location, inputs: Iterable[PathLike]) -> None:
    for source in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        if overlap := relation(place.name, source):
            raise InputError(
                f"The output {place.name} {overlap} the input {os.fspath(source)}, which writing "
                "would damage. Choose another path."
            )


def names_in(place: Location, child: str = "") -> set[str]:
    """The entries of a folder; none if it is absent."""
    folder = f"{place.path}/{child}".rstrip("/")
    if not place.files.isdir(folder):
        return set()
    # Some object stores list a folder for a while after its last object has gone.
    if not place.local and not any(files for _, _, files in place.files.walk(folder)):
        return set()
    entries = (each.rstrip("/") for each in place.files.ls(folder, detail=False))
    return {posixpath.basename(each) for each in entries if each != folder}


def _is_store(place: Location) -> bool:
    """Whether this is a Zarr store that holds, at any depth, no file of another kind."""
    names = names_in(place)
    return UNFINISHED in names or (bool(names & NODE_METADATA) and _holds_only_zarr(place))


def _holds_only_zarr(place: Location) -> bool:
    return all(
        name in {*NODE_METADATA, *_OTHER_METADATA, UNFINISHED} or _CHUNK_OR_LEFTOVER.fullmatch(name)
        for name in map(posixpath.basename, place.files.find(place.path))
    )


def replace_file(place: Location, content: bytes | Callable[[Any], Any], child: str = "") -> None:
    """Write the file `place`, or its `child`, whole or not at all. A function gets an open file."""
    write = content if callable(content) else lambda file: file.write(content)
    path = f"{place.path}/{child}".rstrip("/")
    with sole_writer(place) as claim:
        claim.confirm()
        if not place.local:  # an object appears whole or not at all
            write(whole := io.BytesIO())
            place.files.pipe_file(path, whole.getvalue())
            return
        # A store may be a mount of its own, and no rename crosses into one.
        draft = f"{place.path if child else claim.folder}/.{_random()}.unfinished"
        try:
            with open(draft, "xb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())  # or a power cut could leave the new name on an empty file
            os.replace(draft, path)
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.remove(draft)


@contextlib.contextmanager
def staged_file(place: Location) -> Iterator[str]:
    """A local path to write, which becomes the file `place` if the block ends without an error."""
    with sole_writer(place) as claim, tempfile.TemporaryDirectory() as folder:
        draft = f"{claim.folder if place.local else folder}/.{_random()}.unfinished"
        try:
            yield draft
            claim.confirm()
            (os.replace if place.local else place.files.put_file)(draft, place.path)
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.remove(draft)


def _random() -> str:
    return uuid.uuid4().hex[:12]


@contextlib.contextmanager
def staged(place: Location, in_steps: bool = False) -> Iterator[Location]:
    """A place to write a store, which becomes `place` if the block ends without an error.

    With `in_steps` it is empty and apart from `place`, so a store can be saved there and added to.
    """
    with (
        sole_writer(place) as claim,
        _staged_folder(claim) if place.local else _staged_objects(claim, in_steps) as draft,
    ):
        draft.name = place.name
        yield draft


@contextlib.contextmanager
def _staged_folder(claim: Claim) -> Iterator[Location]:
    place, stem = claim.place, f"{claim.folder}/{_random()}"
    draft, earlier = f"{stem}.unfinished", f"{stem}.earlier"
    try:
        with place.reporting("write to"):
            claim.confirm()
            os.mkdir(draft)
        yield Location(draft)
        with place.reporting("write to"):
            claim.confirm()
            if os.path.exists(place.path):
                os.rename(place.path, earlier)
            os.rename(draft, place.path)
    finally:
        _settle(stem, place)


def _settle(stem: str, place: Location) -> None:
    """Remove a draft and the store that it replaced; or put that back, if it was not replaced."""
    draft, earlier = f"{stem}.unfinished", f"{stem}.earlier"
    if os.path.exists(draft) and os.path.exists(earlier) and not os.path.exists(place.path):
        os.rename(earlier, place.path)
    shutil.rmtree(draft, ignore_errors=True)
    if not os.path.exists(draft):
        shutil.rmtree(earlier, ignore_errors=True)


def _recover_folder(claim: Claim) -> None:
    for entry in list(os.scandir(claim.folder)):
        stem, kind = os.path.splitext(entry.path)
        if kind == ".unfinished" and entry.is_file():
            os.remove(entry.path)
        elif kind in (".unfinished", ".earlier"):
            _settle(stem, claim.place)
        elif kind == FOLDER_SUFFIX:  # the claim on a draft
            shutil.rmtree(entry.path, ignore_errors=True)


@contextlib.contextmanager
def _staged_objects(claim: Claim, in_steps: bool) -> Iterator[Location]:
    """Object stores cannot rename, so a marker stands in a store for as long as it is partial."""
    place, files = claim.place, claim.place.files
    with place.reporting("write to"):
        claim.confirm()
        files.invalidate_cache()
        names = names_in(place)
        replacing = in_steps or bool(names)
        draft = Location(place.url + f".new-{_random()}" * replacing, place.options)
        marker = f"{draft.path}/{UNFINISHED}"
        if not in_steps:
            files.pipe_file(marker, _BEGUN)
    try:
        yield draft
        with place.reporting("write to"):
            claim.confirm()
    except BaseException:
        with contextlib.suppress(Exception):  # the first error is the one to report
            if not replacing:
                claim.confirm()  # or these are another writer's objects by now
            _discard(draft)
        raise
    with place.reporting("write to"):
        if not in_steps:
            files.rm_file(marker)
        if replacing:
            _replace_objects(place, draft)
        if UNFINISHED in names:
            _remove_drafts(place)


def _recover_objects(claim: Claim) -> None:
    place, probe = claim.place, f"{claim.folder}/probe"
    place.files.pipe_file(probe, b"dask-anorm")
    place.files.rm_file(probe)  # which some keys may not, and a save must
    try:
        note = place.files.cat_file(f"{place.path}/{UNFINISHED}")
    except (FileNotFoundError, NotADirectoryError):
        note = b""
    if note == _BEGUN and _holds_only_zarr(place):
        _discard(place)
    if claim.inherited:
        _remove_drafts(place, note.decode(errors="replace"))


def _remove_drafts(place: Location, note: str = "") -> None:
    """Remove the drafts of `place` and their claims, but not a whole one that `note` names."""
    parent, name = posixpath.split(place.path)
    drafts = re.compile(rf"\.?{re.escape(name)}(\.new-[0-9a-f]{{12}})+")
    place.files.invalidate_cache()
    for path in place.files.ls(parent, detail=False):
        other = posixpath.basename(path.rstrip("/"))
        if drafts.fullmatch(other.removesuffix(FOLDER_SUFFIX)) and other not in note:
            _discard(Location(place.url.removesuffix(name) + other, place.options))


def _discard(place: Location) -> None:
    _empty(place)
    with contextlib.suppress(FileNotFoundError):
        place.files.rm_file(f"{place.path}/{UNFINISHED}")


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
