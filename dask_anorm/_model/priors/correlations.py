"""The priors of the covariances that are a variance times a correlation with one parameter."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from dask_anorm._kernels.banded import Increments
from dask_anorm._kernels.low_rank import MeanSquares
from dask_anorm._model.priors.mode_prior import (
    DEFAULT_DF,
    ModePrior,
    log_inverse_chi_squared,
    weight,
)
from dask_anorm._model.priors.scalar_draws import slice_step
from dask_anorm._model.structures.ar1 import AR1
from dask_anorm._model.structures.ar1_profile import Decay, Profile
from dask_anorm._model.structures.exchangeable import Exchangeable

Correlation = TypeVar("Correlation", AR1, Exchangeable)
Terms = Callable[[float], tuple[float, float]]  # of rho: log det R and tr(R^-1 S)


class RhoPrior(ModePrior[Correlation], Generic[Correlation]):
    """rho is uniform from `lowest` to 1, and the variance is gamma x `squares` / chi-squared(df).

    A large rho goes with a large variance, so rho is drawn with the variance integrated out.
    """

    lost = 0  # entries of a fibre that the likelihood does not count
    steps_to_start = 25  # each slice step goes about half of the way that is left

    def __init__(self, size: int, lowest: float, df: float | None) -> None:
        self.df = DEFAULT_DF if df is None else df
        self.lowest = lowest
        self.squares = weight(self.df) / size
        self.shape = self.df / 2

    @abstractmethod
    def terms(self, current: Correlation, scatter: np.ndarray) -> Terms:
        """What the likelihood needs of a rho."""

    @abstractmethod
    def at(self, current: Correlation, rho: float) -> Correlation:
        """The same structure with another rho."""

    def rate(self, covariance: Correlation) -> float:
        return self.squares

    def log_density(self, covariance: Correlation, scale: float, gamma: float) -> float:
        of_rho = -math.log(1 - self.lowest)
        return of_rho + log_inverse_chi_squared(scale, self.df, gamma * self.squares)

    def draw(
        self,
        current: Correlation,
        scatter: np.ndarray,
        fibres: float,
        gamma: float,
        rng: np.random.Generator,
    ) -> tuple[Correlation, float]:
        terms, df = self.terms(current, scatter), self.df + fibres * (current.size - self.lost)

        def log_marginal(rho: float) -> float:
            log_det, quadratic = terms(rho)
            return -(fibres * log_det + df * math.log(gamma * self.squares + quadratic)) / 2

        rho = slice_step(log_marginal, current.rho, self.lowest, 1.0, rng)
        return self.at(current, rho), (gamma * self.squares + terms(rho)[1]) / rng.chisquare(df)


class AR1Prior(RhoPrior[AR1]):
    """rho is uniform on (-1, 1), or on [0, 1) if the steps are uneven."""

    def __init__(self, like: AR1, df: float | None = None) -> None:
        super().__init__(like.size, -1.0 if like.steps.signed else 0.0, df)
        self.statistic = Increments(like.ranks)

    @classmethod
    def of(cls, like: AR1, df: float | None, centre: np.ndarray | None) -> "AR1Prior":
        return cls(like, df)

    def terms(self, current: AR1, scatter: np.ndarray) -> Terms:
        profile = Profile(current.steps, scatter)

        def of(rho: float) -> tuple[float, float]:
            decay = Decay.of(rho)
            return current.steps.log_det(decay), profile.quadratic(decay)

        return of

    def at(self, current: AR1, rho: float) -> AR1:
        return current.with_decay(Decay.of(rho))


class ExchangeablePrior(RhoPrior[Exchangeable]):
    """rho is uniform on (-1 / (m - 1), 1)."""

    statistic = MeanSquares()

    def __init__(self, size: int, df: float | None = None, centre: None = None) -> None:
        super().__init__(size, -1 / (size - 1), df)

    def terms(self, current: Exchangeable, scatter: np.ndarray) -> Terms:
        contrasts, means = scatter.sum(axis=0).tolist()
        others = current.size - 1

        def of(rho: float) -> tuple[float, float]:
            log_det = others * math.log1p(-rho) + math.log1p(others * rho)
            return log_det, contrasts / (1 - rho) + means / (1 + others * rho)

        return of

    def at(self, current: Exchangeable, rho: float) -> Exchangeable:
        return Exchangeable(current.size, rho)
