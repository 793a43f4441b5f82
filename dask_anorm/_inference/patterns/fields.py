"""An array as a matrix with one row, or field, for each replicate."""

import math
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region, Shape
from dask_anorm._inference.missing.shared.solver import multiplied
from dask_anorm._kernels.operators import Operator

_CACHED_CELLS = 2**16


class Fields:
    """The `count` fields of an array of this `shape`, each of so many `cells` along the `axes`."""

    def __init__(self, shape: Shape, replicates: Collection[int]) -> None:
        self.shape, self.replicates = shape, tuple(sorted(replicates))
        self.axes = tuple(axis for axis in range(len(shape)) if axis not in replicates)
        self.count = math.prod(shape[axis] for axis in self.replicates)
        self.cells = math.prod(shape[axis] for axis in self.axes)
        self._order = (*self.replicates, *self.axes)

    def rows(self, block: np.ndarray) -> np.ndarray:
        """The matrix of a block."""
        count = math.prod(block.shape[axis] for axis in self.replicates)
        return block.transpose(self._order).reshape(count, -1)

    def block(self, rows: np.ndarray, shape: Shape | None = None) -> np.ndarray:
        """The inverse of `rows`. By default all the rows lie along the first of the replicates."""
        if shape is None:
            counts = [-1, *[1] * (len(self.replicates) - 1)]
            moved = rows.reshape(*counts, *(self.shape[axis] for axis in self.axes))
        else:
            moved = rows.reshape([shape[axis] for axis in self._order])
        return np.ascontiguousarray(moved.transpose(np.argsort(self._order)))

    def multiplied(self, rows: np.ndarray, operators: Iterable[Operator | None]) -> np.ndarray:
        """The Tucker product of each row, given an operator for every axis."""
        product = multiplied(self.block(rows), operators, range(len(self.shape)))
        return self.rows(product).reshape(rows.shape)


def loaded(engine: Engine, expr: ArrayExpr) -> np.ndarray:
    """An array that is known to fit in memory, not to be modified."""
    return np.asarray(engine.export(engine.keep(expr)))


class Weighted(Reduction):
    """T'R and T'T, where `function(region, block)` gives some rows of T (n, k) and of R."""

    def __init__(
        self, function: Callable[..., Any], expr: ArrayExpr, fields: Fields, k: int
    ) -> None:
        held = 2 * 8 * k * fields.cells
        super().__init__(function, expr, whole=fields.axes, located=True, held_bytes=held)

    def accumulate(self, total: Any, region: Region, value: Any) -> Any:
        weights, rows = value
        k, cells = weights.shape[1], rows.shape[1]
        sums, moments = total or (np.zeros((k, cells)), 0.0)
        # A block may have few rows, so a temporary as large as the sums would cost more than they.
        step = max(_CACHED_CELLS // k, 1)
        for start in range(0, cells, step):
            sums[:, start : start + step] += weights.T @ rows[:, start : start + step]
        return sums, moments + weights.T @ weights
