"""Data lined up with a distribution, its whitened residuals, and its log density."""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
import xarray as xr

from dask_anorm._api.inputs import as_data_array
from dask_anorm._api.labels import aligned, listing
from dask_anorm._api.one_pass import Frame, evaluated, is_bare, is_plain, small_work
from dask_anorm._api.parts import Parts, spread_over
from dask_anorm._engine.fields import Field, Map, tucker
from dask_anorm._engine.regions import Region
from dask_anorm._engine.resources import Running
from dask_anorm._engine.stored import as_source
from dask_anorm._engine.totals import ArrayTotal
from dask_anorm._errors import InputError
from dask_anorm._io.arrays import default_dims
from dask_anorm._kernels.banded import Reordered
from dask_anorm._kernels.operators import Operator

_DIRECT_CELLS = 2**18
_FEW_REPLICATES = 2**8  # every task can hold a sum for each


class Observed(NamedTuple):
    """Data as it came, with the distribution rearranged to suit it, so that no data is moved."""

    values: Any  # a NumPy or Dask array
    centre: Any  # the mean, with as many axes
    whiteners: dict[int, Operator | None]  # by the axis of each dim; the rest are replicates
    labelled: xr.DataArray | None  # the data, if results are to be labelled


def line_up(parts: Parts, y: Any) -> Observed:
    """Match `y` to the distribution by its dims and labels, or else by its trailing axes."""
    if is_plain(y):
        return _by_position(parts, y, None)
    data = as_data_array(y)
    labelled = None if is_bare(y) else data
    lacking = [dim for dim in parts.dims if dim not in data.dims]
    unnamed = list(data.dims) == default_dims(data.ndim)
    if unnamed and (lacking or not isinstance(y, xr.DataArray)):
        return _by_position(parts, data.data, labelled)
    if lacking:
        raise InputError(
            f"The data lacks the dim {listing(lacking)} of the distribution; it has "
            f"{listing(data.dims, 32)}. Rename its dims, or take the `marginal` first."
        )
    mean, whiteners = parts.mean, {}
    for dim, whitener in zip(parts.dims, parts.whiteners, strict=True):
        own = parts.positions[dim]
        if (ranks := aligned(own, dim, data, dim, "The distribution")) is not own:
            whitener = whitener and Reordered(whitener, ranks.values)
            mean = mean.isel({dim: ranks.values}, missing_dims="ignore")
        whiteners[data.dims.index(dim)] = whitener
    return Observed(data.data, spread_over(mean, data.dims), whiteners, labelled)


def _by_position(parts: Parts, values: Any, labelled: xr.DataArray | None) -> Observed:
    extra = values.ndim - len(parts.shape)
    if values.shape[max(extra, 0) :] != parts.shape:
        raise InputError(
            f"The data has shape {values.shape}, but without dim names its last axes must have "
            f"the shape {parts.shape} of {listing(parts.dims, 32)}. Put the replicates first."
        )
    centre = parts.centre[(None,) * extra] if extra else parts.centre
    return Observed(values, centre, dict(enumerate(parts.whiteners, extra)), labelled)


def whiten(parts: Parts, y: Any, running: Running) -> Any:
    """The residuals of `y`, with the identity as their covariance."""
    seen = line_up(parts, y)
    field = tucker(residuals(seen.values, seen.centre, parts.scale**-0.5), seen.whiteners)
    values = evaluated(field, running, "whiten")
    if (data := seen.labelled) is None:
        return values
    return Frame(data.dims, [data.coords]).around(values, data.name)


def logpdf(parts: Parts, y: Any, running: Running) -> Any:
    """The log density of each replicate in `y`."""
    seen = line_up(parts, y)
    try:
        squares = _squares(seen, running)
        if squares.ndim == 0:
            return parts.log_peak - float(squares) / (2 * parts.scale)
    except _MissingCellsError:
        _logpdf_with_missing_cells(seen)
    values = parts.log_peak - squares / (2 * parts.scale)
    if (data := seen.labelled) is None:
        return values
    dims: list[Hashable] = [d for axis, d in enumerate(data.dims) if axis not in seen.whiteners]
    return Frame(dims, [data.coords]).around(values, "logpdf")


def _logpdf_with_missing_cells(seen: Observed) -> NoReturn:
    count = int(np.isnan(seen.values).sum())
    raise InputError(
        f"The data has {count:,} missing (NaN) cells, and `logpdf` needs all of them. "
        "Take the `marginal` of a part that is complete."
    ) from None


class _MissingCellsError(InputError):
    """A block of the data holds NaN."""


def residuals(values: Any, centre: Any, factor: float = 1.0) -> Field:
    """`(values - centre) * factor` in float64. Computing it refuses NaN and infinities."""
    subtract = partial(_checked_difference, factor=factor)
    return Map(subtract, as_source(values), as_source(centre), fresh=True)


def _checked_difference(block: np.ndarray, centre: np.ndarray, factor: float = 1.0) -> np.ndarray:
    out = np.subtract(block, centre, dtype=np.float64, order="C")
    if not math.isfinite(np.vdot(out, out)):
        if np.isinf(block).any():
            raise InputError("The data holds infinities. Correct them, or mark them as NaN.")
        if count := np.count_nonzero(np.isnan(block)):
            raise _MissingCellsError(
                f"The data has at least {count:,} missing (NaN) cells, and this needs all of "
                "them. Fill them first, or take the `marginal` of a part that is complete."
            )
        if not np.isfinite(centre).all():
            raise InputError(
                "The mean is NaN or infinite where the data has a value. "
                "Take the `marginal` of a part where the mean is known."
            )
    if factor != 1:
        out *= factor
    return out


def _squares(seen: Observed, running: Running) -> Any:
    """The squared norm of each whitened replicate."""
    values, axes = seen.values, tuple(sorted(seen.whiteners))
    in_memory = isinstance(values, np.ndarray) and isinstance(seen.centre, np.ndarray)
    if in_memory and values.size <= _DIRECT_CELLS and running.memory_limit is None:
        with small_work(values.size):
            block = _checked_difference(values, seen.centre)
            for axis, whitener in seen.whiteners.items():
                block = block if whitener is None else whitener.apply(block, axis, overwrite=True)
            return _sum_of_squares(block, axes).squeeze(axes)
    field = tucker(residuals(values, seen.centre), seen.whiteners)
    total = _Squares(field, axes)
    replicates = math.prod(total.result_shape)
    if replicates <= max(_FEW_REPLICATES, field.size // replicates):
        return evaluated(total, running, "logpdf").squeeze(axes)
    # Many small replicates: the result is chunked like the data.
    each = Map(partial(_sum_of_squares, axes=axes), field, whole=axes, shape=total.result_shape)
    return evaluated(each, running, "logpdf").squeeze(axes)


def _sum_of_squares(block: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Summed over the increasing `axes`, which stay with size 1."""
    first = block.ndim - len(axes)
    if axes[0] != first:
        return np.square(block).sum(axes, keepdims=True)
    rows = block.reshape(*block.shape[:first], -1)
    return np.vecdot(rows, rows).reshape(block.shape[:first] + (1,) * len(axes))


class _Squares(ArrayTotal):
    """Sums of squares over some axes, none of which need be whole."""

    def __init__(self, field: Field, axes: tuple[int, ...]) -> None:
        super().__init__(field, tuple(1 if a in axes else m for a, m in enumerate(field.shape)))
        self.axes = axes

    def evaluate(self, region: Region, blocks: Any, overwrite: bool) -> np.ndarray:
        return _sum_of_squares(blocks[0], self.axes)

    def place(self, region: Region) -> Region:
        return tuple(slice(None) if a in self.axes else span for a, span in enumerate(region))
