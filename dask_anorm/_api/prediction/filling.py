"""`impute` for data that has more labels than the fit."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import listing
from dask_anorm._api.distribution.imputation import Settings, spread_out
from dask_anorm._api.distribution.parameters import Parameters
from dask_anorm._api.prediction.extension import Extended
from dask_anorm._errors import AnormWarning


def impute_extended(
    model: Extended,
    around: Callable[[Parameters], Any],
    y: xr.DataArray,
    left_out: bool,
    settings: Settings,
) -> xr.Dataset:
    """Labels that the model does not reach stay NaN if the fit left some out, or are refused."""
    positions, kept = {}, {}
    for dim, axis in model.axes.items():
        found = axis.of_data(y)
        reached = axis.reached(found)
        if not reached.all():
            if not (left_out and np.isin(axis.fitted, found).all()):
                axis.check(found)
            kept[dim] = np.flatnonzero(reached)
            warnings.warn(
                f"The fit left out {listing(axis.index[found[~reached]])} of {dim!r}, so missing "
                "cells there stay NaN.",
                AnormWarning,
                stacklevel=3,
            )
        positions[dim] = found[reached]
    params = model.parameters(positions, ())
    data = y.isel(kept).drop_vars([n for n, x in y.coords.items() if {*x.dims} & {*model.axes}])
    for mode in params.modes.values():
        data = data.assign_coords(mode.coords)
    part = around(params)._impute(data, *settings.arguments)
    whole = xr.Dataset(coords=y.coords, attrs=part.attrs)
    for name, array in part.data_vars.items():
        observed = y.variable if name in ("mean", "draws") else 0.0
        whole[name] = spread_out(array.variable, kept, y.sizes, y.variable.isnull(), observed)
    return whole.assign_attrs(n_missing=part.n_missing + y.size - data.size)
