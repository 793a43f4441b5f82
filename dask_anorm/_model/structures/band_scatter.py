"""What structures share that need only a band of their scatter, where their precision is banded."""

import numpy as np

from dask_anorm._kernels.bands import LaggedProducts
from dask_anorm._kernels.operators import Statistic
from dask_anorm._model.structures.estimated import Estimated


class BandScatter(Estimated):
    """The scatter is `LaggedProducts` up to the `bandwidth`, or all of it if that is None."""

    @property
    def bandwidth(self) -> int | None:
        """How far from its diagonal the precision reaches, if it is banded."""
        raise NotImplementedError

    def band(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row and column of each entry of the scatter, and how often it counts: 0, 1 or 2."""
        assert self.bandwidth is not None
        rows, lags = np.indices((self.size, self.bandwidth + 1))
        return rows, np.maximum(rows - lags, 0), (lags <= rows) * np.where(lags, 2.0, 1.0)

    @property
    def statistic(self) -> Statistic:
        return super().statistic if self.bandwidth is None else LaggedProducts(self.bandwidth)

    def summarise(self, matrix: np.ndarray) -> np.ndarray:
        if self.bandwidth is None:
            return super().summarise(matrix)
        rows, columns, counts = self.band()
        return matrix[rows, columns] * (counts > 0)

    def summarise_entries(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        if self.bandwidth is None:
            return super().summarise_entries(rows, columns, values)
        width, lags = self.bandwidth + 1, rows - columns
        near = (lags >= 0) & (lags < width)
        sums = np.bincount((rows * width + lags)[near], values[near], self.size * width)
        return sums.reshape(self.size, width).astype(np.float64)

    def expected_statistic(self) -> np.ndarray:
        if self.bandwidth is None:
            return super().expected_statistic()
        rows, columns, counts = self.band()
        return self.entries(rows, columns) * (counts > 0)

    def quadratic(self, scatter: np.ndarray) -> float:
        if self.bandwidth is None:
            return super().quadratic(scatter)
        rows, columns, counts = self.band()
        return float(np.vdot(self.precision_entries(rows, columns) * counts, scatter))
