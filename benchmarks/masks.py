"""Fit smooth fields under the real land mask, beside the same fields complete.

    python -m benchmarks.masks [--step 1] [--replicates 240] [--publish] [ROW ...]

The folder `DASK_ANORM_DATA` must hold `basin_mask.nc`. `--step 3` takes every third grid point.
The fields are Matern 3/2, with neighbouring correlations of 0.97 and 0.98, plus noise of 5% of
their spread. Each fit runs in a fresh process.
"""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
import zarr

import dask_anorm as an
from benchmarks import harness
from benchmarks.pages import Section, publish

REACH = {"lat": 4, "lon": 5}  # in grid points
LIMIT = "512MB"
HEADER = ["model", "data", "passes", "s", "to the row above", "peak resident MB", "error"]
# The structure of both dims, and whether ten times the replicates follow from Zarr.
ROWS = {
    "ar1": ("ar1", False),
    "ar1-zarr": ("ar1", True),
    "unstructured": ("unstructured", False),
    "unstructured-zarr": ("unstructured", True),
}


def correlation(size, reach):
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size))) / reach
    return (1 + lags) * np.exp(-lags)


def fields(count, land, seed=0):
    """`land` is true where they are NaN."""
    random, shape = np.random.default_rng(seed), (count, *land.shape)
    lat, lon = map(np.linalg.cholesky, map(correlation, land.shape, REACH.values()))
    values = lat @ random.normal(size=shape) @ lon.T + 0.05 * random.normal(size=shape)
    return np.where(land, np.nan, values).astype(np.float32)


def _prepare(source, structure, limit=None):
    y = xr.DataArray(source(), dims=["time", *REACH]) if callable(source) else source
    dims = REACH if callable(source) else (1, 2)
    return partial(_fit, y, dict.fromkeys(dims, structure), limit)


def _fit(y, cov, limit):
    """The passes, and the root mean square error of the correlations."""
    warnings.simplefilter("ignore", an.AnormWarning)  # of the latitudes that are all land
    fit = an.fit(y, replicates=0, cov=cov, memory_limit=limit)
    errors = []
    for dim, reach in zip(cov, REACH.values(), strict=True):
        found = fit.corr[dim].values  # Antarctica's latitudes come first, so the rest are even
        errors.append((found - correlation(len(found), reach)).ravel())
    passes = f"{fit.passes}" + ("" if fit.converged else ", NOT converged")
    return passes, f"{np.sqrt(np.mean(np.concatenate(errors) ** 2)):.4f}"


def _stored(path, count, land):
    chunks = (max(2**22 // land.size, 1), *land.shape)
    store = zarr.create_array(
        path, shape=(10 * count, *land.shape), dtype="float32", chunks=chunks, compressors=None
    )
    for number in range(10):
        store[number * count : (number + 1) * count] = fields(count, land, number)
    return path


def run(rows=tuple(ROWS), step=1, count=240):
    """The table, whose rows are printed as they are measured."""
    with xr.open_dataset(Path(os.environ["DASK_ANORM_DATA"]) / "basin_mask.nc") as basins:
        land = basins.basin.isnull().values[0, ::step, ::step]
    table = []
    for structure in dict.fromkeys(ROWS[row][0] for row in rows):
        with harness.folder() as folder:
            cases = {
                "complete": (partial(fields, count, np.zeros_like(land)), structure),
                "under the land mask": (partial(fields, count, land), structure),
            }
            if (structure, True) in map(ROWS.get, rows):
                store = _stored(folder / "y.zarr", count, land)
                cases[f"ten times the replicates, from Zarr at {LIMIT}"] = store, structure, LIMIT
            before = None
            for name, arguments in cases.items():
                seconds, peak, (passes, error) = harness.measure(partial(_prepare, *arguments))
                ratio, before = f"{seconds / before:.1f}" if before else "", seconds
                table.append(
                    [structure, name, passes, f"{seconds:.1f}", ratio, f"{peak:.0f}", error]
                )
                print(f"| {' | '.join(table[-1])} |", flush=True)
    return Section("missing.md", HEADER, table)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", default=list(ROWS), help=", ".join(ROWS))
    parser.add_argument("--step", type=int, default=1)
    parser.add_argument("--replicates", type=int, default=240)
    parser.add_argument("--publish", action="store_true", help="write the table into the manual")
    options = parser.parse_args()
    print(f"| {' | '.join(HEADER)} |")
    section = run(options.rows, options.step, options.replicates)
    if options.publish:
        publish(section.page, "masks", section.markdown())


if __name__ == "__main__":
    main()
