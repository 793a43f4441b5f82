"""The argument `groups`: which replicates go together."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.common.alignment import aligned_with, listing
from dask_anorm._errors import InputError

LEAST_GROUPS = 4
USUAL_GROUPS = 20


@dataclass(frozen=True)
class Groups:
    """The group of each position along `dim`, numbered from 0 in the order of their first."""

    dim: Hashable
    numbers: np.ndarray
    labels: pd.Index | None = None  # the values of the coordinate; None for consecutive blocks
    coordinate: Hashable = None

    @property
    def count(self) -> int:
        """Of the groups."""
        return int(self.numbers.max()) + 1

    @property
    def consecutive(self) -> bool:
        """Whether they are blocks, each of which may depend on the next."""
        return self.labels is None

    def positions(self, number: int, inside: bool = True) -> np.ndarray:
        """Of one group, or of all the others."""
        return np.flatnonzero((self.numbers == number) == inside)

    def name(self, number: int) -> str:
        """One group, for a message."""
        if self.labels is None:
            first, last = self.positions(number)[[0, -1]]
            return f"the positions {first} to {last} of {self.dim!r}"
        return f"{self.coordinate}={listing(self.labels[[number]])}"

    def __str__(self) -> str:
        if self.labels is None:
            return f"{self.count} blocks of {self.dim!r}"
        return f"{self.count} groups by {self.coordinate!r}"


def blocks(dim: Hashable, size: int, count: int) -> Groups:
    """Consecutive ones, whose lengths differ by at most 1."""
    return Groups(dim, np.arange(size) * count // size)


def read_groups(groups: Any, y: xr.DataArray, dims: Sequence[Hashable]) -> Groups:
    """A count of blocks along the longest of `dims`, or a coordinate or its name. Reads no data."""
    if isinstance(groups, bool) or not isinstance(groups, Integral):
        return _by_coordinate(groups, y)
    dim, count = max(dims, key=y.sizes.__getitem__), int(groups)
    if y.sizes[dim] < LEAST_GROUPS:
        raise _too_few(f"{dim!r} has only {y.sizes[dim]} replicates. Add some")
    if count < LEAST_GROUPS:
        raise _too_few(f"groups={count}. Raise it")
    if count > y.sizes[dim]:
        raise InputError(
            f"groups={count} is more than the {y.sizes[dim]} replicates along {dim!r}. Lower it."
        )
    return blocks(dim, y.sizes[dim], count)


def part(array: xr.DataArray, dim: Hashable, positions: np.ndarray) -> xr.DataArray:
    """Some increasing positions, if the array has that dim. A run of them is not copied."""
    first, last = int(positions[0]), int(positions[-1])
    chosen = slice(first, last + 1) if last - first + 1 == len(positions) else positions
    return array.isel({dim: chosen}, missing_dims="ignore")


def _by_coordinate(groups: Any, y: xr.DataArray) -> Groups:
    if isinstance(groups, xr.DataArray):
        values = aligned_with(groups, y, "`groups`")
    else:
        try:
            values = y[groups] if isinstance(groups, str) else y.coords[groups]
        except (KeyError, TypeError, AttributeError, ValueError):
            raise InputError(
                f"groups={groups!r} is neither a count nor a coordinate of the data. Give a whole "
                f"number, or one of {listing(dict.fromkeys([*y.dims, *y.coords]), 32)}."
            ) from None
    name = "groups" if values.name is None else values.name
    if values.ndim != 1:
        raise InputError(
            f"`groups` must run along one dim of replicates, and {name!r} has {values.ndim} dims."
        )
    numbers, labels = pd.factorize(pd.Index(values.values, tupleize_cols=False))
    if (numbers < 0).any():
        raise InputError(
            f"{name!r} is missing at position {numbers.argmin()} of {values.dims[0]!r}. "
            "Give every replicate a group."
        )
    if len(labels) < LEAST_GROUPS:
        raise _too_few(f"{name!r} has only {len(labels)} values. Give a count of blocks instead")
    return Groups(values.dims[0], numbers, labels, name)


def _too_few(cause: str) -> InputError:
    return InputError(f"There are too few groups: their spread needs {LEAST_GROUPS}, and {cause}.")
