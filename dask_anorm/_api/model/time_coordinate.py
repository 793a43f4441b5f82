"""The labels of a dim as times, for a structure such as AR(1)."""

import datetime
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.common.alignment import listing
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.tables.label_order import alphabetical, in_order


def time_order(y: xr.DataArray, dim: Hashable) -> np.ndarray | None:
    """The positions that sort an AR(1) dim, or None if it already runs one way or the other."""
    times = _times(y, dim)
    if times is not None and not np.isfinite(times).all():
        raise InputError(f"AR(1) follows the labels of {dim!r}, but some are missing. Drop those.")
    if dim in y.indexes and not (index := y.indexes[dim]).is_unique:
        raise InputError(
            f"AR(1) follows the labels of {dim!r}, but "
            f"{listing(index[index.duplicated()].unique())} occur more than once. "
            "Drop or average the duplicates."
        )
    if times is None or (np.diff(times) > 0).all() or (np.diff(times) < 0).all():
        return None
    return np.argsort(times)


def warn_if_alphabetical(y: xr.DataArray, dim: Hashable, structure: str) -> None:
    """Warn of text labels that stand in the order of the alphabet, unless they spell that order."""
    index = y.indexes.get(dim)
    if index is None or len(index) < 3 or getattr(index.dtype, "ordered", False):
        return
    texts = [each.decode(errors="replace") if isinstance(each, bytes) else each for each in index]
    if not all(isinstance(each, str) for each in texts):
        return
    natural = alphabetical(texts)
    if texts not in (natural, sorted(texts), sorted(texts, key=str.casefold)):
        return
    spelled = in_order(natural, dim, warn=False)
    if spelled is natural or spelled != texts:
        order = "[...]" if spelled is natural or len(texts) > 24 else spelled
        warnings.warn(
            f"{structure!r} runs along {dim!r} in the order {listing(texts)}, which is only that "
            f"of the alphabet. Put the labels in the order of time: y.sel({{{dim!r}: {order}}}). "
            f"If they are in it, number them: y.assign_coords({{{dim!r}: range({len(texts)})}}).",
            AnormWarning,
            stacklevel=4,
        )


def time_steps(y: xr.DataArray, dim: Hashable) -> np.ndarray | None:
    """The times of an ordered dim in units of its median step, or None if steps are even."""
    times = _times(y, dim)
    if times is None:
        return None
    steps = np.abs(np.diff(times))
    # Float labels such as 0.1, 0.2, 0.3 are even up to their own rounding.
    rounding = np.finfo(y[dim].dtype).eps * np.abs(times).max() if y[dim].dtype.kind == "f" else 0
    if np.ptp(steps) <= min(4 * rounding, steps.min() / 2):  # a skipped step is no rounding
        return None
    return np.abs(times - times[0]) / np.median(steps)


def in_steps_of(fitted: xr.DataArray, y: xr.DataArray, dim: Hashable) -> np.ndarray:
    """The times of `y`, in the median step of `fitted`, all of whose labels it has."""
    if dim not in fitted.coords:
        fitted = fitted.assign_coords({dim: np.arange(fitted.sizes[dim])})
    own, times = _times(fitted, dim), _times(y, dim)
    if own is None or times is None:
        raise InputError(
            f"The labels of {dim!r} do not say how far the new ones are from the fitted ones. "
            "Both must be numbers, or both dates, and at least two must have been fitted."
        )
    among = times[y.indexes[dim].get_indexer(fitted.indexes[dim])]
    if not np.allclose(np.diff(among), np.diff(own), rtol=1e-6, atol=0):
        raise InputError(
            f"The fitted labels of {dim!r} count whole months or days, and a new one falls between "
            f"them. Give labels like {listing(fitted.indexes[dim][-2:])}."
        )
    among, rounding = np.sort(among), 0.0
    unit = np.median(np.diff(among))
    if time_steps(fitted.sortby(dim), dim) is None:
        unit = np.ptp(among) / (len(among) - 1)
        floats = fitted[dim].dtype.kind == "f"
        rounding = 4 * np.finfo(fitted[dim].dtype).eps * np.abs(times).max() / unit if floats else 0
    steps = (times - among[0]) / unit
    # The rounding of the unit adds up with the distance.
    whole = np.abs(steps - steps.round()) <= min(rounding * (1 + np.ptp(steps) / len(among)), 0.25)
    steps = np.where(whole, steps.round(), steps)
    return np.abs(steps - steps[0])


def _times(y: xr.DataArray, dim: Hashable) -> np.ndarray | None:
    """The coordinate as numbers, or None if it is absent or is not a time."""
    if dim not in y.coords or y.sizes[dim] < 2:
        return None
    index = y.indexes.get(dim)
    if isinstance(index, pd.PeriodIndex):  # counted, so that months are even
        return np.where(index.isna(), np.nan, index.asi8 - index.asi8.max())
    if index is not None and index.inferred_type == "date":
        index = pd.DatetimeIndex(index.values.astype("datetime64[s]"))
    dated = isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex) and not index.hasnans
    if dated and (months := _months(index)) is not None:
        return months
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        # The same time of day is whole days later, even if the clocks have changed.
        local = index.tz_localize(None)
        daily = local.is_unique and (local - local.normalize()).nunique() == 1
        labels = (local if daily else index.tz_convert(None)).values
    else:
        labels = y[dim].values
    if labels.dtype.kind == "O":
        try:
            steps = [label - labels[0] for label in labels]
            spans = isinstance(steps[0], datetime.timedelta)
            return np.array([step.total_seconds() if spans else step for step in steps], np.float64)
        except TypeError:
            return None
    if labels.dtype.kind in "mM":
        return (labels - labels[0]) / np.timedelta64(1, "s")
    if labels.dtype.kind in "iu":
        gaps = labels - labels.min()  # which may wrap around, but fit once they are unsigned
        return gaps.astype(f"u{labels.itemsize}").astype(np.float64)
    return labels.astype(np.float64) if labels.dtype.kind == "f" else None


def _months(dates: Any) -> np.ndarray | None:
    """A count of months, if each date stands for one: as the same day, the last, or the middle."""
    if len(dates) > 12 * (dates.max().year - dates.min().year + 1):
        return None
    months, days = np.asarray(12 * dates.year + dates.month, np.float64), np.asarray(dates.day)
    alike = not np.ptp(days) or (days == dates.days_in_month).all() or np.isin(days, (15, 16)).all()
    return months if alike and len(np.unique(months)) == len(months) else None
