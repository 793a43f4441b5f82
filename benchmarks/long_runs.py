"""The sampler's default run on a large store: exact, on a subsample, and in another checkout.

    python -m benchmarks.long_runs [--gib 1] [--limit 1GB] [--release PATH] [ROW ...]

Each row is a fresh process. An exact run is stopped after a few sweeps, and its time is projected
from the fastest of them. Its draws must be those of the first row. A subsample runs to its end.
"""

import argparse
import contextlib
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import harness, pages

SWEEPS = 1200  # of the default run
ROWS = {
    "release": "the other checkout",
    "data": "exact, sweeping the data",
    "default": "exact, as by default",
    "subsample": '`subsample="auto"`',
}
HEADER = ["sampler", "setup, s", "a sweep, s", "the run, s", "ratio", "peak, MB"]


class Enough(Exception):
    """The sweeps have been timed."""


def prepare(row, path, options):
    """The run of one row. It returns the seconds of each sweep, and what to check."""
    if row == "release":
        sys.path.insert(0, str(options.release.resolve()))
    import dask_anorm as an

    module = sys.modules[an.sample_posterior.__module__]
    assert (row == "release") <= Path(module.__file__).is_relative_to(sys.path[0])
    run_jobs, seconds, traces = module.run_jobs, [], []

    def timed(*arguments):
        began, results = time.perf_counter(), run_jobs(*arguments)
        seconds.append(time.perf_counter() - began)
        if row != "subsample":
            traces.append([chain.state.covariances[-1].dense() for chain, _ in results])
            if len(seconds) == options.sweeps:
                raise Enough
        return results

    def run():
        warnings.filterwarnings("ignore", "At its present pace")
        with contextlib.suppress(Enough):
            post = an.sample_posterior(
                path, replicates=0, seed=1, memory_limit=options.limit, **more
            )
            traces.append(list(post.corr.values()))
        return seconds, traces

    module.run_jobs = timed
    if row != "subsample":
        module._STRETCH_SECONDS = 1e-9  # a sweep at a time
    # So short a run does not repay adding up the moments.
    more = {"data": {"draws": options.sweeps, "warmup": 0}, "subsample": {"subsample": "auto"}}
    more = more.get(row, {})
    return run


def main():
    from benchmarks.sampler import CELL, write_store

    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"among {', '.join(ROWS)}")
    parser.add_argument("--gib", type=float, default=1)
    parser.add_argument("--limit", default="1GB")
    parser.add_argument("--sweeps", type=int, default=3)
    parser.add_argument("--release", type=Path, help="another checkout, to compare with")
    parser.add_argument("--publish", metavar="NAME", help="the markers in docs/bayes.md to fill")
    options = parser.parse_args()
    names = options.rows or list(ROWS)[options.release is None :]
    if set(names) - set(ROWS) or ("release" in names and options.release is None):
        parser.error(f"Choose among {', '.join(ROWS)}. The first needs --release.")
    replicates, rows, first, draws = round(options.gib * 2**27 / np.prod(CELL)), [], None, None
    with harness.folder() as folder:
        write_store(path := folder / "y.zarr", replicates)
        for name in names:
            found = harness.measure(partial(prepare, name, path, options))
            seconds, traces = found.value
            setup, sweep = found.seconds - sum(seconds), min(seconds)
            if name == "subsample":
                sweep = sum(seconds) / SWEEPS
                for k, corr in enumerate(traces[0]):
                    error = 6 * (len(corr) / replicates / np.prod(CELL)) ** 0.5
                    np.testing.assert_allclose(
                        corr, harness.true_correlation(len(corr), k), 0, error
                    )
            else:
                draws = draws or traces
                np.testing.assert_allclose(traces, draws, rtol=1e-8)
            whole = setup + SWEEPS * sweep
            first = first or whole
            figures = [f"{setup:.0f}", f"{sweep:.3g}", f"{whole:,.0f}", f"{first / whole:,.1f}"]
            rows.append([ROWS[name], *figures, f"{found.peak_mb:.0f}"])
            print(dict(zip(HEADER, rows[-1], strict=True)), flush=True)
    if options.publish:
        table = pages.Section("bayes.md", HEADER, rows).markdown()
        caption = f"{options.gib:g} GiB, with `memory_limit={options.limit!r}`:"
        pages.publish("bayes.md", options.publish, f"{caption}\n\n{table}")


if __name__ == "__main__":
    main()
