import pickle

import numpy as np
import psutil
import pytest
import xarray as xr

import dask_anorm as an

Y = xr.DataArray(
    np.random.default_rng(0).normal(size=(60, 4, 5)),
    dims=["time", "a", "b"],
    coords={"time": np.arange(60)},
    name="y",
)


@pytest.fixture
def files(tmp_path):
    for number in range(6):
        part = Y[10 * number : 10 * number + 10]
        part.to_netcdf(tmp_path / f"{number}.nc", encoding={"y": {"zlib": True}})
    return sorted(tmp_path.iterdir())


def still_open(files):
    return len({each.path for each in psutil.Process().open_files()} & set(map(str, files)))


def test_the_reader_leaves_one_file_open(files):
    y = an.open_array(files)
    assert still_open(files) == 1
    np.testing.assert_array_equal(y, Y)
    assert still_open(files) == 1
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(y)), Y)


def test_a_fit_closes_the_files_that_xarray_opened(files):
    with xr.open_mfdataset(files) as dataset:
        assert still_open(files) == 6
        found = an.fit(dataset.y, replicates="time")
        assert still_open(files) == 1
        np.testing.assert_array_equal(dataset.y, Y)
    assert found.loglik == pytest.approx(an.fit(Y, replicates="time").loglik, rel=1e-12)


@pytest.mark.slow
def test_on_a_cluster(files, client):
    found = an.fit(an.open_array(files), replicates="time", memory_limit="8kB", tol=1e-3)
    assert found.loglik == pytest.approx(an.fit(Y, replicates="time").loglik, rel=1e-6)


def test_a_file_that_was_removed_stays_open(files):
    first = an.open_array(files[0])
    files[0].unlink()
    an.open_array(files[1])
    np.testing.assert_array_equal(first, Y[:10])


def test_the_plan_counts_the_cache_of_one_file(files):
    parts = an.plan(an.open_array(files), replicates="time").memory_parts
    assert parts["the NetCDF library's cache"] == Y[:10].nbytes
