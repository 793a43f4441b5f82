"""The covariance of independent entries with equal variances."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from dask_anorm._model.structures.covariance import Covariance, Labels


class Identity(Covariance):
    """Sigma = I."""

    name = "identity"
    is_identity = is_diagonal = True
    log_det = 0.0
    whitener = square_root = precision = None
    n_params = 0

    def __init__(self, size: int) -> None:
        self.size = size

    @classmethod
    def for_dim(cls, labels: Labels) -> Self:
        return cls(labels.size)

    def extended(self, labels: Labels) -> Self:
        return self.for_dim(labels)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.equal(rows, columns).astype(np.float64)

    def precision_entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.entries(rows, columns)

    def subset(self, positions: np.ndarray) -> "Identity":
        return Identity(len(positions))

    def normalised(self) -> tuple[Self, float]:
        return self, 1.0

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {}

    @classmethod
    def from_arrays(cls, size: int, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(size)
