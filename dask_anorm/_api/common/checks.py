"""Checks on the plain arguments of the sampler."""

import secrets
from numbers import Integral
from typing import Any

import numpy as np

from dask_anorm._errors import InputError


def whole_number(value: Any, name: str, least: int) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")
    return int(value)


def check_seed(seed: Any) -> int:
    """A seed that can be stored. A generator is drawn from; None gives a fresh one."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**53))
    return secrets.randbits(53) if seed is None else whole_number(seed, "seed", 0)
