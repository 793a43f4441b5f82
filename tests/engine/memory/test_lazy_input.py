import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.memory import account
from dask_anorm._engine.memory.lazy_input import LazyInput
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import AnormWarning

VALUES = np.random.default_rng(0).normal(size=(480, 50, 60))


def total(data):
    return [Reduction(np.sum, data)]


def labelled(values):
    season = ("time", np.arange(480) // 15 % 4)
    return xr.DataArray(values, dims=["time", "a", "b"], coords={"season": season})


@pytest.fixture(scope="module")
def y(tmp_path_factory):
    path = tmp_path_factory.mktemp("lazy") / "y.zarr"
    return labelled(
        da.from_zarr(zarr.create_array(path, data=VALUES, chunks=(15, 50, 60), compressors=None))
    )


def anomaly(y):
    return y - y.mean("time")


STEPS = {
    "anomaly": anomaly,
    "standardised": lambda y: anomaly(y) / anomaly(y).std("time"),
    "largest": lambda y: y[:400] / abs(y).max(),
    "joined": lambda y: xr.concat([y[:60], y[100:]], "time"),
}


def copied(lazy, folder):
    """The values that an engine gets, what it plans to hold, and what copying them takes."""
    engine = Engine(lazy.data, total, RunOptions("4MB", folder))
    tracemalloc.start()
    try:
        with engine:
            peak = tracemalloc.get_traced_memory()[1]
            return np.asarray(engine.export(engine.data)), engine.layout.memory_bytes, peak
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "name", ["anomaly", *(pytest.param(x, marks=pytest.mark.slow) for x in list(STEPS)[1:])]
)
def test_no_chunk_waits_for_a_summary(name, y, tmp_path):
    values, planned, peak = copied(STEPS[name](y), tmp_path)
    np.testing.assert_allclose(values, STEPS[name](labelled(VALUES)), atol=1e-12)
    assert max(peak, planned) < VALUES.nbytes / 2


@pytest.mark.slow
def test_a_climatology_leaves_many_tasks_which_count_too(y, tmp_path):
    values, planned, peak = copied(y.groupby("season") - y.groupby("season").mean(), tmp_path)
    seasons = VALUES.reshape(8, 4, 15, 50, 60)
    expected = seasons - seasons.mean((0, 2), keepdims=True)
    np.testing.assert_allclose(values, expected.reshape(VALUES.shape), atol=1e-12)
    assert peak < VALUES.nbytes
    assert planned == pytest.approx(peak, rel=0.25)


def test_a_graph_that_must_hold_the_data_is_counted_and_warned_of(y, tmp_path, monkeypatch):
    monkeypatch.setattr(account, "SLACK_BYTES", 0)
    with pytest.warns(AnormWarning, match="for the Dask graph of the data.*Zarr store first"):
        values, planned, peak = copied((y + 1).chunk(time=-1, a=2), tmp_path)
    np.testing.assert_array_equal(values, VALUES + 1)
    assert peak > VALUES.nbytes
    assert planned == pytest.approx(peak, rel=0.25)


@pytest.mark.slow
def test_summaries_on_a_cluster(y, client, tmp_path):
    with Engine(anomaly(y).data, total, RunOptions("4MB", tmp_path)) as engine:
        assert "mean_chunk" not in str(list(engine._demands.data.graph))
        values = np.asarray(engine.export(engine.data))
    np.testing.assert_allclose(values, VALUES - VALUES.mean(0), atol=1e-12)


@settings(max_examples=10)
@given(st.integers(1, 3), st.sampled_from([4, 6]), st.sampled_from([0, (0, 1), None]))
def test_summaries_leave_the_values_as_they_are(steps, rows, axis):
    values = VALUES[:30, :6, :2]
    y = da.from_array(values, (steps, rows, 2)) + 1
    lazy = (y - y.mean(axis, keepdims=True)) / y.max()
    found = LazyInput(lazy, 1, 0).summarised(dask.local.get_sync)
    assert "mean_chunk" not in str(list(found.__dask_graph__()))
    expected = (values - values.mean(axis, keepdims=True)) / (values.max() + 1)
    np.testing.assert_allclose(found.compute(scheduler="sync"), expected, atol=1e-12)
