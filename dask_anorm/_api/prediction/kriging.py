"""Predictions of a separable normal distribution, in closed form."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_anorm._api.common.evaluate import evaluated, is_large
from dask_anorm._api.distribution.conditioning import taken
from dask_anorm._api.distribution.imputation import Settings, residuals_or_nan
from dask_anorm._api.distribution.missing import MaskedData, masked_data
from dask_anorm._api.distribution.parameters import broadcast_over
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.stored import as_source
from dask_anorm._inference.missing.holes import correlated_axes
from dask_anorm._inference.prediction.holes import HoleVariances
from dask_anorm._inference.prediction.kriging import Kriging
from dask_anorm._inference.prediction.regression import Regression

Mean = Callable[[dict[Hashable, np.ndarray]], xr.DataArray]  # at some positions along each dim


class Predictions(NamedTuple):
    """Arrays along the axes of the data, with any draws in front, and how they were found."""

    arrays: dict[str, Any]
    solver: str


def kriged(
    y: xr.DataArray, regressions: list[Regression], mean: Mean, scale: float, settings: Settings
) -> Predictions:
    """Given `y`, with a regression for each of its dims.

    Only the slices that matter enter the result. Which those are depends on the holes.
    """
    cg_settings, dims, lazy = settings.cg_settings(), y.dims, y.chunks is not None
    separate = [axis for axis, each in enumerate(regressions) if each.given.is_diagonal]
    while True:
        for axis in separate:
            y = taken(y, dims[axis], regressions[axis].needed)
            regressions[axis] = regressions[axis].narrowed()
        covariances = tuple(each.given for each in regressions)
        centre = mean({dim: each.seen for dim, each in zip(dims, regressions, strict=True)})
        operands = y.data, broadcast_over(centre, dims), residuals_or_nan, covariances
        with masked_data(*operands, settings.solver, cg_settings, settings.options) as at:
            # A slice without an observed cell costs nothing as a new one, and much as holes.
            pattern, separate = at.holes.pattern, []
            empty = {
                axis: gone
                for axis in correlated_axes(covariances)
                if len(gone := pattern.empty(axis)) and not covariances[axis].needs_every_label
            }
            if empty and pattern.count < y.size:
                for axis, gone in empty.items():
                    each, kept = regressions[axis], np.delete(np.arange(y.shape[axis]), gone)
                    y = taken(y, dims[axis], kept)
                    regressions[axis] = Regression(each.covariance, each.seen[kept], each.wanted)
                continue
            separate = [
                axis
                for axis, each in enumerate(regressions)
                if axis not in at.holes.coupled and len(each.needed) < len(each.seen)
            ]
            if not separate:
                centre = mean({d: each.wanted for d, each in zip(dims, regressions, strict=True)})
                kriging = Kriging(regressions, scale, as_source(broadcast_over(centre, dims)))
                arrays = _arrays(at, kriging, settings, lazy or centre.chunks is not None)
                return Predictions(arrays, at.holes.method)


def _arrays(at: MaskedData, kriging: Kriging, settings: Settings, lazy: bool) -> dict[str, Any]:
    holes, engine, options, key = at.holes, at.engine, settings.options, settings.key
    regressions: Sequence[Regression] = kriging.regressions
    solver = holes.solver(tuple(each.given for each in regressions)) if holes.count else None
    cells = math.prod(kriging.shape) * (1 + settings.draws)
    defer = lazy or (cells > at.data.size * (1 + settings.draws) and is_large(cells, options))

    def values(expr: ArrayExpr) -> Any:
        if holes.by_passes:
            return at.evaluated(expr, "predict")
        return evaluated(expr, options, "predict", defer)

    def drawn(residuals: ArrayExpr, seed: int, *stream: int) -> ArrayExpr:
        return solver.draw(engine, residuals, kriging.scale, seed, stream) if solver else residuals

    completed = solver.completed(engine, at.residuals) if solver else at.residuals
    arrays = {"mean": values(kriging.mean(completed))}
    if holes.too_large:  # the holes' share of the variance is that of some draws of them
        probes, seed = holes.cg_settings.probes, holes.cg_settings.seed
        mask = Map(lambda block: 0 * block, at.residuals, fresh=True)
        shifts = (kriging.shift(drawn(mask, seed, number, 2)) for number in range(probes))
        share = sum(values(Map(np.square, each)) for each in shifts) / probes
        std = arrays["std"] = np.sqrt(values(kriging.std()) ** 2 + share)
        arrays["std_error"] = share / np.where(std == 0, 1, std) / math.sqrt(2 * probes)
    elif solver:
        of_holes = HoleVariances(regressions, holes).expression(at.residuals)
        arrays["std"] = values(kriging.std(of_holes, holes.coupled))
    else:
        arrays["std"] = values(kriging.std())
    if chunks := getattr(arrays["mean"], "chunks", None):
        arrays = {name: each.rechunk(chunks) for name, each in arrays.items()}
    if settings.draws:
        numbers = range(settings.draws)
        draws = (kriging.draw(drawn(at.residuals, key, n), key, (n, 1)) for n in numbers)
        arrays["draws"] = np.stack([values(each) for each in draws])
    return arrays
