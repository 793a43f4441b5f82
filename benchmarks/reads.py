"""Whole fits of gridded fields: how often they read the data, and their time in floors."""

import argparse
import warnings
from functools import partial

import numpy as np
import zarr

import dask_anorm as an
from benchmarks.harness import folder, measure
from benchmarks.pages import Section
from benchmarks.passes import dgemm_rate
from benchmarks.shapes import Case, generated

_RHO = 0.7  # along time


def _field(shape, dtype="float32", separable=False):
    return Case(shape, dtype, False, True, separable, (0.9,) * (len(shape) - 1))


# What the row is called, the data, and further arguments of `fit`.
ROWS = [
    ("", _field((1460, 180, 360)), {}),
    (", AR(1) along time", _field((1460, 180, 360)), {"cov": {0: "ar1"}}),
    ("", _field((96, 721, 1440)), {}),
    (', `tol="statistical"`', _field((512, 64, 64, 64), "float64", True), {"tol": "statistical"}),
    (', `tol="statistical"`', _field((2072, 180, 360), "float64", True), {"tol": "statistical"}),
]


def _fit(path, arguments):
    an.fit(np.arange(3.0), replicates=0)  # for the imports that a first call makes
    warnings.filterwarnings("ignore", "The fitted model gives a cell")

    def work():
        result = an.fit(zarr.open_array(path), replicates=0, memory_limit="300MB", **arguments)
        assert result.converged
        return result.passes, result.reads, [float(x[0, 1]) for x in result.corr.values()]

    return work


def run(repeats=1, rows=None, scale=1.0):
    """Each row is one run, whatever `repeats` is. It must find the simulated correlations."""
    found = []
    for name, case, arguments in [ROWS[k] for k in rows] if rows else ROWS:
        case = case._replace(shape=tuple(round(size * scale) for size in case.shape))
        y, rhos = generated(case, 0), case.rhos
        if "cov" in arguments:
            rhos, y[0] = (_RHO, *rhos), 10 + (y[0] - 10) / (1 - _RHO**2) ** 0.5
            for time in range(1, len(y)):
                y[time] += _RHO * (y[time - 1] - 10)
        with folder() as place:
            zarr.create_array(place / "y.zarr", data=y, chunks=case.chunks, compressors=None)
            fit = measure(partial(_fit, place / "y.zarr", arguments))
        passes, reads, neighbours = fit.value
        np.testing.assert_allclose(neighbours, rhos, atol=0.1)  # the noise lowers them
        floors = fit.seconds * dgemm_rate() / (3 * y.size * sum(y.shape[1:]))
        kind = f"{case.dtype}, {'separable' if case.separable else 'noisy'}"
        figures = f"{fit.seconds:.1f}", f"{floors:.1f}", str(passes), f"{reads:.2f}"
        found.append([f"{' x '.join(map(str, y.shape))}, {kind}{name}", *figures])
        print(*found[-1], sep=" | ", flush=True)
    return Section("performance.md", ["data", "s", "floors", "passes", "reads"], found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.reads", description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+")
    parser.add_argument("--scale", type=float, default=1.0, help="of every axis")
    run(**vars(parser.parse_args()))
