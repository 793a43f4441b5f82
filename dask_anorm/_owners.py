"""Names that say which process made a file, so that another can tell whether it still runs."""

import contextlib
import hashlib
import os
import re
import shutil
import socket
import uuid
from pathlib import Path
from typing import Any

import psutil

# The machine, the process, when it started, and a random part.
_TAG = re.compile(r"([0-9a-f]{12})-([0-9]{1,9})-([0-9]+)-[0-9a-f]{12}")
_TEMPORARY = "dask-anorm-"


def new_tag() -> str:
    """A name that is unique, and is this process's."""
    return f"{_machine()}-{os.getpid()}-{_start(psutil.Process())}-{uuid.uuid4().hex[:12]}"


def process_of(tag: str) -> int | None:
    """The process that made a tag, if that was on this machine."""
    found = _TAG.match(tag)
    return int(found[2]) if found and found[1] == _machine() else None


def is_running(tag: str) -> bool | None:
    """Whether the process that made a tag still runs, or None if that cannot be seen from here."""
    if (number := process_of(tag)) is None:
        return None
    try:
        process = psutil.Process(number)
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        # Another start means another process, or else that the clock has been set.
        return _start(process) == tag.split("-")[2] or None
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return None


def temporary_name() -> str:
    """A name for a temporary file or folder, which is cleared once this process is dead."""
    return _TEMPORARY + new_tag()


def clear_abandoned(folder: str, remote: Any = None) -> None:
    """Remove what bears the `temporary_name` of a process that is certainly dead.

    `remote` is the folder's fsspec file system, unless it is local. What cannot be removed stays.
    """
    with contextlib.suppress(Exception):  # each file system has errors of its own
        if remote:
            remote.invalidate_cache()
        for entry in remote.ls(folder, detail=False) if remote else os.listdir(folder):
            name = os.path.basename(entry.rstrip("/"))
            if name.startswith(_TEMPORARY) and is_running(name.removeprefix(_TEMPORARY)) is False:
                _remove(f"{folder}/{name}", remote)


def _remove(path: str, remote: Any) -> None:
    with contextlib.suppress(OSError):  # another process clears it too
        if remote:
            remote.rm(path, recursive=True)
        elif os.path.isdir(path):
            shutil.rmtree(path, ignore_errors=True)
        else:
            os.remove(path)


def _start(process: psutil.Process) -> str:
    return str(int(process.create_time()))


def _machine() -> str:
    """The same only where a process number means the same, and the process can be seen.

    Containers may share a host name, and a system may hide the processes of other users.
    """
    parts = [socket.gethostname(), os.getuid() if hasattr(os, "getuid") else None]
    with contextlib.suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text())
    with contextlib.suppress(OSError):
        parts.append(os.readlink("/proc/self/ns/pid"))
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]
