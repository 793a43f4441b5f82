import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

import dask_anorm as an
from dask_anorm._engine.zarr_chunks.absence import warn_of_absent_chunks

VALUES = 5 + np.random.default_rng(0).normal(size=(40, 4, 3))
MODEL = an.ArrayNormal(5, sizes={"lat": 4, "lon": 3})


def written(path, **layout):
    """A store whose variable u lacks its last ten days."""
    group = zarr.open_group(path, mode="w")
    layout = {"chunks": (10, 4, 3), "dimension_names": ("time", "lat", "lon"), **layout}
    for name, days in (("u", 30), ("v", 40)):
        group.create_array(name, shape=VALUES.shape, dtype="f8", **layout)[:days] = VALUES[:days]
    return path


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return written(tmp_path_factory.mktemp("store"))


def said(job):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        job()
    return [str(each.message) for each in seen if "not in the store" in str(each.message)]


def stored(path):
    return zarr.open_array(path / "u", mode="r")


def by_xarray(path, **options):
    return xr.open_dataset(path, engine="zarr", consolidated=False, **options)


ROUTES = {
    "open_array": lambda path: an.open_array(path, "u"),
    "variables": lambda path: an.open_array(path, ["u", "v"]),
    "xarray": lambda path: by_xarray(path).u,
    "xarray and dask": lambda path: by_xarray(path, chunks={}).u,
    "arithmetic": lambda path: by_xarray(path, chunks={}).u.astype("f4") - 5,
    "dask": lambda path: xr.DataArray(da.from_zarr(stored(path))).rename(dim_0="time"),
    "inlined": lambda path: xr.DataArray(
        da.from_zarr(stored(path), chunks=-1, inline_array=True)
    ).rename(dim_0="time"),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_fit_warns_once_and_only_if_it_reads_them(route, path):
    y = ROUTES[route](path)
    (warning,) = said(lambda: an.fit(y, replicates="time"))
    assert "1 of the 4 chunks" in warning
    assert "the fill value 0.0; the first is [30:40, 0:4, 0:3]" in warning
    assert said(lambda: an.plan(y, replicates="time")) == []
    for days, count in [(slice(30), 0), ([3, 29, 12], 0), (slice(25, 31), 1), ([3, 30], 1)]:
        assert len(said(lambda d=days: warn_of_absent_chunks(y.isel(time=d).chunk().data))) == count


@pytest.mark.parametrize(
    "job",
    [
        MODEL.logpdf,
        MODEL.whiten,
        lambda y: an.mode_product(y, np.eye(3), "lon"),
        lambda y: an.sample_posterior(y, replicates="time", draws=2, warmup=1, chains=1),
        lambda y: an.fit(y.copy(data=VALUES), replicates="time", mean=y),
        lambda y: an.fit(dask.optimize(y[5:] + 1)[0], replicates="time"),
    ],
)
def test_whatever_reads_the_data_warns(job, path):
    assert said(lambda: job(an.open_array(path, "u")))


def test_a_shard_that_is_half_written_on_a_cluster(tmp_path, client):
    y = an.open_array(written(tmp_path, chunks=(5, 4, 3), shards=(20, 4, 3)), "u")
    with pytest.warns(an.AnormWarning, match="2 of the 8 chunks"):
        an.fit(y, replicates="time")


def test_decoded_data_and_a_fill_value_of_nan(tmp_path):
    path = written(tmp_path, fill_value=np.nan, attributes={"scale_factor": 2.0})
    with pytest.warns(an.AnormWarning, match="not in the store, and read as missing cells"):
        MODEL.logpdf(by_xarray(path, chunks={}).u)


def test_data_with_markers(path):
    y = an.open_array(path, "u", missing=[VALUES[0, 0, 0]])
    assert said(lambda: MODEL.logpdf(y))


def test_many_arrays_give_one_warning():
    parts = [da.from_zarr(zarr.create_array({}, shape=(n,), dtype="f8")) for n in range(1, 6)]
    (warning,) = said(lambda: warn_of_absent_chunks(da.concatenate(parts)))
    assert (warning.count("1 of the 1 chunks"), warning.count("2 more")) == (3, 1)


@given(data=st.data(), lazily=st.booleans(), block=st.integers(1, 12))
def test_the_warning_comes_just_if_a_selection_holds_a_fill_value(data, lazily, block):
    chunks = np.random.default_rng(block).random((4, 3)) < 0.8
    values = np.kron(chunks, np.ones((3, 2)))
    zarr.create_array(store := {}, name="y", data=values, chunks=(3, 2), dimension_names="ab")
    y = by_xarray(zarr.storage.MemoryStore(store)).y
    y = y if lazily else y.chunk(block)
    for dim in "aba":
        last = y.sizes[dim] - 1
        at = st.integers(0, last)
        spans = st.builds(slice, at, st.none(), st.sampled_from([1, 2, 4, -1, -3]))
        key = data.draw(spans | st.lists(at, min_size=1, max_size=4))
        y, values = y.isel({dim: key}), values.take(np.arange(last + 1)[key], "ab".index(dim))
    if data.draw(st.booleans()):
        y, values = y.isel(b=-1), values[:, -1]
    assert bool(said(lambda: warn_of_absent_chunks(y.chunk().data))) == (values == 0).any()
