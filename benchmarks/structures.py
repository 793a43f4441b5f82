"""Fit two long modes from Zarr, each in a fresh process: peak memory and what was recovered.

    python -m benchmarks.structures [--steps 200000] [--variables 50000] [--folder DIR]

At the default sizes each store takes 1.6 GB, and is removed afterwards. The data is simulated with
plain NumPy, so it owes nothing to the code that fits it.
"""

import argparse
import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import zarr
from scipy import linalg, signal

import dask_anorm as an
from benchmarks.harness import measure

RHO, RANK, SCALE, LEVEL = 0.8, 10, 2.0, 5.0
CHUNK_CELLS = 2**20


def side_covariance(size, rho):
    """Decaying correlations and unequal variances, with mean diagonal 1."""
    spread = np.sqrt(np.linspace(0.5, 1.5, size))
    return linalg.toeplitz(rho ** np.arange(size)) * np.outer(spread, spread)


def true_factors(size):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(size, RANK)) * np.linspace(0.5, 0.2, RANK)
    return loadings, rng.uniform(0.5, 1.5, size)


def create(path, shape, dims):
    rows = max(CHUNK_CELLS // int(np.prod(shape[1:])), 1)
    chunks = (rows, *shape[1:])
    array = zarr.create_array(
        path, shape=shape, chunks=chunks, dtype="f8", compressors=None, dimension_names=dims
    )
    return array, [slice(at, min(at + rows, shape[0])) for at in range(0, shape[0], rows)]


def write_ar1(path, options):
    side, rng = options.side, np.random.default_rng(1)
    array, spans = create(path, (options.steps, side, side), ["time", "row", "column"])
    left, right = (np.linalg.cholesky(side_covariance(side, rho)) for rho in (0.6, -0.3))
    state = RHO * rng.normal(size=(1, side, side))
    for span in spans:
        noise = rng.normal(size=(span.stop - span.start, side, side))
        series, state = signal.lfilter([np.sqrt(1 - RHO**2)], [1, -RHO], noise, axis=0, zi=state)
        array[span] = LEVEL + np.sqrt(SCALE) * left @ series @ right.T


def fit_ar1(path, options):
    fit = an.fit(path, replicates="time", cov={"time": "ar1"}, memory_limit=options.memory_limit)
    truths = {"row": 0.6, "column": -0.3}
    errors = [
        abs(fit.cov[d] - side_covariance(options.side, rho)).max() for d, rho in truths.items()
    ]
    return fit, {
        "rho": [float(fit.parameters["time"]["rho"]), RHO],
        "scale": [fit.scale, SCALE],
        "largest error of a covariance entry": float(max(errors)),
        "rms error of the mean": float(np.sqrt(((fit.mean - LEVEL) ** 2).mean())),
    }


def write_factor(path, options):
    (loadings, noise), rng = true_factors(options.variables), np.random.default_rng(1)
    array, spans = create(path, (options.samples, options.variables), ["sample", "variable"])
    for span in spans:
        count = span.stop - span.start
        common = rng.normal(size=(count, RANK)) @ loadings.T
        array[span] = LEVEL + common + np.sqrt(noise) * rng.normal(size=common.shape)


def fit_factors(path, options):
    cov = {"variable": an.Factor(RANK)}
    fit = an.fit(path, replicates="sample", cov=cov, memory_limit=options.memory_limit)
    loadings, noise = true_factors(options.variables)
    found = fit.parameters["variable"]
    estimate = np.sqrt(fit.scale) * found["loadings"].values
    rotated = estimate @ linalg.orthogonal_procrustes(estimate, loadings)[0]
    ratios = fit.scale * found["noise_variances"].values / noise
    return fit, {
        "relative error of the loadings": np.linalg.norm(rotated - loadings)
        / linalg.norm(loadings),
        "rms relative error of the noise variances": float(np.sqrt(np.mean((ratios - 1) ** 2))),
        "the same, from sampling alone": float(np.sqrt(2 / options.samples)),
    }


CASES = {"ar1": (write_ar1, fit_ar1), "factor": (write_factor, fit_factors)}


def prepare(name, path, options):
    def work():
        fit, recovered = CASES[name][1](path, options)
        return {"sizes": fit.sizes, "converged": fit.converged, "passes": fit.passes, **recovered}

    return work


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=200_000, help="of the AR(1) dim")
    parser.add_argument("--side", type=int, default=32, help="of the two dims beside it")
    parser.add_argument("--variables", type=int, default=50_000, help="of the factor dim")
    parser.add_argument("--samples", type=int, default=4_000, help="of the factor dim")
    parser.add_argument("--memory-limit", default="400MB")
    parser.add_argument("--folder", help="for the stores; by default the temporary directory")
    parser.add_argument("--only", choices=CASES)
    options = parser.parse_args()
    for name in [options.only] if options.only else CASES:
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            path = Path(folder) / f"{name}.zarr"
            CASES[name][0](path, options)
            seconds, peak, found = measure(partial(prepare, name, path, options))
        figures = {"case": name, "seconds": round(seconds, 1), "peak resident MB": round(peak)}
        print(json.dumps(figures | found, indent=2), flush=True)


if __name__ == "__main__":
    main()
