"""Peak resident memory of whole fits on threads, as the data grows."""

from functools import partial

import numpy as np

import dask_anorm as an
from benchmarks.harness import folder, side_by_side, simulated, true_correlation, write
from benchmarks.pages import Section

CASES = [
    ("512 x 64³, 1 GiB", (512, 64, 64, 64), True, "512MB"),
    ("5120 x 64³, 10 GiB", (5120, 64, 64, 64), True, "512MB"),
    ("512³, 1 GiB, no replicates", (512, 512, 512), False, "256MB"),
]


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
