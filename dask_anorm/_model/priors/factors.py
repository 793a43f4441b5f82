"""The prior of a factor covariance, which is conjugate given each fibre's factor scores."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from dask_anorm._model.priors.mode_prior import (
    DEFAULT_DF,
    ModePrior,
    log_inverse_chi_squared,
    log_normal,
    weight,
)
from dask_anorm._model.priors.scalar_draws import generalised_inverse_gaussian
from dask_anorm._model.structures.factor import FactorCovariance


class Scores(NamedTuple):
    """The law of a fibre's scores: f = `regression` z + `root` e, for standard normal e."""

    regression: np.ndarray  # (rank, m)
    root: np.ndarray  # (rank, rank)

    @classmethod
    def under(cls, covariance: FactorCovariance) -> "Scores":
        """For fibres z ~ N(0, covariance)."""
        weighted = covariance.loadings.T / covariance.noise_variances
        root = _inverse_root(np.eye(covariance.rank) + weighted @ covariance.loadings)
        return cls(root @ (root.T @ weighted), root)

    def sums(
        self, axis: int, std: float, block: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """diag(ZZ'), ZF' and FF', for the fibres Z of `block` / `std` and a draw of F."""
        z, e = (np.moveaxis(each, axis, 0).reshape(each.shape[axis], -1) for each in (block, noise))
        f = self.regression @ z / std + self.root @ e
        return np.einsum("ij,ij->i", z, z) / std**2, z @ f.T / std, f @ f.T


class FactorPrior(ModePrior[FactorCovariance]):
    """Noise variances gamma x `squares` / chi-squared(df), and loadings N(0, their row's).

    Then E tr(Sigma) = gamma. Its scatter is what `Scores.sums` adds up to.
    """

    draws_scores = True

    def __init__(
        self, size: int, rank: int, df: float | None = None, centre: np.ndarray | None = None
    ) -> None:
        self.df = DEFAULT_DF if df is None else df
        centre = np.ones(size) if centre is None else centre
        self.squares = centre * (weight(self.df) / (centre.sum() * (1 + rank)))
        self.shape = self.df * size / 2

    @classmethod
    def of(cls, like: FactorCovariance, df: float | None, centre: np.ndarray | None) -> ModePrior:
        return cls(like.size, like.rank, df, centre)

    def rate(self, covariance: FactorCovariance) -> float:
        return float((self.squares / covariance.noise_variances).sum())

    def log_density(self, covariance: FactorCovariance, scale: float, gamma: float) -> float:
        noise = scale * covariance.noise_variances
        of_loadings = log_normal(math.sqrt(scale) * covariance.loadings, noise[:, None])
        return of_loadings + log_inverse_chi_squared(noise, self.df, gamma * self.squares)

    def draw(
        self,
        current: FactorCovariance,
        scatter: tuple[np.ndarray, np.ndarray, np.ndarray],
        fibres: float,
        gamma: float,
        rng: np.random.Generator,
    ) -> tuple[FactorCovariance, float]:
        squares, products, scores = scatter
        root = _inverse_root(np.eye(current.rank) + scores)
        explained = products @ root
        rest = squares - np.einsum("ij,ij->i", explained, explained)
        noise = (gamma * self.squares + rest) / rng.chisquare(self.df + fibres, current.size)
        std = np.sqrt(noise)[:, None]
        relative = (explained / std + rng.standard_normal(products.shape)) @ root.T
        loadings = std * _traded(relative, scores, fibres, rng)
        scale = float(noise.mean() + np.vdot(loadings, loadings) / current.size)
        return FactorCovariance(loadings / math.sqrt(scale), noise / scale), scale


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """R with RR' the inverse of `matrix`."""
    return np.linalg.inv(np.linalg.cholesky(matrix)).T


def _traded(
    relative: np.ndarray, scores: np.ndarray, fibres: float, rng: np.random.Generator
) -> np.ndarray:
    """D^-1 B after exact draws along B -> B G^-1, F -> G F, for stretches and shears G.

    The likelihood is flat along them. Without these draws a long mode's loadings would crawl,
    since they pin the scores, and the scores pin them.
    """
    size, rank = relative.shape
    loadings, scores, total = relative.T @ relative, scores.copy(), np.eye(rank)
    for i, j in itertools.product(range(rank), repeat=2):
        move, inverse = np.eye(rank), np.eye(rank)
        if i == j:
            power = (fibres - size) / 2
            stretch = generalised_inverse_gaussian(power, loadings[i, i], scores[i, i], rng)
            move[i, i], inverse[i, i] = stretch**0.5, stretch**-0.5
        else:  # F_i gains t F_j, and B_j loses t B_i
            precision = scores[j, j] + loadings[i, i]
            t = rng.normal((loadings[i, j] - scores[i, j]) / precision, precision**-0.5)
            move[i, j], inverse[i, j] = t, -t
        scores, loadings = move @ scores @ move.T, inverse.T @ loadings @ inverse
        total = total @ inverse
    return relative @ total
