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
    """The size of this processor's vector registers, or 0 if the kernels are not made for it."""
    from llvmlite.binding import get_host_cpu_features

    with contextlib.suppress(RuntimeError):  # LLVM cannot tell on some systems
        has = get_host_cpu_features().get
        return 64 if has("avx512f") else 32 if has("avx2") and has("fma") else 0
    return 0
