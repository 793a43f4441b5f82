"""The file of a report, which appears whole or not at all."""

from dask_anorm._errors import InputError
from dask_anorm._io.paths.atomic_writes import replace_file
from dask_anorm._io.paths.locations import Location

_START = b"<!doctype html"


def check_page(place: Location, overwrite: bool) -> None:
    """Refuse a file that would be lost. Only an HTML page is ever replaced."""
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


def write_page(place: Location, text: str) -> None:
    """Write a page, or leave the earlier one."""
    with place.reporting("write to"):
        replace_file(place, text.encode(errors="replace"))
