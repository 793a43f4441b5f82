"""Each second optimiser and hand-written kernel, beside the plain code that would replace it."""

import math
import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import zarr

import dask_anorm as an
from benchmarks.harness import folder, write
from benchmarks.pages import Section
from benchmarks.shapes import Case, generated
from benchmarks.whole_fit import era5


class Shortcut(NamedTuple):
    """Setting `switch` to `off` leaves the work to the plain code."""

    name: str
    switch: str
    off: Any
    module: str | None = None  # one that is imported only if the shortcut is taken


def _no_room(engine, whole):
    return None


def _planned_gram(array, axis):
    return an.mode_gram(array, axis, memory_limit="4GB")


_RULES, _TILING = "dask_anorm._inference.shortcuts", "dask_anorm._kernels.tiling"
SWEEPS = Shortcut("float32 sweeps", "dask_anorm._engine.engine.Engine.working_copy_bytes", _no_room)
REREADING = Shortcut("sweeps from disk", f"{_RULES}._LEAST_REREAD_SIZES", math.inf)
TILES = Shortcut("compiled tiles", f"{_TILING}._LEAST_CELLS", math.inf, "dask_anorm._kernels.tiles")
MERGING = Shortcut("tiny modes as one", f"{_TILING}._LEAST_MERGED_CELLS", math.inf)
TRIANGULAR = Shortcut(
    "steps without eigenvectors", "dask_anorm._model.structures.unstructured._LONG", math.inf
)
SUBMATRICES = Shortcut(
    "compiled solver for holes",
    "dask_anorm._inference.missing.holes._WORTH_COMPILING",
    math.inf,
    "dask_anorm._kernels.submatrices",
)
GRAM = Shortcut(
    "`mode_gram` without a plan", "dask_anorm._api.algebra.products.threaded_gram", _planned_gram
)


def _fit(y, **arguments):
    result = an.fit(y, replicates=0, **arguments)
    assert result.converged or "max_passes" in arguments
    return result.loglik, f", {result.passes} passes"


def fit_in_memory(store):
    return partial(_fit, store[:])


def fit_from_zarr(store):
    return partial(_fit, store, memory_limit=max(store.nbytes, 40e6))


def three_passes(store):
    return partial(_fit, store[:], max_passes=3)


def grams(store):
    """Ten along each axis, since one is too brief to time."""
    y = store[:]
    axes = 10 * [*range(y.ndim)]
    return lambda: (np.concatenate([an.mode_gram(y, axis) for axis in axes], axis=None), "")


def _noisy(*shape):
    return generated(Case(shape, "float32", False, True, False, (0.9,) * len(shape[1:])), 0)


def _with_holes():
    y = _noisy(24576, 8, 16, 16)
    y[np.random.default_rng(0).random(y.shape) < 0.02] = np.nan
    return y


# How to make each array, and the shortcuts that are tried on it.
DATA = {
    "ERA5": (era5, [(SWEEPS, fit_in_memory), (GRAM, grams)]),
    "300 x 37 x 53 x 45": (partial(_noisy, 300, 37, 53, 45), [(TILES, fit_from_zarr)]),
    "3000 x 3 x 4 x 5 x 4 x 3 x 6": (
        partial(_noisy, 3000, 3, 4, 5, 4, 3, 6),
        [(MERGING, fit_from_zarr)],
    ),
    "96 x 200 x 400": (partial(_noisy, 96, 200, 400), [(REREADING, fit_from_zarr)]),
    "100 x 6 x 8 x 600": (partial(_noisy, 100, 6, 8, 600), [(TRIANGULAR, fit_from_zarr)]),
    "24576 x 8 x 16², 2% missing": (_with_holes, [(SUBMATRICES, three_passes)]),
}
WORK = {
    fit_in_memory: "`fit` in memory",
    fit_from_zarr: "`fit` from Zarr",
    three_passes: "three passes in memory",
    grams: "ten times along each axis",
}


def _timed(shortcut, task, path, wanted):
    """The seconds, the answer, a remark, and whether the shortcut's module was loaded."""
    warnings.simplefilter("ignore", an.AnormWarning)
    an.fit(np.arange(3.0), replicates=0)  # for the imports that a first call makes
    if not wanted:
        mock.patch(shortcut.switch, shortcut.off).start()
    work, start = task(zarr.open_array(path)), time.perf_counter()
    found = work()
    return time.perf_counter() - start, *found, shortcut.module in sys.modules


def _in_a_new_process(*arguments):
    """Forked from one that has made the imports, which would take longer than the work."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "dask_anorm._api.fitting.fit", "distributed.system"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_timed, *arguments).result()


def _row(shortcut, task, data, path, repeats):
    rounds = [
        [_in_a_new_process(shortcut, task, path, wanted) for wanted in (False, True)]
        for _ in range(repeats)
    ]
    (plain, short), seconds = rounds[0], np.median([[run[0] for run in both] for both in rounds], 0)
    np.testing.assert_allclose(short[1], plain[1], rtol=1e-9)
    assert not plain[3], f"{shortcut.switch} no longer turns off the {shortcut.name}."
    taken = shortcut.module is None or short[3]
    row = [
        shortcut.name,
        f"{data}: {WORK[task]}",
        *(f"{each:.2f} s{run[2]}" for each, run in zip(seconds, (plain, short), strict=True)),
        f"**{seconds[0] / seconds[1]:.2f}**" if taken else "not used on this machine",
    ]
    print(*row, sep=" | ", flush=True)
    return row


def run(repeats):
    """Loading compiled code is timed, and both ways must give the same answer."""
    rows = []
    for data, (make, trials) in DATA.items():
        if make is era5 and "DASK_ANORM_DATA" not in os.environ:
            continue
        with folder() as place:
            path = write(make(), place / "y.zarr")
            rows += [_row(shortcut, task, data, path, repeats) for shortcut, task in trials]
    return Section("performance.md", ["shortcut", "work", "without", "with", "ratio"], sorted(rows))
