"""The fitted data, or new replicates, in the layout of a fit."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import aligned, listing
from dask_anorm._api.distribution.parameters import numbered
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.structures import DimLabels
from dask_anorm._api.model.time_coordinate import time_order
from dask_anorm._errors import InputError
from dask_anorm._io.arrays.coordinates import along
from dask_anorm._io.arrays.validation import default_dims

_SAME_STEP = 0.15  # months differ by a tenth


def lined_up(fit: Any, y: xr.DataArray) -> tuple[xr.DataArray, dict[Hashable, Mode]]:
    """The data with the fit's dims and order of labels, and a mode for each of its dims."""
    y, modes = _with_dims(fit, y), dict(fit._modes)
    left_out = getattr(fit._metadata, "n_left_out", 0)  # the sampler leaves out no label
    as_fitted, varying = y.size == math.prod(fit.sizes.values()) + left_out, fit.mean.dims
    for dim, mode in fit._modes.items():
        own = numbered(dim, mode.covariance.size, mode.coords)
        may_differ = dim in fit.replicates and dim not in varying
        if left_out and (as_fitted or not may_differ):
            y = without_left_out(y, own, dim)
        if may_differ and not _has_labels(y, own, dim):
            y, modes[dim] = _new_replicates(y, replace(mode, covariance=fit._covariance(dim)))
        else:
            order = aligned(own, dim, y, dim, "The fit").values
            y = y if (np.diff(order) > 0).all() else y.isel({dim: np.argsort(order)})
    return y, modes


def _with_dims(fit: Any, y: xr.DataArray) -> xr.DataArray:
    """Axes without names are laid out as the fitted data was. One replicate needs no dim."""
    field = [dim for dim in fit.dims if dim not in fit.replicates]
    if list(y.dims) == default_dims(y.ndim) and y.ndim in (len(fit.dims), len(field)):
        names = fit.dims if y.ndim == len(fit.dims) else field
        y = y.rename({old: new for old, new in zip(y.dims, names, strict=True) if old != new})
    if not set(field) <= set(y.dims) <= set(fit.dims):
        raise InputError(
            f"The data has the dims {listing(y.dims, 32)}, but the fit has "
            f"{listing(fit.dims, 32)}. Rename them, or select along those that the fit lacks."
        )
    return y.expand_dims([dim for dim in fit.dims if dim not in y.dims])


def without_left_out(y: xr.DataArray, own: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Without the labels at which the fit saw no cell."""
    index = y.get_index(dim)
    if dim not in own.indexes or len(index) <= own.size or not index.is_unique:
        return y
    positions = index.get_indexer(own.indexes[dim])
    return y if positions.min() < 0 else y.isel({dim: positions})


def _has_labels(y: xr.DataArray, own: xr.DataArray, dim: Hashable) -> bool:
    if y.sizes[dim] != own.size or dim not in y.indexes or dim not in own.indexes:
        return y.sizes[dim] == own.size
    have, want = y.indexes[dim], own.indexes[dim]
    return have.equals(want) or (have.is_unique and bool(have.isin(want).all()))


def _new_replicates(y: xr.DataArray, mode: Mode) -> tuple[xr.DataArray, Mode]:
    dim, fitted = mode.dim, mode.covariance
    if fitted.ordered and (order := time_order(y, dim)) is not None:
        y = y.isel({dim: order})
    if (covariance := DimLabels(y, dim).built(fitted.extended, fitted.ordered)) is None:
        raise InputError(
            f"The {fitted.label} covariance of {dim!r} holds only for the labels that were "
            "fitted. Check the fitted data, or give that dim 'identity' or 'ar1'."
        )
    steps = _step(y.coords, dim), _step(mode.coords, dim)
    if fitted.ordered and not math.isnan(ratio := _ratio(*steps)) and abs(ratio - 1) > _SAME_STEP:
        raise InputError(
            f"The labels of {dim!r} are {steps[0]} apart, but the fit's correlation is for steps "
            f"of {steps[1]}. Give data with the same step."
        )
    return y, Mode(dim, covariance, along(y, dim))


def _step(coords: xr.Coordinates, dim: Hashable) -> Any:
    """The median distance between labels, or None if they have none."""
    try:
        index = coords.indexes[dim]
        return abs(index[1:] - index[:-1]).to_series().median() if len(index) > 1 else None
    except (KeyError, TypeError):
        return None


def _ratio(first: Any, second: Any) -> float:
    try:
        return float(first / second)
    except TypeError:
        return math.nan
