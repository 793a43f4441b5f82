"""Fit and impute Zarr stores with scattered holes and with a land mask, beside a complete one.

    python -m benchmarks.missing [--gib 2] [--memory-limit 400MB]

A replicate is 8 x 32 x 32 float64 cells, so 2 GiB is 32,768 of them. Each step runs in a fresh
process. The disk needs room for four times the store: two inputs, and the imputed mean and std.
"""

import argparse
import shutil
from functools import partial

import dask.array as da
import numpy as np

import dask_anorm as an
from benchmarks import harness

REPLICATE = (8, 32, 32)


def scattered(y):
    """1% of the cells, at random."""
    return da.random.default_rng(0).random(y.shape, chunks=y.chunks) < 0.01


def land(y):
    """An island over 30% of the last two dims, in every replicate."""
    rows, columns = np.ogrid[-1:1:32j, -1:1:32j]
    distance = np.hypot(rows - 0.1, columns) + 0.1 * np.sin(5 * np.arctan2(rows - 0.1, columns))
    return distance < np.quantile(distance, 0.3)


def _fit(store, saved, limit):
    fit = an.fit(store, replicates=0, memory_limit=limit)
    fit.save(saved, overwrite=True)
    error = max(
        abs(fit.corr[axis].values - harness.true_correlation(size, axis - 1)).max()
        for axis, size in enumerate(REPLICATE, 1)
    )
    outcome = f"{fit.passes} passes" + ("" if fit.converged else ", NOT converged")
    return f"{fit.solver or 'no holes'}, {outcome}, correlations within {error:.4f}"


def _impute(store, saved, out, limit):
    filled = an.load(saved).impute(store, memory_limit=limit)
    plain = {name: {"compressors": None} for name in filled.data_vars}
    filled.to_zarr(out, encoding=plain, consolidated=False)
    return f"{filled.attrs['solver']}, {filled.attrs['n_missing']:,} cells, mean and std written"


def measure(function, *arguments):
    return harness.measure(partial(partial, function, *arguments))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gib", type=float, default=2.0, help="the size of each store")
    parser.add_argument("--memory-limit", default="400MB")
    options = parser.parse_args()
    shape = (round(options.gib * 2**27 / np.prod(REPLICATE)), *REPLICATE)
    limit = options.memory_limit
    print(f"{' x '.join(map(str, shape))} float64, memory_limit={limit}\n")
    print("| data | step | seconds | to the complete fit | peak resident MB | outcome |")
    print("|---|---|---|---|---|---|")
    with harness.folder() as folder:
        saved, holey, out = folder / "fit.zarr", folder / "holey.zarr", folder / "out.zarr"
        complete = harness.write(harness.simulated(shape), folder / "complete.zarr")
        base = measure(_fit, complete, saved, limit)

        def report(name, step, run):
            figures = f"{run.seconds:.1f} | {run.seconds / base.seconds:.1f} | {run.peak_mb:.0f}"
            print(f"| {name} | {step} | {figures} | {run.value} |", flush=True)

        report("complete", "fit", base)
        y = da.from_zarr(str(complete))
        for mask in (scattered, land):
            harness.write(da.where(mask(y), np.nan, y), holey)
            report(mask.__name__, "fit", measure(_fit, holey, saved, limit))
            report(mask.__name__, "impute", measure(_impute, holey, saved, out, limit))
            shutil.rmtree(holey)
            shutil.rmtree(out)


if __name__ == "__main__":
    main()
