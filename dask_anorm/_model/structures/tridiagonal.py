"""What covariances with a tridiagonal precision share."""

from abc import abstractmethod

import numpy as np

from dask_anorm._kernels.banded import Banded, Reordered
from dask_anorm._kernels.operators import Operator
from dask_anorm._model.structures.covariance import Covariance


class Chain(Covariance):
    """Entry i of the mode has position `ranks[i]` in the chain, or i if there are no `ranks`."""

    ranks: np.ndarray | None

    @abstractmethod
    def _precision_bands(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal (m,) and the band beside it (m - 1,), in the order of the chain."""

    def _ranked(self, positions: np.ndarray) -> np.ndarray:
        return np.asarray(positions, np.intp) if self.ranks is None else self.ranks[positions]

    def _ordered(self, operator: Operator) -> Operator:
        return operator if self.ranks is None else Reordered(operator, self.ranks)

    @property
    def precision(self) -> Operator:
        diagonal, beside = self._precision_bands()
        return self._ordered(Banded(diagonal, beside, beside))

    def precision_entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        rows, columns = self._ranked(rows), self._ranked(columns)
        diagonal, beside = self._precision_bands()
        beside = np.append(beside, 0.0)[np.minimum(rows, columns)]
        return np.select([rows == columns, np.abs(rows - columns) == 1], [diagonal[rows], beside])
