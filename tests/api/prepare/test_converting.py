import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from dask_anorm._api.prepare.convert import chunk_shape, convert
from dask_anorm._engine.stored import PlainZarrArray, as_source
from dask_anorm._errors import InputError, MemoryLimitError


@pytest.fixture
def y():
    times = pd.date_range("2020-01-01", periods=40, freq="6h")
    values = np.random.default_rng(0).normal(size=(40, 6, 5))
    return xr.DataArray(values, {"time": times}, ["time", "x", "z"], "t", {"units": "K"})


@pytest.mark.parametrize("chunks", [None, (40, 1, 2), (3, 4, 5), ((30, 1, 9), (1, 5), (5,))])
def test_any_chunks_become_whole_replicates(y, tmp_path, chunks):
    data = y if chunks is None else y.copy(data=da.from_array(y.data, chunks))
    out = convert(data, tmp_path / "y.zarr", memory_limit=20_000, scratch=tmp_path / "scratch")
    xr.testing.assert_identical(out.compute(), y)
    assert isinstance(as_source(out.data), PlainZarrArray)
    assert zarr.open(tmp_path / "y.zarr/t").chunks == (14, 6, 5)
    assert not list(tmp_path.glob("scratch/*"))


def test_a_file_is_split_on_a_cluster(y, tmp_path, client):
    y.to_zarr(tmp_path / "in.zarr", encoding={"t": {"chunks": (40, 1, 1)}}, consolidated=False)
    options = {"split": {"time": ("day", "hour")}, "compress": True, "memory_limit": 30_000}
    out = convert(tmp_path / "in.zarr", tmp_path / "out.zarr", **options)
    assert out.dims == ("day", "hour", "x", "z")
    np.testing.assert_array_equal(out, y.values.reshape(10, 4, 6, 5))


@pytest.mark.parametrize(
    ("chunks", "split"),
    [((500, 64, 4), None), ((16, 64, 128), {"time": "day,hour"}), (((9, 16) * 20, 64, 128), None)],
)
def test_memory_is_bounded(tmp_path, chunks, split):
    data = da.random.default_rng(0).random((500, 64, 128), chunks=chunks)
    y = xr.DataArray(
        data, {"time": pd.date_range("2020", periods=500, freq="h")}, ["time", "x", "z"]
    )
    tracemalloc.start()
    out = convert(y, tmp_path / "y.zarr", split=split, memory_limit=y.nbytes // 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes // 2
    np.testing.assert_array_equal(out.values.reshape(-1, 64, 128)[:500], y)


def test_integers_in_memory_are_split_with_gaps(y, tmp_path):
    out = convert((10 * y).astype(int)[1:], tmp_path / "y.zarr", split={"time": ("day", "hour")})
    assert out[0, 0].isnull().all()
    np.testing.assert_array_equal(out.values.reshape(y.shape)[1:], (10 * y).astype(int)[1:])


def test_chunk_shapes():
    assert chunk_shape((30, 30, 6, 10), [3], 8, 10**9) == (30, 30, 6, 10)
    assert chunk_shape((1000, 128, 128, 128), [0], 8, 10**9) == (1, 128, 128, 128)
    assert chunk_shape((2, 512, 512, 512), [0], 8, 10**9) == (1, 64, 128, 128)


def test_refusals_lose_nothing(y, tmp_path):
    stored = convert(y, tmp_path / "y.zarr")
    for data, name, options, error, message in [
        (y, "y.zarr", {}, InputError, "overwrite"),
        (stored + 1, "y.zarr", {"overwrite": True}, InputError, "the input"),
        (y, "new.zarr", {"replicates": "day"}, InputError, "'time', 'x', 'z'"),
        (y.chunk(), "new.zarr", {"memory_limit": 1000}, MemoryLimitError, "at least"),
    ]:
        with pytest.raises(error, match=message):
            convert(data, tmp_path / name, **options)
    xr.testing.assert_identical(stored.compute(), y)
    assert [path.name for path in tmp_path.iterdir()] == ["y.zarr"]
