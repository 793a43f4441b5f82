"""Two one-thread workers beside one, and what the machine itself gains from a second core."""

import statistics
import time
from functools import partial

import dask
import numpy as np

import dask_anorm as an
from benchmarks.cluster import workers
from benchmarks.harness import folder, side_by_side, simulated, write
from benchmarks.pages import Section
from dask_anorm._cli.cluster import WORKER_HEAP


def _dgemm_rate(size=1024, calls=50):
    a, out, start = np.ones((size, size)), np.ones((size, size)), time.perf_counter()
    for _ in range(calls):
        np.matmul(a, a, out=out)
    return calls * 2 * size**3 / (time.perf_counter() - start)


def _products(client):
    addresses = client.nthreads()
    rates = [client.submit(_dgemm_rate, workers=[each], pure=False) for each in addresses]
    return sum(client.gather(rates))


def _fit(path, count):
    def work():
        with dask.config.set(WORKER_HEAP), workers(count) as client:
            fit, rate = an.fit, _products(client)
            start = time.perf_counter()
            loglik = fit(path, replicates=0).loglik
            return time.perf_counter() - start, rate, loglik

    return work


def run(repeats):
    """The workers are started as `--workers` starts them."""
    with folder() as place:
        path = write(simulated((2048, 64, 64, 64)), place / "y.zarr")
        both = {count: partial(_fit, path, count) for count in (1, 2)}
        found = [[m.value for m in side_by_side(both, 1).values()] for _ in range(repeats)]
    one, two = (
        [statistics.median(figure) for figure in zip(*runs, strict=True)]
        for runs in zip(*found, strict=True)
    )
    np.testing.assert_allclose(one[2], two[2], rtol=1e-10)
    rows = [
        ["`fit` of 4 GiB, s", f"{one[0]:.1f}", f"{two[0]:.1f}", f"**{one[0] / two[0]:.2f}**"],
        [
            "`dgemm`, GFlop/s",
            f"{one[1] / 1e9:.0f}",
            f"{two[1] / 1e9:.0f}",
            f"{two[1] / one[1]:.2f}",
        ],
    ]
    return Section("scaling.md", ["", "one worker", "two", "gain"], rows)
