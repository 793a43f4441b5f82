"""When the compiled kernels of `tiles` stand in for BLAS. They differ only in rounding."""

import contextlib
import functools
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np

_LEAST_CELLS = 10**8  # a few passes over fewer do not repay loading Numba
_LONGEST_MODE = 128  # beyond it BLAS is as fast
_LEAST_WIDTH = 8  # unless it is 1; fewer columns leave most of a vector empty
_MOST_FLOAT32_FIBRES = 2**17  # the sums are float32 too, each of a few thousand terms at most

_wanted = ContextVar("tiles", default=False)


@contextlib.contextmanager
def pass_over(cells: int) -> Iterator[None]:
    """Say that this thread works on blocks of an array of so many cells."""
    token = _wanted.set(cells >= _LEAST_CELLS)
    try:
        yield
    finally:
        _wanted.reset(token)


def suits(block: np.ndarray, size: int, width: int) -> bool:
    """Whether to use the kernels along a mode of `size`, with `width` cells after it."""
    return (
        _wanted.get()
        and 1 < size <= _LONGEST_MODE
        and (width == 1 or width >= _LEAST_WIDTH)
        and (block.dtype == np.float64 or block.size <= size * _MOST_FLOAT32_FIBRES)
        and register_bytes() > 0
    )


@functools.cache
def register_bytes() -> int:
    """The size of the vector registers that Numba compiles for; 0 if the kernels need others.

    The size is frozen into cached code, so it must follow from the cache's key, not from the host.
    """
    from dask_anorm._kernels.compiling import processor

    features = set(processor()[2].split(","))
    return 64 if "+avx512f" in features else 32 if {"+avx2", "+fma"} <= features else 0
