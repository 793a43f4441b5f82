"""Fits that lose workers, clients, chunks or scratch space."""

import errno
import gc
import os
import shutil
import signal
import subprocess
import sys
import types

import numpy as np
import pytest
import zarr
from distributed import WorkerPlugin

import dask_anorm as an

SHAPE = (6, 20, 17, 18)
LIMITS = {"slabs": 400_000, "panels": 120_000}
Y = np.random.default_rng(0).normal(size=SHAPE).cumsum(1).cumsum(3)


@pytest.fixture
def store(tmp_path):
    zarr.create_array(tmp_path / "y.zarr", data=Y, chunks=(1, *SHAPE[1:]), compressors=None)
    return tmp_path / "y.zarr"


def assert_undisturbed(fit):
    expected = an.fit(Y, replicates=0)
    assert fit.passes == expected.passes
    assert fit.loglik == pytest.approx(expected.loglik, rel=1e-12)
    for dim in expected.cov:
        np.testing.assert_allclose(fit.cov[dim], expected.cov[dim], atol=1e-8)


@pytest.mark.parametrize(
    ("path", "shared"),
    [
        ("panels", True),
        pytest.param("slabs", True, marks=pytest.mark.slow),
        pytest.param("panels", False, marks=pytest.mark.slow),
    ],
)
def test_a_killed_worker(path, shared, store, client, tmp_path, monkeypatch):
    marker = str(tmp_path / "killed")

    class Killer(WorkerPlugin):
        """Kills the first worker to start its tenth task of the last stage of a pass."""

        started = 0

        def transition(self, key, start, finish, **_):
            stage = "scatter" if path == "slabs" else "scatter-stage3"
            self.started += finish == "executing" and stage in str(key)
            if self.started == 10 and not os.path.exists(marker):
                open(marker, "x").close()
                os.kill(os.getpid(), signal.SIGKILL)

    if not shared:
        monkeypatch.setattr("dask_anorm._engine.runner.workers_see", lambda *_: False)
    client.register_plugin(Killer(), name="killer")
    try:
        scratch = tmp_path / "scratch" if shared else None
        fit = an.fit(store, replicates=0, memory_limit=LIMITS[path], scratch=scratch)
    finally:
        client.wait_for_workers(2, timeout=300)
        client.unregister_worker_plugin("killer")
    assert os.path.exists(marker)
    assert f", {path})" in fit.summary()
    assert_undisturbed(fit)
    del fit  # its mean is too large for the limit, and so lives in scratch space
    gc.collect()
    assert not list(tmp_path.glob("scratch/*"))


DYING_CLIENT = """
import os, signal, sys, threading, time
import distributed, dask_anorm as an

address, store, checkpoint, scratch = sys.argv[1:]

def die():
    while not os.path.exists(checkpoint):
        time.sleep(0.001)
    time.sleep(0.05)
    os.kill(os.getpid(), signal.SIGKILL)

threading.Thread(target=die).start()
with distributed.Client(address):
    an.fit(store, replicates=0, memory_limit=120_000, checkpoint=checkpoint, scratch=scratch)
"""


def test_a_killed_client_resumes(store, client, tmp_path):
    checkpoint, scratch = tmp_path / "state", tmp_path / "scratch"
    arguments = [client.scheduler.address, store, checkpoint, scratch]
    died = subprocess.run([sys.executable, "-c", DYING_CLIENT, *arguments], timeout=600)
    assert died.returncode == -signal.SIGKILL
    options = {"replicates": 0, "memory_limit": 120_000, "checkpoint": checkpoint}
    with pytest.warns(an.AnormWarning, match="stopped"):
        assert not an.fit(store, max_passes=1, **options).converged
    assert_undisturbed(an.fit(store, scratch=scratch, **options))
    assert not os.listdir(scratch)
    assert sorted(os.listdir(tmp_path)) == ["scratch", "state", "y.zarr"]


def test_no_data_passes_through_the_client(store, client, monkeypatch):
    def refuse(*_):
        raise AssertionError("the client read data")

    for source in ("stored.Stored", "scratch.Tiled"):
        monkeypatch.setattr(f"dask_anorm._engine.{source}.read", refuse)
    assert_undisturbed(an.fit(store, replicates=0, memory_limit=LIMITS["panels"]))


def test_the_workers_own_limit_sizes_the_plan(client):
    huge = zarr.create_array({}, shape=(1000,) * 3, chunks=(100,) * 3, dtype="f8")
    plan = an.plan(huge)
    assert (plan.path, plan.threads) == ("panels", 2)
    assert plan.memory <= plan.memory_limit < 1e9  # the workers have 2 GB each


def test_workers_without_the_package(store, client):
    def hide(hidden):
        import importlib.util as util

        util.original = getattr(util, "original", util.find_spec)
        util.find_spec = (lambda *_: None) if hidden else util.original

    client.run(hide, True)
    try:
        with pytest.raises(an.InputError, match=r"not installed on tcp://127\.0\.0\.1"):
            an.fit(store, replicates=0, memory_limit=LIMITS["slabs"])
    finally:
        client.run(hide, False)


@pytest.mark.parametrize("codec", [None, zarr.codecs.ZstdCodec(), zarr.codecs.BloscCodec()])
@pytest.mark.parametrize("limit", [None, *LIMITS.values()])
def test_a_damaged_chunk_is_named(codec, limit, tmp_path):
    zarr.create_array(tmp_path / "y", data=Y, chunks=(1, *SHAPE[1:]), compressors=codec)
    os.truncate(tmp_path / "y/c/4/0/0/0", 1000)
    with pytest.raises(an.InputError, match=r"Cannot read .*damaged"):
        an.fit(tmp_path / "y", replicates=0, memory_limit=limit, scratch=tmp_path / "scratch")
    assert not list(tmp_path.glob("scratch/*"))


def test_a_lost_chunk_is_reported(store):
    os.remove(store / "c/2/0/0/0")
    with pytest.warns(an.AnormWarning, match="1 of the 6 chunks"):
        an.fit(store, replicates=0)


def test_unwritable_scratch(store, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(an.InputError, match="Cannot write to the scratch space"):
        an.fit(store, replicates=0, memory_limit=LIMITS["panels"], scratch=tmp_path / "file/in")


def test_scratch_that_is_too_small_is_refused_before_reading(store, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=1000))
    monkeypatch.setattr("dask_anorm._engine.stored.Stored.read", None)
    with pytest.raises(an.InputError, match=r"needs .* of scratch space, but .* has 0.98 kiB"):
        an.fit(store, replicates=0, memory_limit=LIMITS["panels"], scratch=tmp_path)


def test_scratch_that_fills_up_loses_no_checkpoint(store, tmp_path, monkeypatch):
    checkpoint, replace = tmp_path / "state", os.replace
    options = {
        "memory_limit": LIMITS["panels"],
        "scratch": tmp_path / "s",
        "checkpoint": checkpoint,
    }

    def full_after_a_pass(source, target):
        if checkpoint.exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full_after_a_pass)
        with pytest.raises(an.InputError, match=r"scratch space .* No space left"):
            an.fit(store, replicates=0, **options)
    assert not list(tmp_path.glob("s/*"))
    assert_undisturbed(an.fit(store, replicates=0, **options))


@pytest.mark.parametrize(
    ("chunks", "reason"), [((6, 20, 17, 1), "cut across"), ((1, 2, 17, 2), "tiny")]
)
def test_awkward_stores_are_read_once(chunks, reason, tmp_path, monkeypatch):
    y = zarr.create_array(tmp_path / "y", data=Y, chunks=chunks, compressors=None)
    assert reason in an.plan(y, replicates=0, memory_limit=LIMITS["slabs"]).staging
    opened, exists = [], os.path.exists
    monkeypatch.setattr(os.path, "exists", lambda path: opened.append(str(path)) or exists(path))
    assert_undisturbed(an.fit(y, replicates=0, memory_limit=LIMITS["slabs"]))
    assert sum("/y/c/" in path for path in opened) == y.nchunks
