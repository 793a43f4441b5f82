"""`fit` beside flip-flop, from a Zarr store and in memory."""

import os
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import zarr

import dask_anorm as an
from benchmarks import baselines
from benchmarks.harness import folder, side_by_side, simulated, write
from benchmarks.pages import Section, bar_chart


def era5():
    """2 m temperature over the UK: 31 days x 24 hours x 33 x 49, in float32."""
    if "DASK_ANORM_DATA" not in os.environ:
        raise SystemExit("Set DASK_ANORM_DATA to the folder that holds era5_uk.nc.")
    return an.open_array(Path(os.environ["DASK_ANORM_DATA"], "era5_uk.nc")).values


def _ours(path, in_memory):
    y, fit = zarr.open_array(path), an.fit
    y, limit = (y[:], None) if in_memory else (y, y.nbytes // 2)
    fit(np.arange(3.0), replicates=0)  # for the imports that a first call makes

    def work():
        result = fit(y, replicates=0, memory_limit=limit)
        assert result.converged
        return result.loglik, result.passes

    return work


def _theirs(path, in_memory):
    if in_memory:
        return partial(baselines.careful_numpy, zarr.open_array(path)[:])
    return partial(baselines.textbook_dask, da.from_zarr(path))


def run(repeats):
    """Both stop at the same score, and must reach the same log-likelihood."""
    cases = {
        "512 x 64³, 1 GiB, from Zarr": (lambda: simulated((512, 64, 64, 64)), False, False),
        "the same with zstd": (lambda: simulated((512, 64, 64, 64)), True, False),
        "ERA5 tiled 16 times, from Zarr": (lambda: np.tile(era5(), (16, 1, 1, 1)), False, False),
        "128 x 64³, 256 MiB, in memory": (lambda: simulated((128, 64, 64, 64)), False, True),
        "ERA5, in memory": (era5, False, True),
    }
    rows, ratios = [], {}
    for name, (make, compress, in_memory) in cases.items():
        with folder() as place:
            path = write(make(), place / "y.zarr", compress)
            both = {each: partial(each, path, in_memory) for each in (_ours, _theirs)}
            # Runs in memory are short, so they are noisy, and cheap to repeat.
            ours, theirs = side_by_side(both, 3 * repeats if in_memory else repeats).values()
        np.testing.assert_allclose(ours.value[0], theirs.value[0], rtol=1e-9)
        ratios[name] = theirs.seconds / ours.seconds
        rows.append(
            [
                name,
                "NumPy" if in_memory else "Dask",
                *(
                    f"{m.seconds:.2f} s, {m.value[1]} passes, {m.peak_mb:.0f} MB"
                    for m in (theirs, ours)
                ),
                f"**{ratios[name]:.1f}**",
            ]
        )
    bar_chart(ratios, "times as fast as flip-flop", "whole-fit.svg")
    return Section("performance.md", ["data", "against", "flip-flop", "`fit`", "ratio"], rows)
