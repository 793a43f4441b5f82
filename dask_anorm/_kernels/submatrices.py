"""Solving with many small principal submatrices of one Kronecker product, in compiled code.

Each is gathered, factored, used and forgotten while it is in cache. Only its upper triangle is
touched, which LAPACK sees as the lower one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

from dask_anorm._kernels.compiling import compiled, from_scipy

_compiled = compiled(fastmath={"reassoc", "contract"})
_ROUTINE = numba.void(*[numba.types.voidptr] * 5)  # of (uplo, n, a, lda, info)
_cholesky = from_scipy("linalg.cython_lapack", "dpotrf", _ROUTINE)
_invert = from_scipy("linalg.cython_lapack", "dpotri", _ROUTINE)
_LOWER = ord("L")


class Sums(NamedTuple):
    """What a run returns. All but the first are sums over the rows, and need the slopes."""

    log_dets: np.ndarray  # of each distinct A
    inflation: float  # of A[a, a] A^-1[a, a]
    # For table k, at (i, j): the sum of A^-1[a, b] times the other tables' entries, over the cells
    # a in slice i and b in slice j. Only its symmetric part means anything.
    slopes: list[np.ndarray]


class Submatrices:
    """For some `rows` of `chosen` (n, cells), the product A of the `tables` at those cells.

    Rows with the same cells are listed together, in runs of `repeats`, and share a factor.
    """

    def __init__(
        self,
        tables: Sequence[np.ndarray],
        chosen: np.ndarray,
        rows: np.ndarray,
        repeats: np.ndarray,
    ) -> None:
        self._sizes = np.array([len(each) for each in tables], np.intp)
        self._tables = np.concatenate([np.zeros(0), *(each.ravel() for each in tables)])
        self._masks = np.ascontiguousarray(chosen), rows, repeats

    def run(
        self,
        right: np.ndarray | None = None,
        sign: float = 1.0,
        solutions: np.ndarray | None = None,
        diagonals: np.ndarray | None = None,
        with_slopes: bool = False,
    ) -> Sums:
        """Factor every A, or raise `LinAlgError`. The arrays are shaped like `chosen`.

        At the chosen cells, `solutions` becomes `sign` A^-1 `right`, and `diagonals` that of A^-1.
        """
        arrays = [np.zeros((0, 0)) if a is None else a for a in (right, solutions, diagonals)]
        log_dets, slopes = np.zeros(len(self._masks[2])), np.zeros(with_slopes * len(self._tables))
        inflation = _run(self._tables, self._sizes, *self._masks, sign, *arrays, log_dets, slopes)
        if math.isnan(inflation):
            raise np.linalg.LinAlgError
        parts = zip(np.split(slopes, np.cumsum(self._sizes**2)), self._sizes, strict=False)
        return Sums(log_dets, inflation, [part.reshape(m, m) for part, m in parts if with_slopes])


@_compiled
def _run(
    tables: np.ndarray,
    sizes: np.ndarray,
    chosen: np.ndarray,
    rows: np.ndarray,
    repeats: np.ndarray,
    sign: float,
    right: np.ndarray,
    solutions: np.ndarray,
    diagonals: np.ndarray,
    log_dets: np.ndarray,
    slopes: np.ndarray,
) -> float:
    """An empty array is not wanted. Returns the inflation, or NaN if a factor is lacking."""
    found = np.empty(chosen.shape[1] + 1, np.uint32)
    uplo, order, info = np.full(1, _LOWER, np.uint8), np.zeros(1, np.intc), np.zeros(1, np.intc)
    inflation, start = 0.0, 0
    for run in range(len(repeats)):
        own = rows[start : start + repeats[run]]
        start += len(own)
        cells = _cells(chosen[own[0]], found)
        if len(cells) == 0:
            continue
        places, entries = _entries(tables, sizes, cells)
        matrix = _product(entries, len(cells))
        diagonal = np.empty(len(cells))
        for a in range(len(cells)):
            diagonal[a] = matrix[a, a]
        order[0] = len(cells)
        _cholesky(uplo.ctypes, order.ctypes, matrix.ctypes, order.ctypes, info.ctypes)
        if info[0]:
            return math.nan
        for a in range(len(cells)):
            log_dets[run] += 2 * math.log(matrix[a, a])
        if len(right):
            _solve(matrix, cells, own, sign, right, solutions)
        if len(slopes) or len(diagonals):
            _invert(uplo.ctypes, order.ctypes, matrix.ctypes, order.ctypes, info.ctypes)
            for a in range(len(cells)):
                inflation += len(own) * diagonal[a] * matrix[a, a]
        if len(diagonals):
            for row in own:
                for a in range(len(cells)):
                    diagonals[row, cells[a]] = matrix[a, a]
        if len(slopes):
            _add_slopes(matrix, len(own), places, entries, slopes)
    return inflation


@_compiled
def _cells(mask: np.ndarray, found: np.ndarray) -> np.ndarray:
    count = np.uint64(0)
    for cell in range(len(mask)):
        found[count] = cell
        count += np.uint64(mask[cell])
    return found[:count]


@_compiled
def _entries(
    tables: np.ndarray, sizes: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each table and each pair a <= b of cells: where its entry is in `tables`, and that."""
    count = len(cells)
    places = np.empty((len(sizes), count * (count + 1) // 2), np.uint32)
    entries, positions, rest = np.empty(places.shape), np.empty(count, np.uint32), cells.copy()
    offset = len(tables)
    for k in range(len(sizes) - 1, -1, -1):
        size, pair = np.uint32(sizes[k]), 0
        offset -= sizes[k] ** 2
        for a in range(count):
            rest[a], positions[a] = rest[a] // size, rest[a] % size
        for a in range(count):
            first = np.uint32(offset + positions[a] * sizes[k])
            for b in range(count - a):
                places[k, np.uint64(pair + b)] = first + positions[np.uint64(a + b)]
            pair += count - a
        for each in range(pair):
            entries[k, each] = tables[places[k, each]]
    return places, entries


@_compiled
def _product(entries: np.ndarray, count: int) -> np.ndarray:
    packed, matrix, pair = np.ones(entries.shape[1]), np.empty((count, count)), 0
    for k in range(len(entries)):
        for each in range(len(packed)):
            packed[each] *= entries[k, each]
    for a in range(count):
        for b in range(count - a):
            matrix[a, np.uint64(a + b)] = packed[np.uint64(pair + b)]
        pair += count - a
    return matrix


@_compiled
def _solve(
    upper: np.ndarray,
    cells: np.ndarray,
    rows: np.ndarray,
    sign: float,
    right: np.ndarray,
    solutions: np.ndarray,
) -> None:
    """Substitute forwards and backwards, for A = U'U."""
    count = len(cells)
    x = np.empty(count)
    for row in rows:
        for a in range(count):
            x[a] = sign * right[row, cells[a]]
        for a in range(count):
            x[a] = value = x[a] / upper[a, a]
            for b in range(np.uint64(a + 1), np.uint64(count)):
                x[b] -= value * upper[a, b]
        for a in range(count - 1, -1, -1):
            value = x[a]
            for b in range(np.uint64(a + 1), np.uint64(count)):
                value -= upper[a, b] * x[b]
            solutions[row, cells[a]] = x[a] = value / upper[a, a]


@_compiled
def _add_slopes(
    inverse: np.ndarray, weight: int, places: np.ndarray, entries: np.ndarray, slopes: np.ndarray
) -> None:
    count, pairs, pair = len(inverse), places.shape[1], 0
    packed, values = np.empty(pairs), np.empty(pairs)
    for a in range(count):
        for b in range(count - a):  # a pair off the diagonal stands for its mirror image too
            packed[np.uint64(pair + b)] = 2 * weight * inverse[a, np.uint64(a + b)]
        packed[pair] /= 2
        pair += count - a
    for k in range(len(entries)):
        for each in range(pairs):
            values[each] = packed[each]
        for other in range(len(entries)):
            for each in range(pairs if other != k else 0):
                values[each] *= entries[other, each]
        for each in range(pairs):
            slopes[places[k, each]] += values[each]
