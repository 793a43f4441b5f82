"""The two BLAS routines that NumPy lacks, called without the GIL.

`scipy.linalg.blas` holds the GIL, so ctypes calls the pointers that SciPy exports for Cython.
Each function takes a stack (count, m, width) of matrices with contiguous rows or contiguous
columns. Fortran sees a matrix with contiguous rows as its transpose.
"""

import ctypes
import functools
from typing import Any

import numpy as np
from scipy.linalg import cython_blas

MOST_CELLS = 2**31 - 1  # SciPy's BLAS counts in 32-bit integers

_PRECISIONS = {
    np.dtype(np.float32): ("s", ctypes.c_float),
    np.dtype(np.float64): ("d", ctypes.c_double),
}


@functools.cache
def _routine(name: str, dtype: np.dtype) -> tuple[Any, Any]:
    """A routine for `dtype`, and a pointer to that type's number one."""
    prefix, real = _PRECISIONS[dtype]
    capsule = cython_blas.__pyx_capi__[prefix + name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    if b"int *" not in signature:
        raise RuntimeError(f"SciPy's BLAS does not take 32-bit integers: {signature.decode()}")
    address = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * signature.count(b"*"))
    return prototype(address), ctypes.byref(real(1))


def _integer(value: int) -> Any:
    if value > MOST_CELLS:
        raise OverflowError(f"{value} is too large for a 32-bit BLAS.")
    return ctypes.byref(ctypes.c_int(value))


def _triangle(square: np.ndarray) -> bytes:
    """Fortran's name for the lower triangle."""
    return b"U" if square.flags.c_contiguous else b"L"


def _layout(stack: np.ndarray, square: np.ndarray) -> tuple[bool, Any, Any, Any, list[int]]:
    """Whether rows are contiguous; m, width and the leading dimension; each matrix's address."""
    (count, size, width), item = stack.shape, stack.itemsize
    between, down, across = stack.strides
    by_rows = across == item and down >= width * item
    # BLAS checks no bounds, so a mismatch here would corrupt memory.
    if not (by_rows or (down == item and across >= size * item)) or not stack.flags.aligned:
        raise ValueError(f"BLAS cannot address matrices with strides {stack.strides}.")
    if square.shape != (size, size) or square.dtype != stack.dtype or not square.flags.forc:
        raise ValueError(f"Expected a contiguous {stack.dtype} matrix of shape {(size, size)}.")
    leading, first = (down if by_rows else across) // item, stack.ctypes.data
    addresses = [first + index * between for index in range(count)]
    return by_rows, _integer(size), _integer(width), _integer(leading), addresses


def multiply_in_place(lower: np.ndarray, stack: np.ndarray) -> None:
    """Replace each matrix X of `stack` by `lower` X."""
    trmm, one = _routine("trmm", stack.dtype)
    by_rows, size, width, leading, addresses = _layout(stack, lower)
    # Fortran computes L X, or X' L' if it sees X'; and it sees L' if `lower` is in C order.
    side, shape = (b"R", (width, size)) if by_rows else (b"L", (size, width))
    transpose = b"N" if by_rows == lower.flags.c_contiguous else b"T"
    form = side, _triangle(lower), transpose, b"N", *shape
    factor = lower.ctypes.data
    for address in addresses:
        trmm(*form, one, factor, size, address, leading)


def add_grams(stack: np.ndarray, total: np.ndarray) -> None:
    """Add X X' to the lower triangle of `total`, for each matrix X of `stack`."""
    syrk, one = _routine("syrk", stack.dtype)
    by_rows, size, width, leading, addresses = _layout(stack, total)
    form, out = (_triangle(total), b"T" if by_rows else b"N"), total.ctypes.data
    for address in addresses:
        syrk(*form, size, width, one, address, leading, one, out, size)
