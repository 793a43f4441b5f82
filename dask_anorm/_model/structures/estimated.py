"""What a structure adds in order to be estimated: its statistic, and its step from that."""

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from dask_anorm._kernels.operators import Gram, Statistic
from dask_anorm._model.structures.covariance import Covariance


class Update(NamedTuple):
    """How to improve one covariance with the others held fixed, in its own coordinates.

    The objective is -(log det Sigma + tr(Sigma^-1 S)) / m for the normalised scatter S, which
    is twice the log-likelihood of a cell, with the overall scale left to the caller.
    """

    gradient: np.ndarray  # of the objective
    step: np.ndarray  # to the best covariance for this scatter, or towards it; never downhill
    score: float  # what `tol` bounds: zero at the optimum, and free of the data's units


class SingularScatterError(Exception):
    """The scatter of a mode is singular, because of the slices at `positions`."""

    def __init__(self, positions: list[int], reason: str) -> None:
        super().__init__(positions, reason)
        self.positions = positions
        self.reason = reason  # completes "the slices at these labels ...", such as "are constant"


class Estimated(Covariance):
    """A covariance that is estimated from its scatter.

    A "scatter" is what `statistic` gives for the residuals whitened along every other mode.
    Unless it is `accelerated`, its step is taken as it is, or shortened, and never extrapolated.
    If it `has_own_variances` but is no free matrix, a step ends in a row for each label.
    """

    accelerated: bool = True

    @property
    def statistic(self) -> Statistic:
        """The least that must be known of the scatter."""
        return Gram(self.size)

    def summarise(self, matrix: np.ndarray) -> np.ndarray:
        """The `statistic` of a symmetric m x m scatter that is not whitened along this mode."""
        matrix = np.array(matrix, np.float64)
        whitener = self.whitener
        if whitener is None:
            return matrix
        return whitener.apply(whitener.apply(matrix, 0, overwrite=True), 1, overwrite=True)

    def summarise_entries(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """`summarise` for a sparse scatter with both triangles listed. Repeated entries add."""
        matrix = sparse.coo_array((values, (rows, columns)), shape=(self.size, self.size))
        return self.summarise(matrix.toarray())

    def expected_statistic(self) -> np.ndarray:
        """That of one fibre drawn from this covariance: `summarise(dense())`."""
        return np.eye(self.size)

    def quadratic(self, scatter: np.ndarray) -> float:
        """tr(Sigma^-1 S): the squared norm of the fully whitened residuals."""
        return float(scatter.trace())

    @abstractmethod
    def update(self, scatter: np.ndarray) -> Update:
        """The way up from here, given a scatter scaled so that its `quadratic` is m.

        Raises `SingularScatterError` if the objective is unbounded.
        """

    def candidates(self) -> list[Self]:
        """Values all over the range, the least correlated first, if a few numbers describe it."""
        return []

    def continued(self, part: Self) -> Self | None:
        """This with the parameters of `part`, an estimate on its first labels, if they carry on."""
        return None

    def nudged(self) -> Self:
        """A nearby value at which all entries have more in common, so that no symmetry is left."""
        fibre, whitener = np.sqrt(self.variances)[:, None], self.whitener
        if self.statistic.whitened and whitener is not None:
            fibre = whitener.apply(fibre, 0)
        scatter = self.expected_statistic() + self.statistic.of_block(fibre, 0) / 2
        return self.moved(self.update(scatter * (self.size / self.quadratic(scatter))).step)

    @abstractmethod
    def moved(self, step: np.ndarray) -> Self:
        """The covariance at `step` from here. Any finite step gives a valid covariance."""
