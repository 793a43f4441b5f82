"""The prior of a diagonal covariance."""

import numpy as np

from dask_anorm._kernels.banded import Squares
from dask_anorm._model.priors.mode_prior import (
    DEFAULT_DF,
    ModePrior,
    log_inverse_chi_squared,
    weight,
)
from dask_anorm._model.structures.diagonal import Diagonal


class VariancesPrior(ModePrior[Diagonal]):
    """Independent variances, gamma x `squares` / chi-squared(df), with E tr(Sigma) = gamma."""

    statistic = Squares()

    def __init__(
        self, size: int, df: float | None = None, centre: np.ndarray | None = None
    ) -> None:
        self.df = DEFAULT_DF if df is None else df
        centre = np.ones(size) if centre is None else centre
        self.squares = centre * (weight(self.df) / centre.sum())
        self.shape = self.df * size / 2

    def rate(self, covariance: Diagonal) -> float:
        return float((self.squares / covariance.variances).sum())

    def log_density(self, covariance: Diagonal, scale: float, gamma: float) -> float:
        return log_inverse_chi_squared(scale * covariance.variances, self.df, gamma * self.squares)

    def draw(
        self,
        current: Diagonal,
        scatter: np.ndarray,
        fibres: float,
        gamma: float,
        rng: np.random.Generator,
    ) -> tuple[Diagonal, float]:
        squares = gamma * self.squares + scatter[:, 0]
        return Diagonal(squares / rng.chisquare(self.df + fibres, current.size)).normalised()
