"""Why a likelihood turned out to be unbounded: which cells or which slices are at fault."""

from typing import NamedTuple

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.reductions import Reduction, Summary
from dask_anorm._engine.regions import Region
from dask_anorm._inference.slice_variances import SliceVariances
from dask_anorm._kernels.operators import Gram
from dask_anorm._model.model import Covariances

_EXPONENTS = 1075  # those of float64 are above minus this
_GAP = 16  # binary orders of magnitude, between extreme values and all the others
_OWN_VARIANCE = 1e-12  # the least share of a slice's variance that those before it must leave
_LEAST_JUMP = 1e3  # between the variances of the labels that collapse and those of the others


class Extremes(NamedTuple):
    """Cells whose values are out of all proportion to the others."""

    cells: int
    bound: float  # between their sizes and those of the others
    first: tuple[int, ...]
    value: float  # of the first


def extremes(engine: Engine) -> Extremes | None:
    """They are the fewer, and are not just whole slices in other units."""
    data = engine.data
    (counts,) = engine.compute(Reduction(_magnitudes, data, workspace=2), name="extremes")
    present = np.flatnonzero(counts)
    upper = present[np.cumsum(counts[present]) >= counts.sum() / 2]
    if not len(gaps := np.flatnonzero(np.diff(upper) > _GAP)):
        return None
    bound = 10.0 ** round(np.log10(2) * (upper[gaps[0] : gaps[0] + 2].mean() - _EXPONENTS))

    def first(region: Region, block: np.ndarray) -> list[tuple[tuple[int, ...], float]]:
        starts, found = [span.start for span in region], np.argwhere(np.abs(block) > bound)[:1]
        return [(tuple((at + starts).tolist()), float(block[tuple(at)])) for at in found]

    shares, [(at, value)] = engine.compute(
        SliceVariances(Map(lambda block: np.abs(block) > bound, data, dtype=bool)),
        Reduction(first, data, located=True, combine=lambda a, b: sorted(a + b)[:1]),
        name="extremes",
    )
    if any(np.allclose(each, each.round()) for each in shares):
        return None
    return Extremes(int(counts[upper[gaps[0] + 1] :].sum()), bound, at, value)


def _magnitudes(block: np.ndarray) -> np.ndarray:
    values = np.asarray(block[np.isfinite(block) & (block != 0)], np.float64)
    return np.bincount(np.frexp(values)[1] + _EXPONENTS, minlength=2 * _EXPONENTS)


def redundant(engine: Engine, residuals: ArrayExpr, axis: int) -> list[int]:
    """The slices that are combinations of those before them."""
    (gram,) = engine.compute(Summary(residuals, axis, Gram(residuals.shape[axis])), name="rank")
    stds = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
    gram /= stds * stds[:, None]
    factor, found = np.zeros(gram.shape), []
    for k in range(len(gram)):  # Cholesky's method, passing over the pivots that vanish
        column = gram[k:, k] - factor[k:, :k] @ factor[k, :k]
        if column[0] > _OWN_VARIANCE:
            factor[k:, k] = column / np.sqrt(column[0])
        else:
            found.append(k)
    return found


def collapsing(
    engine: Engine, residuals: ArrayExpr, covariances: Covariances
) -> list[tuple[int, list[int]]]:
    """The axes and slices whose fitted variance has fallen far below their share of the data's.

    A slice that varies in too few directions, as a pole does, is fitted with ever less variance
    while the other directions of the other modes make up for that.
    """
    (variances,), found = engine.compute(SliceVariances(residuals), name="collapse"), []
    for axis, mode in enumerate(covariances):
        if mode.has_own_variances and mode.size > 1 and variances[axis].min() > 0:
            ratios = mode.variances / variances[axis]
            order = np.argsort(ratios)
            jumps = ratios[order[1:]] / ratios[order[:-1]]
            if jumps.max() > _LEAST_JUMP:
                found.append((axis, sorted(order[: jumps.argmax() + 1].tolist())))
    return sorted(found, key=lambda each: len(each[1]))
