import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from dask_anorm._api.common.data import as_data_array
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.arrays.validation import listing
from dask_anorm._io.open_array import open_array
from dask_anorm._io.readers.joining import combined

pytestmark = pytest.mark.filterwarnings("error::dask_anorm.AnormWarning")
Y = xr.DataArray(
    np.arange(72.0).reshape(6, 4, 3),
    {
        "time": pd.date_range("2001-01-01", periods=6, freq="7h"),
        "lat": 50.1 + np.arange(4) / 10,
        "site": ["Bern", "Kyiv", "Oslo"],
    },
    name="t",
)
EARLY, LATE = Y[:3], Y[3:]


@pytest.fixture
def join(tmp_path_factory):
    def join(*parts):
        folder = tmp_path_factory.mktemp("parts")
        for number, part in enumerate(parts):
            part.to_netcdf(folder / f"{number}.nc")
        y = open_array(folder / "*.nc")
        assert dask.is_dask_collection(y.data)
        return y

    return join


@given(st.data())
def test_any_tiles_in_any_order_make_the_array(data):
    def tiles(y, depth):
        dim = data.draw(st.sampled_from(y.dims))
        order = data.draw(st.permutations(range(y.sizes[dim])))
        if not depth or len(order) == 1:
            if data.draw(st.booleans()):
                y = y.assign_coords(lat=y["lat"].astype("f4"))
            return [y.transpose(*data.draw(st.permutations(y.dims)))]
        cut = data.draw(st.integers(1, len(order) - 1))
        halves = (y.isel({dim: list(each)}) for each in (order[:cut], order[cut:]))
        return [tile for half in halves for tile in tiles(half, depth - 1)]

    parts = data.draw(st.permutations(tiles(Y, data.draw(st.integers(1, 3)))))
    y = combined(parts, [str(number) for number in range(len(parts))])
    xr.testing.assert_allclose(y.sortby(list(Y.dims)).transpose(*Y.dims), Y, rtol=1e-7, atol=0)


def timed(y, units, dtype="f8"):
    y = y.copy()
    y["time"].encoding = {"units": units, "dtype": dtype}
    return y


def counted(y, values, units):
    return y.assign_coords(time=("time", values, {"units": units}))


ORDINARY = {
    "float32": lambda: (EARLY.assign_coords(lat=Y["lat"].astype("f4")), LATE),
    "once float32": lambda: (EARLY.assign_coords(lat=Y["lat"].astype("f4").astype("f8")), LATE),
    "rounding": lambda: (EARLY, LATE.assign_coords(lat=Y["lat"] + 1e-14)),
    "units": lambda: (timed(LATE, "hours since 2001-01-01"), timed(EARLY, "days since 2001-01-01")),
    "a single time": lambda: (Y[5], Y[:5]),
    "interleaved": lambda: (Y[1::2], Y[::2]),
    "reversed": lambda: (EARLY, LATE[:, ::-1, ::-1].T),
    "sites": lambda: (Y[..., [2, 0]], Y[..., [1]]),
    "expver": lambda: (EARLY, LATE.assign_coords(expver=("time", ["0005"] * 3))),
    "bytes": lambda: (EARLY, LATE.assign_coords(site=Y["site"].astype("S"))),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_sets_join(join, name):
    xr.testing.assert_equal(join(*ORDINARY[name]()), Y)


def test_a_file_for_each_site_may_be_split_in_time(join):
    y = join(EARLY[..., 0], LATE[..., 0], Y[..., 2], Y[..., 1])
    xr.testing.assert_equal(y.transpose(*Y.dims), Y)


def test_labels_that_run_downwards_stay_so(join):
    xr.testing.assert_equal(join(Y[:, 1::-1], Y[:, :1:-1]), Y[:, ::-1])


def test_close_labels_are_not_taken_for_one(join):
    days = 2451545 + np.array([0, 0.001, 1, 1.001, 2, 2.001])
    y = Y.assign_coords(time=days)
    xr.testing.assert_equal(join(y[::2], y[1::2]), y)
    xr.testing.assert_equal(join(y[0], y[1]), y[:2])


def test_dates_beside_a_counter_become_the_labels(join):
    parts = [y.assign_coords(date=y["time"].variable, time=range(len(y))) for y in (Y[4:], Y[:4])]
    xr.testing.assert_equal(join(*parts).drop_vars("date"), Y)
    xr.testing.assert_equal(join(*(y.drop_vars("time") for y in parts)).drop_vars("date"), Y)


def test_months_since_different_epochs(join):
    early = counted(EARLY, [24, 25, 26], "months since 2000-01-01")
    with pytest.warns(AnormWarning, match="stay numbers"):
        y = join(counted(LATE, [0, 1, 2], "months since 2005-02-01"), early)
    np.testing.assert_array_equal(y, Y)
    assert y["time"].values.tolist() == [24, 25, 26, 61, 62, 63]
    assert y["time"].attrs["units"] == "months since 2000-01-01"


def test_disagreements_name_two_files_and_a_label(join):
    moved = LATE.assign_coords(lat=[50.1, 50.2, 50.35, 50.4])
    noleap = xr.date_range("2002", periods=3, calendar="noleap", use_cftime=True)
    for parts, message in [
        ((Y[:1], Y[1:3], moved), r"0\.nc and .*2\.nc .*'lat' only the first has 50.3.*has 50.35"),
        ((EARLY, LATE[..., :2]), "'site' only the first has 'Oslo'"),
        ((Y[:1], Y[1:4], LATE), r"1\.nc and .*2\.nc .*both have cells at 'time' 2001-01-01 21:00"),
        ((EARLY, LATE.expand_dims(expver=[1, 5])), "only the first has the dim 'expver'"),
        ((EARLY, LATE.drop_vars("lat")), "only the first labels 'lat'"),
        ((EARLY, LATE.assign_coords(time=noleap)), "noleap calendar"),
        ((EARLY, Y[[3, 3]]), r"1\.nc repeats 2001-01-01 21:00"),
        ((EARLY.assign_attrs(units="K"), LATE.assign_attrs(units="degC")), "'K' and 'degC'"),
        ((counted(EARLY, [1, 2, 3], "hPa"), counted(LATE, [4, 5, 6], "Pa")), "units of 'time'"),
        ((EARLY[:, :2], EARLY[:, 2:], LATE[:, :2]), "'lat' only the first has 50.3"),
    ]:
        with pytest.raises(InputError, match=message):
            join(*parts)


@pytest.mark.parametrize("labels", [{}, {"j": range(1, 5), "i": range(3)}])
def test_curvilinear_grids_are_compared(join, labels):
    grid = Y.drop_vars(["lat", "site"]).rename(lat="j", site="i").assign_coords(labels)
    north = xr.Variable(("j", "i"), np.arange(12).reshape(4, 3) + 0.1)
    early = grid[:3].assign_coords(north=north)
    assert join(early, grid[3:].assign_coords(north=north.astype("f4")))["north"].ndim == 2
    with pytest.warns(AnormWarning, match=r"0\.nc and .*1\.nc differ in 'north' .*0.1 .* 30.1"):
        join(early, grid[3:].assign_coords(north=north + 30))


def test_a_list_of_arrays_is_lined_up():
    members = [y if step % 2 else y[::-1, [1, 2, 0]].T for step, y in enumerate(Y, start=1)]
    np.testing.assert_array_equal(as_data_array(members), Y)
    lazy = as_data_array([[y.chunk() for y in members]])
    assert dask.is_dask_collection(lazy.data)
    np.testing.assert_array_equal(lazy[0], Y)
    series = Y[0, 0].to_series()
    np.testing.assert_array_equal(as_data_array([series, series[::-1]]), [series, series])
    with pytest.warns(AnormWarning, match="arrays 0 and 1 .* along 'time'.*by position"):
        assert as_data_array([EARLY, LATE]).shape == (2, *EARLY.shape)


def test_labels_are_shown_as_they_were_written():
    single = pd.Index(np.float32([34.01, -0.1]))
    assert listing(single) == listing(list(single)) == "34.01, -0.1"
    assert listing(single.astype("f8")[:1]) == "34.0099983215332"
    assert listing([1 / 3, 1234567.875]) == "0.3333333333333333, 1234567.875"
