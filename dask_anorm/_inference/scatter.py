"""What every estimator asks: given each mode's whitener, what is each mode's scatter?"""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from dask_anorm._engine.expressions import ArrayExpr, Map, tucker
from dask_anorm._engine.reductions import Reduction, Summary, summaries
from dask_anorm._kernels.operators import Statistic
from dask_anorm._model.model import Covariances
from dask_anorm._model.structures.covariance import Covariance


def whitened(
    residuals: ArrayExpr, covariances: Covariances, dtype: DTypeLike = np.float64
) -> ArrayExpr:
    """The residuals, whitened along every axis."""
    return tucker(residuals, {k: each.whitener for k, each in enumerate(covariances)}, dtype)


def scatters(
    residuals: ArrayExpr,
    covariances: Covariances,
    statistics: Mapping[int, Statistic],
    dtype: DTypeLike = np.float64,
) -> dict[int, Summary]:
    """The targets for a statistic of the scatter along each of some axes, sharing their work."""
    whiteners = {axis: each.whitener for axis, each in enumerate(covariances)}
    raw = [axis for axis, statistic in statistics.items() if not statistic.whitened]
    shared = tucker(residuals, {k: w for k, w in whiteners.items() if k not in raw}, dtype)
    complete = tucker(shared, {axis: whiteners[axis] for axis in raw}, dtype)
    targets = summaries(complete, {k: each for k, each in statistics.items() if k not in raw})
    for axis in raw:
        others = {k: whiteners[k] for k in raw if k != axis}
        targets[axis] = Summary(tucker(shared, others, dtype), axis, statistics[axis])
    return {axis: targets[axis] for axis in statistics}


def squared_norm(expr: ArrayExpr) -> Reduction:
    """The target for the sum of the squares of a float64 field."""
    return Reduction(lambda block: float(np.vdot(block, block)), expr)


def coloured(
    noise: ArrayExpr,
    covariances: Sequence[Covariance],
    scale: float,
    mean: ArrayExpr,
    first: int = 0,
) -> ArrayExpr:
    """A draw from white `noise`, with the `covariances` along the axes from `first` on."""
    errors = tucker(noise, {k: each.square_root for k, each in enumerate(covariances, first)})
    return Map(partial(shifted, math.sqrt(scale)), errors, mean, fresh=True)


def shifted(std: float, block: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """`centre` + `std` x `block`, with one temporary."""
    out = block * std
    out += centre
    return out
