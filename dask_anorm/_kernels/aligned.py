"""Arrays that start on a cache line, so that no vector load straddles two."""

import math

import numpy as np

_LINE_BYTES = 64
_WORTH_ALIGNING = 2**14  # cells; for fewer, finding an address costs more than alignment saves


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that is read once or twice; it is aligned only if it is large."""
    small = math.prod(shape) < _WORTH_ALIGNING
    return np.empty(shape, dtype) if small else aligned(shape, dtype)


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that is read many times; it is always aligned."""
    cells = math.prod(shape)
    spare = np.empty(cells + _LINE_BYTES // dtype.itemsize, dtype)
    return spare[-spare.ctypes.data % _LINE_BYTES // dtype.itemsize :][:cells].reshape(shape)
