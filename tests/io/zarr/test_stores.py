import json
import os

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

from dask_anorm._errors import InputError
from dask_anorm._io.paths.atomic_writes import check_destination
from dask_anorm._io.paths.input_files import sources_of
from dask_anorm._io.zarr import stores
from dask_anorm._io.zarr.stores import open_tree, save_array, save_tree

VALUES = np.arange(60.0).reshape(10, 6)


def result(mean=VALUES):
    root = xr.Dataset({"scale": 2.0}, {"x": np.arange(10)}, {"passes": 3})
    return xr.DataTree.from_dict({"/": root, "a/b": xr.Dataset({"mean": (("x", "y"), mean)})})


def save(tree, path, **options):
    save_tree(tree, path, kind="fit", version=2, **options)


def load(path):
    return open_tree(path, versions={"fit": 2})[2]


def failing(error):
    def fail(block, block_id=None):
        if block_id[0] == 3:
            raise error
        return block

    return da.from_array(VALUES, (2, 6)).map_blocks(fail, meta=VALUES[:0, :0])


@pytest.fixture
def path(tmp_path):
    save(result(), tmp_path / "fit.zarr")
    return tmp_path / "fit.zarr"


@pytest.mark.filterwarnings("error")
def test_a_tree_comes_back_and_plain_xarray_opens_it(path):
    kind, version, tree = open_tree(path, versions={"fit": 3})
    assert (kind, version) == ("fit", 2)
    xr.testing.assert_identical(tree, result())
    assert tree["a/b/mean"].chunks is None
    plain = xr.open_datatree(path, engine="zarr")
    xr.testing.assert_equal(plain, result())
    assert plain.attrs["dask_anorm_format_version"] == 2
    assert os.listdir(path.parent) == ["fit.zarr"]


def test_ragged_lazy_chunks_are_computed_once_and_encodings_dropped(tmp_path):
    calls = []
    lazy = da.from_array(VALUES / 7, ((1, 4, 2, 3), (6,)))
    lazy = lazy.map_blocks(lambda block: calls.append(1) or block, meta=VALUES[:0, :0])
    array = xr.DataArray(lazy, name="t")
    array.encoding = {"dtype": "int8", "scale_factor": 10, "chunks": (3, 3)}
    save_array(array, tmp_path / "a.zarr", compress=False)
    stored = zarr.open_array(tmp_path / "a.zarr/t")
    assert (len(calls), stored.chunks, stored.compressors) == (4, (4, 6), ())
    np.testing.assert_array_equal(stored[:], VALUES / 7)
    assert array.encoding["scale_factor"] == 10
    assert array.chunks[0] == (1, 4, 2, 3)


@pytest.mark.parametrize("shape", [(), (0, 3)])
def test_lazy_scalars_and_empty_arrays(shape, tmp_path):
    tree = xr.DataTree(xr.DataArray(da.ones(shape)).to_dataset(name="v"))
    save(tree, tmp_path / "a.zarr")
    xr.testing.assert_identical(load(tmp_path / "a.zarr"), tree)


def test_workers_write_a_lazy_variable(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(result(da.from_array(VALUES, (3, 4))), "fit.zarr")
    xr.testing.assert_identical(load("fit.zarr"), result())


def test_a_file_opened_without_dask_is_not_loaded(tmp_path):
    xr.DataArray(VALUES, name="t").to_netcdf(tmp_path / "a.nc")
    with xr.open_dataarray(tmp_path / "a.nc") as array:
        save_array(array, tmp_path / "a.zarr")
        assert not array.variable._in_memory
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "a.zarr").t, VALUES)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interrupted_save_leaves_nothing_and_harms_nothing(path, error):
    for target in (path, path.with_name("new.zarr")):
        with pytest.raises(error):
            save(result(failing(error)), target, overwrite=True)
    assert os.listdir(path.parent) == ["fit.zarr"]
    xr.testing.assert_identical(load(path), result())


def test_the_earlier_result_returns_if_the_last_rename_fails(path, monkeypatch):
    rename = os.rename

    def refuse_drafts(source, target):
        if str(source).endswith(".unfinished"):
            raise OSError("no room")
        rename(source, target)

    monkeypatch.setattr(os, "rename", refuse_drafts)
    with pytest.raises(InputError, match="no room"):
        save(result(-VALUES), path, overwrite=True)
    xr.testing.assert_identical(load(path), result())


def test_saving_a_result_over_its_own_store(path, monkeypatch):
    save(load(path), path, overwrite=True)
    monkeypatch.setattr(stores, "_SMALL_BYTES", 100)
    lazy = load(path)
    assert lazy["a/b/mean"].chunks is not None
    with pytest.raises(InputError, match="the input"):
        save(lazy, path, overwrite=True)
    xr.testing.assert_identical(lazy.compute(), result())


def test_overwriting_needs_permission_and_replaces_everything(path):
    with pytest.raises(InputError, match="overwrite=True"):
        save_array(VALUES, path)
    save_array(VALUES, path, overwrite=True)
    assert sorted(os.listdir(path)) == ["data", "zarr.json"]


def test_other_files_are_never_overwritten(path):
    (path / "notes.txt").write_text("mine")
    for target in (path, path.parent, path / "notes.txt"):
        with pytest.raises(InputError, match="never overwritten"):
            check_destination(target, overwrite=True)
    with pytest.raises(InputError, match="Cannot write"):
        check_destination(path / "notes.txt" / "fit.zarr", overwrite=True)


def test_an_output_may_not_overlap_an_input(path):
    link = path.with_name("link")
    link.symlink_to(path)
    for target, source, overlap in [
        (link, path, "is"),
        (path, f"file://{link}/", "is"),
        (path, path.with_name("*.zarr"), "is"),
        (link / "new", path, "lies inside"),
        (path, link / "a", "contains"),
        ("memory://a/b", "zip::memory://a/b/c.zip", "contains"),
    ]:
        with pytest.raises(InputError, match=f" {overlap} the input"):
            check_destination(target, overwrite=True, inputs=[source])
    check_destination(f"{path}2", overwrite=False, inputs=[path])


def test_sources_are_found_after_arithmetic(tmp_path):
    store, file = str(tmp_path / "a.zarr"), str(tmp_path / "a.nc")
    save_array(VALUES, store)
    xr.DataArray(VALUES).to_netcdf(file)
    bare = zarr.open_array(f"{store}/data")
    for array in (bare, da.from_zarr(bare, inline_array=True) + 1, xr.open_zarr(store).data * 2):
        assert f"{store}/data" in sources_of(array)
    with xr.open_dataarray(file, chunks={}) as array:
        assert sources_of((array - 1).data.T) == [file]
    np.save(tmp_path / "a.npy", VALUES)
    assert sources_of(np.load(tmp_path / "a.npy", mmap_mode="r")[1:]) == [str(tmp_path / "a.npy")]
    assert sources_of(VALUES, da.ones(3), None) == []


def test_missing_foreign_and_newer_stores(path):
    save_array(VALUES, path.with_name("data.zarr"))
    with pytest.raises(InputError, match="nothing at"):
        load(path.with_name("absent"))
    for foreign in ("..", "../data.zarr", "../data.zarr/data", "zarr.json"):
        with pytest.raises(InputError, match="not a result"):
            load(path / foreign)
    with pytest.raises(InputError, match=r"version 2.*Upgrade"):
        open_tree(path, versions={"fit": 1})
    with pytest.raises(InputError, match="kind 'fit', not 'posterior'"):
        open_tree(path, versions={"posterior": 1})


@pytest.mark.parametrize("damage", ["lost chunk", "changed byte", "metadata"])
def test_damage_is_reported(path, damage):
    chunk = path / "a/b/mean/c/0/0"
    if damage == "lost chunk":
        chunk.unlink()
    elif damage == "changed byte":
        content = bytearray(chunk.read_bytes())
        content[len(content) // 2] ^= 1
        chunk.write_bytes(content)
    else:
        (path / "zarr.json").write_text(json.dumps({"zarr_format": 3})[:-3])
    with pytest.raises(InputError, match="damaged"):
        load(path)


@pytest.mark.parametrize("name", ["2020/notes.txt", "data/notes.txt", "data/c/notes.txt"])
def test_a_file_of_the_users_deep_in_a_store_is_not_lost(tmp_path, name):
    save_array(np.eye(2), store := tmp_path / "y.zarr")
    (store / name).parent.mkdir(exist_ok=True)
    (store / name).write_text("notes")
    with pytest.raises(InputError, match="holds other files too"):
        save_array(np.eye(3), store, overwrite=True)
    assert (store / name).read_text() == "notes"


def test_what_a_killed_writer_left_in_a_store_does_not_bar_the_next(tmp_path):
    save_array(np.eye(2), store := tmp_path / "y.zarr")
    for name in (".zarr.json.0123abcd.unfinished", "means_4/mean/c/0", "means_6/zarr.0a.partial"):
        (store / name).parent.mkdir(parents=True, exist_ok=True)
        (store / name).write_bytes(b"half")
    save_array(np.eye(3), store, overwrite=True)
    assert xr.open_zarr(store)["data"].shape == (3, 3)
