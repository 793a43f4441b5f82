"""The variance of a cell in the model and in a sample of the data, and how far chance goes."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from dask_anorm._inference.cell_sample import Cells, within
from dask_anorm._inference.diagnostics.fitted_model import FittedModel
from dask_anorm._model.structures.covariance import Covariance

_FACTOR = 2.0
_CHANCE = 1e-4  # on each side
_ENTRIES = 2**20  # of a covariance
_MIXTURES, _MOST_REPLICATES = 4000, 128


class Misfit(NamedTuple):
    """Two variances of a cell."""

    model: float
    data: float


def variance_misfit(model: FittedModel, cells: Cells, residuals: np.ndarray) -> Misfit | None:
    """The variances at these cells, if they differ by a factor of 2 and by more than chance."""
    seen = ~np.isnan(residuals)
    if model.df <= 2 or not seen.any():  # such a t has no variance
        return None
    cells = tuple(positions[seen] for positions in cells)
    each = (c.entries(p, p) for c, p in zip(model.covariances, cells, strict=True))
    separable = model.scale * math.prod(each, start=np.ones(len(cells[0])))
    patterned = np.zeros_like(separable)
    if model.patterns is not None:
        squares = np.asarray((model.patterns**2).sum(0))
        patterned = squares[within(cells, squares.shape)]
    variances = separable + patterned + model.noise
    found = Misfit(float(variances.mean()) / (1 - 2 / model.df), np.mean(residuals[seen] ** 2))
    if 1 / _FACTOR < (ratio := found.data / found.model) < _FACTOR:
        return None

    # A mean square is nearly chi-squared on tr(C)^2 / tr(C^2) degrees of freedom (Satterthwaite).
    # The root of tr(C^2) is a norm, so that of a sum is at most the sum of its terms'.
    norms = [_relative_norm(c) for c in model.covariances]
    norm = separable.mean() * math.prod(norms)
    norm += patterned.mean() * math.prod(norms[k] for k in model.replicates)
    of_sample = np.sum(variances**2) / variances.sum() ** 2
    freedom = 1 / min((norm / variances.mean()) ** 2 / seen.mean() + of_sample, 1)
    low, high = chdtri(freedom, [1 - _CHANCE, _CHANCE]) / freedom * _mixing_range(model)
    return None if low * (1 - model.taken_by_mean()) <= ratio <= high else found


def _relative_norm(covariance: Covariance) -> float:
    """sqrt(tr(C^2)) / tr(C). Of a long axis, some rows stand for the part off the diagonal."""
    size, variances, beside = covariance.size, covariance.variances, 0.0
    if not covariance.is_diagonal:
        rows = np.arange(0, size, math.ceil(size**2 / _ENTRIES))
        squares = np.sum(covariance.entries(rows[:, None], np.arange(size)) ** 2)
        beside = (squares - np.sum(variances[rows] ** 2)) * size / len(rows)
    return math.sqrt(variances @ variances + beside) / variances.sum()


def _mixing_range(model: FittedModel) -> np.ndarray:
    """How far the mean of the replicates' random variances goes from its expectation."""
    if math.isinf(model.df):
        return np.ones(2)
    count = min(math.prod(model.shape[k] for k in model.replicates), _MOST_REPLICATES)
    draws = np.random.default_rng(0).chisquare(model.df, (_MIXTURES, count))
    means = ((model.df - 2) / draws).mean(1)
    return np.array([means.min(), means.max()])
