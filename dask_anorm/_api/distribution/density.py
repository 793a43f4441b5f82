"""Data lined up with a distribution, its whitened residuals, and its log density."""

import math
import warnings
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import aligned, listing
from dask_anorm._api.common.checks import check_word
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.common.evaluate import Frame, evaluated, is_bare, is_plain, small_work
from dask_anorm._api.distribution.missing import masked_data
from dask_anorm._api.distribution.parameters import Parameters, broadcast_over
from dask_anorm._engine.expressions import ArrayExpr, Map, tucker
from dask_anorm._engine.reductions import ArrayReduction
from dask_anorm._engine.regions import Region
from dask_anorm._engine.resources import RunOptions, available
from dask_anorm._engine.stored import as_source
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._inference.missing.density import block_deviances, deviances
from dask_anorm._inference.missing.direct import WORKSPACE, working_bytes
from dask_anorm._inference.missing.holes import SOLVERS, Choice
from dask_anorm._inference.missing.shared.solver import CGSettings, multiplied
from dask_anorm._io.arrays.validation import default_dims
from dask_anorm._kernels.banded import Reordered
from dask_anorm._kernels.operators import Operator
from dask_anorm._model.model import Covariances
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.identity import Identity

_DIRECT_CELLS = 2**18
_FEW_REPLICATES = 2**8  # every task can hold a sum for each
_PROBES = 32

Sum = Callable[..., np.ndarray]  # of a block over `axes`


class Observed(NamedTuple):
    """Data as it came, with the distribution rearranged to suit it, so that no data is moved."""

    values: Any  # a NumPy or Dask array
    centre: Any  # the mean, with as many axes
    whiteners: dict[int, Operator | None]  # by the axis of each dim; the rest are replicates
    labelled: xr.DataArray | None  # the data, if results are to be labelled
    modes: dict[int, Covariance]  # by axis, in the distribution's own order of labels
    ranks: dict[int, np.ndarray]  # where that differs: its position of each label of the data

    def covariances(self) -> Covariances:
        """The covariance along every axis of the data."""
        modes = self.modes | {k: self.modes[k].subset(ranks) for k, ranks in self.ranks.items()}
        return tuple(modes.get(k) or Identity(size) for k, size in enumerate(self.values.shape))


def line_up(params: Parameters, y: Any) -> Observed:
    """Match `y` to the distribution by its dims and labels, or else by its trailing axes."""
    if is_plain(y):
        return _by_position(params, y, None)
    data = as_data_array(y)
    labelled = None if is_bare(y) else data
    lacking = [dim for dim in params.dims if dim not in data.dims]
    unnamed = list(data.dims) == default_dims(data.ndim)
    if unnamed and (lacking or not isinstance(y, xr.DataArray)):
        return _by_position(params, data.data, labelled)
    if lacking:
        raise InputError(
            f"The data lacks the dim {listing(lacking)} of the distribution; it has "
            f"{listing(data.dims, 32)}. Rename its dims, or take the `marginal` first."
        )
    mean, whiteners, modes, orders = params.mean, {}, {}, {}
    for dim, whitener in zip(params.dims, params.whiteners, strict=True):
        own, axis = params.positions[dim], data.dims.index(dim)
        if (ranks := aligned(own, dim, data, dim, "The distribution")) is not own:
            whitener = whitener and Reordered(whitener, ranks.values)
            mean = mean.isel({dim: ranks.values}, missing_dims="ignore")
            orders[axis] = ranks.values
        whiteners[axis], modes[axis] = whitener, params.modes[dim].covariance
    return Observed(data.data, broadcast_over(mean, data.dims), whiteners, labelled, modes, orders)


def _by_position(params: Parameters, values: Any, labelled: xr.DataArray | None) -> Observed:
    axes = _axes(params, values.shape)
    centre = params.centre
    if values.ndim > len(axes):
        centre = centre[tuple(slice(None) if k in axes else None for k in range(values.ndim))]
    modes = {axis: mode.covariance for axis, mode in zip(axes, params.modes.values(), strict=True)}
    whiteners = dict(zip(axes, params.whiteners, strict=True))
    return Observed(values, centre, whiteners, labelled, modes, {})


def _axes(params: Parameters, shape: tuple[int, ...]) -> list[int]:
    """Where the dims lie in data without names: as in the fitted data, last, or at "dim_<axis>"."""
    ndim, extra = len(shape), len(shape) - len(params.dims)
    for dims in (params.fitted_dims, (None,) * extra + params.dims, default_dims(ndim)):
        axes = [axis for axis, dim in enumerate(dims) if dim in params.dims]
        in_order = tuple(dims[axis] for axis in axes) == params.dims
        if len(dims) == ndim and in_order and tuple(shape[axis] for axis in axes) == params.shape:
            return axes
    raise InputError(
        f"The data has shape {shape}, but without dim names its last axes must have "
        f"the shape {params.shape} of {listing(params.dims, 32)}. Put the replicates first."
    )


def whiten(params: Parameters, y: Any, options: RunOptions) -> Any:
    """The residuals of `y`, with the identity as their covariance."""
    seen = line_up(params, y)
    expr = tucker(residuals(seen.values, seen.centre, params.scale**-0.5), seen.whiteners)
    values = evaluated(expr, options, "whiten")
    if (data := seen.labelled) is None:
        return values
    return Frame(data.dims, [data.coords]).around(values, data.name)


def logpdf(params: Parameters, y: Any, options: RunOptions, solver: Choice = "auto") -> Any:
    """The log density of the observed cells of each replicate in `y`."""
    check_word(solver, "solver", SOLVERS)
    seen = line_up(params, y)
    in_memory = isinstance(seen.values, np.ndarray) and isinstance(seen.centre, np.ndarray)
    single = seen.values.ndim == len(params.dims)
    if in_memory or single:
        try:
            deviance = np.asarray(_squares(seen, options)) / params.scale
        except _MissingCellsError:
            deviance = _masked_deviance(seen, params.scale, options, solver)
    else:  # the result is lazy, so whether a cell is missing is not known yet
        deviance = _blockwise_deviance(seen, params.scale, options) if solver == "auto" else None
        if deviance is None:
            deviance = _masked_deviance(seen, params.scale, options, solver)
    if single:
        return params.log_peak - float(deviance) / 2
    values = params.log_peak - deviance / 2
    if (data := seen.labelled) is None:
        return values
    dims: list[Hashable] = [d for axis, d in enumerate(data.dims) if axis not in seen.whiteners]
    return Frame(dims, [data.coords]).around(values, "logpdf")


def _blockwise_deviance(seen: Observed, scale: float, options: RunOptions) -> Any:
    """A Dask array whose blocks deal with their own holes; None if a replicate is too large."""
    axes, room = tuple(sorted(seen.whiteners)), available(options).task_bytes / 8
    cells = math.prod(seen.values.shape[axis] for axis in axes)
    if 8 * cells * (WORKSPACE + 5) > 2 * room:
        return None
    modes = {axis: each for axis, each in enumerate(seen.covariances()) if axis in axes}
    whiteners = {axis: each.whitener for axis, each in modes.items()}

    def of_block(values: np.ndarray, centre: np.ndarray) -> np.ndarray:
        try:
            block = _checked_difference(values, centre)
        except _MissingCellsError:
            block = incomplete_difference(values, centre)
            covariances = tuple(modes.get(k) or Identity(m) for k, m in enumerate(block.shape))
            return block_deviances(block, covariances, scale, room).sum(axes, keepdims=True)
        return _sum_of_squares(multiplied(block, whiteners.values(), whiteners), axes) / scale

    shape = tuple(1 if axis in axes else size for axis, size in enumerate(seen.values.shape))
    sources = as_source(seen.values), as_source(seen.centre)
    expr = Map(of_block, *sources, whole=axes, shape=shape, workspace=WORKSPACE)
    expr.held_bytes = int(min(room, working_bytes(cells)))
    return evaluated(expr, options, "logpdf").squeeze(axes)


def _masked_deviance(seen: Observed, scale: float, options: RunOptions, solver: Choice) -> Any:
    """Read the mask first, and then use the solver that suits it."""
    axes, covariances = tuple(sorted(seen.whiteners)), seen.covariances()
    operands = seen.values, seen.centre, incomplete_difference
    with masked_data(*operands, covariances, solver, CGSettings(_PROBES), options) as at:
        if not at.holes.count:
            return _squares(seen, options) / scale
        chosen = at.holes.solver(covariances)
        shares, variances = deviances(at.engine, chosen, at.residuals, scale, axes)
        if variances is None:
            return at.evaluated(summed_over(shares, axes, block_sum), "logpdf").squeeze(axes)
        # The error is wanted now, so the estimate that comes with it is not left lazy.
        sums = at.computed(_Sums(shares, axes, block_sum), _Sums(variances, axes, block_sum))
    warnings.warn(
        "The log density of the observed cells is an estimate, with a standard error of up to "
        f"{math.sqrt(sums[1].max()) / 2:.2g}. Pass solver='direct' for the exact value.",
        AnormWarning,
        stacklevel=4,
    )
    return sums[0].squeeze(axes)


@np.errstate(invalid="ignore")  # R's NA is a signalling NaN
def incomplete_difference(block: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The residuals, with NaN just where the data has it."""
    out = np.subtract(block, centre, dtype=np.float64, order="C")
    if not (sound := np.isfinite(out) | np.isnan(block)).all():
        _checked_difference(block[~sound], np.broadcast_to(centre, out.shape)[~sound])
    return out


class _MissingCellsError(InputError):
    """A block of the data holds NaN."""


def residuals(values: Any, centre: Any, factor: float = 1.0) -> ArrayExpr:
    """`(values - centre) * factor` in float64. Computing it refuses NaN and infinities."""
    subtract = partial(_checked_difference, factor=factor)
    return Map(subtract, as_source(values), as_source(centre), fresh=True)


@np.errstate(invalid="ignore")
def _checked_difference(block: np.ndarray, centre: np.ndarray, factor: float = 1.0) -> np.ndarray:
    out = np.subtract(block, centre, dtype=np.float64, order="C")
    if not math.isfinite(np.vdot(out, out)):
        if np.isinf(block).any():
            raise InputError("The data holds infinities. Correct them, or mark them as NaN.")
        if count := np.count_nonzero(np.isnan(block)):
            raise _MissingCellsError(
                f"The data has at least {count:,} missing (NaN) cells, and this needs all of "
                "them. Fill them with `impute`, or take the `marginal` of a part that is complete."
            )
        if not np.isfinite(centre).all():
            raise InputError(
                "The mean is NaN or infinite where the data has a value. "
                "Take the `marginal` of a part where the mean is known."
            )
    if factor != 1:
        out *= factor
    return out


def _squares(seen: Observed, options: RunOptions) -> Any:
    """The squared norm of each whitened replicate."""
    values, axes = seen.values, tuple(sorted(seen.whiteners))
    in_memory = isinstance(values, np.ndarray) and isinstance(seen.centre, np.ndarray)
    if in_memory and values.size <= _DIRECT_CELLS and options.memory_limit is None:
        with small_work(values.size):
            block = _checked_difference(values, seen.centre)
            block = multiplied(block, seen.whiteners.values(), seen.whiteners, own=True)
            return _sum_of_squares(block, axes).squeeze(axes)
    expr = tucker(residuals(values, seen.centre), seen.whiteners)
    return evaluated(summed_over(expr, axes, _sum_of_squares), options, "logpdf").squeeze(axes)


def summed_over(
    expr: ArrayExpr, axes: tuple[int, ...], function: Sum
) -> ArrayExpr | ArrayReduction:
    """The target for a sum over `axes`, which stay with size 1."""
    total = _Sums(expr, axes, function)
    replicates = math.prod(total.result_shape)
    if replicates <= max(_FEW_REPLICATES, expr.size // replicates):
        return total
    # Many small replicates: the result is chunked like the data.
    return Map(partial(function, axes=axes), expr, whole=axes, shape=total.result_shape)


def block_sum(block: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    return block.sum(axes, keepdims=True)


def _sum_of_squares(block: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Summed over the increasing `axes`, which stay with size 1."""
    first = block.ndim - len(axes)
    if axes and axes[0] != first:
        return np.square(block).sum(axes, keepdims=True)
    rows = block.reshape(*block.shape[:first], -1)
    return np.vecdot(rows, rows).reshape(block.shape[:first] + (1,) * len(axes))


class _Sums(ArrayReduction):
    """Sums over some axes, none of which need be whole."""

    def __init__(self, expr: ArrayExpr, axes: tuple[int, ...], function: Sum) -> None:
        super().__init__(expr, tuple(1 if a in axes else m for a, m in enumerate(expr.shape)))
        self.axes, self.function = axes, function

    def evaluate(self, region: Region, blocks: Any, overwrite: bool) -> np.ndarray:
        return self.function(blocks[0], self.axes)

    def place(self, region: Region) -> Region:
        return tuple(slice(None) if a in self.axes else span for a, span in enumerate(region))
