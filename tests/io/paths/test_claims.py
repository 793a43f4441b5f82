import os
import shutil
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dask_anorm as an
from dask_anorm import _owners
from dask_anorm._io.paths import claims
from dask_anorm._io.paths.atomic_writes import UNFINISHED, replace_file, sole_writer, staged
from dask_anorm._io.paths.locations import Location
from dask_anorm._io.zarr.stores import save_array
from tests.io.paths.writers import another_writer, killed_writer

VALUES = np.arange(6.0).reshape(3, 2)
ELSEWHERE = "0123456789ab-1-1-0123456789ab"


@pytest.fixture(params=["folder", "objects"])
def place(request, tmp_path):
    root = tmp_path if request.param == "folder" else f"memory://{uuid.uuid4().hex}"
    return Location(f"{root}/y.zarr")


@pytest.fixture
def short_lease(monkeypatch):
    monkeypatch.setattr(claims, "_RENEWAL_SECONDS", 0.01)
    monkeypatch.setattr(claims, "_LEASE_SECONDS", 0.05)


def beside(place):
    return sorted(map(os.path.basename, place.files.ls(os.path.dirname(place.path), detail=False)))


def plant(place, *paths):
    """Files of a writer on another machine, by their paths from the output's folder."""
    for path in paths:
        path = f"{os.path.dirname(place.path)}/{path}"
        if place.local:
            os.makedirs(os.path.dirname(path), exist_ok=True)
        place.files.pipe_file(path, b'{"host": "node7", "process": 1}')


def test_of_writers_that_start_together_exactly_one_goes_on(place):
    start, tried = threading.Barrier(4), threading.Barrier(4)

    def write(_):
        start.wait(60)
        try:
            with sole_writer(place):
                tried.wait(60)
                return "wrote"
        except an.InputError as error:
            tried.wait(60)
            return "refused" if "is being written" in str(error) else error

    with ThreadPoolExecutor(4) as pool:
        for _ in range(5):
            assert sorted(pool.map(write, range(4))) == ["refused"] * 3 + ["wrote"]


def test_a_second_writer_harms_nothing(place):
    save_array(VALUES, place.name)
    with another_writer(place.name) as claim:
        for write in (save_array, an.convert):
            with pytest.raises(an.InputError, match=f"written by process {os.getpid()} on"):
                write(-VALUES, place.name, overwrite=True)
        claim.confirm()
        save_array(VALUES, f"{place.name}2")
    np.testing.assert_array_equal(an.open_array(place.name), VALUES)
    assert beside(place) == ["y.zarr", "y.zarr2"]


def test_a_pattern_of_inputs_passes_over_a_claim(place):
    save_array(VALUES, place.name)
    with another_writer(f"{place.name}2"):
        np.testing.assert_array_equal(an.open_array(place.name.replace("y.zarr", "*")), VALUES)


def test_every_name_of_an_output_has_the_same_claim(tmp_path):
    (tmp_path / "link").symlink_to(path := tmp_path / ("long" * 63))
    with another_writer(path), pytest.raises(an.InputError, match="being written"):
        save_array(VALUES, f"file://{tmp_path}/link/")


def test_a_run_that_fails_leaves_no_folder(tmp_path):
    with pytest.raises(ZeroDivisionError), staged(Location(tmp_path / "a/b/y.zarr")):
        raise ZeroDivisionError
    assert not os.listdir(tmp_path)


def test_a_killed_writer_is_cleared_at_once(tmp_path, monkeypatch):
    monkeypatch.delattr(claims.Claim, "_watch")
    with (
        killed_writer(path := tmp_path / "y.zarr") as process,
        pytest.raises(an.InputError, match=f"process {process.pid} on"),
    ):
        save_array(VALUES, path)
    (claim,) = tmp_path.glob(".*/*.claim")
    assert list(tmp_path.glob(".*/*/0.0"))
    temporary = f"dask-anorm-{claim.stem}"
    save_array(VALUES, path)
    assert os.listdir(tmp_path) == ["y.zarr"]

    spared = {"y.zarr", "dask-anorm-logs", f"dask-anorm-{ELSEWHERE}", _owners.temporary_name()}
    for name in (*spared, f"{temporary}-removed"):
        (tmp_path / name / "inner").mkdir(parents=True)
    (tmp_path / temporary).touch()
    _owners.clear_abandoned(str(tmp_path))
    assert set(os.listdir(tmp_path)) == spared


def test_a_writer_elsewhere_is_refused_while_it_renews(place, monkeypatch):
    monkeypatch.setattr(claims, "_RENEWAL_SECONDS", 0.05)
    with another_writer(place.name):
        monkeypatch.setattr(_owners, "_machine", lambda: "f" * 12)
        with pytest.raises(an.InputError, match="being written"):
            save_array(VALUES, place.name)


def test_a_silent_writer_elsewhere_is_cleared_after_its_lease(place, short_lease, recwarn):
    draft = ".y.zarr.dask-anorm/0a.unfinished" if place.local else f"y.zarr.new-{'0a' * 6}"
    folder, name = os.path.split(draft)
    nested = os.path.join(folder, f".{name}.dask-anorm/{ELSEWHERE}.claim")
    plant(place, f".y.zarr.dask-anorm/{ELSEWHERE}.claim", f"{draft}/0", nested, "y.zarr.new-a/0")
    save_array(VALUES, place.name)
    assert beside(place) == ["y.zarr", "y.zarr.new-a"]


def test_a_writer_that_was_taken_for_dead_spares_its_successor(place):
    def overtaken():
        with sole_writer(place) as claim, staged(place):
            place.files.rm(claim.folder, recursive=True)
            with ThreadPoolExecutor() as pool:
                pool.submit(save_array, VALUES, place.name).result()
            with pytest.raises(an.InputError, match="lost its claim"):
                replace_file(place, b"", "zarr.json")

    with pytest.raises(an.InputError, match="lost its claim"):
        overtaken()
    np.testing.assert_array_equal(an.open_array(place.name), VALUES)
    assert beside(place) == ["y.zarr"]


def test_a_claim_that_could_not_be_removed_does_not_bar_its_process(place, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(claims.Claim, "_remove", lambda *arguments: 1 // 0)
        save_array(VALUES, place.name)
    save_array(VALUES, place.name, overwrite=True)
    assert beside(place) == ["y.zarr"]


@pytest.mark.parametrize("replaced", [False, True])
def test_a_store_that_was_moved_aside_returns_unless_it_was_replaced(tmp_path, replaced):
    save_array(VALUES, earlier := tmp_path / ".y.zarr.dask-anorm/0a.earlier")
    if not replaced:
        shutil.copytree(earlier, earlier.with_suffix(".unfinished"))
    with sole_writer(Location(tmp_path / "y.zarr")):
        pass
    assert os.listdir(tmp_path) == ([] if replaced else ["y.zarr"])


def test_the_only_whole_copy_stays_until_there_is_another(short_lease, recwarn):
    place = Location(f"memory://{uuid.uuid4().hex}/y.zarr")
    save_array(VALUES, copy := f"{place.url}.new-{'0a' * 6}")
    plant(place, f".y.zarr.dask-anorm/{ELSEWHERE}.claim")
    place.files.pipe_file(f"{place.path}/{UNFINISHED}", f"It is at {copy}.".encode())
    with pytest.raises(an.InputError, match="overwrite=True"):
        save_array(-VALUES, place.name)
    np.testing.assert_array_equal(an.open_array(copy), VALUES)
    save_array(-VALUES, place.name, overwrite=True)
    assert beside(place) == ["y.zarr"]
