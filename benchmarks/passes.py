"""One float64 pass from a Zarr store, as a share of the machine's `dgemm` rate."""

import argparse
import math
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from timeit import timeit

import dask.array as da
import numpy as np
import zarr
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from benchmarks.harness import folder, measure, write
from benchmarks.pages import Section
from dask_anorm._api.model.specification import specify
from dask_anorm._engine.expressions import difference
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.sources import InMemory
from dask_anorm._inference.likelihood import likelihood_pass

# The shape, whether its first axis is replicates, and the stored type.
SHAPES = [
    ((512, 64, 64, 64), True, "float64"),
    ((512, 64, 64, 64), True, "float32"),
    ((60, 64, 64, 64), True, "float64"),  # too small for the compiled kernels
    ((1024, 256, 256), True, "float64"),
    ((512, 512, 512), False, "float64"),
    ((600, 37, 53, 45), True, "float64"),
    ((500, 1000, 9, 10), True, "float64"),
    ((8000, 3, 4, 5, 4, 3, 6), True, "float64"),
]


def dgemm_rate(size=2048):
    """Flops a second with every core busy: the better of BLAS's threads and of ours."""
    a = np.random.default_rng(0).normal(size=(size, size))
    outs = [np.ones_like(a) for _ in range(CPU_COUNT)]
    start = time.perf_counter()
    with threadpool_limits(CPU_COUNT):
        for out in outs:
            np.matmul(a, a, out=out)
    shared = time.perf_counter() - start
    time.sleep(0.2)  # BLAS's threads spin for a while after their work
    start = time.perf_counter()
    with threadpool_limits(1), ThreadPoolExecutor(CPU_COUNT) as pool:
        list(pool.map(lambda out: np.matmul(a, a, out=out), outs))
    return CPU_COUNT * 2 * size**3 / min(shared, time.perf_counter() - start)


def _passes(path, replicated, repeats):
    def work():
        options, stored = RunOptions("256MB"), zarr.open_array(path)
        spec = specify(stored, 0 if replicated else None, None, None, options)
        model, mean = spec.model, InMemory(np.ones(spec.model.coefficient_shape))

        def one_pass(data):
            return likelihood_pass(difference(data, mean), model, model.covariances)

        rounds = []
        with spec.engine(one_pass, options) as engine:
            works = lambda: engine.compute(*one_pass(engine.data)), da.from_zarr(path).sum().compute
            for _ in range(repeats + 2):
                rounds.append([dgemm_rate(1536), *(timeit(each, number=1) for each in works)])
        return engine.layout.path, *np.median(rounds, axis=0)

    return work


def run(repeats, rows=None, scale=1.0):
    """A pass counts 3 m N flops for each mode: a product, and a symmetric Gram matrix."""
    found = []
    for (first, *others), replicated, dtype in [SHAPES[k] for k in rows] if rows else SHAPES:
        shape = (round(first * scale), *others)
        with folder() as place:
            values = da.random.default_rng(0).random(shape, dtype, chunks=("auto", *others))
            path = write(values, place / "y.zarr")
            way, rate, seconds, read = measure(partial(_passes, path, replicated, repeats)).value
        achieved = 3 * sum(shape[replicated:]) * math.prod(shape) / seconds
        figures = [f"{seconds:.2f}", f"{achieved / 1e9:.0f}", f"{rate / 1e9:.0f}"]
        described = " x ".join(map(str, shape)) + ", stored as float32" * (dtype == "float32")
        found.append(
            [described, way, *figures, f"**{achieved / rate:.0%}**", f"{seconds / read:.1f}"]
        )
        print(*found[-1], sep=" | ", flush=True)
    header = ["shape", "path", "s", "GFlop/s", "`dgemm`", "share", "time against a read and sum"]
    return Section("performance.md", header, found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.passes", description=__doc__)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--rows", type=int, nargs="+")
    parser.add_argument("--scale", type=float, default=1.0, help="of the first axis")
    run(**vars(parser.parse_args()))
