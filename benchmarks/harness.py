"""Timing a function in a fresh process, and the scratch data that benchmarks need."""

import contextlib
import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr


class Measurement(NamedTuple):
    """One run, or the median time and the largest memory of several."""

    seconds: float
    peak_mb: float  # resident, of the whole process
    value: Any


def peak_mb() -> float:
    """The most that this process has had resident, in MB."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux ru_maxrss starts at the parent's size.
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e6


def _timed(prepare: Callable[[], Callable[[], Any]]) -> Measurement:
    work = prepare()
    start = time.perf_counter()
    value = work()
    return Measurement(time.perf_counter() - start, peak_mb(), value)


def measure(prepare: Callable[[], Callable[[], Any]]) -> Measurement:
    """Time what `prepare` returns, in a new process. Imports and `prepare` itself are not timed."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed, prepare).result()


def side_by_side(
    contenders: Mapping[str, Callable[[], Callable[[], Any]]], repeats: int
) -> dict[str, Measurement]:
    """Measure the contenders in turn, so that a drift in the machine's speed touches them all."""
    rounds = [{name: measure(each) for name, each in contenders.items()} for _ in range(repeats)]
    return {
        name: Measurement(
            statistics.median(each[name].seconds for each in rounds),
            max(each[name].peak_mb for each in rounds),
            rounds[0][name].value,
        )
        for name in contenders
    }


@contextlib.contextmanager
def folder() -> Iterator[Path]:
    """A temporary folder. Set TMPDIR to choose its disk."""
    with tempfile.TemporaryDirectory(prefix="dask-anorm-bench-") as name:
        yield Path(name)


def true_correlation(size: int, axis: int) -> np.ndarray:
    """What is simulated along a correlated axis: decay with distance, plus a shared part."""
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return 0.8 * (0.9 - 0.15 * (axis % 4)) ** lags + 0.2


def simulated(shape: tuple[int, ...], replicated: bool = True, dtype: str = "float64") -> Any:
    """A lazy draw with `true_correlation` along each axis but that of the replicates."""
    import dask.array as da
    import xarray as xr

    import dask_anorm as an

    cell = shape[replicated:]
    cov = {f"d{k}": true_correlation(size, k) for k, size in enumerate(cell)}
    normal = an.ArrayNormal(xr.DataArray(10.0), cov)
    draw = normal.sample(shape[0] if replicated else None, seed=0, memory_limit="2GB")
    return da.asarray(draw.data).astype(dtype)


def write(array: Any, path: Path, compress: bool = False) -> Path:
    """Store an array in chunks of about 16 MiB that are cut along its first axes only."""
    import dask.array as da

    chunks, room = [], 2**24 // array.dtype.itemsize
    for size in reversed(array.shape):
        chunks.insert(0, max(min(size, room), 1))
        room //= size
    codec = zarr.codecs.ZstdCodec() if compress else None
    store = zarr.create_array(
        path, shape=array.shape, dtype=array.dtype, chunks=tuple(chunks), compressors=codec
    )
    da.store(da.asarray(array).rechunk(tuple(chunks)), store, lock=False)
    return path
