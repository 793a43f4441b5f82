"""The leading empirical orthogonal functions of some residuals."""

import warnings

import numpy as np
from scipy import linalg

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._errors import AnormWarning
from dask_anorm._inference.patterns.fields import Fields, Weighted

_LARGEST_GRAM = 4096  # beyond it, iterating takes fewer flops
_SPARE = 10  # directions beyond those that are wanted
_MOST_READS = 20
_SETTLED = 1e-6  # the relative change in the variance that the EOFs explain
_RANK_TOLERANCE = 1e-13  # of the largest eigenvalue


def leading_eofs(engine: Engine, residuals: ArrayExpr, fields: Fields, count: int) -> np.ndarray:
    """Orthonormal rows: `count` of them, or fewer if no variance would be left beside them.

    They are exact, from the Gram matrix of the replicates or of the cells, if the smaller fits.
    """
    size = min(fields.count, fields.cells)
    if size > _LARGEST_GRAM or 4 * 8 * size**2 > engine.layout.budget.task_bytes:
        return _iterated(engine, residuals, fields, count)
    of_cells = fields.cells <= fields.count

    def gram(block: np.ndarray) -> np.ndarray:
        rows = fields.rows(block)
        return rows.T @ rows if of_cells else rows @ rows.T

    whole = fields.axes if of_cells else fields.replicates
    target = Reduction(gram, residuals, whole=whole, held_bytes=2 * 8 * size**2)
    vectors = _leading(engine.compute(target, name="eofs")[0], count)[1]
    if of_cells or not len(vectors):
        return vectors
    weights = vectors.T.reshape(*(fields.shape[axis] for axis in fields.replicates), -1)

    def weighted(region: Region, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = weights[tuple(region[axis] for axis in fields.replicates)]
        return own.reshape(-1, len(vectors)), fields.rows(block)

    sums, _ = engine.compute(Weighted(weighted, residuals, fields, count), name="eofs")[0]
    return sums / np.linalg.norm(sums, axis=1, keepdims=True)


def _leading(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors, as rows, of which each has a next one that is not 0."""
    if not np.isfinite(gram).all():
        return np.zeros(0), gram[:0]
    size = len(gram)
    values, vectors = linalg.eigh(gram, subset_by_index=(max(size - count - 1, 0), size - 1))
    found = np.count_nonzero(values[:-1] > _RANK_TOLERANCE * values[-1])
    return values[::-1][:found], vectors.T[::-1][:found]


def _iterated(engine: Engine, residuals: ArrayExpr, fields: Fields, count: int) -> np.ndarray:
    """Subspace iteration from a fixed start, at one read a step."""
    width, explained = min(count + _SPARE, fields.cells), 0.0
    sums = np.random.default_rng(0).standard_normal((width, fields.cells))
    for _ in range(_MOST_READS):
        probes = np.linalg.qr(sums.T).Q.T

        def weighted(region: Region, block: np.ndarray, probes: np.ndarray = probes) -> tuple:
            rows = fields.rows(block)
            return rows @ probes.T, rows

        sums, gram = engine.compute(Weighted(weighted, residuals, fields, width), name="eofs")[0]
        values, vectors = _leading(gram, count)
        gain, explained = values.sum() - explained, values.sum()
        if gain <= _SETTLED * explained:
            break
    else:
        warnings.warn(
            f"The {count} leading EOFs had not settled after {_MOST_READS} reads, as the next ones "
            f"are nearly as strong: the last read added {gain / explained:.2g} of their variance. "
            "The fit is exact for the basis that was reached. Fewer patterns may stand out better.",
            AnormWarning,
            stacklevel=6,
        )
    return np.linalg.qr((vectors @ sums).T).Q.T
