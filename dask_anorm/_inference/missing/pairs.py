"""What the pairs of cells that are observed together say of the correlations, and fail to.

At the identity, the slope of the likelihood comes from the closest pairs alone. If those are never
observed together, as when two groups are measured on alternate days, the slope is 0 although that
is no maximum, and the likelihood may have several peaks.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._inference.missing.holes import Holes
from dask_anorm._inference.missing.scarcity import pair_counts
from dask_anorm._model.model import Covariances, Model
from dask_anorm._model.structures.estimated import Estimated

_PLENTY = 0.25  # of the closest pairs, if so many are sure to be observed
_FEW = 0.1  # close pairs for each observed cell
_WORKSPACE = 8


class Pairs(NamedTuple):
    """A start from the pairs' moments, and the axes on which a zero slope proves little."""

    start: Covariances | None = None
    doubtful: tuple[int, ...] = ()


def observed_pairs(engine: Engine, residuals: ArrayExpr, model: Model, holes: Holes) -> Pairs:
    """Reads the data only for an axis whose counts of holes leave room for doubt."""
    start, doubtful = list(model.covariances), []
    for axis, mode in model.estimates(model.covariances).items():
        if axis not in holes.coupled:
            continue
        seen = holes.pattern.seen(axis)
        if not (candidates := mode.candidates()):
            if np.sort(seen)[:2].sum() - 1 < _PLENTY and _may_be_split(
                engine, residuals, axis, mode, holes
            ):
                doubtful.append(axis)
            continue
        weights = np.ones(mode.size - 1)
        if mode.ordered:  # under weak correlation, a pair's information is the square of that
            weights = (
                _correlations(candidates[0], np.arange(mode.size - 1), np.arange(1, mode.size)) ** 2
            )
        closest = weights.max() or np.inf
        if np.mean(weights / closest * (seen[:-1] + seen[1:] - 1).clip(0)) >= _PLENTY:
            continue
        whole = [axis] if engine.fits([axis], _WORKSPACE) else []
        sums = partial(_pair_sums, axis, candidates)
        target = Reduction(sums, residuals, whole=whole, located=True, workspace=_WORKSPACE)
        count, log_dets, squares, information = engine.compute(target, name="pairs")[0]
        if count[0] and squares.min() > 0:
            pairwise = -count * np.log(squares) - log_dets / 2
            start[axis] = candidates[int(np.argmax(pairwise >= pairwise.max() - 1e-9 * count[0]))]
        if (information[0] / closest if mode.ordered else count[0]) < _FEW * (
            residuals.size - holes.count
        ):
            doubtful.append(axis)
    moved = any(new is not old for new, old in zip(start, model.covariances, strict=True))
    return Pairs(tuple(start) if moved else None, tuple(doubtful))


def _may_be_split(
    engine: Engine, residuals: ArrayExpr, axis: int, mode: Estimated, holes: Holes
) -> bool:
    """Whether the labels may fall in groups that only a correlation of their own could link."""
    if not mode.is_dense:
        return True  # counting the pairs would take its matrix
    # With one such axis nothing links them, which `rare_pairs` reports.
    return (
        len(holes.coupled) > 1 and connected_components(pair_counts(engine, residuals, axis))[0] > 1
    )


def _correlations(mode: Estimated, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    stds = np.sqrt(mode.variances)
    return mode.entries(first, second) / (stds[first] * stds[second])


def _pair_sums(
    axis: int, candidates: list[Estimated], region: Region, block: np.ndarray
) -> np.ndarray:
    """Over the pairs of consecutive observed cells, four sums for each candidate."""
    fibres = np.moveaxis(block, axis, -1).reshape(-1, block.shape[axis])
    rows, positions = np.nonzero(~np.isnan(fibres))
    values, same = fibres[rows, positions], rows[1:] == rows[:-1]
    a, b, size = values[:-1][same], values[1:][same], candidates[0].size
    positions = positions + region[axis].start
    kinds, which = np.unique((positions[:-1] * size + positions[1:])[same], return_inverse=True)
    counts, squares, products = (
        np.bincount(which, w, len(kinds)) for w in (None, a**2 + b**2, a * b)
    )
    sums = []
    for candidate in candidates:
        r = _correlations(candidate, *np.divmod(kinds, size))
        rest = np.maximum(1 - r**2, 1e-15)
        sums.append(
            [
                len(a),
                counts @ np.log(rest),
                (squares - 2 * r * products) @ (1 / rest),
                counts @ r**2,
            ]
        )
    return np.array(sums).T
