"""The prior of an unstructured covariance."""

import functools
import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.special import multigammaln

from dask_anorm._errors import InputError
from dask_anorm._kernels.operators import Gram
from dask_anorm._model.priors.mode_prior import ModePrior, weight
from dask_anorm._model.structures.estimated import Estimated
from dask_anorm._model.structures.unstructured import Unstructured


class InverseWishart(ModePrior[Unstructured]):
    """Sigma ~ inverse-Wishart with `df` degrees of freedom and scale matrix gamma x `squares`.

    `squares` is the paper's Sigma_0k: the centre, scaled so that E tr(Sigma) = gamma.
    """

    def __init__(
        self, size: int, df: float | None = None, centre: np.ndarray | None = None
    ) -> None:
        self.df = size + 2.0 if df is None else df
        centre = np.eye(size) if centre is None else centre
        self.squares = centre * (weight(self.df, size) / centre.trace())
        self.shape = self.df * size / 2
        self.statistic = Gram(size)

    def pseudo_data(self, covariance: Estimated) -> tuple[float, np.ndarray]:
        return self.df + covariance.size + 1, covariance.summarise(self.squares)

    def rate(self, covariance: Unstructured) -> float:
        return float(np.vdot(covariance.lower @ self.squares, covariance.lower))

    def log_density(self, covariance: Unstructured, scale: float, gamma: float) -> float:
        size = covariance.size
        log_det = covariance.log_det + size * math.log(scale)
        normaliser = self.df / 2 * np.linalg.slogdet(gamma / 2 * self.squares)[1]
        normaliser -= multigammaln(self.df / 2, size)
        exponent = (self.df + size + 1) * log_det + gamma / scale * self.rate(covariance)
        return float(normaliser - exponent / 2)

    def draw(
        self,
        current: Unstructured,
        scatter: np.ndarray,
        fibres: float,
        gamma: float,
        rng: np.random.Generator,
    ) -> tuple[Unstructured, float]:
        lower = draw_whitener(gamma * self.squares + scatter, self.df + fibres, rng)
        return Unstructured(lower).normalised()


def draw_whitener(scale: np.ndarray, df: float, rng: np.random.Generator) -> np.ndarray:
    """A lower triangular L such that (L'L)^-1 is inverse-Wishart with this scale matrix."""
    size = len(scale)
    upper, failed = dpotrf(scale.T)
    if failed:
        raise InputError(
            f"The scatter of a mode of size {size} is singular, and gamma is too small beside it "
            "to make up for that in float64. Raise gamma, or leave it at its default."
        )
    # Bartlett's A has A'A ~ Wishart(I). With the scale matrix CC', A C^-1 is then the whitener.
    bartlett = np.zeros((size, size))
    bartlett[_below_diagonal(size)] = rng.standard_normal(size * (size - 1) // 2)
    bartlett.flat[:: size + 1] = np.sqrt(rng.chisquare(df + np.arange(1 - size, 1)))
    return bartlett @ dtrtri(upper, overwrite_c=True)[0].T


@functools.lru_cache(16)
def _below_diagonal(size: int) -> np.ndarray:
    return np.tri(size, k=-1, dtype=bool)
