import os
from functools import partial

import numpy as np
import pytest
import zarr

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.jobs import for_jobs, run_jobs
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.stored import ZarrArray

VALUES = np.random.default_rng(0).random((64, 4096))


def typical(data):
    return [Reduction(np.sum, data)]


def moments(count, engine):
    totals = [Reduction(lambda b, k=k: (b**k).sum(), engine.data) for k in range(1, count + 1)]
    return [engine.compute(total)[0] for total in totals]


@pytest.fixture
def out_of_core(tmp_path):
    stored = zarr.create_array(tmp_path / "y.zarr", data=VALUES, chunks=(2, 4096), compressors=None)
    with Engine(stored, typical, RunOptions("2MB", tmp_path)) as engine:
        assert engine.layout.path == "slabs"
        yield engine


def test_jobs_share_each_read(out_of_core, monkeypatch):
    cells, read = [], ZarrArray.read
    monkeypatch.setattr(ZarrArray, "read", lambda *a: cells.append((b := read(*a)).size) or b)
    results = run_jobs(out_of_core, [partial(moments, count) for count in (1, 3, 2)])
    for count, result in zip((1, 3, 2), results, strict=True):
        np.testing.assert_allclose(result, [(VALUES**k).sum() for k in range(1, count + 1)])
    assert sum(cells) == 3 * VALUES.size


def test_an_error_in_a_job_or_in_its_pass_ends_them_all(out_of_core):
    def in_pass(engine):
        engine.compute(Reduction(lambda block: 1 // 0, engine.data))

    for failing in (in_pass, lambda engine: 1 // 0):
        with pytest.raises(ZeroDivisionError):
            run_jobs(out_of_core, [partial(moments, 2), failing])


def test_jobs_on_a_small_array_go_to_the_workers(client):
    def job(engine):
        return os.getpid(), engine.compute(Reduction(np.sum, engine.data))[0]

    with Engine(VALUES, typical) as engine:
        processes, sums = zip(*run_jobs(for_jobs(engine), [job, job]), strict=True)
    assert os.getpid() not in processes
    np.testing.assert_allclose(sums, VALUES.sum())
