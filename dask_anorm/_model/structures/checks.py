"""Checks on the values from which a covariance structure is built."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from dask_anorm._errors import InputError


def count(value: int, what: str) -> int:
    """`value` as an int of at least 1."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise InputError(f"{what} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def finite(values: ArrayLike, ndim: int, what: str) -> np.ndarray:
    """A read-only float64 copy of `values`, which must be finite and have `ndim` axes."""
    kind = ("one real number", "a vector of real numbers", "a matrix of real numbers")[ndim]
    try:
        array = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be {kind}: {error}") from None
    if array.ndim != ndim or array.size == 0:
        raise InputError(f"{what} must be {kind}, not an array of shape {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite, without NaN or infinity.")
    array.flags.writeable = False
    return array


def positive(values: ArrayLike, what: str) -> np.ndarray:
    """The same for a vector of positive numbers."""
    array = finite(values, 1, what)
    if array.min() <= 0:
        raise InputError(
            f"{what} must be positive, but the one at position {array.argmin()} is {array.min():g}."
        )
    return array
