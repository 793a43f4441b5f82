"""A time axis as two dims, such as days and the hours of a day."""

import datetime
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.prepare.region_reads import from_source
from dask_anorm._engine.regions import Region, everything, extent
from dask_anorm._engine.sources import Computed, Source
from dask_anorm._engine.stored import as_source
from dask_anorm._errors import InputError
from dask_anorm._io.arrays.validation import listing

# For each period, what may count the steps within it.
_STEPS = {
    "year": ("quarter", "month", "dayofyear"),
    "month": ("day",),
    "week": ("dayofweek",),
    "day": ("hour", "minute"),
    "hour": ("minute", "second"),
    "minute": ("second",),
}
_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}


def split_time(y: Any, dim: Hashable, into: Sequence[str] = ("day", "hour")) -> xr.DataArray:
    """Turn a time axis into two dims: periods, to be replicates, and the steps within a period.

    Lazy in, lazy out. Periods and steps that never occur are left out, so that summers stay
    summers; a step that is absent from only some periods is NaN there.

    Parameters
    ----------
    y : DataArray, Dataset or path
        The data.
    dim : str
        A dim whose labels are dates, of NumPy or of any cftime calendar, in any order.
    into : (str, str)
        The period and the step, which also name the new dims:

        - ``"year"`` with ``"quarter"``, ``"month"`` or ``"dayofyear"``, counted from 1;
        - ``"month"`` with ``"day"``, counted from 1;
        - ``"week"`` with ``"dayofweek"``, Monday being 0;
        - ``"day"`` with ``"hour"`` or ``"minute"``, ``"hour"`` with ``"minute"`` or ``"second"``,
          and ``"minute"`` with ``"second"``, counted from 0 at the start of the period.

    Returns
    -------
    xarray.DataArray
        The two dims stand where `dim` stood. A year is labelled by its number, any other period by
        the time of its start. Other coordinates along `dim` are dropped.

    Examples
    --------
    >>> time = pd.date_range("2019-03-01", periods=8, freq="6h")
    >>> split_time(xr.DataArray(np.arange(8), {"time": time}), "time").values
    array([[0, 1, 2, 3],
           [4, 5, 6, 7]])
    """
    y = as_data_array(y)
    if isinstance(dim, int) and dim not in y.dims and -y.ndim <= dim < y.ndim:
        dim = y.dims[dim]
    times = _times(y, dim)
    period, step = _checked_pair(into, y, dim)
    starts = _starts(times, period)
    periods, rows = np.unique(starts, return_inverse=True)
    steps, columns = np.unique(_counts(times, period, step), return_inverse=True)
    flat = rows * len(steps) + columns
    if (again := pd.Index(flat).duplicated()).any():
        second = int(again.argmax())
        first = int(np.argmax(flat == flat[second]))
        raise InputError(
            f"The times {times[first]} and {times[second]} of the dim {dim!r} fall in the same "
            f"{step} of a {period}. Split into finer steps, drop repeated times, or average first "
            "with `y.resample`."
        )
    positions = np.full((len(periods), len(steps)), -1)
    positions[rows, columns] = np.arange(len(times))
    axis = y.dims.index(dim)
    kept = y.drop_vars([name for name, each in y.coords.items() if dim in each.dims]).coords
    split = xr.DataArray(
        _gathered(y.data, positions, axis),
        kept,
        (*y.dims[:axis], period, step, *y.dims[axis + 1 :]),
        y.name,
        y.attrs,
    ).assign_coords({period: periods, step: steps})
    split.encoding = {key: y.encoding[key] for key in ("source", "sources") if key in y.encoding}
    return split


def _times(y: xr.DataArray, dim: Hashable) -> Any:
    if dim not in y.dims:
        raise InputError(f"The data has no dim {dim!r} to split. Choose from {listing(y.dims)}.")
    times = y.indexes.get(dim)
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if not isinstance(times, pd.DatetimeIndex | xr.CFTimeIndex):
        found = "no labels" if times is None else f"labels such as {listing(times[:1])}"
        raise InputError(
            f"The dim {dim!r} has {found}, not dates. Give it dates with `assign_coords`."
        )
    if times.hasnans:
        raise InputError(f"Some dates of the dim {dim!r} are missing (NaT). Drop those steps.")
    # Days and hours are those of the labels' own clock.
    return times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times


def _checked_pair(into: Sequence[str], y: xr.DataArray, dim: Hashable) -> tuple[str, str]:
    pairs = [(period, step) for period, steps in _STEPS.items() for step in steps]
    names = map(str.strip, into.split(",")) if isinstance(into, str) else into
    pair = tuple(names) if isinstance(names, Iterable) else ()
    if pair not in pairs:
        choices = "; ".join(",".join(each) for each in pairs)
        raise InputError(f"Cannot split {dim!r} into {into!r}. Choose from: {choices}.")
    others = {*y.dims, *(name for name, each in y.coords.items() if dim not in each.dims)} - {dim}
    if taken := [name for name in pair if name in others]:
        raise InputError(
            f"The data has a dim or coordinate {listing(taken)} already. Rename that first."
        )
    return pair[0], pair[1]


def _starts(times: Any, period: str) -> np.ndarray:
    if period == "year":
        return _field(times, "year")
    starts = np.asarray(times.floor(f"{_SECONDS.get(period, _SECONDS['day'])}s"))
    if period in _SECONDS:
        return starts
    days = _field(times, "day") - 1 if period == "month" else _field(times, "dayofweek")
    back = days.astype("timedelta64[D]")
    return starts - (back.astype(datetime.timedelta) if starts.dtype == object else back)


def _counts(times: Any, period: str, step: str) -> np.ndarray:
    if period in _SECONDS:
        seconds = np.asarray(3600 * times.hour + 60 * times.minute + times.second, np.int64)
        return seconds % _SECONDS[period] // _SECONDS[step]
    return (_field(times, "month") + 2) // 3 if step == "quarter" else _field(times, step)


def _field(times: Any, name: str) -> np.ndarray:
    spelled = name.replace("dayof", "day_of_")  # which a CFTimeIndex of older xarray lacks
    return np.asarray(getattr(times, spelled if hasattr(times, spelled) else name), np.int64)


class _Split(Source):
    """A source at the matrix of `positions` along `axis`, with NaN for -1."""

    def __init__(self, source: Source, positions: np.ndarray, axis: int, run: int) -> None:
        self.source, self.positions, self.axis, self.run = source, positions, axis, run
        self.shape = (*source.shape[:axis], *positions.shape, *source.shape[axis + 1 :])
        self.dtype = np.result_type(source.dtype, np.nan) if positions.min() < 0 else source.dtype

    def read(self, region: Region) -> np.ndarray:
        before, after = region[: self.axis], region[self.axis + 2 :]
        wanted = self.positions[region[self.axis : self.axis + 2]].ravel()
        out = np.empty((*extent(before), len(wanted), *extent(after)), self.dtype)
        lead: Any = (slice(None),) * self.axis
        runs = wanted // self.run  # times may be in any order, so no read spans more than a run
        for run in np.unique(runs):
            places = np.flatnonzero(runs == run)
            if run < 0:
                out[(*lead, places)] = np.nan
                continue
            span = slice(int(wanted[places].min()), int(wanted[places].max()) + 1)
            values = self.source.read((*before, span, *after))
            out[(*lead, _index(places))] = values[(*lead, _index(wanted[places] - span.start))]
        return out.reshape(extent(region))


def _index(positions: np.ndarray) -> Any:
    """A slice if it selects the same, since that saves a copy."""
    return slice(positions[0], positions[-1] + 1) if (np.diff(positions) == 1).all() else positions


def _gathered(data: Any, positions: np.ndarray, axis: int) -> Any:
    """`data` at the matrix of `positions` along `axis`, with NaN for -1."""
    source = as_source(data)
    if isinstance(data, np.ndarray):
        split = _Split(source, positions, axis, data.shape[axis])
        return split.read(everything(split.shape))
    # Chunks keep their size: several whole periods, or a part of one.
    periods, steps = positions.shape
    length = data.chunksize[axis]
    width = math.ceil(steps / math.ceil(steps / length))
    whole = length == data.shape[axis] and positions.size <= 2 * length
    height = periods if whole else max(length // steps, 1)
    if not isinstance(source, Computed):
        block = (*data.chunksize[:axis], height, width, *data.chunksize[axis + 1 :])
        return from_source(_Split(source, positions, axis, length), block)
    absent = positions < 0
    # An absent step borrows the one before it, which is most likely in the same chunk.
    before = np.maximum.accumulate(np.where(absent.ravel(), 0, np.arange(absent.size)))
    filled = np.maximum(positions.ravel()[before], 0).reshape(absent.shape)
    parts = [
        _folded(data, filled[:, start : start + width], axis, height)
        for start in range(0, steps, width)
    ]
    out = da.concatenate(parts, axis + 1)
    if absent.any():
        mask = da.from_array(absent, out.chunks[axis : axis + 2])
        out = da.where(mask[(..., *[None] * (data.ndim - axis - 1))], np.nan, out)
    return out


def _folded(data: da.Array, positions: np.ndarray, axis: int, height: int) -> da.Array:
    width = positions.shape[1]
    wanted = positions.ravel()
    if not np.array_equal(wanted, np.arange(data.shape[axis])):
        data = da.take(data, wanted, axis)
    data = data.rechunk({axis: height * width}, method="tasks")
    heights = tuple(size // width for size in data.chunks[axis])
    chunks = (*data.chunks[:axis], heights, (width,), *data.chunks[axis + 1 :])
    meta = np.empty((0,) * (data.ndim + 1), data.dtype)
    return data.map_blocks(_fold_block, axis, width, chunks=chunks, new_axis=axis + 1, meta=meta)


def _fold_block(block: np.ndarray, axis: int, width: int) -> np.ndarray:
    return block.reshape(*block.shape[:axis], -1, width, *block.shape[axis + 1 :])
