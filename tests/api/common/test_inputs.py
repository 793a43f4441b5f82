import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from dask_anorm._api.common.data import as_data_array
from dask_anorm._engine.stored import PlainZarrArray, as_source
from dask_anorm._errors import InputError

MASKED = np.ma.masked_equal([[1, 2], [3, -9]], -9)


@pytest.mark.parametrize(
    "y", [MASKED, list(MASKED), da.from_array(MASKED, 1, asarray=False), [[1, 2], [3, None]]]
)
def test_masked_cells_are_missing(y):
    expected = xr.DataArray([[1, 2], [3, np.nan]])
    xr.testing.assert_equal(as_data_array(y), expected)
    assert MASKED.data[1, 1] == -9


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32])
def test_dtypes_are_kept_and_nothing_is_copied(dtype):
    values = np.ones((2, 2), dtype)
    assert as_data_array(values).dtype == dtype
    assert np.shares_memory(as_data_array(values).data, values)


def test_what_is_on_disk_stays_there(tmp_path):
    xr.Dataset({"u": ("x", [1.0, 2]), "v": ("x", [3.0, 4])}).to_netcdf(tmp_path / "y.nc")
    stored = zarr.create_array(tmp_path / "y.zarr", data=np.eye(2))
    with xr.open_dataset(tmp_path / "y.nc") as dataset:
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
            one, both, bare = map(as_data_array, (dataset["u"], dataset, stored))
        assert all(each.chunks for each in (one, both, bare))
        assert not dataset["u"].variable._in_memory
        assert both.sel(variable="v").values.tolist() == [3, 4]
    assert both.encoding["source"] == one.encoding["source"] == str(tmp_path / "y.nc")
    assert isinstance(as_source(bare.data), PlainZarrArray)


def test_ordered_categories_become_codes():
    grades = pd.Categorical(["high", None, "low"], ["low", "high"], ordered=True)
    index = pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["who", "when"])
    for y in (grades, xr.DataArray(grades), pd.Series(grades, index)):
        coded = as_data_array(y)
        np.testing.assert_array_equal(coded.values.ravel()[:3], [1, np.nan, 0])
        assert coded.attrs["levels"] == ["low", "high"]


@pytest.mark.filterwarnings("ignore:Duplicate dimension names")
def test_refusals():
    lazy = da.ones(4)
    for y, message in [
        (np.array(["a"]), "text with no order"),
        (pd.Series(pd.Categorical(["a"])), "text with no order"),
        (np.array([1j]), "complex"),
        (np.array(["2020-01-01"], "datetime64[s]"), "datetime64"),
        (np.ones((2, 0)), "'dim_1' is empty"),
        (3.0, "single value"),
        (lazy[lazy > 0], "chunk sizes"),
        (xr.DataArray(np.eye(2), dims=["a", "a"]), "'a' of the data is repeated"),
        ([[1, 2], [3]], "differ in length"),
        ({"a": 1}, "is a dict"),
        (xr.Dataset(), "no data variables"),
    ]:
        with pytest.raises(InputError, match=message):
            as_data_array(y)
