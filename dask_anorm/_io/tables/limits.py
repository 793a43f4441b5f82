"""How far a file may expand as it is read. docs/limits.md states the same figures."""

import contextlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

from dask_anorm._errors import InputError

CELLS = 100_000_000  # the default of `max_cells`
MATRIX_CELLS = 100_000_000
COLUMNS = 1_000_000
LINE_CHARACTERS = 2**24
LABEL_CHARACTERS = 10_000
# A sheet that is saved as text may end in a million empty rows.
IDLE_ROWS, IDLE_ROWS_PER_ROW = 2_000_000, 10
OBJECTS = 5_000_000
R_NESTING = 5_000  # a dendrogram, or a formula, is as deep as it is long
MATLAB_NESTING = 200


@dataclass(frozen=True)
class Expansion:
    """Anything may grow to `floor` bytes, and beyond that to `ratio` times its stored size."""

    floor: int
    ratio: int

    def check(self, size: int, stored: int, what: object, way_out: str) -> None:
        if size > max(self.floor, self.ratio * stored):
            raise InputError(
                f"{what} expands from {stored:,} bytes to {size:,} or more, past the limit of "
                f"{self.floor // 2**20:,} MiB or {self.ratio:,} times its size. {way_out}"
            )


TEXT = Expansion(2**28, 500)
WORKBOOK = Expansion(2**25, 100)
# Arrays that are nearly all zeros shrink far more than text does.
ARRAYS = Expansion(2**30, 1000)


def check_count(count: int, limit: int, things: str, what: object, way_out: str) -> None:
    """Refuse more than `limit` of something."""
    if count > limit:
        raise InputError(f"{what} is past the limit of {limit:,} {things}. {way_out}")


def check_columns(count: int, what: object) -> None:
    """Refuse a table that is too wide."""
    check_count(count, COLUMNS, "columns", what, "Save only the columns that you need.")


def check_loaded(size: int, stored: int, what: object, way_out: str) -> None:
    """Refuse to expand `stored` bytes to `size` bytes in memory."""
    ARRAYS.check(size, stored, what, way_out)
    check_memory(size, what)


def check_memory(size: int, what: object) -> None:
    """Refuse to load `size` bytes. Every reader needs room for a copy."""
    if size > _memory() // 2:
        raise InputError(
            f"{what} takes {size:,} bytes or more once it is loaded, past the limit of half the "
            f"memory ({_memory() // 2:,} bytes). Save it as NetCDF or Zarr, which stay on disk."
        )


@cache
def _memory() -> int:
    """That of the machine, the container or the job, whichever is least."""
    from distributed.system import MEMORY_LIMIT

    if sys.platform == "win32":
        return MEMORY_LIMIT
    import resource

    allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(MEMORY_LIMIT, allowed) if allowed > 0 else MEMORY_LIMIT


@contextlib.contextmanager
def loading(what: object) -> Iterator[None]:
    """Name the file for which the memory ran out."""
    try:
        yield
    except MemoryError as error:
        raise InputError(
            f"{what} does not fit in the memory that is left. Save only the part that you need, "
            "or save it as NetCDF or Zarr, which stay on disk."
        ) from error
