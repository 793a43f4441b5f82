"""Each slice's sum of squares, which shows constant slices and wildly different units."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._model.model import Covariances, Model

_WILD_RATIO = 1e6  # of variances; a few slices then drown the rest in the other modes' scatters


class SliceVariances(Reduction):
    """For each axis, the mean square of each slice along it."""

    def __init__(self, expr: ArrayExpr) -> None:
        super().__init__(_sums_of_squares, expr, held_bytes=16 * sum(expr.shape))

    def accumulate(self, total: Any, region: Region, value: Any) -> Any:
        total = total or tuple(np.zeros(size) for size in self.shape)
        for sums, span, part in zip(total, region, value, strict=True):
            sums[span] += part * (len(sums) / self.size)
        return total


def _sums_of_squares(block: np.ndarray) -> list[np.ndarray]:
    with np.errstate(over="ignore"):
        squares, sums = np.square(block, dtype=np.float64), []
    for size in block.shape:
        rows = squares.reshape(size, -1)
        sums.append(rows @ np.ones(rows.shape[1]))
        squares = np.ones(size) @ rows if size > 1 else rows
    return sums


def constant_slices(
    residuals: Sequence[np.ndarray], mean: Sequence[np.ndarray], model: Model
) -> list[np.ndarray]:
    """For each axis, the slices whose residuals are no more than the rounding of their mean."""
    averaged = math.prod(model.shape) / max(model.n_coefficients, 1)
    rounding = (8 * np.finfo(np.float64).eps) ** 2 * min(averaged, 1e4)
    return [np.flatnonzero(r <= rounding * m) for r, m in zip(residuals, mean, strict=True)]


def rescaled(
    model: Model, covariances: Covariances, slice_variances: Sequence[np.ndarray]
) -> Covariances | None:
    """A start that allows for the slices' units, if those differ wildly."""
    better = {}
    for axis, covariance in model.estimates(covariances).items():
        variances, positions = slice_variances[axis], np.arange(covariance.size)
        if covariance.has_own_variances and 0 < _WILD_RATIO * variances.min() < variances.max():
            scatter = covariance.summarise_entries(positions, positions, variances)
            scatter = scatter * (covariance.size / covariance.quadratic(scatter))
            better[axis] = covariance.moved(covariance.update(scatter).step)
    return tuple(better.get(k, each) for k, each in enumerate(covariances)) if better else None
