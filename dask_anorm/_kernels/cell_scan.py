"""One Gibbs scan, cell by cell, of a truncated normal array with a Kronecker precision.

Given the other slices, slice i along the first axis is an array normal of one order less:
E_i + sum_j (P_ij / P_ii) E_j over j != i has mean 0 and the other modes' covariance, over P_ii.
Applying that along each axis in turn leaves one number: how far a cell is from its conditional
mean. A cell so costs one row of each mode's precision, and not a row of their product.

Cells that differ along the other axes are independent. Where there are many, they lie side by side
as lanes, which share the work of each step and do not wait for one another's draws.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dask_anorm._kernels.banded import Banded, Reordered
from dask_anorm._kernels.compiling import compiled, flat
from dask_anorm._kernels.low_rank import MeanScaling, Stretch
from dask_anorm._kernels.operators import Dense, Operator
from dask_anorm._kernels.truncated import quantile

_LEAST_LANES = 16  # with fewer, a sum runs faster along a fibre than across the lanes


class Rows(NamedTuple):
    """A precision as some entries of each row, plus `left` times the transpose of `right`."""

    columns: np.ndarray  # (m, entries); no entries stand for all, in order
    values: np.ndarray  # (m, entries)
    left: np.ndarray  # (m, rank)
    right: np.ndarray  # (m, rank)
    diagonal: np.ndarray  # of the whole


def rows_of(precision: Operator) -> Rows:
    """The rows of a precision operator, in O(m) numbers if it is structured."""
    size = precision.shape[0]
    own, none = np.arange(size)[:, None], np.empty((size, 0))
    if isinstance(precision, Dense):
        return Rows(own[:, :0], precision.matrix, none, none, precision.matrix.diagonal())
    if isinstance(precision, Reordered):
        columns, *others = (each[precision.ranks] for each in rows_of(precision.operator))
        return Rows(precision.order[columns], *others)
    if isinstance(precision, Banded):
        beside = np.zeros(size - 1) if precision.below is None else precision.below
        values = np.column_stack([np.append(0, beside), precision.diagonal, np.append(beside, 0)])
        return Rows((own + np.arange(-1, 2)).clip(0, size - 1), values, none, none, values[:, 1])
    if isinstance(precision, MeanScaling):
        values, right = np.full((size, 1), precision.contrast), np.ones((size, 1))
        left = right * ((precision.mean - precision.contrast) / size)
    else:
        assert isinstance(precision, Stretch)
        assert precision.before is not None
        values = precision.before[:, None] ** 2
        right = precision.directions * precision.before[:, None]
        left = right * (precision.factors - 1)
    return Rows(own, values, left, right, values[:, 0] + (left * right).sum(axis=1))


class Scan:
    """The scan for some correlated axes, along which a block must be whole."""

    def __init__(self, precisions: Mapping[int, Operator]) -> None:
        self.axes = tuple(precisions)
        modes = [rows_of(each) for each in precisions.values()]
        self._sizes = np.array(
            [(*r.values.shape, r.columns.shape[1], r.left.shape[1]) for r in modes]
        )
        self._columns = np.concatenate([r.columns.ravel() for r in modes])
        self._values = np.concatenate([(r.values / r.diagonal[:, None]).ravel() for r in modes])
        self._left = np.concatenate([(r.left / r.diagonal[:, None]).ravel() for r in modes])
        self._right = np.concatenate([r.right.ravel() for r in modes])

    def run(
        self,
        values: np.ndarray,
        means: np.ndarray,
        stds: np.ndarray,
        codes: np.ndarray,
        bounds: np.ndarray,
        uniforms: np.ndarray,
    ) -> np.ndarray:
        """New `values`. `stds` are the cells' standard deviations given all the others."""
        others = [axis for axis in range(values.ndim) if axis not in self.axes]
        order, lanes = [*self.axes, *others], math.prod(values.shape[axis] for axis in others)
        if lanes < _LEAST_LANES:
            order, lanes = [*others, *self.axes], 1
        result = np.array(values.transpose(order), order="C")
        stds, codes, uniforms = (
            flat(each.transpose(order), result.shape) for each in (stds, codes, uniforms)
        )
        cells = np.cumprod([lanes, *self._sizes[::-1, 0]])[::-1].copy()
        work = np.empty(result.size + cells[1:].sum())
        np.subtract(result, means.transpose(order), out=work[: result.size].reshape(result.shape))
        rows = self._sizes, self._columns, self._values, self._left, self._right
        _scan(result.ravel(), work, stds, codes, bounds, uniforms, cells, *rows)
        return result.transpose(np.argsort(order))


# Sums may be reordered, so that they run in vector registers.
_summing = compiled(forceinline=True, fastmath={"reassoc", "contract"})


@_summing
def _add(target: np.ndarray, to: int, weight: float, source: np.ndarray, at: int, n: int) -> None:
    for step in range(n):  # unsigned, or each index would be tested for counting from the end
        target[np.uint64(to + step)] += weight * source[np.uint64(at + step)]


@_summing
def _dot(first: np.ndarray, start: int, second: np.ndarray, at: int, n: int) -> float:
    total = 0.0
    for step in range(n):
        total += first[np.uint64(start + step)] * second[np.uint64(at + step)]
    return total


@compiled()
def _starts(lengths: np.ndarray) -> np.ndarray:
    starts = np.zeros(len(lengths) + 1, np.int64)
    for number in range(len(lengths)):
        starts[number + 1] = starts[number] + lengths[number]
    return starts


@compiled()
def _scan(
    z: np.ndarray,
    work: np.ndarray,
    stds: np.ndarray,
    codes: np.ndarray,
    bounds: np.ndarray,
    uniforms: np.ndarray,
    cells: np.ndarray,
    sizes: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
) -> None:
    """Level d of `work` is the residuals with the first d axes regressed out, at the present index.

    It has `cells[d]` entries. `work` starts with all the residuals, and level 0 moves along them.
    `sums` holds each level's product with `right`. Both follow every change of a cell.
    """
    depth, lanes = len(sizes), cells[-1]
    m, entries, listed, ranks = sizes[:, 0], sizes[:, 1], sizes[:, 2], sizes[:, 3]
    level, summed = _starts(cells) + len(z) - cells[0], _starts(ranks * cells[1:])
    of_values, of_columns, of_thin = _starts(m * entries), _starts(m * listed), _starts(m * ranks)
    sums = np.empty(summed[-1])
    index, place = np.zeros(depth, np.int64), np.zeros(depth + 1, np.int64)

    moved = 0  # the first axis whose index has changed
    for first in range(0, len(z), lanes):
        if place[0] == 0:
            level[0] = first
        for d in range(moved, depth):
            i, width, here, below = index[d], cells[d + 1], level[d], level[d + 1]
            row = of_values[d] + i * entries[d]
            if width == 1 and not listed[d]:
                work[below] = _dot(values, row, work, here, m[d])
                continue
            for other in range(width):
                work[below + other] = 0.0
            for n in range(entries[d]):
                j = columns[of_columns[d] + i * listed[d] + n] if listed[d] else n
                _add(work, below, values[row + n], work, here + j * width, width)
            for r in range(ranks[d]):
                total, thin = summed[d] + r * width, of_thin[d] + r
                if i == 0:
                    for other in range(width):
                        sums[total + other] = 0.0
                    for j in range(m[d]):
                        _add(sums, total, right[thin + j * ranks[d]], work, here + j * width, width)
                _add(work, below, left[thin + i * ranks[d]], sums, total, width)

        for lane in range(lanes):
            cell, gap = first + lane, work[level[depth] + lane]
            low, high = bounds[codes[cell], 0], bounds[codes[cell], 1]
            new = quantile(z[cell] - gap, stds[cell], low, high, uniforms[cell])
            change, z[cell] = new - z[cell], new
            for d in range(depth):
                work[level[d] + place[d] + lane] += change
                for r in range(ranks[d]):
                    weight = right[of_thin[d] + index[d] * ranks[d] + r]
                    sums[summed[d] + r * cells[d + 1] + place[d + 1] + lane] += weight * change

        for d in range(depth):
            place[d] = place[d] + lanes if place[d] + lanes < cells[d] else 0
        for moved in range(depth - 1, -1, -1):
            index[moved] = index[moved] + 1 if index[moved] + 1 < m[moved] else 0
            if index[moved]:
                break
