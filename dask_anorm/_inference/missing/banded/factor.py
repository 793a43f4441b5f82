"""The Cholesky factor L of the block tridiagonal M, for one mask. Vectors are rows."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dask_anorm._engine.progress.steps import step
from dask_anorm._inference.missing.banded.split import Split
from dask_anorm._inference.missing.shared.cholesky import inverse_cholesky


class Run(NamedTuple):
    """Holes that follow one another in the order of the leading mode."""

    span: slice
    places: np.ndarray  # of each, in K
    labels: np.ndarray  # the distinct leading ones
    starts: np.ndarray  # where each of those begins
    counts: np.ndarray

    def by_labels(self, values: np.ndarray, columns: "Run") -> np.ndarray:
        """A matrix with these rows, added up within each pair of labels."""
        return np.add.reduceat(np.add.reduceat(values, columns.starts, 1), self.starts, 0)


class Inverse(NamedTuple):
    """What M^-1 holds in the rows of one block."""

    number: int
    diagonal: np.ndarray
    beside: np.ndarray  # in the columns of the next block
    gain: np.ndarray  # times the next block's rows, it gives these rows in all later columns


class Factor:
    """A mask with at least one hole, factored.

    Attributes
    ----------
    cells, labels, places
        For each hole in order: its number in the fibre, its leading label, and its place in K.
    roots, below
        The inverses of the diagonal blocks of L, and the block under each.
    """

    def __init__(self, split: Split, mask: np.ndarray) -> None:
        self.split = split
        holes = mask.ravel()[split.cells]
        self.labels, self.places = np.nonzero(holes)
        self.cells = split.cells[holes]
        counts = np.count_nonzero(holes, axis=1)
        self._labels = np.flatnonzero(counts)
        self._counts = counts[self._labels]
        self._starts = np.cumsum(self._counts) - self._counts
        self.blocks = [self.run(*each) for each in itertools.pairwise(split.banding.edges(counts))]

        self.roots: list[np.ndarray] = []
        self.below: list[np.ndarray] = []
        self.diagonal = np.empty(len(self.cells))  # of M
        for number, block in enumerate(self.blocks):
            step("factoring", number, of=len(self.blocks))
            matrix = self._entries(block, block)
            self.diagonal[block.span] = matrix.diagonal()
            if number:
                self.below.append(self._entries(block, self.blocks[number - 1]) @ self.roots[-1].T)
                matrix -= self.below[-1] @ self.below[-1].T
            self.roots.append(inverse_cholesky(matrix[None])[0])
        self.log_det = -2 * float(np.log(np.concatenate([x.diagonal() for x in self.roots])).sum())

    def run(self, start: int, stop: int) -> Run:
        """The holes between two edges of blocks."""
        some = slice(*self._starts.searchsorted((start, stop)))
        parts = self._labels[some], self._starts[some] - start, self._counts[some]
        return Run(slice(start, stop), self.places[start:stop], *parts)

    def times_leading(self, values: np.ndarray, rows: Run, columns: Run) -> np.ndarray:
        """Multiply in place by the entries of the banded precision."""
        small = self.split.leading(rows.labels, columns.labels)
        if small.size > 1:
            small = small.repeat(columns.counts, axis=1).repeat(rows.counts, axis=0)
        return np.multiply(values, small, out=values)

    def rest(self, rows: Run, columns: Run) -> np.ndarray:
        """The entries of K."""
        return self.split.rest.take(rows.places, axis=0).take(columns.places, axis=1)

    def _entries(self, rows: Run, columns: Run) -> np.ndarray:
        return self.times_leading(self.rest(rows, columns), rows, columns)

    def forward(self, rows: np.ndarray) -> np.ndarray:
        """L^-1 times each row, in place."""
        last = None
        for number, (block, root) in enumerate(zip(self.blocks, self.roots, strict=True)):
            part = rows[:, block.span]
            left = part if last is None else part - last @ self.below[number - 1].T
            part[:] = last = left @ root.T
        return rows

    def backward(self, rows: np.ndarray) -> np.ndarray:
        """L^-T times each row, as a new array."""
        out, last = np.empty(rows.shape), None
        for number in reversed(range(len(self.blocks))):
            span = self.blocks[number].span
            left = rows[:, span] if last is None else rows[:, span] - last @ self.below[number]
            out[:, span] = last = left @ self.roots[number]
        return out

    def placed(self, rows: np.ndarray) -> np.ndarray:
        """Fibres with these values at the holes, and 0 elsewhere."""
        out = np.zeros((len(rows), self.split.cells.size))
        self.put(out, rows)
        return out

    def put(self, fibres: np.ndarray, rows: np.ndarray) -> None:
        """Write the values of the holes."""
        for fibre, row in zip(fibres, rows, strict=True):  # several times faster than all at once
            fibre[self.cells] = row

    def inverse(self) -> Iterator[Inverse]:
        """The selected inverse, from the last block to the first (Takahashi's recursion)."""
        diagonal = np.zeros((0, 0))
        below = [*self.below, np.zeros((0, len(self.roots[-1])))]
        for number, root in reversed(list(enumerate(self.roots))):
            step("inverting", len(self.roots) - 1 - number, of=len(self.roots))
            gain = -(below[number] @ root).T
            beside = gain @ diagonal
            diagonal = root.T @ root
            diagonal += beside @ gain.T
            yield Inverse(number, diagonal, beside, gain)

    def variances(self) -> np.ndarray:
        """The diagonal of M^-1."""
        return np.concatenate([each.diagonal.diagonal().copy() for each in self.inverse()][::-1])
