"""Some cells from all over an array, picked up during a read that has another purpose."""

import math
from functools import partial

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region, Shape

Cells = tuple[np.ndarray, ...]  # the position of each cell along each axis

_CELLS = 2**14  # the mean square of so many normal values has an error of 1%


def scattered_cells(shape: Shape) -> Cells:
    """All the cells, or one from each of many equal runs. They depend only on the shape."""
    size = math.prod(shape)
    flat = np.arange(min(size, _CELLS))
    if size > _CELLS:
        edges = (np.arange(_CELLS + 1) * (size / _CELLS)).astype(np.int64)
        flat = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    # They are held, and sent to workers, beside what the memory limit counts.
    small = np.min_scalar_type(-max(*shape, 128) - 1)
    return tuple(each.astype(small) for each in np.unravel_index(flat, shape))


def within(cells: Cells, shape: Shape) -> Cells:
    """The same cells in an array that is broadcast along its axes of size 1."""
    return tuple(np.minimum(each, size - 1) for each, size in zip(cells, shape, strict=True))


def following(cells: Cells, shape: Shape, axis: int) -> Cells:
    """The next cells along an axis. The last stays where it is."""
    return (*cells[:axis], np.minimum(cells[axis] + 1, shape[axis] - 1), *cells[axis + 1 :])


def picked(expr: ArrayExpr, cells: Cells) -> Reduction:
    """The target for the float64 values at some cells, which are sorted along the first axis."""
    return Reduction(partial(_picked, within(cells, expr.shape)), expr, located=True)


def _picked(cells: Cells, region: Region, block: np.ndarray) -> np.ndarray:
    inside = np.arange(*np.searchsorted(cells[0], [region[0].start, region[0].stop]))
    for positions, span in zip(cells[1:], region[1:], strict=True):
        inside = inside[(span.start <= positions[inside]) & (positions[inside] < span.stop)]
    values = np.zeros(len(cells[0]))
    values[inside] = block[tuple(p[inside] - s.start for p, s in zip(cells, region, strict=True))]
    return values
