import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from dask_anorm._api.prepare.region_reads import from_source
from dask_anorm._api.prepare.split_time import split_time
from dask_anorm._engine.sources import InMemory
from dask_anorm._engine.stored import Stored, as_source
from dask_anorm._errors import InputError


def series(times):
    values = np.arange(2 * len(times), dtype=np.float32).reshape(2, -1)
    return xr.DataArray(values, {"site": ["a", "b"], "time": times}, name="t")


@given(st.lists(st.integers(0, 11), min_size=1, unique=True), st.integers(0, 12), st.booleans())
def test_days_and_hours_agree_with_unstacking(steps, chunk, transposed):
    y = series(pd.date_range("2020-02-28", periods=12, freq="6h")[steps])
    y = y.T if transposed else y
    labelled = y.assign_coords(day=y.time.dt.floor("D"), hour=y.time.dt.hour)
    expected = labelled.set_index(time=["day", "hour"]).unstack().sortby(["day", "hour"])
    split = split_time(y.chunk(time=chunk) if chunk else y, "time")
    assert (split.chunks is not None) == bool(chunk)
    assert split.dtype == np.float32
    assert split.dims == (("day", "hour", "site") if transposed else ("site", "day", "hour"))
    xr.testing.assert_identical(split, expected.transpose(*split.dims))
    if chunk:
        assert np.prod(split.data.chunksize) <= 2 * 2 * chunk
        stored = split_time(
            y.copy(data=from_source(InMemory(y.data), y.chunk(time=chunk).data.chunksize)), "time"
        )
        assert isinstance(as_source(stored.data), Stored)
        xr.testing.assert_identical(stored, split)


@pytest.mark.parametrize(
    ("calendar", "freq", "count", "into", "shape", "absent", "second"),
    [
        ("standard", "MS", 23, ("year", "month"), (2, 12), 1, "2001"),
        ("standard", "QS", 8, ("year", "quarter"), (2, 4), 0, "2001"),
        ("standard", "D", 731, ("year", "dayofyear"), (2, 366), 1, "2001"),
        ("noleap", "D", 730, ("year", "dayofyear"), (2, 365), 0, "2001"),
        ("360_day", "D", 60, ("month", "day"), (2, 30), 0, "2000-02-01"),
        ("standard", "D", 60, "month,day", (2, 31), 2, "2000-02-01"),
        ("standard", "D", 9, ("week", "dayofweek"), (2, 7), 5, "2000-01-03"),
        ("360_day", "30min", 96, ("day", "minute"), (2, 48), 0, "2000-01-02"),
    ],
)
def test_periods_and_calendars(calendar, freq, count, into, shape, absent, second):
    y = series(xr.date_range("2000-01-01", periods=count, freq=freq, calendar=calendar))
    split = split_time(y, "time", into)[0]
    assert split.shape == shape
    assert split.isnull().sum() == absent
    assert str(split[split.dims[0]].values[1]).startswith(second)
    np.testing.assert_array_equal(split.values[~np.isnan(split.values)], y[0])


def test_refusals():
    y = series(pd.date_range("2020-01-01", periods=4, freq="30min"))
    for arguments, message in [
        ((y, "time"), "same hour of a day"),
        ((y, "site"), "not dates"),
        ((y, "date"), "no dim 'date'"),
        ((y, "time", ("hour", "day")), "Choose from: year,quarter"),
        ((y.rename(site="day"), "time"), "'day' already"),
    ]:
        with pytest.raises(InputError, match=message):
            split_time(*arguments)
