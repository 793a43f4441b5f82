"""What a distribution is made of, and making that from a user's arguments."""

import math
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.common.alignment import aligned, finite_numbers, resolve_keys
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.common.evaluate import Frame
from dask_anorm._api.model.covariances import Matrices, Mode
from dask_anorm._api.model.structures import is_estimated, known_covariance, parsed
from dask_anorm._errors import InputError
from dask_anorm._io.arrays.coordinates import along
from dask_anorm._io.arrays.validation import default_dims
from dask_anorm._kernels.operators import Operator

_LARGEST_COPIED_BYTES = 2**27


class Parameters:
    """A mean over some of the dims, a mode for each dim, and a scale. They never change.

    `fitted_dims` are those of the data that it was fitted to, if it was, with the replicates.
    """

    def __init__(
        self,
        mean: xr.DataArray,
        modes: Mapping[Hashable, Mode],
        scale: float,
        fitted_dims: tuple[Hashable, ...] = (),
    ) -> None:
        self.fitted_dims = fitted_dims
        self.mean, self.modes, self.scale = mean, dict(modes), float(scale)
        self.dims = tuple(modes)
        self.shape = tuple(mode.covariance.size for mode in modes.values())

    @cached_property
    def whiteners(self) -> list[Operator | None]:
        """The whitener of each dim."""
        return [mode.covariance.whitener for mode in self.modes.values()]

    @cached_property
    def square_roots(self) -> list[Operator | None]:
        """The colourer of each dim."""
        return [mode.covariance.square_root for mode in self.modes.values()]

    @cached_property
    def log_peak(self) -> float:
        """The log density at the mean."""
        each = sum(mode.covariance.log_det / mode.covariance.size for mode in self.modes.values())
        return -math.prod(self.shape) / 2 * (math.log(2 * math.pi * self.scale) + each)

    @cached_property
    def centre(self) -> Any:
        """The mean as a NumPy or Dask array with an axis for every dim."""
        return broadcast_over(self.mean, self.dims)

    @cached_property
    def frame(self) -> Frame:
        """The labels of one draw."""
        return Frame(self.dims, (mode.coords for mode in self.modes.values()))

    @cached_property
    def positions(self) -> dict[Hashable, xr.DataArray]:
        """For each dim, 0, 1, 2, ... under its labels."""
        return {dim: numbered(dim, m.covariance.size, m.coords) for dim, m in self.modes.items()}


def numbered(dim: Hashable, size: int, coords: xr.Coordinates) -> xr.DataArray:
    """The positions along a dim, under its labels."""
    return Frame([dim], [coords]).around(np.arange(size))


def broadcast_over(array: xr.DataArray, dims: tuple[Hashable, ...]) -> Any:
    """The values in the order of `dims`, with an axis of size 1 for each that `array` lacks."""
    values = array.data
    order = tuple(array.dims.index(dim) for dim in dims if dim in array.dims)
    if order != tuple(sorted(order)):
        values = values.transpose(order)
    if len(order) < len(dims):
        values = values[tuple(slice(None) if dim in array.dims else None for dim in dims)]
    return values


def sized(dim: Hashable, size: Any, argument: str) -> tuple[int, xr.Coordinates]:
    """The size and the coordinates of a new dim, from a count or from labels."""
    size = list(size) if isinstance(size, tuple) else size
    if isinstance(size, xr.DataArray) and size.dims == (dim,):
        coords = along(size, dim) if dim in size.coords else xr.Coordinates({dim: size.variable})
        count = len(size)
    elif isinstance(size, pd.MultiIndex):
        count, coords = len(size), xr.Coordinates.from_pandas_multiindex(size, dim)
    elif np.ndim(size) == 1:
        labels = size.values if isinstance(size, xr.DataArray) else size
        count, coords = len(size), xr.Coordinates({dim: (dim, labels)})
    else:
        count, coords = size, xr.Coordinates()
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise InputError(
            f"`{argument}` gives {size!r} for {dim!r}. Give a whole number from 1, or labels."
        )
    return int(count), coords


def from_arguments(
    mean: Any, cov: Any, scale: Any, sizes: Mapping[Hashable, Any] | None
) -> Parameters:
    """The parts that the arguments of `ArrayNormal` describe."""
    factor = finite_numbers(scale, "The scale")
    if factor.ndim or factor <= 0:
        raise InputError(f"The scale is a variance, so it must be one number above 0, not {scale}.")
    mean = _checked_mean(mean)
    if isinstance(cov, Matrices):
        cov = cov.as_given()
    cov, sizes = _named(cov, mean, "cov"), _named(sizes, mean, "sizes")
    dims = list(dict.fromkeys([*mean.dims, *cov, *sizes]))
    if len(sizes) == len(dims):
        dims = list(sizes)
    if set(dims) == set(default_dims(len(dims))):
        dims = list(default_dims(len(dims)))
    elif mean.ndim and list(mean.dims) == default_dims(mean.ndim) and not mean.indexes:
        raise InputError(
            f"The mean has no dim names, so it cannot be matched to {dims[mean.ndim]!r}. "
            "Use axis numbers in `cov`, or make the mean a DataArray."
        )
    if not dims:
        raise InputError("The distribution has no dims. Give an array as the mean, or give `cov`.")

    modes = {}
    for dim in dims:
        value = cov.get(dim, "identity")
        like = _like(dim, mean, sizes.get(dim), value)
        if isinstance(value, Mode):
            own = numbered(dim, value.covariance.size, value.coords)
            order = aligned(own, dim, like, dim, "The covariance").values
            same = np.array_equal(order, own.values)
            covariance = value.covariance if same else value.covariance.subset(order)
        else:
            covariance = known_covariance(value, like, dim)
        modes[dim] = Mode(dim, covariance, along(like, dim))
        if dim in mean.dims:
            mean = aligned(mean, dim, like, dim, "The mean").assign_coords(modes[dim].coords)
    return Parameters(mean, modes, float(factor))


def _checked_mean(mean: Any) -> xr.DataArray:
    if isinstance(mean, str) and mean == "zero":
        return xr.DataArray(0.0)
    if isinstance(mean, int | float | complex | np.number) or getattr(mean, "shape", None) == ():
        if getattr(mean, "chunks", None) is not None:
            return xr.DataArray(getattr(mean, "data", mean))
        return xr.DataArray(finite_numbers(mean, "The mean"))
    mean = as_data_array(mean)
    if mean.chunks is not None:
        return mean
    # An axis that is only broadcast stays so.
    own = mean.data[tuple(slice(None) if step else slice(1) for step in mean.data.strides)]
    if own.nbytes > _LARGEST_COPIED_BYTES:  # it may be a memory map
        return mean
    if np.isinf(own).any() or np.isnan(own).all():
        raise InputError("The mean holds infinities, or only NaN. Give finite values.")
    return mean.copy(deep=False, data=np.broadcast_to(own.copy(), mean.shape))


def _named(mapping: Any, mean: xr.DataArray, argument: str) -> dict[Hashable, Any]:
    """A list, or a mapping from names and axis numbers, which may lie beyond those of the mean."""
    if isinstance(mapping, list | tuple):
        mapping = {axis: value for axis, value in enumerate(mapping) if value is not None}
    dims = list(mean.dims)
    for key in mapping if isinstance(mapping, Mapping) else ():
        if not isinstance(key, int | np.integer):
            dims += [key] * (key not in dims)
        elif dims == default_dims(len(dims)) and len(dims) <= key < mean.ndim + len(mapping):
            dims = list(default_dims(int(key) + 1))
    return resolve_keys(dims or ["dim_0"], mapping, argument)


def _like(dim: Hashable, mean: xr.DataArray, size: Any, value: Any) -> xr.DataArray:
    """An array with a dim's size and labels, from the first argument that has each."""
    found = [(mean.sizes[dim], along(mean, dim))] if dim in mean.dims else []
    if size is not None:
        found.insert(0, sized(dim, size, "sizes"))
    found += _own_extent(dim, value)
    if not found and not is_estimated(value, dim):
        raise InputError(
            f"The size of {dim!r} is unknown: the mean lacks that dim, and its covariance is "
            f"{value!r}. Give `sizes={{{dim!r}: n}}`, with a number or with labels."
        )
    count, coords = found[0] if found else (1, xr.Coordinates())
    labelled = (each for n, each in found if n == count and dim in each.indexes)
    return numbered(dim, count, next(labelled, coords))


def _own_extent(dim: Hashable, value: Any) -> list[tuple[int, xr.Coordinates]]:
    """The size and labels that a covariance brings with it, if it does."""
    if isinstance(value, Mode):
        return [(value.covariance.size, value.coords)]
    value = parsed(value, dim)._extent
    if isinstance(value, pd.DataFrame | pd.Series):
        return [sized(dim, value.index, "cov")]
    if isinstance(value, xr.DataArray) and value.ndim:
        own = dim if dim in value.dims else value.dims[0]
        if own == dim or own not in value.indexes:
            return [(value.sizes[own], along(value, dim))]
        return [sized(dim, value.indexes[own], "cov")]
    has_rows = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return [(len(value), xr.Coordinates())] if has_rows and len(value) else []
