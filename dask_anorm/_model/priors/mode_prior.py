"""The interface behind which the prior of every covariance structure sits."""

import math
from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.special import gammaln

from dask_anorm._kernels.operators import Statistic
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.estimated import Estimated

Structure = TypeVar("Structure", bound=Covariance)

DEFAULT_DF = 3.0  # of one variance: the paper's m + 2 for m = 1


class ModePrior(ABC, Generic[Structure]):
    """The prior of one mode's Sigma = scale x covariance, given gamma.

    Every prior here depends on gamma and the scale only through r = gamma / scale, as
    r^shape exp(-r rate / 2). That is why gamma, and the scale between modes, have exact draws.

    Attributes
    ----------
    df
        The degrees of freedom, nu_0.
    shape
        For an inverse-Wishart, nu_0 m / 2.
    squares
        What gamma multiplies in the scale of each variance, or the whole scale matrix.
    statistic
        What a draw must know of the scatter, which is not whitened along this mode. None stands
        for the squared norm of the fully whitened array.
    """

    df: float
    shape: float
    squares: Any = 1.0
    statistic: Statistic | None = None
    draws_scores = False  # for each fibre, in place of a `statistic`
    joins_mean = False  # its scatter is that of the fibres, each joined by the mean's deviation
    steps_to_start = 1  # the draws that take a chain from anywhere to near the mode

    @classmethod
    def of(cls, like: Structure, df: float | None, centre: np.ndarray | None) -> "ModePrior":
        """The prior of a covariance with the size and the structure of `like`."""
        return cls(like.size, df, centre)  # type: ignore[call-arg]

    def pseudo_data(self, covariance: Estimated) -> tuple[float, np.ndarray]:
        """The fibres that the density counts as, and their scatter over gamma as its statistic."""
        positions, size = np.arange(covariance.size), covariance.size
        share = 1.0 if covariance.has_own_variances else 1 / size  # m variances, or one
        squares = np.broadcast_to(self.squares, size) * share
        return (self.df + 2) * share, covariance.summarise_entries(positions, positions, squares)

    @abstractmethod
    def rate(self, covariance: Structure) -> float:
        """For an inverse-Wishart, tr(Sigma_0 covariance^-1)."""

    @abstractmethod
    def log_density(self, covariance: Structure, scale: float, gamma: float) -> float:
        """Of Sigma = scale x covariance, in the parameters in which the prior is stated."""

    @abstractmethod
    def draw(
        self,
        current: Structure,
        scatter: Any,
        fibres: float,
        gamma: float,
        rng: np.random.Generator,
    ) -> tuple[Structure, float]:
        """A covariance and its scale, given the scatter of `fibres` vectors from N(0, Sigma).

        The scatter and `gamma` are in units in which the present Sigma is `current`.
        """


class ScalePrior(ModePrior[Covariance]):
    """scale ~ gamma / chi-squared(3), for a model in which every covariance is known."""

    df = DEFAULT_DF
    shape = DEFAULT_DF / 2

    def rate(self, covariance: Covariance) -> float:
        return 1.0

    def log_density(self, covariance: Covariance, scale: float, gamma: float) -> float:
        return log_inverse_chi_squared(scale, self.df, gamma)

    def draw(
        self,
        current: Covariance,
        scatter: Any,
        fibres: float,
        gamma: float,
        rng: np.random.Generator,
    ) -> tuple[Covariance, float]:
        return current, (gamma + scatter) / rng.chisquare(self.df + fibres * current.size)


def weight(df: float, size: int = 1) -> float:
    """What makes the mean of an inverse-Wishart its centre. With no mean to match, it is 1."""
    return max(df - size - 1, 1.0)


def log_inverse_chi_squared(values: Any, df: float, squares: Any) -> float:
    """The joint log density of independent `values` ~ `squares` / chi-squared(df)."""
    ratio = squares / (2 * np.asarray(values))
    return float(np.sum(df / 2 * np.log(ratio) - ratio - np.log(values) - gammaln(df / 2)))


def log_normal(values: np.ndarray, variances: np.ndarray) -> float:
    """The joint log density of independent normal `values` with mean 0."""
    return -float(np.sum(values**2 / variances + np.log(2 * math.pi * variances))) / 2
