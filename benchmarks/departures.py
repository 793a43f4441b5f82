"""Time and memory of `patterns`, `noise` and "student" against the plain fit of the same store."""

import warnings
from functools import partial

import dask.array as da
import numpy as np

import dask_anorm as an
from benchmarks.harness import folder, side_by_side, simulated, write
from benchmarks.pages import Section

SHAPE, LIMIT, LEVEL = (1024, 64, 64, 64), "512MB", 10.0
CHUNKS = (8, *SHAPE[1:])


def with_patterns(y):
    rng = np.random.default_rng(1)
    waves = np.cos(np.outer(np.arange(1, 11), np.linspace(0, np.pi, SHAPE[1])))
    patterns = np.einsum("ri,rj,rk->rijk", waves, waves[::-1], np.roll(waves, 3, axis=0))
    amplitudes = da.from_array(rng.normal(size=(SHAPE[0], 10)), (CHUNKS[0], 10))
    return y + da.tensordot(amplitudes, patterns, 1)


def with_noise(y):
    return y + 0.5 * da.random.default_rng(1).standard_normal(SHAPE, chunks=CHUNKS)


def with_tails(y):
    spreads = np.sqrt(6 / np.random.default_rng(1).chisquare(6, (SHAPE[0], 1, 1, 1)))
    return LEVEL + (y - LEVEL) * spreads


CASES = {
    "patterns=10": (with_patterns, {"patterns": 10}),
    "noise=True": (with_noise, {"noise": True}),
    'family="student"': (with_tails, {"family": "student"}),
}


def _fit(path, model):
    fit = an.fit
    warnings.simplefilter("ignore", an.AnormWarning)  # that the plain model misfits

    def work():
        result = fit(path, replicates=0, memory_limit=LIMIT, **model)
        assert result.converged
        return result.passes

    return work


def run(repeats):
    """Each store is simulated from the model that is fitted to it."""
    rows = []
    for name, (departure, model) in CASES.items():
        with folder() as place:
            path = write(departure(simulated(SHAPE).rechunk(CHUNKS)), place / "y.zarr")
            contenders = {"plain": partial(_fit, path, {}), name: partial(_fit, path, model)}
            plain, own = side_by_side(contenders, repeats).values()
        figures = [f"{own.peak_mb:.0f}", f"{own.seconds:.1f}", str(own.value)]
        beside = [
            f"{plain.seconds:.1f}",
            str(plain.value),
            f"**{own.seconds / plain.seconds:.1f}**",
        ]
        rows.append([f"`{name}`", *figures, *beside])
    header = ["model", "peak MB", "s", "passes", "plain fit, s", "its passes", "time against it"]
    return Section("performance.md", header, rows)
