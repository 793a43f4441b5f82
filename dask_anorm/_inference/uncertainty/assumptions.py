"""Whether some residuals have normal tails, and are independent of the next replicate's.

As in a check, a difference counts if it is both beyond chance and large enough to matter.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from dask_anorm._model.structures.covariance import Covariance

_KURTOSIS_FACTOR, _CORRELATION_MARGIN = 4 / 3, 0.1
_ERRORS = 4.0  # standard errors, of statistics that are skewed in small samples
_ENTRIES = 2**18  # of a covariance


class Doubts(NamedTuple):
    """What is unlike independent normal replicates."""

    kurtosis: float | None
    correlations: dict[Hashable, float]  # of neighbours, by their dim


def doubts(
    residuals: np.ndarray,
    following: Mapping[Hashable, np.ndarray],
    crowding: Callable[[], float],
    taken: float = 0.0,
) -> Doubts:
    """From `residuals` of variance 1, and those one step on along some dims. NaN is left out.

    `crowding` gives the mean square of the correlations among all the cells, and `taken` is the
    share of their variance that the mean may have taken.
    """
    crowding = cache(crowding)

    def chance(count: int) -> float:
        return _ERRORS * math.sqrt(crowding() + 1 / count)

    squares, kurtosis, correlations = residuals[np.isfinite(residuals)] ** 2, None, {}
    if squares.any():
        found = float(np.mean((squares / squares.mean()) ** 2))
        matters = not 3 / _KURTOSIS_FACTOR <= found <= 3 * _KURTOSIS_FACTOR
        if matters and abs(found - 3) > math.sqrt(24) * chance(len(squares)):
            kurtosis = found
    for dim, later in following.items():
        both = np.isfinite(residuals) & np.isfinite(later)
        first, second = residuals[both], later[both]
        if not (first.any() and second.any()):
            continue
        found = float(first @ second / np.linalg.norm(first) / np.linalg.norm(second))
        excess = max(found, (1 - found) * (1 - taken) - 1)
        if excess > _CORRELATION_MARGIN and excess > chance(len(first)):
            correlations[dim] = found
    return Doubts(kurtosis, correlations)


def mean_square_correlation(covariance: Covariance) -> float:
    """Over all pairs of entries. Of a long axis, some rows stand for the others."""
    size = covariance.size
    if covariance.is_diagonal:
        return 1 / size
    rows, stds = np.arange(0, size, math.ceil(size**2 / _ENTRIES)), np.sqrt(covariance.variances)
    entries = covariance.entries(rows[:, None], np.arange(size))
    return float(np.mean((entries / stds / stds[rows, None]) ** 2))
