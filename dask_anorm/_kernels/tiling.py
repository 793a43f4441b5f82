"""When short modes leave the plain way: for the kernels of `tiles`, or to be taken as one.

Either changes only the rounding.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping
from contextvars import ContextVar

_LEAST_CELLS = 2**24  # a few passes over fewer do not repay compiling the kernels
_LONGEST_MODE = 320  # beyond it BLAS is as fast
_LEAST_MERGED_CELLS = 2**20
_LONGEST_MERGED = 32  # up to here the added arithmetic costs less than a trip through the cache

_wanted = ContextVar("tiles", default=False)


@contextlib.contextmanager
def pass_over(cells: int) -> Iterator[None]:
    """Say that this thread works on blocks of an array of so many cells."""
    token = _wanted.set(cells >= _LEAST_CELLS)
    try:
        yield
    finally:
        _wanted.reset(token)


def compiles() -> bool:
    """Whether this pass uses compiled kernels."""
    if not _wanted.get():
        return False
    from dask_anorm._kernels import machine_code

    return machine_code.register_bytes() > 0


def suits(size: int) -> bool:
    """Whether to use the kernels along a mode of `size`."""
    return 1 < size <= _LONGEST_MODE and compiles()


def tiny_runs(sizes: Mapping[int, int], cells: int) -> list[list[int]]:
    """Among some axes of an array of so many cells, the neighbours to treat as one mode."""
    runs: list[list[int]] = []
    for axis in sorted(sizes, reverse=True) if cells >= _LEAST_MERGED_CELLS else ():
        run = [axis, *runs[-1]] if runs and runs[-1][0] == axis + 1 else []
        if run and math.prod(sizes[k] for k in run) <= _LONGEST_MERGED:
            runs[-1] = run
        else:
            runs.append([axis])
    return [run for run in runs if len(run) > 1]
