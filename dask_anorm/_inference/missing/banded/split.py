"""The precision of a fibre as a band along the leading mode, times a matrix for the others."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_anorm._inference.missing.shared.cholesky import inverse_cholesky
from dask_anorm._inference.missing.shared.solver import multiplied
from dask_anorm._model.structures.covariance import Covariance

_LEAST_BLOCK = 32  # holes; with fewer, the calls cost more than their arithmetic


class Banding(NamedTuple):
    """Labels of the leading mode are taken in groups, which only their neighbours may touch."""

    lead: int  # its number among the coupled modes
    width: int  # labels in a group
    exact: bool

    def edges(self, counts: np.ndarray) -> np.ndarray:
        """Where the blocks begin and end among the holes, given the holes at each label."""
        starts = (np.cumsum(counts) - counts)[:: self.width]
        firsts = np.unique(starts // _LEAST_BLOCK, return_index=True)[1]
        return np.unique(np.append(starts[firsts], counts.sum()))


def bandwidth(mode: Covariance) -> int | None:
    """How far from its diagonal the precision reaches, if it is banded."""
    if mode.is_dense or (precision := mode.precision) is None or precision.halo is None:
        return None
    return max(*precision.halo, 1)


class Split:
    """The coupled modes, with a stand-in for P unless the banding is exact.

    Attributes
    ----------
    rest
        K.
    whiteners
        The stand-in's, one for each mode.
    cells
        The numbers of a fibre's cells, by leading label and by place in K.
    """

    def __init__(self, modes: Sequence[Covariance], banding: Banding) -> None:
        self.modes, self.banding = modes, banding
        self.shape = tuple(each.size for each in modes)
        lead, size = banding.lead, self.shape[banding.lead]
        self.operators = [each.precision for each in modes]
        self.tables = {k: x.dense() for k, x in enumerate(self.operators) if x and k != lead}
        self.rest: np.ndarray = functools.reduce(np.kron, [np.ones((1, 1)), *self.tables.values()])
        numbers = np.arange(math.prod(self.shape)).reshape(self.shape)
        self.cells = np.moveaxis(numbers, lead, 0).reshape(size, -1)

        # The band has a column of zeros on each side, which stands for all that lies beyond.
        self._reach = reach = banding.width + 1 if banding.exact else 2 * banding.width
        rows = np.arange(size)[:, None]
        columns = (rows + np.arange(-reach, reach + 1)).clip(0, size - 1)
        if banding.exact:
            self._band = modes[lead].precision_entries(rows, columns)
        else:
            self.whiteners = [each.lower for each in modes]
            self.whiteners[lead] = _regressions(modes[lead].dense(), banding.width)
            self._band = (self.whiteners[lead].T @ self.whiteners[lead])[rows, columns]
        self._band[:, [0, -1]] = 0.0

    def leading(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The submatrix of the banded precision."""
        lags = np.minimum(np.maximum(columns - rows[:, None], -self._reach), self._reach)
        return self._band[rows[:, None], lags + self._reach]

    def product(self, fibres: np.ndarray, operators: Sequence[Any] | None = None) -> np.ndarray:
        """The true precision times each row, or else the Kronecker product of `operators`."""
        block = fibres.reshape(-1, *self.shape)
        product = multiplied(block, operators or self.operators, range(1, block.ndim))
        return product.reshape(fibres.shape)

    def of_mode(self, number: int, scatter: np.ndarray) -> np.ndarray:
        """One mode's part of a scatter over the places of K, weighted by the others' precisions."""
        count, at = len(self.tables), list(self.tables).index(number)
        operands: list[Any] = [
            scatter.reshape([len(x) for x in self.tables.values()] * 2),
            range(2 * count),
        ]
        for k, table in enumerate(self.tables.values()):
            operands += [table, (k, count + k)] if k != at else []
        return np.einsum(*operands, (at, count + at))


def _regressions(covariance: np.ndarray, width: int) -> np.ndarray:
    """The whitener that regresses each label on those before it in its group and in the last."""
    lower = np.zeros(covariance.shape)
    for start in range(0, len(lower), width):
        window = slice(max(start - width, 0), start + width)
        root = inverse_cholesky(covariance[None, window, window].copy())[0]
        lower[start : start + width, window] = root[start - window.start :]
    return lower
