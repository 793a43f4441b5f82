"""Each second optimiser and hand-written kernel, beside the plain code that would replace it."""

import math
import os
import sys
import warnings
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import zarr

import dask_anorm as an
from benchmarks.harness import folder, side_by_side, simulated, write
from benchmarks.pages import Section
from benchmarks.whole_fit import era5
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import difference, tucker
from dask_anorm._engine.reductions import Summary
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.sources import InMemory
from dask_anorm._kernels.operators import Gram, LowerTriangular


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


SWEEPS = Shortcut("float32 sweeps", "dask_anorm._engine.engine.Engine.working_copy_bytes", _no_room)
TILES = Shortcut(
    "compiled tiles",
    "dask_anorm._kernels.tiling._LEAST_CELLS",
    math.inf,
    "dask_anorm._kernels.tiles",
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


def _fit(y, memory_limit=None):
    warnings.filterwarnings("ignore", "The fitted model gives a cell")
    result = an.fit(y, replicates=0, memory_limit=memory_limit)
    assert result.converged
    return result.loglik, f", {result.passes} passes"


def fit_in_memory(store):
    return partial(_fit, store[:])


def fit_from_zarr(store):
    return partial(_fit, store, "256MB")


def slab_pass(store):
    """Centre, whiten and take every Gram matrix, in float64."""
    sizes = dict(enumerate(store.shape[1:], 1))
    whiteners = {axis: LowerTriangular(np.tri(size) / size) for axis, size in sizes.items()}

    def targets(data):
        white = tucker(difference(data, InMemory(np.full((1,) * store.ndim, 10.0))), whiteners)
        return [Summary(white, axis, Gram(size)) for axis, size in sizes.items()]

    def work():
        with Engine(store, targets, RunOptions("256MB")) as engine:
            return np.concatenate(engine.compute(*targets(engine.data)), axis=None), ""

    return work


def grams(store):
    """Ten along each axis, since one is too brief to time."""
    y = store[:]
    axes = 10 * [*range(y.ndim)]
    return lambda: (np.concatenate([an.mode_gram(y, axis) for axis in axes], axis=None), "")


def _with_holes():
    y = np.array(simulated((4096, 8, 16, 16)))
    y[np.random.default_rng(0).random(y.shape) < 0.02] = np.nan
    return y


# How to make each array, and the shortcuts that are tried on it.
DATA = {
    "ERA5": (era5, [(SWEEPS, fit_in_memory), (GRAM, grams)]),
    "64 x 48³": (
        partial(simulated, (64, 48, 48, 48)),
        [(SWEEPS, fit_in_memory), (GRAM, grams)],
    ),
    "400 x 64³": (
        partial(simulated, (400, 64, 64, 64)),
        [(TILES, slab_pass), (TILES, fit_from_zarr)],
    ),
    "4096 x 8 x 16², 2% missing": (_with_holes, [(SUBMATRICES, fit_in_memory)]),
}
WORK = {
    fit_in_memory: "`fit` in memory",
    fit_from_zarr: "`fit` from Zarr",
    slab_pass: "one pass from Zarr",
    grams: "ten times along each axis",
}


def contender(shortcut, task, path, wanted):
    """The work, which also tells whether it loaded the shortcut's module."""
    an.fit(np.arange(3.0), replicates=0)  # for the imports that a first call makes
    if not wanted:
        mock.patch(shortcut.switch, shortcut.off).start()
    work = task(zarr.open_array(path))
    return lambda: (*work(), shortcut.module in sys.modules)


def _row(shortcut, task, data, path, repeats):
    both = {wanted: partial(contender, shortcut, task, path, wanted) for wanted in (False, True)}
    plain, short = side_by_side(both, repeats).values()
    np.testing.assert_allclose(short.value[0], plain.value[0], rtol=1e-9)
    assert not plain.value[2], f"{shortcut.switch} no longer turns off the {shortcut.name}."
    taken = shortcut.module is None or short.value[2]
    return [
        shortcut.name,
        f"{data}: {WORK[task]}",
        *(f"{m.seconds:.2f} s{m.value[1]}, {m.peak_mb:.0f} MB" for m in (plain, short)),
        f"**{plain.seconds / short.seconds:.2f}**" if taken else "not used on this machine",
    ]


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
