"""Small parts and sums of an array, all from one read, that do not depend on its blocks."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region, Shape

# The most in a view. All the views of an array take a few MB, whatever its size and the limit.
_VIEW_CELLS = 2**16


class View(NamedTuple):
    """The cells at some increasing positions along each axis. Along None, their sum."""

    positions: tuple[np.ndarray | None, ...]

    @property
    def shape(self) -> Shape:
        """With size 1 for a sum."""
        return tuple(1 if each is None else len(each) for each in self.positions)

    def of_block(self, region: Region, block: np.ndarray) -> tuple[Region, np.ndarray] | None:
        """What a block adds to the view, and where."""
        place, taken, summed = [], {}, []
        for axis, (positions, span) in enumerate(zip(self.positions, region, strict=True)):
            if positions is None:
                place.append(slice(None))
                summed.append(axis)
                continue
            start, stop = np.searchsorted(positions, [span.start, span.stop])
            if start == stop:
                return None
            place.append(slice(start, stop))
            if stop - start < block.shape[axis]:
                taken[axis] = positions[start:stop] - span.start
        for axis, positions in taken.items():
            block = block.take(positions, axis)
        return tuple(place), block.sum(tuple(summed), np.float64, keepdims=True)


def thinned(shape: Shape, axes: Sequence[int], cells: int) -> dict[int, np.ndarray]:
    """Evenly spread positions along some axes, which together give at most so many cells."""
    chosen = {}
    for done, axis in enumerate(sorted(axes, key=shape.__getitem__)):
        count = min(shape[axis], max(1, int(cells ** (1 / (len(axes) - done)) + 1e-9)))
        chosen[axis] = (2 * np.arange(count) + 1) * shape[axis] // (2 * count)
        cells //= count
    return chosen


def view_of(shape: Shape, given: Mapping[int, np.ndarray | None]) -> View:
    """The view with these positions along some axes, and as many as fit along the others."""
    cells = _VIEW_CELLS // math.prod(len(each) for each in given.values() if each is not None)
    chosen = {**given, **thinned(shape, [k for k in range(len(shape)) if k not in given], cells)}
    return View(tuple(chosen[axis] for axis in range(len(shape))))


class Views(Reduction):
    """The float64 array of each of some views."""

    def __init__(self, expr: ArrayExpr, views: Sequence[View]) -> None:
        super().__init__(np.sum, expr, workspace=1)
        self.views = views

    def evaluate(self, region: Region, blocks: Sequence[Any], overwrite: bool) -> Any:
        return [view.of_block(region, blocks[0]) for view in self.views]

    def accumulate(self, total: Any, region: Region, value: Any) -> Any:
        total = total or tuple(np.zeros(view.shape) for view in self.views)
        for array, part in zip(total, value, strict=True):
            if part is not None:
                array[part[0]] += part[1]
        return total
