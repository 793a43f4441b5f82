import shutil

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import dask_anorm as an
from dask_anorm._engine.zarr_chunks.grid import absent_chunks, chunk_edges

LAYOUTS = {
    "plain": {},
    "format 2": {"zarr_format": 2},
    "dots": {"chunk_key_encoding": {"name": "default", "separator": "."}},
    "shards": {"shards": (4, 6)},
    "index first": {"shards": {"shape": (6, 3), "index_location": "start"}},
}


class Counting(zarr.storage.WrapperStore):
    """Counts requests, and comparisons with the keys that it lists."""

    supports_listing = True
    listings = probes = comparisons = 0

    async def exists(self, key):
        self.probes += 1
        return await super().exists(key)

    async def list_prefix(store, prefix):
        class Key(str):
            __hash__ = str.__hash__

            def __eq__(self, other):
                store.comparisons += 1
                return str.__eq__(self, other)

            def removeprefix(self, prefix):
                return Key(str.removeprefix(self, prefix))

        store.listings += 1
        async for key in store._store.list_prefix(prefix):
            yield Key(key)


@pytest.mark.parametrize("layout", LAYOUTS)
@given(seed=st.integers(0, 999), rows=st.integers(1, 9), columns=st.integers(1, 8))
def test_absent_chunks_are_those_that_read_as_the_fill_value(layout, seed, rows, columns):
    grid = (-(-rows // 2), -(-columns // 3))
    written, among = np.random.default_rng(seed).random((2, *grid)) < 0.6
    values = np.kron(written, np.ones((2, 3)))[:rows, :columns]
    array = zarr.create_array({}, name="t", data=values, chunks=(2, 3), **LAYOUTS[layout])
    np.testing.assert_array_equal(absent_chunks(array), ~written)
    np.testing.assert_array_equal(absent_chunks(array, among), ~written & among)


@pytest.mark.parametrize("zipped", [False, True])
def test_a_name_that_begins_another(zipped, tmp_path):
    group = zarr.open_group(tmp_path / "g" if zipped else {}, mode="w")
    group.create_array("t", data=np.array([1, 0, 1]), chunks=(1,))
    group.create_array("time", data=np.array([1, 1, 1]), chunks=(1,))
    if zipped:
        archive = shutil.make_archive(tmp_path / "g", "zip", tmp_path / "g")
        group = zarr.open_group(zarr.storage.ZipStore(archive, mode="r"), mode="r")
    assert absent_chunks(group["t"]).tolist() == [False, True, False]


def test_arrays_of_one_cell_and_of_none():
    one = zarr.create_array({}, shape=(), dtype="f8")
    assert absent_chunks(one)
    one[()] = 1
    assert not absent_chunks(one)
    assert not absent_chunks(zarr.create_array({}, shape=(0, 3), chunks=(1, 3), dtype="f8")).size


@pytest.fixture
def counted():
    values = np.arange(400) % 7
    array = zarr.create_array({}, name="y", data=values, chunks=(1,), compressors=None)
    return zarr.open_array(Counting(array.store), path="y"), values == 0


def test_the_work_is_linear_in_the_chunks(counted):
    array, expected = counted
    np.testing.assert_array_equal(absent_chunks(array), expected)
    assert (array.store.listings, array.store.probes) == (1, 1)
    assert 0 < array.store.comparisons <= 2 * len(expected)


def test_a_few_chunks_of_many_are_asked_for_without_a_listing(counted):
    array, _ = counted
    assert np.flatnonzero(absent_chunks(array, np.arange(400) < 9)).tolist() == [0, 7]
    assert (array.store.listings, array.store.probes) == (0, 9)


@pytest.mark.parametrize("fault", ["cannot", "refuses"])
def test_a_store_that_does_not_list(counted, fault):
    array, expected = counted
    array.store.supports_listing = fault == "refuses"
    array.store.list_prefix = None
    np.testing.assert_array_equal(absent_chunks(array), expected)


def test_chunks_behind_a_link_are_there(tmp_path):
    array = zarr.create_array(tmp_path / "y", data=np.ones((3, 2)), chunks=(1, 1))
    (tmp_path / "y/c/1").rename(tmp_path / "elsewhere")
    (tmp_path / "y/c/1").symlink_to(tmp_path / "elsewhere")
    assert not absent_chunks(array).any()


@pytest.mark.skipif(not hasattr(zarr.Array, "read_chunk_sizes"), reason="needs Zarr 3.2")
@pytest.mark.parametrize(
    ("layout", "cuts"),
    [
        ({"chunks": [[10, 20, 15], [5]]}, [0, 10, 30, 40]),
        ({"chunks": (10, 5), "shards": [[10, 40], [5]]}, [0, 10, 20, 30, 40]),
    ],
)
def test_a_rectilinear_grid(layout, cuts, tmp_path):
    import xarray as xr

    values = np.random.default_rng(0).normal(size=(40, 5))
    values[30:] = 0
    with zarr.config.set({"array.rectilinear_chunks": True}):
        array = zarr.open_group(tmp_path).create_array(
            "y", shape=(40, 5), dtype="f8", dimension_names=["r", "a"], **layout
        )
        array[:] = values
        assert chunk_edges(array)[0].tolist() == cuts
        with pytest.warns(an.AnormWarning, match=r"1 of the .* the first is \[30:40, 0:5\]"):
            fit = an.fit(xr.open_zarr(tmp_path, consolidated=False).y, replicates="r")
    assert fit.loglik == pytest.approx(an.fit(values, replicates=0).loglik)
