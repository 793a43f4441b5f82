"""The cost of 20 covariates against the plain fit, and how often intervals for effects cover."""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import xarray as xr

import dask_anorm as an
from benchmarks.harness import folder, measure, simulated, write
from benchmarks.pages import Section, publish

REPLICATES, FIELD, LIMIT = 1024, (64, 64, 64), "512MB"
DIMS = ("time", "x", "y", "z")
# The mean, and how many covariates run over each set of dims.
CASES = {
    "time": (None, {("time",): 12, ("time", "x"): 4, ("time", "z"): 4}),
    "space": ("constant", {("time",): 12, ("x", "y"): 6, ("x", "y", "z"): 2}),
    "full": (None, {("time",): 19, DIMS: 1}),
}


def _fit(place, case):
    y, model = an.open_array(place / "y.zarr", dims=DIMS), {}
    if case is not None:
        rng, (mean, counts) = np.random.default_rng(1), CASES[case]
        spans = [dims for dims, count in counts.items() for _ in range(count)]
        arrays = [
            an.open_array(place / "full.zarr", dims=DIMS)
            if dims == DIMS
            else xr.DataArray(rng.normal(size=[y.sizes[d] for d in dims]), dims=dims)
            for dims in spans
        ]
        model = {"mean": mean, "covariates": {f"x{k}": x for k, x in enumerate(arrays)}}
    fit = an.fit

    def work():
        start = time.process_time()
        result = fit(y, replicates="time", memory_limit=LIMIT, reml=bool(model), **model)
        assert result.converged
        if model:  # the data has none of these effects
            assert result.effects.p_value.filter(like="x").min() > 1e-5
        return result.passes, time.process_time() - start

    return work


def run(repeats, replicates=REPLICATES, cases=tuple(CASES)):
    """By REML, with the effects' degrees of freedom. The plain fit is by maximum likelihood."""
    import dask.array as da

    def median(case):
        runs = [measure(partial(_fit, place, case)) for _ in range(repeats)]
        return sorted(runs)[len(runs) // 2]

    rows, shape = [], (replicates, *FIELD)
    with folder() as place:
        write(simulated(shape), place / "y.zarr")
        if "full" in cases:
            noise = da.random.default_rng(2).standard_normal(shape, chunks=(8, *FIELD))
            write(noise, place / "full.zarr")
        plain = median(None)
        for case in (None, *cases):
            own = median(case) if case else plain
            counts = CASES[case][1].items() if case else ()
            name = "; ".join(f"{count} over {', '.join(dims)}" for dims, count in counts) or "none"
            figures = [f"{own.peak_mb:.0f}", f"{own.seconds:.1f}", str(own.value[0])]
            rows.append([name, *figures, f"**{own.seconds / plain.seconds:.1f}**"])
            print(*rows[-1], f"(CPU {own.value[1]:.1f} s)", sep=" | ", flush=True)
    header = ["covariates", "peak MB", "s", "passes", "time against the plain fit"]
    return Section("covariates.md", header, rows)


# The sizes beside the ten replicates, their structures, and the share of cells that is missing.
DESIGNS = {
    "unstructured": ((4,), ["unstructured"], 0.0),
    "ar1, with holes": ((6,), ["ar1"], 0.2),
    "two unstructured": ((4, 3), ["unstructured"] * 2, 0.0),
}


def covered(design, reml, seed):
    """Whether the interval of each effect of "arm * time" holds its true value, which is 0."""
    (sizes, structures, share), rng = DESIGNS[design], np.random.default_rng(seed)
    values = rng.normal(size=(10, *sizes))
    for axis, size in enumerate(sizes, 1):
        root = np.linalg.cholesky(0.6 ** abs(np.subtract.outer(range(size), range(size))))
        values = np.moveaxis(np.tensordot(root, values, (1, axis)), 0, axis)
    values[:, 1:][rng.random(values[:, 1:].shape) < share] = np.nan
    dims = ("subject", "time", "site")[: values.ndim]
    y = xr.DataArray(values, {"arm": ("subject", list("ab") * 5)}, dims)
    model = {"cov": dict(zip(dims[1:], structures, strict=True)), "mean": "constant", "tol": 1e-4}
    found = an.fit(y, replicates="subject", covariates="arm * time", reml=reml, **model).effects
    return ((found.lower < 0) & (found.upper > 0)).to_numpy()


def coverage(count, designs=tuple(DESIGNS), methods=(True, False)):
    warnings.simplefilter("ignore", an.AnormWarning)
    for design in designs:
        for reml in methods:
            rates = np.mean([covered(design, reml, seed) for seed in range(count)], axis=0)
            each = ", ".join(f"{rate:.1%}" for rate in rates)
            print(f"{design}, reml={reml}, {count} sets: {rates.mean():.1%} ({each})", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=REPLICATES, help="of 2 MiB each")
    parser.add_argument("--only", nargs="*", help=f"of {list(CASES)}, or of {list(DESIGNS)}")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--coverage", type=int, metavar="SETS", help="simulate intervals instead")
    options = parser.parse_args()
    if options.coverage:
        coverage(options.coverage, options.only or DESIGNS)
    else:
        section = run(options.repeats, options.replicates, options.only or CASES)
        if options.replicates == REPLICATES:
            publish(section.page, "covariates", section.markdown())
