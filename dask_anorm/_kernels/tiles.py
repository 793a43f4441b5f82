"""Compiled triangular products and Gram matrices along a short mode.

For so few rows BLAS cannot skip the zeros and stay in cache, and it wants each mode in its own
layout. These kernels copy a few fibres at a time into a buffer, and add up a tile of a few vectors
in registers. They take a C-ordered stack (count, m, width), as `products` does.
"""

from typing import Any

import numpy as np

from dask_anorm._kernels.aligned import aligned_zeros
from dask_anorm._kernels.compiling import compiled, flat
from dask_anorm._kernels.vectors import (
    VECTOR_BYTES,
    add,
    lanes_of,
    load,
    load_first,
    load_half_twice,
    load_one_everywhere,
    multiply_add,
    store_first,
    zeros,
)

_ROWS = VECTOR_BYTES // 16  # of a tile, whose sums then take half of the registers
_RUN = 32  # steps of a tile of a Gram matrix: its rows then stay in the first-level cache

# Without reference counts, which nothing here needs, the kernels compile in half the time.
_kernel = compiled(_nrt=False, no_cfunc_wrapper=True)
_part = compiled(
    cache=False, forceinline=True, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True
)


def multiply(lower: np.ndarray, stack: np.ndarray, out: np.ndarray) -> None:
    """Write `lower` times each matrix of `stack` to `out`, which may be `stack` itself."""
    count, size, width = stack.shape
    if lower.shape != (size, size) or (out.shape, out.dtype) != (stack.shape, stack.dtype):
        raise ValueError(f"Cannot multiply {stack.shape} by {lower.shape} into {out.shape}.")
    lanes, padded = _lanes_and_padded_size(stack, out)
    square = np.zeros((padded, padded), stack.dtype)
    square[:size, :size] = lower
    # Bands of rows, each transposed, so that a tile reads its part of `lower` in order.
    transposed = square.reshape(-1, lanes if width == 1 else _ROWS, padded).mT
    bands = aligned_zeros(transposed.shape, stack.dtype)
    bands[...] = transposed
    buffer = aligned_zeros((padded * lanes,), stack.dtype)
    arrays = bands.reshape(-1), flat(stack, stack.shape), out.reshape(-1), buffer
    if width == 1:
        _multiply_rows(*arrays, count, size, padded)
    else:
        _multiply_columns(*arrays, count, size, padded, width)


def lower_gram(stack: np.ndarray) -> np.ndarray:
    """A float64 matrix whose lower triangle is that of the sum of X X' over the stack."""
    count, size, width = stack.shape
    lanes, padded = _lanes_and_padded_size(stack)
    parts = 1 if width == 1 else lanes // 2  # of each entry, in lanes of their own
    cells = flat(stack, stack.shape)
    sums = aligned_zeros((padded * padded * parts,), stack.dtype)
    if width == 1:
        buffer = aligned_zeros((2 * _RUN * padded,), stack.dtype)
        _gram_of_rows(cells, sums, buffer, count, size, padded)
    else:
        buffer = aligned_zeros(((_RUN + 1) * padded * parts,), stack.dtype)
        _gram_of_columns(cells, sums, buffer, count, size, padded, width)
        sums = sums.reshape(-1, parts) @ np.ones(parts, stack.dtype)
    return sums.reshape(padded, padded)[:size, :size].astype(np.float64)


def _lanes_and_padded_size(stack: np.ndarray, *others: np.ndarray) -> tuple[int, int]:
    for each in (stack, *others):
        floats = each.dtype in (np.float32, np.float64)
        if not (floats and each.flags.c_contiguous and each.flags.aligned):
            raise ValueError("The kernels check no bounds, and take only floats in C order.")
    lanes = VECTOR_BYTES // stack.itemsize
    return lanes, -(-stack.shape[1] // lanes) * lanes


def _tile_of(load_left: Any) -> Any:
    @_part
    def tile(left: Any, right: Any, steps: int) -> Any:
        """For each row, the sum over the steps of the row's `left` times the vector `right`.

        `left` is (array, position, cells to the next row, cells to the next step), and `right` is
        (array, position, cells to the next step). The compiler drops the rows beyond `_ROWS`.
        """
        (a, i, row, i_step), (b, j, j_step) = left, right
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zeros(b)
        for _ in range(steps):
            vector = load(b, j)
            s0 = multiply_add(load_left(a, i), vector, s0)
            s1 = multiply_add(load_left(a, i + row), vector, s1)
            s2 = multiply_add(load_left(a, i + 2 * row), vector, s2)
            s3 = multiply_add(load_left(a, i + 3 * row), vector, s3)
            s4 = multiply_add(load_left(a, i + 4 * row), vector, s4)
            s5 = multiply_add(load_left(a, i + 5 * row), vector, s5)
            s6 = multiply_add(load_left(a, i + 6 * row), vector, s6)
            s7 = multiply_add(load_left(a, i + 7 * row), vector, s7)
            i, j = i + i_step, j + j_step
        return s0, s1, s2, s3, s4, s5, s6, s7

    return tile


_outer_tile = _tile_of(load_one_everywhere)  # lanes are the tile's columns
_inner_tile = _tile_of(load_half_twice)  # it has two columns, and lanes are terms of their sums


@_part
def _store(tile: Any, out: np.ndarray, at: int, stride: int, rows: int, columns: int) -> None:
    for row in range(_ROWS):
        if row < rows:
            store_first(out, at + row * stride, columns, tile[row])


@_part
def _accumulate(tile: Any, sums: np.ndarray, at: int, stride: int) -> None:
    for row in range(_ROWS):
        cell = at + row * stride
        store_first(sums, cell, lanes_of(sums), add(load(sums, cell), tile[row]))


@_kernel
def _multiply_columns(
    bands: Any, x: Any, out: Any, buffer: Any, count: int, size: int, padded: int, width: int
) -> None:
    lanes = lanes_of(x)
    for matrix in range(count):
        for column in range(0, width, lanes):
            at, columns = matrix * size * width + column, min(width - column, lanes)
            for row in range(size):
                store_first(buffer, row * lanes, lanes, load_first(x, at + row * width, columns))
            for top in range(0, size, _ROWS):
                steps = min(top + _ROWS, size)
                tile = _outer_tile((bands, top * padded, 1, _ROWS), (buffer, 0, lanes), steps)
                _store(tile, out, at + top * width, width, size - top, columns)


@_kernel
def _multiply_rows(
    bands: Any, x: Any, out: Any, buffer: Any, count: int, size: int, padded: int
) -> None:
    lanes = lanes_of(x)
    for top in range(0, count, _ROWS):
        at, rows = top * size, min(count - top, _ROWS)
        for cell in range(0, rows * size, lanes):
            store_first(buffer, cell, lanes, load_first(x, at + cell, rows * size - cell))
        for column in range(0, size, lanes):
            steps = min(column + lanes, size)
            tile = _outer_tile((buffer, 0, size, 1), (bands, column * padded, lanes), steps)
            _store(tile, out, at + column, size, rows, size - column)


@_kernel
def _gram_of_rows(x: Any, sums: Any, buffer: Any, count: int, size: int, padded: int) -> None:
    lanes = lanes_of(x)
    for first in range(0, count, 2 * _RUN):
        steps = min(count - first, 2 * _RUN)
        for step in range(steps):
            for column in range(0, size, lanes):
                vector = load_first(x, (first + step) * size + column, size - column)
                store_first(buffer, step * padded + column, lanes, vector)
        for column in range(0, size, lanes):
            for top in range(column, size, _ROWS):
                tile = _outer_tile((buffer, top, 1, padded), (buffer, column, padded), steps)
                _accumulate(tile, sums, top * padded + column, padded)


@_kernel
def _gram_of_columns(
    x: Any, sums: Any, buffer: Any, count: int, size: int, padded: int, width: int
) -> None:
    # The buffer's axes are (band of rows, step, row, fibre), and a gap after each band keeps
    # the bands from sharing the cache's sets.
    half = lanes_of(x) // 2
    step, band = _ROWS * half, (_RUN * _ROWS + 1) * half
    matrix = column = 0
    while matrix < count:
        steps = 0
        while steps < _RUN and matrix < count:
            more = min(_RUN - steps, -((column - width) // half))
            for row in range(size):
                at = (matrix * size + row) * width + column
                to = row // _ROWS * band + steps * step + row % _ROWS * half
                for k in range(more):
                    vector = load_first(x, at + k * half, min(width - column - k * half, half))
                    store_first(buffer, to + k * step, half, vector)
            steps, column = steps + more, column + more * half
            if column >= width:
                matrix, column = matrix + 1, 0
        for top in range(0, size, _ROWS):
            rows = buffer, top // _ROWS * band, half, step
            for pair in range(0, min(top + _ROWS, size), 2):
                columns = buffer, pair // _ROWS * band + pair % _ROWS * half, step
                tile = _inner_tile(rows, columns, steps)
                _accumulate(tile, sums, (top * padded + pair) * half, padded * half)
