"""Compiled triangular products and Gram matrices along a short mode.

For so few rows BLAS cannot skip the zeros and stay in cache, and it wants each mode in its own
layout. These kernels copy some fibres side by side into a panel, whatever their layout, and add up
tiles of twelve vectors in registers. They take a C-ordered stack (count, m, width).
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from dask_anorm._kernels import machine_code
from dask_anorm._kernels.aligned import aligned
from dask_anorm._kernels.machine_code import Cells, Code, Index, kernel

# A row of a panel is a cache line longer than these, so that rows do not share the cache's sets.
_PRODUCT_BYTES, _GRAM_BYTES, _LINE_BYTES = 768, 2048, 64
_COPY_BYTES = 32
_SPARE = 3  # rows of zeros before and after a panel's own, for the tiles that overhang them


def multiply(lower: np.ndarray, stack: np.ndarray, out: np.ndarray) -> None:
    """Write `lower` times each matrix of `stack` to `out`, which may be `stack` itself."""
    size = stack.shape[1]
    if lower.shape != (size, size) or (out.shape, out.dtype) != (stack.shape, stack.dtype):
        raise ValueError(f"Cannot multiply {stack.shape} by {lower.shape} into {out.shape}.")
    spare = -size % 4
    rows = np.zeros((spare + size, _SPARE + size), stack.dtype)
    rows[spare:, _SPARE:] = lower
    # Bands of four rows from the last up, each transposed, so that a tile reads its own in order.
    bands = np.ascontiguousarray(rows.reshape(-1, 4, _SPARE + size)[::-1].mT)
    _kernel(_product, stack)(bands, stack, out, _panel(stack, _PRODUCT_BYTES), *stack.shape)


def gram(stack: np.ndarray) -> np.ndarray:
    """The sum of X X' over the stack, in float64 and exactly symmetric."""
    size = stack.shape[1]
    sums, out = np.zeros((_SPARE + size, size + _SPARE)), np.empty((size, size))
    _kernel(_gram, stack)(sums[_SPARE:], out, stack, _panel(stack, _GRAM_BYTES), *stack.shape)
    return out


def _panel(stack: np.ndarray, row_bytes: int) -> np.ndarray:
    shape = stack.shape[1] + 2 * _SPARE, (row_bytes + _LINE_BYTES) // stack.itemsize
    panel = aligned(shape, stack.dtype)
    panel[:_SPARE] = panel[-_SPARE:] = 0
    return panel[_SPARE:]


def _kernel(write: Callable[..., Code], stack: np.ndarray) -> Callable[..., None]:
    lanes = max(machine_code.register_bytes(), _COPY_BYTES) // stack.itemsize
    return kernel(write, stack.dtype, lanes)


def _product(dtype: np.dtype, lanes: int) -> Code:
    """A tile is four rows of three vectors. From the last rows up, it can overwrite the panel."""
    code = Code([dtype] * 4, 3)
    (bands, stack, out, cells), (_, size, _) = code.arrays, code.integers
    for panel in _panels(code, cells, dtype, _PRODUCT_BYTES):
        panel.copy(stack, back=False)
        for fibre in code.range(0, panel.fibres, 3 * lanes):
            for done in code.range(0, size, 4):
                band, top = bands + done * (size + _SPARE) + 4 * _SPARE, size - done - 4
                tile = [code.zeros(cells, lanes)] * 12
                for k in code.range(0, top, sums=tile):
                    _add_outer(code, tile, band + k * 4, panel.row(k) + fibre, range(4))
                corner, rows = band + top * 4, panel.row(top) + fibre
                for j in range(4):
                    _add_outer(code, tile, corner + 4 * j, rows + j * panel.stride, range(j, 4))
                for i, j in itertools.product(range(4), range(3)):
                    (rows + (i * panel.stride + j * lanes)).store(tile[3 * i + j])
        panel.copy(out, back=True)
    return code


def _add_outer(code: Code, tile: list[Any], factors: Cells, cells: Cells, rows: range) -> None:
    lanes = tile[0].type.count
    vectors = [(cells + j * lanes).load(lanes) for j in range(3)]
    for i in rows:
        factor = code.everywhere(factors + i, lanes)
        for j, vector in enumerate(vectors):
            tile[3 * i + j] = code.multiply_add(factor, vector, tile[3 * i + j])


def _gram(dtype: np.dtype, lanes: int) -> Code:
    """A tile is three rows of four entries, and the lanes of an entry are terms of its sum."""
    code = Code([np.float64, np.float64, dtype, dtype], 3)
    (sums, out, stack, cells), (_, size, _) = code.arrays, code.integers
    zeros = code.zeros(cells, lanes)
    for panel in _panels(code, cells, dtype, _GRAM_BYTES):
        panel.copy(stack, back=False)
        for row in code.range(0, size):
            (panel.row(row) + panel.fibres).store(zeros)
        for done in code.range(0, size, 3):
            top = size - done - 3
            for left in code.range(0, top + 3, 4):
                tile, rows, columns = [zeros] * 12, panel.row(top), panel.row(left)
                for k in code.range(0, panel.fibres, lanes, sums=tile):
                    three = [(rows + k + i * panel.stride).load(lanes) for i in range(3)]
                    for j in range(4):
                        vector = (columns + k + j * panel.stride).load(lanes)
                        for i in range(3):
                            tile[4 * i + j] = code.multiply_add(three[i], vector, tile[4 * i + j])
                for i in range(3):
                    entries = sums + (top + i) * (size + _SPARE) + left
                    totals = code.converted(_totals(code, tile[4 * i : 4 * i + 4]), sums)
                    entries.store(code.add(entries.load(4), totals))
    for row in code.range(0, size):
        for column in code.range(0, row + 1):
            entry = (sums + row * (size + _SPARE) + column).load(1)
            (out + row * size + column).store(entry)
            (out + column * size + row).store(entry)
    return code


def _totals(code: Code, four: list[Any]) -> Any:
    """A vector of the sums of the lanes of four vectors."""
    for distance in (1, 2):
        pairs = zip(four[::2], four[1::2], strict=True)
        four = [code.add(*_exchanged(code, a, b, distance)) for a, b in pairs]
    (vector,) = four
    while (half := vector.type.count // 2) >= 4:
        vector = code.add(*(code.shuffle(vector, vector, range(k, k + half)) for k in (0, half)))
    return vector


def _exchanged(code: Code, a: Any, b: Any, distance: int) -> tuple[Any, Any]:
    """With the odd runs of `distance` lanes of `a` swapped for the even runs of `b`."""
    lanes = a.type.count
    first = [lanes + k - distance if k & distance else k for k in range(lanes)]
    return code.shuffle(a, b, first), code.shuffle(a, b, [k + distance for k in first])


class _Panel(NamedTuple):
    """So many `fibres` of a stack, from the `first` on, as the columns of some `cells`."""

    code: Code
    cells: Cells
    stride: int
    lanes: int  # that are copied at once
    first: Index
    fibres: Index

    def row(self, number: Index) -> Cells:
        return self.cells + number * self.stride

    def copy(self, stack: Cells, back: bool) -> None:
        """From the stack, or `back` to it. A last vector overlaps the one before it."""
        code, (_, size, width) = self.code, self.code.integers
        has_squares = size.at_most(self.fibres) >= self.lanes
        with code.either(width < 2) as (transposing, otherwise):
            with transposing, code.either(has_squares) as (large, small):
                with large:
                    self._copy_squares(stack + self.first * size, back)
                with small:
                    for row in code.range(0, size):
                        theirs, ours = stack + self.first * size + row, self.row(row)
                        for fibre in code.range(0, self.fibres):
                            _move(theirs + fibre * size, ours + fibre, back, 1)
            with otherwise:
                self._copy_runs(stack, back)

    def _copy_squares(self, stack: Cells, back: bool) -> None:
        code, lanes, size = self.code, self.lanes, self.code.integers[1]
        for fibre in code.vectors(self.fibres, lanes):
            for row in code.vectors(size, lanes):
                theirs, ours = stack + fibre * size + row, self.row(row) + fibre
                places = [(theirs + size * k, ours + k * self.stride) for k in range(lanes)]
                square = [each[back].load(lanes) for each in places]
                for step in (2**bit for bit in range(lanes.bit_length() - 1)):
                    for k in (k for k in range(lanes) if not k & step):
                        pair = square[k], square[k + step]
                        square[k], square[k + step] = _exchanged(code, *pair, step)
                for each, vector in zip(places, square, strict=True):
                    each[not back].store(vector)

    def _copy_runs(self, stack: Cells, back: bool) -> None:
        code, (_, size, width), end = self.code, self.code.integers, self.first + self.fibres

        def move(row: Index, column: Index, lanes: int) -> None:
            _move(theirs + row * width + column, ours + row * self.stride + column, back, lanes)

        for matrix in code.range(self.first // width, (end + width - 1) // width):
            start = (matrix * width).at_least(self.first)
            run = (matrix * width + width).at_most(end) - start
            theirs = stack + matrix * (size - 1) * width + start
            ours = self.cells + (start - self.first)
            with code.either(run >= self.lanes) as (by_vectors, by_cells):
                with by_vectors:
                    for row in code.range(0, size):
                        for column in code.range(0, run - self.lanes, self.lanes):
                            move(row, column, self.lanes)
                        move(row, run - self.lanes, self.lanes)
                with by_cells:
                    fours = run // 4 * 4
                    for lanes, low, high in ((4, 0, fours), (1, fours, run)):
                        for column in code.range(low, high, lanes):
                            for row in code.range(0, size):
                                move(row, column, lanes)


def _move(theirs: Cells, ours: Cells, back: bool, lanes: int) -> None:
    source, target = (ours, theirs) if back else (theirs, ours)
    target.store(source.load(lanes))


def _panels(code: Code, cells: Cells, dtype: np.dtype, row_bytes: int) -> Iterator[_Panel]:
    (count, _, width), item = code.integers, dtype.itemsize
    most, stride = row_bytes // item, (row_bytes + _LINE_BYTES) // item
    for first in code.range(0, count * width, most):
        fibres = (count * width - first).at_most(most)
        yield _Panel(code, cells, stride, _COPY_BYTES // item, first, fibres)
