"""One correlation between any two entries, as the part of a structure with variances."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from dask_anorm._model.structures.covariance import Labels
from dask_anorm._model.structures.parametric import Parametric


class EqualCorrelation(Parametric):
    """The matrix of `Exchangeable`, with the dense algebra that `Heteroscedastic` needs."""

    name = "equal_correlation"
    format_version = 2
    description = "Any two entries have the same correlation, rho."
    is_word = ordered = False

    def __init__(
        self, coordinate: np.ndarray, values: Mapping[str, Any], factor: float = 1
    ) -> None:
        self.start, self.bounds = {"rho": 0.0}, {"rho": (-1 / max(len(coordinate) - 1, 1), 1.0)}
        super().__init__(coordinate, values, factor)

    @classmethod
    def for_dim(cls, labels: Labels) -> Self:
        return cls(np.arange(float(labels.size)), {"rho": 0.0})

    @property
    def label(self) -> str:
        return "exchangeable"

    def matrix(self, coordinate: np.ndarray, **values: float) -> np.ndarray:
        return np.where(np.eye(len(coordinate), dtype=bool), 1.0, values["rho"])
