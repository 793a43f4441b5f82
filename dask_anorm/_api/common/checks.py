"""Checks on plain arguments, so that every function accepts and refuses them alike."""

import secrets
from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np

from dask_anorm._api.common.alignment import listing
from dask_anorm._errors import InputError


def whole_number(value: Any, name: str, least: int) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")
    return int(value)


def check_word(value: Any, name: str, words: Collection[str]) -> None:
    """Refuse all but one of some words."""
    if not isinstance(value, str) or value not in words:
        raise InputError(f"{name}={value!r} is not known. Choose from {listing(words)}.")


def whole_seed(seed: Any, stored: bool = False) -> int:
    """The integer that keys the random streams. A generator is advanced to give one.

    One that is to be `stored` has 53 bits, which any reader of JSON keeps.
    """
    if isinstance(seed, Integral) and not isinstance(seed, bool) and int(seed) >= 0:
        return int(seed)
    if seed is None:
        return secrets.randbits(53 if stored else 128)
    if isinstance(seed, np.random.SeedSequence):
        seed = np.random.default_rng(seed)
    if stored and isinstance(seed, np.random.Generator):
        return int(seed.integers(2**53))
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(6 if stored else 16), "little")
    raise InputError(
        f"{seed!r} is not a seed: seed must be a whole number from 0, a NumPy Generator, or None."
    )
