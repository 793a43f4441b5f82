"""One float64 pass from a Zarr store, as a share of the machine's `dgemm` rate."""

import math
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import zarr
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from benchmarks.harness import folder, measure, simulated, write
from benchmarks.pages import Section
from dask_anorm._api.model.specification import specify
from dask_anorm._engine.resources import RunOptions
from dask_anorm._inference.likelihood import typical_pass

# The shape, whether its first axis is replicates, and the stored type.
SHAPES = [
    ((512, 64, 64, 64), True, "float64"),
    ((512, 64, 64, 64), True, "float32"),
    ((256, 64, 64, 64), True, "float64"),  # too small for the compiled kernels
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
        options = RunOptions("256MB")
        spec = specify(zarr.open_array(path), 0 if replicated else None, None, None, options)
        one_pass = partial(typical_pass, model=spec.model)
        seconds, rates = [], []
        with spec.engine(one_pass, options) as engine:
            for _ in range(repeats + 2):
                rates.append(dgemm_rate())
                start = time.perf_counter()
                engine.compute(*one_pass(engine.data))
                seconds.append(time.perf_counter() - start)
        return engine.layout.path, statistics.median(seconds), statistics.median(rates)

    return work


def run(repeats):
    """A pass counts 3 m N flops for each mode: a product, and a symmetric Gram matrix."""
    rows = []
    for shape, replicated, dtype in SHAPES:
        with folder() as place:
            path = write(simulated(shape, replicated, dtype), place / "y.zarr")
            way, seconds, rate = measure(partial(_passes, path, replicated, repeats)).value
        achieved = 3 * sum(shape[replicated:]) * math.prod(shape) / seconds
        figures = [f"{seconds:.2f}", f"{achieved / 1e9:.0f}", f"{rate / 1e9:.0f}"]
        described = " x ".join(map(str, shape)) + (
            ", stored as float32" if dtype == "float32" else ""
        )
        rows.append([described, way, *figures, f"**{achieved / rate:.0%}**"])
    return Section("performance.md", ["shape", "path", "s", "GFlop/s", "`dgemm`", "share"], rows)
