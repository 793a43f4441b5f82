"""What a conditional covariance of M^-1 adds to the scatter of each mode, exactly.

The leading mode gains, at (i, j), the sum of M^-1[a, b] K[a, b] over the holes a at label i and b
at label j. The others gain the like with the banded precision for K, so they need only the
selected inverse. So does a leading mode that is itself banded.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dask_anorm._inference.missing.banded.factor import Factor, Inverse, Run

_CHUNK_ENTRIES = 2**19


class Traces(NamedTuple):
    """The scatters are not whitened along their own mode."""

    leading: sparse.coo_array  # repeated entries add
    rest: np.ndarray  # over the places of K
    inflation: float  # the sum of M^-1[a, a] M[a, a], by which rounding errors grow


def traces(factor: Factor, far: bool) -> Traces:
    """From one sweep. The leading mode has its band alone, unless `far` pairs are wanted too."""
    size, blocks = len(factor.split.rest), factor.blocks
    rest, inflation, pairs = np.zeros(size**2), 0.0, _Pairs(factor)
    distant = _Distant(factor, pairs) if far else None
    for each in factor.inverse():
        block = blocks[each.number]
        inflation += each.diagonal.diagonal() @ factor.diagonal[block.span]
        if distant:
            distant.add(each)
        near = blocks[each.number : each.number + 2]
        for columns, values in zip(near, (each.diagonal / 2, each.beside), strict=False):
            if not distant:
                pairs.add(values, block, columns)
            places = (block.places * size)[:, None] + columns.places
            np.add.at(rest, places.ravel(), factor.times_leading(values, block, columns).ravel())
    half = rest.reshape(size, size)
    return Traces(pairs.listed(), half + half.T, float(inflation))


def cuts(sizes: np.ndarray) -> list[int]:
    """The blocks at which stretches begin: the smallest in each of about sqrt(blocks) windows."""
    step = math.isqrt(len(sizes)) + 1
    return [at + int(np.argmin(sizes[at : at + step])) for at in range(step // 2, len(sizes), step)]


class _Pairs:
    """Sums for pairs of leading labels."""

    def __init__(self, factor: Factor) -> None:
        self._factor = factor
        self._parts: list[tuple[np.ndarray, ...]] = []

    def add(self, inverse: np.ndarray, rows: Run, columns: Run) -> None:
        values = self._factor.rest(rows, columns)
        values *= inverse
        self.add_sums(rows.by_labels(values, columns), rows.labels, columns.labels)

    def add_sums(self, sums: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        at = rows.repeat(len(columns)), columns[None].repeat(len(rows), axis=0).ravel()
        self._parts.append((*at, sums.ravel()))

    def listed(self) -> sparse.coo_array:
        """The sums and their transpose."""
        rows, columns, values = map(np.concatenate, zip(*self._parts, strict=True))
        at, size = (
            (np.append(rows, columns), np.append(columns, rows)),
            len(self._factor.split.cells),
        )
        return sparse.coo_array((np.tile(values, 2), at), shape=(size, size))


class _Distant:
    """All the pairs, without the h^2 entries of M^-1.

    The blocks are cut into stretches. Within one, the rows of M^-1 are formed. Beyond its end they
    are a `transfer` times the rows of the first block there, so their rank is that block's size,
    and the sums are inner products of that many fields.
    """

    def __init__(self, factor: Factor, pairs: _Pairs) -> None:
        self._factor, self._pairs = factor, pairs
        self._cuts = {0, *cuts(np.array([len(each) for each in factor.roots]))}
        self._stop = len(factor.cells)
        self._beyond = np.zeros((0, 0))  # M^-1 from `stop` on, in the first block's columns
        self._begin()

    def _begin(self) -> None:
        self._transfer, self._row = np.eye(self._beyond.shape[1]), np.zeros((0, 0))
        self._fields: list[np.ndarray] = []  # K times the transfer, for each label from the last

    def add(self, inverse: Inverse) -> None:
        factor, gain = self._factor, inverse.gain
        block = factor.blocks[inverse.number]
        stretch = factor.run(block.span.start, self._stop)
        later = [gain @ self._row] if self._row.size else []
        self._row, self._transfer = np.hstack([inverse.diagonal / 2, *later]), gain @ self._transfer
        self._pairs.add(self._row, block, stretch)
        self._row[:, : len(gain)] = inverse.diagonal
        for start, count in zip(block.starts[::-1], block.counts[::-1], strict=True):
            some = slice(start, start + count)
            self._fields.append(factor.split.rest[block.places[some]].T @ self._transfer[some])
        if inverse.number in self._cuts:
            self._close(stretch)

    def _close(self, stretch: Run) -> None:
        factor, beyond, stop = self._factor, self._beyond, self._stop
        shape = self._fields[0].shape
        fields = np.stack(self._fields[::-1]).reshape(len(stretch.labels), -1)
        later = factor.run(stop, len(factor.cells))
        step = max(_CHUNK_ENTRIES // max(fields.shape[1], 1), 8)
        for first in range(0, len(later.labels), step):
            counts, start = later.counts[first : first + step], later.starts[first]
            some, spread = slice(start, start + counts.sum()), np.zeros((len(counts), *shape))
            spread[np.arange(len(counts)).repeat(counts), later.places[some]] = beyond[some]
            sums = fields @ spread.reshape(len(counts), -1).T
            self._pairs.add_sums(sums, stretch.labels, later.labels[first : first + step])
        self._stop = stretch.span.start
        self._beyond = np.empty((len(factor.cells) - self._stop, len(self._row)))
        self._beyond[: stop - self._stop] = self._row.T
        np.matmul(beyond, self._transfer.T, out=self._beyond[stop - self._stop :])
        self._begin()
