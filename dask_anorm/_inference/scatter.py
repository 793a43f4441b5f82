"""What every estimator asks: given each mode's whitener, what is each mode's scatter?"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import DTypeLike

from dask_anorm._engine.expressions import ArrayExpr, tucker
from dask_anorm._engine.reductions import Reduction, Summary
from dask_anorm._kernels.operators import Statistic
from dask_anorm._model.model import Covariances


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
    targets = {}
    for axis, statistic in statistics.items():
        others = {k: whiteners[k] for k in raw if k != axis}
        expr = complete if statistic.whitened else tucker(shared, others, dtype)
        targets[axis] = Summary(expr, axis, statistic)
    return targets


def squared_norm(expr: ArrayExpr) -> Reduction:
    """The target for the sum of the squares of a float64 field."""
    return Reduction(lambda block: float(np.vdot(block, block)), expr)
