"""Independent entries, each with a variance of its own."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dask_anorm._kernels.banded import Banded, Squares
from dask_anorm._kernels.operators import Operator, Statistic
from dask_anorm._model.structures import checks
from dask_anorm._model.structures.covariance import Covariance, Labels
from dask_anorm._model.structures.estimated import Estimated, SingularScatterError, Update

LOG_VARIANCE_LIMIT = 300.0  # keeps variances, and products of two of them, finite
_ROUNDING = 1e-28  # a variance this far below the median is the size of squared rounding errors


def listed_diagonal(
    size: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The diagonal of a matrix that is given as a list of entries."""
    return np.bincount(rows, np.where(rows == columns, values, 0.0), size).astype(np.float64)


def require_variation(squares: np.ndarray) -> None:
    """Refuse slices without a sum of squares, whose variance would shrink for ever."""
    if (squares <= 0).any():
        raise SingularScatterError(np.flatnonzero(squares <= 0).tolist(), "are constant")


class Diagonal(Estimated):
    """Sigma = diag(variances). The coordinates are the log variances."""

    name = "diagonal"
    description = "Each entry has a variance of its own, and entries are uncorrelated."
    is_diagonal = is_linear = has_own_variances = True

    def __init__(self, variances: ArrayLike) -> None:
        self._variances = checks.positive(variances, "The variances of a diagonal covariance")
        self.size = len(self._variances)

    @classmethod
    def start(cls, size: int) -> Self:
        """The identity."""
        return cls(np.ones(checks.count(size, "The size of a diagonal covariance")))

    @classmethod
    def for_dim(cls, labels: Labels) -> Self:
        return cls.start(labels.size)

    def initial(self) -> Self:
        return self.start(self.size)

    @classmethod
    def example(cls, labels: Labels, random: np.random.Generator) -> Self:
        return cls(random.uniform(0.5, 2, labels.size)).normalised()[0]

    @property
    def variances(self) -> np.ndarray:
        return self._variances

    @property
    def log_det(self) -> float:
        return float(np.log(self.variances).sum())

    @property
    def whitener(self) -> Operator:
        return Banded(self.variances**-0.5)

    @property
    def square_root(self) -> Operator:
        return Banded(np.sqrt(self.variances))

    @property
    def precision(self) -> Operator:
        return Banded(1 / self.variances)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.where(rows == columns, self.variances[rows], 0.0)

    def precision_entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.where(rows == columns, 1 / self.variances[rows], 0.0)

    def subset(self, positions: np.ndarray) -> Self:
        return type(self)(self.variances[positions])

    @property
    def n_params(self) -> int:
        return self.size - 1

    def normalised(self) -> tuple[Self, float]:
        scale = float(self.variances.mean())
        return type(self)(self.variances / scale), scale

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"variances": self.variances}

    @classmethod
    def from_arrays(cls, size: int, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(arrays["variances"])

    def parameters(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        return {"variances": (("mode",), self.variances)}

    def correlation(self) -> Self:
        return self.initial()

    def contains(self, other: Covariance) -> bool:
        return other.is_diagonal

    def boundary(self) -> str | None:
        if self.variances.min() > _ROUNDING * np.median(self.variances):
            return None
        return f"the variance at position {self.variances.argmin()} is near 0"

    @property
    def statistic(self) -> Statistic:
        return Squares()

    def summarise(self, matrix: np.ndarray) -> np.ndarray:
        return (np.diagonal(matrix) / self.variances)[:, None]

    def summarise_entries(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        return (listed_diagonal(self.size, rows, columns, values) / self.variances)[:, None]

    def expected_statistic(self) -> np.ndarray:
        return np.ones((self.size, 1))

    def quadratic(self, scatter: np.ndarray) -> float:
        return float(scatter.sum())

    def update(self, scatter: np.ndarray) -> Update:
        ratios = scatter[:, 0]
        require_variation(ratios)
        step = np.log(ratios)
        score = float(np.sqrt(np.mean((ratios - 1) ** 2)))
        return Update((ratios - 1) / self.size, step - step.mean(), score)

    def moved(self, step: np.ndarray) -> Self:
        logs = np.log(self.variances) + step
        return type(self)(np.exp(logs.clip(-LOG_VARIANCE_LIMIT, LOG_VARIANCE_LIMIT)))
