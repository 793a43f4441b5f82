"""Clusters that start empty, grow, or run whole fits as their tasks."""

import contextlib
import logging
from unittest import mock

import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

import dask_anorm as an
from dask_anorm._engine import cluster, runner
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.resources import RunOptions, local_resources

Y = np.random.default_rng(0).normal(size=(9000, 8, 8))  # too large to be loaded by the client


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster") / "y.zarr"
    zarr.create_array(path, data=Y, chunks=(100, 8, 8), compressors=None)
    return path


@contextlib.contextmanager
def on_threads(workers):
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=False,
            protocol="tcp",
            memory_limit="16GB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as local,
        Client(local) as client,
    ):
        yield client


def total(data):
    return [Reduction(np.sum, data)]


def test_an_adaptive_cluster_starts_a_worker_and_keeps_it_between_passes(store):
    with on_threads(0) as client:
        client.cluster.adapt(maximum=1, interval="50ms")
        with Engine(zarr.open_array(store), total) as engine:
            assert engine.compute(*total(engine.data))[0] == pytest.approx(Y.sum())
            assert client.sync(client.scheduler.adaptive_target) == 1
            assert not client.sync(client.scheduler.workers_to_close)


def test_no_worker_is_an_error_unless_one_is_in_a_queue(store, monkeypatch):
    monkeypatch.setattr(cluster, "_WAIT_FOR_WORKERS_SECONDS", 0.05)
    with on_threads(0) as client:
        with pytest.raises(an.InputError, match="no workers"):
            an.fit(store, replicates=0)
        asked = []

        def queued(_):
            asked.append(1)
            if len(asked) == 3:
                client.cluster.scale(1)
            return 1

        monkeypatch.setattr(cluster, "workers_asked_for", queued)
        with pytest.warns(an.AnormWarning, match="Still waiting") as seen:
            assert an.plan(store, replicates=0).threads == 1
        assert sum("Still waiting" in str(each.message) for each in seen) == 1


def test_workers_that_arrive_get_tasks_and_a_small_one_is_warned_of(store, monkeypatch):
    tasks, graph = [], runner.StageGraph
    monkeypatch.setattr(
        runner, "StageGraph", lambda *a, **k: tasks.append(graph(*a, **k)) or tasks[-1]
    )
    with on_threads(1) as client, Engine(zarr.open_array(store), total) as engine:
        engine.compute(*total(engine.data))
        client.cluster.new_spec["options"] = client.cluster.new_spec["options"] | {"nthreads": 11}
        client.cluster.scale(2)
        client.wait_for_workers(2)
        with pytest.warns(an.AnormWarning, match="A worker has joined with"):
            assert engine.compute(*total(engine.data))[0] == pytest.approx(Y.sum())
    assert len(tasks[0]._tasks) == 4
    assert len(tasks[1]._tasks) >= 12


def test_more_fits_as_tasks_than_threads(store, client):
    expected = an.fit(Y, replicates=0)
    futures = client.map(an.fit, [store] * 3, replicates=0, pure=False)
    for future in futures:
        assert future.result(timeout=300).loglik == pytest.approx(expected.loglik, rel=1e-12)


@pytest.mark.parametrize("shared", [True, False])
def test_a_result_with_a_lazy_mean_comes_back_from_a_task(shared, client, tmp_path):
    def fit(path):
        with mock.patch("dask_anorm._engine.runner.workers_see", return_value=shared):
            return an.fit(path, replicates=0, memory_limit=500_000)

    y = Y.reshape(-1)[: 6 * 20**3].reshape(6, 20, 20, 20)
    zarr.create_array(tmp_path / "y", data=y, chunks=(1, 20, 20, 20))
    future = client.submit(fit, tmp_path / "y")
    np.testing.assert_allclose(future.result(timeout=300).mean, y.mean(0))


def test_samplers_as_tasks(client):
    options = {"replicates": 0, "draws": 3, "warmup": 1, "chains": 2, "seed": 1}
    futures = client.map(an.sample_posterior, [Y[:30, :3, :3]] * 2, pure=False, **options)
    expected = an.sample_posterior(Y[:30, :3, :3], **options)
    for future in futures:
        np.testing.assert_allclose(future.result(timeout=300).cov["dim_1"], expected.cov["dim_1"])


def test_work_in_a_task_keeps_to_that_task_s_share_of_the_worker(client):
    resources = client.submit(local_resources, RunOptions()).result()
    assert (resources.slots, resources.process_bytes) == (1, 0.35 * 2e9)
