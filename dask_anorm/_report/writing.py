"""The file of a report, which appears whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterable

from dask_anorm._errors import InputError
from dask_anorm._io.destinations import check_writable
from dask_anorm._io.locations import Location, relation

_START = b"<!doctype html"


def check_page(place: Location, overwrite: bool, inputs: Iterable[str]) -> None:
    """Refuse a file that cannot be written. Only an HTML page is ever replaced."""
    for source in inputs:
        if overlap := relation(place.name, source):
            raise InputError(
                f"The output {place.name} {overlap} the input {source}. Choose another path."
            )
    with place.reporting("write to"):
        if place.files.exists(place.path):
            if not place.files.isfile(place.path) or (
                place.files.head(place.path, len(_START)).lower() not in (_START, b"")
            ):
                raise InputError(
                    f"The output {place.name} exists and is not an HTML page, so it is never "
                    "overwritten. Choose another path, or remove it."
                )
            if not overwrite:
                raise InputError(
                    f"The output {place.name} exists. Choose another path, or add --overwrite."
                )
    check_writable(place)


def write_page(place: Location, text: str) -> None:
    """Write a page, or leave the earlier one."""
    content = text.encode(errors="replace")
    with place.reporting("write to"):
        if not place.local:  # an object appears whole or not at all
            place.files.pipe_file(place.path, content)
            return
        folder = os.path.dirname(place.path)
        os.makedirs(folder, exist_ok=True)
        draft = os.path.join(folder, f".dask-anorm-{uuid.uuid4().hex[:12]}.unfinished")
        try:
            with open(draft, "xb") as file:
                file.write(content)
            os.replace(draft, place.path)
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.remove(draft)
