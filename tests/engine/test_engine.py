import os

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

import dask_anorm as an
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import difference, tucker
from dask_anorm._engine.lazy import lazy
from dask_anorm._engine.reductions import Contraction, Summary
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.sources import InMemory
from dask_anorm._engine.stored import ZarrArray, as_source
from dask_anorm._errors import InputError
from dask_anorm._kernels.operators import Dense, Gram

SHAPE = (6, 21, 18, 20)
LIMITS = {"memory": "100MB", "slabs": 500_000, "panels": 120_000}


def problem(shape=SHAPE, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=shape)
    matrices = {axis: rng.normal(size=(m, m)) for axis, m in enumerate(shape) if axis}
    z = y - 0.5
    for axis, matrix in matrices.items():
        z = np.moveaxis(np.tensordot(matrix, z, (1, axis)), 0, axis)

    def one_pass(data):
        centred = difference(data, InMemory(np.full((1,) * len(shape), 0.5)))
        field = tucker(centred, {axis: Dense(matrix) for axis, matrix in matrices.items()})
        return [field, *(Summary(field, axis, Gram(shape[axis])) for axis in matrices)]

    rows = [np.moveaxis(z, axis, 0).reshape(shape[axis], -1) for axis in matrices]
    return y, one_pass, z, [each @ each.T for each in rows]


def check(engine, one_pass, z, grams):
    with engine:
        field, *found = engine.compute(*one_pass(engine.data))
        average = engine.keep(engine.contraction(field, {0: np.full((1, len(z)), 1 / len(z))}))
        field, average = engine.export(field), engine.export(average)
    np.testing.assert_allclose(field, z, atol=1e-10)
    np.testing.assert_allclose(np.asarray(average)[0], z.mean(axis=0), atol=1e-10)
    for gram, expected in zip(found, grams, strict=True):
        np.testing.assert_allclose(gram, expected, atol=1e-12 * expected.max())


def stored(y, kind, folder):
    if kind == "numpy":
        return y
    if kind == "dask":
        return da.from_array(y, chunks=(4, 10, 7, 20)) * 1
    options = {
        "raw": {"chunks": (1, *y.shape[1:]), "compressors": None},
        "zstd": {"chunks": (4, 8, 18, 20)},
        "across": {"chunks": (6, 21, 18, 1)},
        "sharded": {"chunks": (1, 7, 18, 20), "shards": (2, 21, 18, 20)},
    }
    return zarr.create_array(folder / "y.zarr", data=y, **options[kind])


@pytest.mark.parametrize("kind", ["numpy", "dask", "raw", "zstd", "across", "sharded"])
@pytest.mark.parametrize("path", LIMITS)
def test_every_path_gives_the_dense_answer_and_leaves_no_scratch(path, kind, tmp_path):
    y, one_pass, z, grams = problem()
    options = RunOptions(LIMITS[path], tmp_path / "scratch")
    engine = Engine(stored(y, kind, tmp_path), lambda d: one_pass(d)[1:], options, resident=1)
    assert engine.layout.path == path
    check(engine, one_pass, z, grams)
    del engine
    assert not list(tmp_path.glob("scratch/*"))


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("path", ["slabs", "panels"])
def test_on_a_cluster(path, shared, client, tmp_path, monkeypatch):
    if not shared:
        monkeypatch.setattr("dask_anorm._engine.runner.workers_see", lambda *_: False)
    y, one_pass, z, grams = problem()
    array = stored(y, "zstd", tmp_path)
    engine = Engine(array, lambda data: one_pass(data)[1:], RunOptions(LIMITS[path]), resident=1)
    assert (engine.layout.path, engine.resources.client) == (path, client)
    check(engine, one_pass, z, grams)


@given(st.lists(st.integers(1, 9), min_size=2, max_size=5), st.integers(12_000, 60_000), st.data())
def test_lazy_arrays_for_any_chunks_and_limit(shape, limit, data):
    y, one_pass, z, grams = problem(tuple(shape))
    chunks = tuple(data.draw(st.integers(-(-size // 3), size)) for size in shape)
    source = as_source(da.from_array(y, chunks=chunks))
    field, *found = da.compute(*lazy(*one_pass(source), options=RunOptions(2 * limit)))
    np.testing.assert_allclose(field, z, atol=1e-10)
    for gram, expected in zip(found, grams, strict=True):
        np.testing.assert_allclose(gram, expected, atol=1e-12 * expected.max())


def test_the_contractions_of_a_pass_share_one_budget():
    y, one_pass, _, _ = problem()
    weights = np.random.default_rng(1).normal(size=(1, len(y)))
    with Engine(y, lambda data: one_pass(data)[1:], RunOptions("1MB"), resident=4) as engine:
        targets = engine.contractions(*5 * [(engine.data, {0: weights, 1: np.eye(21)[:12]})])
        small = [each.held_bytes for each in targets if isinstance(each, Contraction)]
        assert 0 < len(small) < len(targets)
        assert sum(small) <= engine.layout.budget.task_bytes / 4
        found = [np.asarray(engine.export(each)) for each in engine.compute(*targets)]
    for each in found:
        np.testing.assert_allclose(each, np.tensordot(weights, y, 1)[:, :12], atol=1e-12)


def test_a_store_is_found_behind_xarray_unless_it_decodes(tmp_path):
    """This fails if xarray renames the private wrappers, which would only make reading slower."""
    y = xr.DataArray(np.arange(12).reshape(3, 4))
    packed = {"packed": {"scale_factor": 0.5, "dtype": "i2", "_FillValue": -1}}
    dataset = xr.Dataset({"plain": y, "packed": 1.0 * y})
    dataset.to_zarr(tmp_path, encoding=packed, consolidated=False)
    opened = xr.open_zarr(tmp_path, consolidated=False)
    for name, direct in (("plain", True), ("packed", False)):
        source = as_source(opened[name].data)
        assert isinstance(source, ZarrArray) == direct
        np.testing.assert_array_equal(source.read(np.s_[1:3, 0:4]), y[1:])


def test_scratch_is_emptied_on_an_interrupt(tmp_path):
    y, one_pass, _, _ = problem()
    engine = Engine(y, one_pass, RunOptions(LIMITS["panels"], tmp_path))

    def interrupted():
        with engine:
            kept = engine.compute(*one_pass(engine.data))
            assert kept
            assert os.listdir(tmp_path)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert not os.listdir(tmp_path)


def test_a_dask_array_is_read_by_its_own_function_and_under_its_lock():
    y = problem()[0]
    array = zarr.create_array({}, data=y)
    tenths = da.from_array(array, 9, getitem=lambda array, key: array[key] / 10)
    with Engine(tenths, lambda data: [data]) as engine:
        np.testing.assert_array_equal(engine.export(engine.data), y / 10)
    assert not isinstance(as_source(da.from_array(array, 9, lock=True)), ZarrArray)
    assert isinstance(as_source(da.from_array(array, 9, fancy=False)), ZarrArray)


def test_lazy_results_name_the_setting_that_forbids_them(monkeypatch):
    source = InMemory(np.ones((2, 2)))
    monkeypatch.setattr(da, "Array", type("Array", (), {}))  # as array.query-planning does
    with pytest.raises(InputError, match="query-planning"):
        lazy(source)


@pytest.mark.parametrize("cluster", [False, True])
def test_a_mean_that_is_written_across_the_blocks_is_read_in_few_tiles(cluster, tmp_path, request):
    if cluster:
        request.getfixturevalue("client")
    y, one_pass, _, _ = problem((24, 41, 38, 20))
    array = stored(y, "raw", tmp_path)
    options = RunOptions(LIMITS["panels"] * 4, tmp_path / "scratch")
    with Engine(array, lambda data: one_pass(data)[1:], options) as engine:
        mean = engine.keep(engine.contraction(engine.data, {0: np.full((1, 24), 1 / 24)}))
        assert engine.layout.path == "panels"
        tiles = np.prod(np.minimum(engine.layout.blocks[0], mean.shape)) / np.prod(mean.grain)
        assert tiles < 16
        np.testing.assert_allclose(np.asarray(engine.export(mean))[0], y.mean(axis=0))


def test_panels_are_not_made_tiny_to_save_a_little_memory():
    y = zarr.create_array({}, shape=(27, 47, 11, 831, 3), chunks=(1, 47, 11, 831, 3), dtype="f8")
    plan = an.plan(y, replicates=0, memory_limit=y.nbytes // 2)
    assert plan.path == "panels"
    assert min(np.prod([*block.values()]) for block in plan.blocks) > 2**17
