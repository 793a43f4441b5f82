"""An unstructured covariance that is drawn towards its own diagonal."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.unstructured import Unstructured

PILOT_WEIGHT = 0.2


class Shrunk(Unstructured):
    """Its estimate is (1 - `weight`) S + `weight` diag(S), for the scatter S."""

    name = "shrunk"
    format_version = 2
    description = (
        "Every correlation is estimated, and then drawn towards 0 by the weight that best predicts "
        "held-out replicates."
    )
    is_dense, is_penalised = False, True
    weight = PILOT_WEIGHT

    def weighted(self, weight: float) -> Self:
        """The same matrix with another weight."""
        other = type(self)(self.lower, self.rotation)
        other.weight = weight
        return other

    def shrink(self, scatter: np.ndarray) -> np.ndarray:
        """A whitened scatter, drawn towards the diagonal that it had before whitening."""
        diagonal = np.einsum("ij,ij->i", self.cholesky @ scatter, self.cholesky)
        return (1 - self.weight) * scatter + self.weight * (self.lower * diagonal) @ self.lower.T

    def moved(self, step: np.ndarray) -> Self:
        return super().moved(step).weighted(self.weight)

    def normalised(self) -> tuple[Self, float]:
        unit, scale = super().normalised()
        return unit.weighted(self.weight), scale

    def start_on(self, positions: np.ndarray) -> Self:
        return self.start(len(positions))

    def contains(self, other: Covariance) -> bool:
        return False

    def parameters(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        return {"weight": ((), np.array(self.weight))}

    def to_arrays(self) -> dict[str, np.ndarray]:
        return super().to_arrays() | {"weight": np.array(self.weight)}

    @classmethod
    def from_arrays(cls, size: int, arrays: Mapping[str, np.ndarray]) -> Self:
        return super().from_arrays(size, arrays).weighted(float(arrays["weight"]))
