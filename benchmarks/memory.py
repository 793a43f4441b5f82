"""Peak resident memory of whole fits on threads, as the data grows.

Run as `python -m benchmarks.memory`, it holds a process's growth against the limit and the plan.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import psutil
import xarray as xr

import dask_anorm as an
from benchmarks.harness import folder, measure, side_by_side, simulated, true_correlation, write
from benchmarks.pages import Section, publish

CASES = [
    ("512 x 64³, 1 GiB", (512, 64, 64, 64), True, "512MB"),
    ("5120 x 64³, 10 GiB", (5120, 64, 64, 64), True, "512MB"),
    ("512³, 1 GiB, no replicates", (512, 512, 512), False, "256MB"),
]

# By name: the row's text, the shape, how the data is given, and the limit.
LIMIT_CASES = {
    "zarr": ("Zarr", (1460, 180, 360), "zarr", "300MB"),
    "netcdf": ("compressed NetCDF files of 20 steps", (1460, 180, 360), "netcdf", "300MB"),
    "xarray": ("the same by `open_mfdataset`", (1460, 180, 360), "xarray", "300MB"),
    "anomaly": ('`y - y.mean("time")`', (1460, 180, 360), "anomaly", "300MB"),
    "fine": ("Zarr", (96, 721, 1440), "zarr", "300MB"),
    "long": ("Zarr", (400, 1500, 5), "zarr", "150MB"),
    "advised": ("Zarr", (400, 1500, 5), "zarr", "650MB"),
}
MOST_PASSES = 6  # nothing more is held after these


def worst_error(fit):
    """The largest distance of a correlation from the one that was simulated."""
    pairs = enumerate(fit.corr.values())
    return max(float(np.abs(corr - true_correlation(len(corr), k)).max()) for k, corr in pairs)


def _fit(path, replicated, limit):
    fit = an.fit

    def work():
        result = fit(path, replicates=0 if replicated else None, memory_limit=limit)
        assert result.converged
        return result.passes, worst_error(result)

    return work


def run(repeats):
    """The last column compares each store with the first."""
    with folder() as place:
        contenders = {
            name: partial(
                _fit, write(simulated(shape, replicated), place / name), replicated, limit
            )
            for name, shape, replicated, limit in CASES
        }
        found = side_by_side(contenders, repeats)
    first, rows = found[CASES[0][0]], []
    for name, _, replicated, limit in CASES:
        seconds, peak, (passes, error) = found[name]
        ratios = f"{seconds / first.seconds:.1f}, {peak / first.peak_mb:.2f}" if replicated else ""
        figures = [f"**{peak:.0f}**", f"{seconds:.1f}", str(passes), f"{error:.4f}"]
        rows.append([name, limit, *figures, ratios])
    header = ["data", "limit", "peak MB", "s", "passes", "worst correlation error"]
    return Section("performance.md", [*header, "time, memory against 1 GiB"], rows)


def _stored(place, shape, form):
    """A smooth float32 field with a little noise, as a store or as a pattern of files."""
    from scipy.signal import lfilter

    files = form in ("netcdf", "xarray")
    path = place / f"{'x'.join(map(str, shape))}{'' if files else '.zarr'}"
    if not path.exists():
        rng = np.random.default_rng(0)
        values = rng.standard_normal(shape, np.float32)
        for axis in (1, 2):
            values = lfilter(np.float32([0.436]), np.float32([1, -0.9]), values, axis)
        values += 0.1 * rng.standard_normal(shape, np.float32)
        y = xr.DataArray(values, {"time": np.arange(shape[0])}, ["time", "lat", "lon"], "y")
        if files:
            path.mkdir()
            for at in range(0, shape[0], 20):
                encoding = {"y": {"zlib": True, "complevel": 1}}
                y[at : at + 20].to_netcdf(path / f"{at:05}.nc", encoding=encoding)
        else:
            steps = min(max(2**24 // y[0].nbytes, 1), 20)
            encoding = {"y": {"compressors": None}}
            y.chunk(time=steps).to_zarr(path, encoding=encoding, consolidated=False)
    return str(path / "*.nc" if files else path)


def _limited_fit(path, form, limit):
    y = xr.open_mfdataset(path).y if form == "xarray" else path
    if form == "anomaly":
        y = xr.open_zarr(path, consolidated=False).y
        y = y - y.mean("time")
    planned = an.plan(y, replicates="time", memory_limit=limit)
    before = psutil.Process().memory_info().rss

    def work():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = an.fit(y, replicates="time", memory_limit=limit, max_passes=MOST_PASSES)
        warned = any("will hold about" in str(each.message) for each in caught)
        return before / 1e6, planned.memory / 1e6, planned.memory_limit / 1e6, warned, fit.loglik

    return work


def within_limits(names, shrink):
    """The table of `LIMIT_CASES`, with each size divided by `shrink`."""
    rows, answers = [], {}
    with folder() as place:
        for text, full, form, limit in map(LIMIT_CASES.get, names):
            shape = tuple(max(size // shrink, 5) for size in full)
            found = measure(partial(_limited_fit, _stored(place, shape, form), form, limit))
            before, planned, most, warned, loglik = found.value
            assert np.isclose(loglik, answers.setdefault(shape, loglik), rtol=1e-6)
            growth = found.peak_mb - before
            ratios = [f"**{growth / most:.2f}**", "yes" * warned, f"**{planned / growth:.2f}**"]
            rows.append(
                [" x ".join(f"{m:,}" for m in shape), text, limit, f"{growth:.0f}", *ratios]
            )
            print(" | ".join(rows[-1]), flush=True)
    header = ["shape", "data", "limit", "growth, MB", "against the limit", "warned"]
    return Section("scaling.md", [*header, "plan against growth"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.memory", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(LIMIT_CASES)}; by default all")
    parser.add_argument("--shrink", type=int, default=1, help="divide each size by this")
    arguments = parser.parse_args()
    section = within_limits(arguments.rows or LIMIT_CASES, arguments.shrink)
    if not arguments.rows and arguments.shrink == 1:
        publish(section.page, "limit", section.markdown())
