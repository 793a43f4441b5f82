"""Sample a binary store whose latent array is larger than memory, beside a normal sweep.

    python -m benchmarks.probit [--gib 2] [--method auto] [--single] [--memory-limit 400MB]

Each family runs one chain in a fresh process. The normal one has the same data at a byte a cell, in
memory if that fits, which makes its sweep as cheap as it can be. Scratch space needs three times
--gib, or six with --single.
"""

import argparse
import functools
import math
import statistics
import time
import warnings
from unittest import mock

import dask_anorm as an
from benchmarks import harness
from dask_anorm._inference.gibbs.sweep import Sampler

REPLICATE = (32, 32, 32)


def _prepare(path, options, **model):
    y, seconds, step = an.open_array(path), [], Sampler.step
    warnings.filterwarnings("ignore", "The data has only the values")
    # Compile the kernels, so that no sweep includes that.
    an.sample_posterior(y[(slice(6),) * y.ndim].load(), draws=1, warmup=0, chains=1, **model)

    def timed(sampler, state):
        began = time.perf_counter()
        state = step(sampler, state)
        seconds.append(time.perf_counter() - began)
        return state

    def work():
        run = {"draws": options.sweeps, "warmup": 0, "chains": 1, "seed": 0}
        with mock.patch.object(Sampler, "step", timed):
            post = an.sample_posterior(y, memory_limit=options.memory_limit, **run, **model)
        return statistics.median(seconds), post._metadata.method

    return work


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gib", type=float, default=2.0, help="the size of the latent array")
    parser.add_argument("--method", default="auto", choices=["auto", "cells", "blocks"])
    parser.add_argument("--single", action="store_true", help="one cube, with no replicates")
    parser.add_argument("--sweeps", type=int, default=2)
    parser.add_argument("--memory-limit", default="400MB")
    options = parser.parse_args()
    cells = options.gib * 2**27
    shape = (round(cells / math.prod(REPLICATE)), *REPLICATE)
    shape = (round(cells ** (1 / 3)),) * 3 if options.single else shape
    model = {"replicates": None if options.single else 0}
    families = {"normal": {}, "probit": {"method": options.method}}

    print(f"{' x '.join(map(str, shape))} binary cells, memory_limit={options.memory_limit}\n")
    print("| family | seconds a sweep | to a normal sweep | whole run | peak resident MB |")
    print("|---|---|---|---|---|")
    with harness.folder() as folder:
        ties = harness.simulated(shape, not options.single) > 10.5
        path, base = harness.write(ties, folder / "ties.zarr"), None
        for family, more in families.items():
            prepare = functools.partial(_prepare, path, options, family=family, **model, **more)
            run = harness.measure(prepare)
            sweep, method = run.value
            base, name = base or sweep, family + f", by {method}" * bool(more)
            figures = f"{sweep:.2f} | {sweep / base:.1f} | {run.seconds:.1f} | {run.peak_mb:.0f}"
            print(f"| {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
