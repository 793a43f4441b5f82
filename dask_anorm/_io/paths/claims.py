"""One writer for each output, with no need of locks, renames or clocks that agree.

A writer puts a file with a name of its own in a hidden folder beside the output, and then lists the
folder. If its file is the only one, the output is its own; if not, it withdraws. Of two writers,
the one that lists last sees the other, so they never both go on. No name is used twice, so removing
a dead writer's file cannot remove a live one's.

A writer on this machine is dead if its process is. Any other is dead if it stops renewing its file.
"""

import contextlib
import hashlib
import json
import os
import posixpath
import random
import socket
import threading
import time
import warnings
from collections.abc import Callable, Iterator

from dask_anorm import _owners
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.paths.locations import Location

FOLDER_SUFFIX = ".dask-anorm"
_RENEWAL_SECONDS = 3.0
_LEASE_SECONDS = 30.0
_ATTEMPTS = 12
_SUFFIX = ".claim"
_LONGEST_NAME = 200  # bytes, of the 255 that a name may have

_held: dict[tuple[int, int, str], "Claim"] = {}  # by process, thread and output
_in_use: set[str] = set()  # the tags of this process


@contextlib.contextmanager
def claimed(place: Location, recover: Callable[["Claim"], None]) -> Iterator["Claim"]:
    """Be the only writer of `place`, or refuse. A thread may claim again what it holds.

    `recover` clears what earlier writers left.
    """
    key = os.getpid(), threading.get_ident(), place.url
    if key in _held:
        yield _held[key]
        return
    claim = Claim(place)
    try:
        with place.reporting("write to"):
            claim.take()
            recover(claim)
        _held[key] = claim
        yield claim
    finally:
        _held.pop(key, None)
        if os.getpid() == key[0]:  # and not a fork
            claim.release()


class Claim:
    """The right to write `place`. Local drafts go in its `folder`."""

    def __init__(self, place: Location) -> None:
        self.place, self._files = place, place.files
        parent, name = (os.path if place.local else posixpath).split(place.path)
        if len(encoded := os.fsencode(name)) > _LONGEST_NAME:
            name = hashlib.sha256(encoded).hexdigest()
        self.folder = f"{parent.rstrip('/')}/.{name}{FOLDER_SUFFIX}"
        self.inherited = False  # from a writer that died
        self._tag = _owners.new_tag()
        self._new_folders = [self.folder] if place.local else []
        while place.local and not os.path.lexists(parent):
            self._new_folders.append(parent)
            parent = os.path.dirname(parent)
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="dask-anorm-claim", daemon=True)

    def take(self) -> None:
        """Become the writer, or refuse."""
        _in_use.add(self._tag)
        for attempt in range(_ATTEMPTS):
            for tag in self._tags() - {self._tag}:
                self._displace(tag)
            try:
                self._announce()
            except FileNotFoundError:  # a writer that ended has just removed the folder
                if attempt == _ATTEMPTS - 1:
                    raise
                continue
            if self._tags() == {self._tag}:
                self._renewer.start()
                return
            self._remove(self._tag)
            time.sleep(random.SystemRandom().uniform(0, 0.05 * (attempt + 1)))
        raise InputError(
            f"Cannot become the only writer of {self.place.name}: others keep trying too, or the "
            "storage does not list a new file at once. Try again, or choose another path."
        )

    def confirm(self) -> None:
        """Refuse to go on if another writer has taken over."""
        if self._read(self._tag) is None:
            raise InputError(
                f"This run has lost its claim on {self.place.name}, and writes no more. Either "
                f"{self.folder} was removed, or the run stood still for {_LEASE_SECONDS:g} s and "
                "another took over. Run it again once no other does."
            )

    def release(self) -> None:
        """Leave nothing. Should that fail, the claim lapses like that of a killed writer."""
        self._released.set()
        try:
            if self._renewer.is_alive():
                self._renewer.join()
            with contextlib.suppress(Exception):  # each file system has errors of its own
                self._remove(self._tag)
            for folder in self._new_folders:
                with contextlib.suppress(Exception):  # it is not empty
                    self._files.rmdir(folder)
        finally:
            _in_use.discard(self._tag)

    def _announce(self) -> None:
        if self.place.local:
            os.makedirs(self.folder, exist_ok=True)
        try:
            self._files.pipe_file(self._path(self._tag), self._record(0))
        except FileNotFoundError:
            if not self.place.local:  # a server with real folders, as for SFTP
                self._files.mkdir(self.folder, create_parents=False)
                self._new_folders = [self.folder]
            raise

    def _renew(self) -> None:
        count = 0
        while not self._released.wait(_RENEWAL_SECONDS):
            count += 1
            with contextlib.suppress(Exception):  # the next one may get through
                if self.place.local:  # in place: a full disk cannot stop it, nor does it recreate
                    with open(self._path(self._tag), "r+b") as file:
                        file.write(self._record(count))
                elif self._read(self._tag) is not None:
                    self._files.pipe_file(self._path(self._tag), self._record(count))

    def _displace(self, tag: str) -> None:
        """Remove another writer's file if that writer is dead, and else refuse."""
        running = _owners.is_running(tag)
        if running and _owners.process_of(tag) == os.getpid():
            running = tag in _in_use
        if (record := self._read(tag)) is None:
            return
        if running is None:
            if (later := self._watch(tag, record)) is None:
                return
            running, record = later != record, later
        if running:
            raise InputError(
                f"{self.place.name} is being written by {_writer(record)}, and is left to it. "
                "Wait until that run ends, stop it, or choose another path."
            )
        self._remove(tag)
        self.inherited = True

    def _watch(self, tag: str, record: bytes) -> bytes | None:
        """A writer's record as soon as it changes, or else when its lease is over."""
        began, warned = time.monotonic(), False
        while True:
            waited = time.monotonic() - began
            if (later := self._read(tag)) != record or waited > _LEASE_SECONDS:
                return later
            if waited > 2 * _RENEWAL_SECONDS and not warned:
                warned = True
                warnings.warn(
                    f"{self.place.name} is claimed by {_writer(record)}, which gives no sign of "
                    f"life. This run takes over once that has lasted {_LEASE_SECONDS:g} s.",
                    AnormWarning,
                    stacklevel=2,
                )
            time.sleep(_RENEWAL_SECONDS / 6)

    def _tags(self) -> set[str]:
        self._files.invalidate_cache()
        try:
            names = map(posixpath.basename, self._files.ls(self.folder, detail=False))
        except FileNotFoundError:
            return set()
        return {name.removesuffix(_SUFFIX) for name in names if name.endswith(_SUFFIX)}

    def _path(self, tag: str) -> str:
        return f"{self.folder}/{tag}{_SUFFIX}"

    def _record(self, count: int) -> bytes:
        record = {"host": socket.gethostname(), "process": os.getpid(), "renewals": count}
        return json.dumps(record).encode()

    def _read(self, tag: str) -> bytes | None:
        try:
            return self._files.cat_file(self._path(tag))
        except FileNotFoundError:
            return None

    def _remove(self, tag: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._files.rm_file(self._path(tag))


def _writer(record: bytes) -> str:
    try:
        return "process {process} on {host}".format_map(json.loads(record))
    except (ValueError, KeyError, TypeError):  # it is only half written
        return "another process"
