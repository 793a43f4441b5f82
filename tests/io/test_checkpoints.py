import os

import numpy as np
import pytest

from dask_anorm._errors import InputError
from dask_anorm._io import checkpoints
from dask_anorm._io.checkpoints import Checkpoint

IDENTITY = {"data": "abc", "model": "def"}
STATE = {"cov/0": np.arange(400.0).reshape(20, 20).T, "file": np.array(3), "": np.array(["a"])}


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "new" / "state"
    checkpoint = Checkpoint(path, IDENTITY)
    assert checkpoint.load() is None
    checkpoint.save({"earlier": np.zeros(1)})
    checkpoint.save(STATE)
    return path


def assert_refused(path, identity, message):
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        Checkpoint(path, identity).load()
    with pytest.raises(InputError, match=message):
        Checkpoint(path, identity).save(STATE)
    assert path.read_bytes() == before


def test_the_last_state_comes_back(path):
    np.testing.assert_equal(Checkpoint(path, IDENTITY).load(), STATE)


@pytest.mark.parametrize("key", ["data", "model", "seed"])
def test_another_identity_is_named(path, key):
    assert_refused(path, IDENTITY | {key: "other"}, rf"differs in its {key}\.")


@pytest.mark.parametrize(
    "change",
    [lambda b: b"", lambda b: b"a,b\n", lambda b: b[:-30], lambda b: b[:999] + b"\x07" + b[1000:]],
)
def test_foreign_and_damaged_files_are_left_alone(path, change):
    path.write_bytes(change(path.read_bytes()))
    assert_refused(path, IDENTITY, "not a checkpoint")


def test_a_newer_format_is_refused(path, monkeypatch):
    monkeypatch.setattr(checkpoints, "_VERSION", 0)
    assert_refused(path, IDENTITY, "format version 1")


def test_a_failed_save_keeps_the_earlier_state(path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space"):
        Checkpoint(path, IDENTITY).save({})
    assert os.listdir(path.parent) == ["state"]
    np.testing.assert_equal(Checkpoint(path, IDENTITY).load(), STATE)


def test_a_place_that_cannot_hold_it_is_refused_before_any_work(path):
    with pytest.raises(InputError, match="is a folder"):
        Checkpoint(path.parent, IDENTITY).load()
    with pytest.raises(InputError, match="Cannot write"):
        Checkpoint(path / "state", IDENTITY).load()
