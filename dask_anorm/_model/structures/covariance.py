"""The interface behind which every covariance structure sits."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from dask_anorm._kernels.operators import Operator, Statistic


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


class Covariance(ABC):
    """One mode's m x m covariance Sigma: a structure with values. Instances never change.

    The scale of Sigma is arbitrary, since only the product over the modes is identified.
    A "scatter" is what `statistic` gives for the residuals whitened along every other mode.
    """

    name: ClassVar[str]
    size: int

    # Algebra

    @property
    @abstractmethod
    def log_det(self) -> float:
        """log det Sigma."""

    @property
    @abstractmethod
    def whitener(self) -> Operator | None:
        """A square W with W Sigma W' = I, or None if Sigma is the identity."""

    @property
    @abstractmethod
    def square_root(self) -> Operator | None:
        """The inverse of `whitener`."""

    @property
    @abstractmethod
    def precision(self) -> Operator | None:
        """The inverse of Sigma, or None if Sigma is the identity."""

    @abstractmethod
    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Sigma[rows, columns] for index arrays that broadcast together."""

    @abstractmethod
    def precision_entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The same entries of the inverse of Sigma."""

    @abstractmethod
    def subset(self, positions: np.ndarray) -> "Covariance":
        """The covariance of the entries at distinct `positions`, in that order."""

    @property
    def variances(self) -> np.ndarray:
        """The diagonal of Sigma."""
        positions = np.arange(self.size)
        return self.entries(positions, positions)

    def dense(self) -> np.ndarray:
        """Sigma itself. Only for a user who asks for it, or for a mode known to be short."""
        positions = np.arange(self.size)
        return self.entries(positions[:, None], positions)

    # Results

    @property
    @abstractmethod
    def n_params(self) -> int:
        """Free parameters, not counting the scale."""

    @abstractmethod
    def normalised(self) -> tuple[Self, float]:
        """Sigma / c with mean diagonal 1, and c."""

    @abstractmethod
    def to_arrays(self) -> dict[str, np.ndarray]:
        """The values from which `from_arrays` rebuilds this covariance. They are stored."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, size: int, arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `to_arrays`."""

    def parameters(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """What users see by name, as (dims, values); the dim "mode" stands for this mode's."""
        return {}

    def boundary(self) -> str | None:
        """A clause that says which parameter is at the edge of its range, if one is."""
        return None


class Estimated(Covariance):
    """A covariance that is learnt from its scatter.

    Unless it is `accelerated`, its step is taken as it is, or shortened, and never extrapolated.
    """

    accelerated: bool = True

    @property
    @abstractmethod
    def statistic(self) -> Statistic:
        """The least that must be known of the scatter."""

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

    @abstractmethod
    def quadratic(self, scatter: np.ndarray) -> float:
        """tr(Sigma^-1 S): the squared norm of the fully whitened residuals."""

    @abstractmethod
    def update(self, scatter: np.ndarray) -> Update:
        """The way up from here, given a scatter scaled so that its `quadratic` is m.

        Raises `SingularScatterError` if the objective is unbounded.
        """

    @abstractmethod
    def moved(self, step: np.ndarray) -> Self:
        """The covariance at `step` from here. Any finite step gives a valid covariance."""
