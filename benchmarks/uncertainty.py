"""Time and memory of `Fit.uncertainty` against the fit of the same store.

python -m benchmarks.uncertainty [--replicates 1024] [--repeats 1] [--publish]
"""

import argparse
from functools import partial

import numpy as np

import dask_anorm as an
from benchmarks.harness import folder, side_by_side, simulated, write
from benchmarks.pages import Section, publish

FIELD, LIMIT = (64, 64, 64), "512MB"


def _fit(path):
    fit = an.fit
    return lambda: fit(path, replicates=0, memory_limit=LIMIT).passes


def _uncertainty(path, saved):
    fit = an.load(saved)

    def work():
        """The median ratio to the model's own errors, which are right for this data."""
        found, ratios = fit.uncertainty(path, memory_limit=LIMIT), []
        for dim, errors in found.corr.items():
            pairs = np.triu_indices(fit.sizes[dim], 1)
            own = (1 - fit.corr[dim].values[pairs] ** 2) * np.sqrt(fit.sizes[dim] / fit.n_observed)
            ratios += [*errors.values[pairs] / own]
        return float(np.median(ratios))

    return work


def run(repeats, replicates=1024):
    """Each in a fresh process."""
    with folder() as place:
        path = write(simulated((replicates, *FIELD)), place / "y.zarr")
        an.fit(path, replicates=0, memory_limit=LIMIT).save(saved := place / "fit.zarr")
        contenders = {"fit": partial(_fit, path), "errors": partial(_uncertainty, path, saved)}
        fit, errors = side_by_side(contenders, repeats).values()
    assert abs(errors.value - 1) < 0.1
    size = f"{replicates} x 64³, {replicates / 512:.3g} GiB"
    row = [size, LIMIT, f"{fit.seconds:.1f}", f"{errors.seconds:.1f}"]
    row += [
        f"**{errors.seconds / fit.seconds:.1f}**",
        f"**{errors.peak_mb:.0f}**",
        f"{errors.value:.2f}",
    ]
    header = [
        "data",
        "limit",
        "fit, s",
        "uncertainty, s",
        "in fits",
        "peak MB",
        "against true errors",
    ]
    return Section("uncertainty.md", header, [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=1024, help="of 2 MiB each")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--publish", action="store_true", help="write the table into the manual")
    options = parser.parse_args()
    section = run(options.repeats, options.replicates)
    print(section.markdown(), flush=True)
    if options.publish:
        publish(section.page, "uncertainty", section.markdown())
