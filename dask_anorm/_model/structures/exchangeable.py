"""Equal variances, and one correlation between any two entries."""

import math
from collections.abc import Mapping
from typing import Self

import numpy as np

from dask_anorm._errors import InputError
from dask_anorm._kernels.low_rank import MeanScaling, MeanSquares
from dask_anorm._kernels.operators import Operator, Statistic
from dask_anorm._kernels.regression import ThinProduct
from dask_anorm._model.structures import checks
from dask_anorm._model.structures.covariance import Conditional, Labels
from dask_anorm._model.structures.diagonal import listed_diagonal
from dask_anorm._model.structures.estimated import Estimated, SingularScatterError, Update

_SINGULAR = 1e-12  # an eigenvalue of the correlation matrix that rho can barely express
_NEAR_EDGE = 1e-4


class Exchangeable(Estimated):
    """Sigma = (1 - rho) I + rho 11', for -1 / (m - 1) < rho < 1.

    Its eigenvalues are 1 + (m - 1) rho along the mean, and 1 - rho along every contrast.
    The one coordinate is the log of their ratio.
    """

    name = "exchangeable"
    description = "Any two entries have the same correlation, rho."
    is_linear = True

    def __init__(self, size: int, rho: float) -> None:
        self.size = checks.count(size, "The size of an exchangeable covariance")
        self.rho = float(checks.finite(rho, 0, "The rho of an exchangeable covariance"))
        self._contrast = 1 - self.rho
        self._mean = 1 + (self.size - 1) * self.rho
        if abs(self.rho) >= 1 or self._mean <= 0:
            raise InputError(
                f"An exchangeable covariance of size {size} needs a rho strictly between "
                f"{-1 / max(size - 1, 1):.6g} and 1, not {self.rho:g}."
            )

    @classmethod
    def start(cls, size: int) -> Self:
        """The identity."""
        return cls(size, 0.0)

    @classmethod
    def for_dim(cls, labels: Labels) -> Self:
        return cls.start(labels.size)

    def initial(self) -> Self:
        return self.start(self.size)

    @classmethod
    def example(cls, labels: Labels, random: np.random.Generator) -> Self:
        return cls(labels.size, round(random.uniform(0.2, 0.7), 2))

    def extended(self, labels: Labels) -> Self:
        return type(self)(labels.size, self.rho)

    def _power(self, exponent: float) -> Operator:
        return MeanScaling(self.size, self._contrast**exponent, self._mean**exponent)

    @property
    def log_det(self) -> float:
        return (self.size - 1) * math.log1p(-self.rho) + math.log(self._mean)

    @property
    def whitener(self) -> Operator:
        return self._power(-0.5)

    @property
    def square_root(self) -> Operator:
        return self._power(0.5)

    @property
    def precision(self) -> Operator:
        return self._power(-1.0)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.where(rows == columns, 1.0, self.rho)

    def precision_entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (np.equal(rows, columns) - self.rho / self._mean) / self._contrast

    def subset(self, positions: np.ndarray) -> Self:
        return type(self)(len(positions), self.rho)

    def transformed(self, matrix: np.ndarray) -> np.ndarray:
        root = self.square_root.apply(matrix, 1)  # which is symmetric
        return root @ root.T

    def conditional(self, seen: np.ndarray, wanted: np.ndarray) -> Conditional:
        a, b = len(seen), len(wanted)
        weight = self.rho / (1 + (a - 1) * self.rho)
        regression = ThinProduct(np.ones((b, 1)), np.full((1, a), weight))
        # What is left is (1 - rho) (I + weight 11'). A single entry has no correlation to state.
        left = Exchangeable(b, weight / (1 + weight) if b > 1 else 0.0)
        return Conditional(left, (1 - self.rho) * (1 + weight), regression)

    def can_vanish(self, design: np.ndarray) -> bool:
        """Only the sum can, which some means leave alone."""
        return abs(design.sum(axis=0)).max() >= 1e-9 * abs(design).max()

    @property
    def n_params(self) -> int:
        return int(self.size > 1)

    def normalised(self) -> tuple[Self, float]:
        return self, 1.0

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"rho": np.array(self.rho)}

    @classmethod
    def from_arrays(cls, size: int, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(size, float(arrays["rho"]))

    def parameters(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        return {"rho": ((), np.array(self.rho))}

    def boundary(self) -> str | None:
        if self._contrast < _NEAR_EDGE:
            return "rho is near 1"
        if self._mean < _NEAR_EDGE:
            return f"rho is near its least value, {-1 / (self.size - 1):.4g}"
        return None

    @property
    def statistic(self) -> Statistic:
        return MeanSquares()

    def summarise(self, matrix: np.ndarray) -> np.ndarray:
        return self._summary(np.diagonal(matrix), matrix.mean(axis=1))

    def summarise_entries(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        diagonal = listed_diagonal(self.size, rows, columns, values)
        return self._summary(diagonal, np.bincount(rows, values, self.size) / self.size)

    def _summary(self, diagonal: np.ndarray, row_means: np.ndarray) -> np.ndarray:
        grand_mean = row_means.mean()
        deviations = (diagonal - 2 * row_means + grand_mean) / self._contrast
        return np.column_stack([deviations, np.full(self.size, grand_mean / self._mean)])

    def expected_statistic(self) -> np.ndarray:
        return np.tile([1 - 1 / self.size, 1 / self.size], (self.size, 1))

    def quadratic(self, scatter: np.ndarray) -> float:
        return float(scatter.sum())

    def update(self, scatter: np.ndarray) -> Update:
        size = self.size
        if not scatter.sum() > 0:
            raise SingularScatterError(list(range(size)), "are constant")
        if size == 1:
            return Update(np.zeros(1), np.zeros(1), 0.0)
        # The whitened variance along a contrast, and along the mean.
        contrast, mean = scatter[:, 0].sum() / (size - 1), scatter[:, 1].sum()
        if mean * self._mean <= _SINGULAR * contrast * self._contrast:
            raise SingularScatterError(list(range(size)), "add up to a constant")
        if size * contrast * self._contrast <= _SINGULAR * mean * self._mean:
            raise SingularScatterError(list(range(size)), "are copies of one another")
        score = math.sqrt(((size - 1) * (contrast - 1) ** 2 + (mean - 1) ** 2) / size)
        return Update(np.array([(mean - 1) / size]), np.log([mean / contrast]), score)

    def candidates(self) -> list[Self]:
        rhos = [0.1, 0.3, 0.5, 0.7, 0.9, 0.98, -0.3 / (self.size - 1), -0.8 / (self.size - 1)]
        return [type(self)(self.size, rho) for rho in rhos]

    def moved(self, step: np.ndarray) -> Self:
        if self.size == 1:
            return self
        coordinate = math.log(self._mean / self._contrast) + step[0]
        limit = -math.log(_SINGULAR)
        excess = math.expm1(np.clip(coordinate, -limit, limit + math.log(self.size)))
        return type(self)(self.size, excess / (excess + self.size))
