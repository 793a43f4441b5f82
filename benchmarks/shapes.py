"""Whole fits of twelve arrays that are drawn from a seed, against the textbook Dask flip-flop.

    python -m benchmarks.shapes --seed 2 --sweeps 1 --keep rows.json --publish

Each row is printed, and kept, as soon as it is measured. The same command goes on from there.
"""

import argparse
import json
import math
import statistics
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import numpy as np
import zarr
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

import dask_anorm as an
from benchmarks import baselines
from benchmarks.harness import folder, measure
from benchmarks.pages import Section, publish
from benchmarks.passes import dgemm_rate
from dask_anorm._kernels.products import triangular_product
from dask_anorm._kernels.tiling import pass_over

COUNT = 12
SEED = 2  # one that the code was not tuned on
HEADER = ["data", "stored", "flip-flop", "`fit`", "floors", "ratio"]
_CHUNK_BYTES = 2**23
_LEAST_REPLICATES = 24
_LEAST_FIBRES = 50  # for each label of a mode
_NOISE = 0.1  # of the smooth field's standard deviation


class Case(NamedTuple):
    """An array whose first axis is replicates."""

    shape: tuple[int, ...]
    dtype: str
    compressed: bool
    in_slabs: bool  # its chunks hold whole replicates; or else long series of a few cells
    separable: bool  # or else smooth, with noise on top
    rhos: tuple[float, ...]  # the correlation of neighbours along each mode

    @property
    def chunks(self):
        """Of about 8 MiB at most."""
        cells = _CHUNK_BYTES // np.dtype(self.dtype).itemsize
        chunks = list(self.shape)
        while math.prod(chunks) > cells:
            cuttable = chunks[0] > 1 if self.in_slabs else max(chunks[1:]) == 1
            axis = 0 if cuttable else 1 + int(np.argmax(chunks[1:]))
            chunks[axis] = math.ceil(chunks[axis] / 2)
        return tuple(chunks)


def drawn(seed, scale=1.0):
    """Sizes are uniform in their logarithm. Each choice of two holds for half of the arrays."""
    random = np.random.default_rng(seed)
    modes = random.permutation(np.resize([2, 3, 4, 5], COUNT))
    choices = [random.permutation(COUNT) % 2 == 0 for _ in range(4)]
    cases = []
    for count, single, *others in zip(modes, *choices, strict=True):
        dtype = np.dtype("float32" if single else "float64")
        cells = 2**30 * _log_uniform(random, 0.25, 2) / dtype.itemsize
        while True:
            sizes = np.rint(_log_uniform(random, 3, 1500, count)).astype(int).tolist()
            replicates = cells / math.prod(sizes)
            if replicates >= _LEAST_REPLICATES and cells >= _LEAST_FIBRES * max(sizes) ** 2:
                break
        shape = (max(round(replicates * scale), _LEAST_REPLICATES), *sizes)
        rhos = tuple(random.uniform(0.5, 0.95, count).tolist())
        cases.append(Case(shape, dtype.name, *map(bool, others), rhos))
    return cases


def _log_uniform(random, low, high, count=None):
    return np.exp(random.uniform(math.log(low), math.log(high), count))


def generated(case, seed):
    """AR(1) along each mode, around 10."""
    y = np.empty(case.shape, case.dtype)
    lags = [np.abs(np.subtract.outer(np.arange(m), np.arange(m))) for m in case.shape[1:]]
    roots = [np.linalg.cholesky(rho**lag) for rho, lag in zip(case.rhos, lags, strict=True)]
    roots = [np.where(each > 1e-12, each, 0) for each in roots]  # denormal numbers are slow
    step = max(2**19 // y[0].size, 1)

    def fill(start):
        random, out = np.random.Generator(np.random.SFC64([seed, start])), y[start : start + step]
        field = random.standard_normal(out.shape, np.float32)
        with pass_over(y.size):
            for axis, root in enumerate(roots, 1):
                field = triangular_product(field, root, axis, overwrite=True)
        np.add(field, 10.0, out=out, dtype=y.dtype)
        if not case.separable:  # uniform, which is quick to draw
            out += (random.random(out.shape, y.dtype) - 0.5) * (_NOISE * 12**0.5)

    with threadpool_limits(1), ThreadPoolExecutor(CPU_COUNT) as pool:
        list(pool.map(fill, range(0, len(y), step)))
    return y


def _ours(path):
    y = zarr.open_array(path)
    an.fit(np.arange(3.0), replicates=0)  # for the imports that a first call makes
    warnings.filterwarnings("ignore", "The fitted model gives a cell")

    def work():
        result = an.fit(y, replicates=0, memory_limit=y.nbytes // 2)
        assert result.converged
        figures = {name: getattr(result, name) for name in ("loglik", "passes", "reads")}
        return figures, [each.values for each in result.cov.values()]

    return work


def _theirs(path, sweeps):
    y = da.from_zarr(path)
    if y.chunksize[1:] != y.shape[1:]:  # as a user soon would: a product across chunks is far worse
        y = y.rechunk((max(_CHUNK_BYTES * len(y) // y.nbytes, 1), *y.shape[1:]))
    steps = None if sweeps is None else 1 + sweeps * (y.ndim - 1)
    return lambda: [(x, time.perf_counter()) for x in islice(baselines.textbook_steps(y), steps)]


def measured(case, seed, sweeps):
    """The figures of one row. With `sweeps`, the baseline's time is projected from so many."""
    y = generated(case, seed)
    with folder() as place:
        path, codec = place / "y.zarr", zarr.codecs.ZstdCodec() if case.compressed else None
        zarr.create_array(path, data=y, chunks=case.chunks, compressors=codec)
        ours, theirs = measure(partial(_ours, path)), measure(partial(_theirs, path, sweeps))
    (_, *logliks), ends = zip(*theirs.value, strict=True)
    timed, figures, matrices = len(logliks), *ours.value
    if sweeps is not None:
        rehearsed, whiteners = baselines.rehearsed(y)
        np.testing.assert_allclose(rehearsed[:timed], logliks, rtol=0, atol=1e-5 * y.size)
        for axis, whitener in whiteners.items():
            assert baselines.score(whitener @ matrices[axis - 1] @ whitener.T) < 1e-4
        logliks = rehearsed
    np.testing.assert_allclose(figures["loglik"], logliks[-1], rtol=0, atol=1e-7 * y.size)
    seconds = theirs.seconds + (len(logliks) / timed - 1) * (ends[-1] - ends[0])
    return {
        "case": case._asdict(),
        "theirs": {"seconds": seconds, "passes": len(logliks), "projected": timed < len(logliks)},
        "ours": figures | {"seconds": ours.seconds, "peak_mb": ours.peak_mb},
        "floors": ours.seconds * dgemm_rate(1536) / (3 * y.size * sum(y.shape[1:])),
        "ratio": seconds / ours.seconds,
    }


def _row(found):
    case, theirs, ours = Case(**found["case"]), found.get("theirs"), found.get("ours")
    size = math.prod(case.shape) * np.dtype(case.dtype).itemsize / 2**30
    codec, chunks = "zstd" if case.compressed else "raw", "slabs" if case.in_slabs else "series"
    described = [
        f"{' x '.join(map(str, case.shape))}, {'separable' if case.separable else 'noisy'}",
        f"{size:.2f} GiB, {case.dtype}, {codec}, {chunks}",
    ]
    if ours is None:
        return [*described, "", "refused at this limit", "", "**0**"]
    return [
        *described,
        f"{theirs['seconds']:.1f} s{' projected' * theirs['projected']}, {theirs['passes']} passes",
        f"{ours['seconds']:.1f} s, {ours['passes']} passes, {ours['reads']:.1f} reads, "
        f"{ours['peak_mb']:.0f} MB",
        f"{found['floors']:.1f}",
        f"**{found['ratio']:.1f}**",
    ]


def run(repeats=1, seed=SEED, scale=1.0, sweeps=1, rows=range(COUNT), keep=None):
    """Each row is one run, whatever `repeats` is. The file `keep` holds the rows so far."""
    kept = json.loads(keep.read_text()) if keep and keep.exists() else {}
    cases, found = drawn(seed, scale), []
    for number in rows:
        if (key := f"seed {seed}, scale {scale}, row {number}") not in kept:
            try:
                kept[key] = measured(cases[number], seed, sweeps)
            except an.MemoryLimitError:
                kept[key] = {"case": cases[number]._asdict(), "ratio": 0.0}
            if keep:
                keep.write_text(json.dumps(kept))
        found.append(kept[key])
        print(number, *_row(kept[key]), sep=" | ", flush=True)
    ratios = [each["ratio"] for each in found]
    totals = [
        [f"the {name}, seed {seed}", "", "", "", "", f"**{of(ratios):.1f}**"]
        for name, of in (("median", statistics.median), ("worst", min))
    ]
    return Section("performance.md", HEADER, [*map(_row, found), *totals])


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.shapes", description=__doc__)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--scale", type=float, default=1.0, help="of the number of replicates")
    parser.add_argument("--sweeps", type=int, help="time so many of the baseline's, and project")
    parser.add_argument("--rows", type=int, nargs="+", default=range(COUNT))
    parser.add_argument("--keep", type=Path, help="a JSON file of the rows that are done")
    parser.add_argument("--publish", action="store_true", help="write the table into the manual")
    given = vars(parser.parse_args())
    publishing, section = given.pop("publish"), run(**given)
    print(section.markdown())
    if publishing:
        publish(section.page, "shapes", section.markdown())
