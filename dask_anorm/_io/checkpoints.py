"""The state of an iteration in one small file, from which the same call resumes."""

import json
import os
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dask_anorm._errors import InputError
from dask_anorm._io.paths.atomic_writes import names_in, replace_file, sole_writer
from dask_anorm._io.paths.locations import Location, PathLike, StorageOptions

_VERSION = 1
_HEADER = "dask-anorm-checkpoint.json"
_WAY_OUT = "Pass another `checkpoint`, or remove this one to start afresh."


def changed_labels(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """The names of the digests that differ. One that was not stored says nothing."""
    return [name for name, digest in now.items() if before.get(name, digest) != digest]


class Stack(NamedTuple):
    """Float64 arrays of one shape, to be stored as one of this `shape` without joining them."""

    shape: tuple[int, ...]
    parts: Sequence[ArrayLike]


def _write_array(file: IO[bytes], array: ArrayLike | Stack) -> None:
    if not isinstance(array, Stack):
        np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)
        return
    header = {"descr": "<f8", "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(file, header)
    for part in array.parts:
        file.write(np.ascontiguousarray(part, "<f8").tobytes())


class Checkpoint:
    """A zip file of `.npy` arrays and a JSON header, replaced whole by each `save`.

    `identity` says whose state it is, by entries such as "data" and "model". A file with another
    identity, or one that is not an intact checkpoint, is neither read nor overwritten. The digests
    in `labels` count too, as far as the file has them. A file may have the `former` value of an
    entry instead, and is then `outdated`.
    """

    def __init__(
        self,
        path: PathLike,
        identity: Mapping[str, str],
        storage_options: StorageOptions = None,
        labels: Mapping[str, str] | None = None,
        former: Mapping[str, str | None] | None = None,
    ) -> None:
        self._former, self.outdated = dict(former or {}), False
        self._place = Location(path, storage_options)
        self._identity = dict(identity)
        self._labels = dict(labels or {})
        self._checked = False

    def claimed(self) -> AbstractContextManager[Any]:
        """Keep other writers away from the load to the last save."""
        return sole_writer(self._place)

    def load(self) -> dict[str, np.ndarray] | None:
        """The arrays last saved, or None if there is no file yet. Refuses an unwritable place."""
        place = self._place
        with self.claimed(), place.reporting("read the checkpoint"):
            place.files.invalidate_cache()
            if names_in(place) or (place.local and os.path.isdir(place.path)):
                raise InputError(f"The checkpoint {place.name} is a folder. Name a file instead.")
            arrays = None
            if place.files.exists(place.path):
                with place.files.open(place.path, "rb") as file:
                    arrays = self._read(file)
        self._checked = True
        return arrays

    def save(self, arrays: Mapping[str, ArrayLike | Stack]) -> None:
        """Replace the state. If this is interrupted, the earlier state remains."""
        if not self._checked:
            self.load()
        header = {"version": _VERSION, "identity": self._identity, "arrays": list(arrays)}
        header["labels"] = self._labels

        def write(file: IO[bytes]) -> None:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, json.dumps(header))
                for number, array in enumerate(arrays.values()):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        _write_array(member, array)

        with self._place.reporting("write the checkpoint"):
            replace_file(self._place, write)

    def _read(self, file: Any) -> dict[str, np.ndarray]:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                self._check(header)
                if damaged := archive.testzip():  # before any size in it is believed
                    raise ValueError(f"{damaged} has a wrong checksum")
                return {
                    name: np.lib.format.read_array(archive.open(f"{number}.npy"))
                    for number, name in enumerate(header["arrays"])
                }
        except (InputError, MemoryError):
            raise
        except Exception as error:  # damage shows in many ways
            raise InputError(
                f"{self._place.name} is not a checkpoint of dask_anorm, or is damaged ({error}). "
                f"It is left as it is. {_WAY_OUT}"
            ) from error

    def _check(self, header: dict[str, Any]) -> None:
        name, theirs, ours = self._place.name, header["identity"], self._identity
        if header["version"] > _VERSION:
            raise InputError(
                f"The checkpoint {name} has format version {header['version']}, and this release "
                f"reads up to {_VERSION}. Upgrade dask-anorm to resume from it. {_WAY_OUT}"
            )
        former = [key for key, value in self._former.items() if value and theirs.get(key) == value]
        theirs, self.outdated = theirs | {key: ours[key] for key in former}, bool(former)
        differing = [key for key in ours | theirs if ours.get(key) != theirs.get(key)]
        if differing := differing or changed_labels(header.get("labels", {}), self._labels):
            raise InputError(
                f"The checkpoint {name} belongs to another run: it differs in its "
                f"{' and '.join(differing)}. {_WAY_OUT}"
            )
