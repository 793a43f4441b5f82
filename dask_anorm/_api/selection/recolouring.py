"""The data, changed as little as makes the smaller of two models fit it as well as the larger.

The larger fit's residuals get the smaller's covariance and mean (Bollen and Stine, 1992). Their
tails and their dependence stay.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.evaluate import evaluated
from dask_anorm._api.distribution.parameters import broadcast_over
from dask_anorm._api.mle.result import Fit
from dask_anorm._api.selection.nesting import label_order
from dask_anorm._engine.expressions import ArrayExpr, Map, difference, tucker
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.stored import as_source
from dask_anorm._inference.missing.shared.solver import zero_filled
from dask_anorm._kernels.operators import Dense, Operator


def under_null(small: Fit, large: Fit, y: xr.DataArray, options: RunOptions) -> xr.DataArray:
    """`y` has the labels of the large fit. With noise, only the mean is changed."""
    mean, filled = small._mean, y
    whiteners: dict[int, Operator | None] = {}
    roots: dict[int, Operator | None] = {}
    for axis, dim in enumerate(y.dims):
        inner, outer = small._covariance(dim), large._covariance(dim)
        if (np.diff(order := label_order(small, large, dim)) < 0).any():
            inner, mean = inner.subset(order), mean.isel({dim: order}, missing_dims="ignore")
        if large.noise or small.noise or not large._is_estimated(dim):
            continue
        if inner.holds_matrix or outer.holds_matrix:  # their own roots might differ by a rotation
            roots[axis] = Dense(inner.cholesky @ np.linalg.inv(outer.cholesky))
        else:
            whiteners[axis], roots[axis] = outer.whitener, inner.square_root
    if roots and large.n_observed < y.size:
        running: dict[str, Any] = {"memory_limit": options.memory_limit, "scratch": options.scratch}
        filled = large.impute(y, probes=2, seed=0, **running)["mean"].transpose(*y.dims)
    old, new = (as_source(broadcast_over(each, y.dims)) for each in (large._mean, mean))
    residuals: ArrayExpr = Map(zero_filled, difference(as_source(filled.data), old), fresh=True)
    residuals = tucker(tucker(residuals, whiteners), roots)
    factor = math.sqrt(small.scale / large.scale) if roots else 1.0
    moved = Map(partial(_moved, factor), residuals, new, as_source(y.data), fresh=True)
    return y.copy(data=evaluated(moved, options, "recolour"))


def _moved(factor: float, block: np.ndarray, centre: np.ndarray, given: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(given), np.nan, factor * block + centre)
