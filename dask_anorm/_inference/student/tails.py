"""The t density of replicates, from each one's count of cells p and whitened sum of squares q."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, digamma, gammaln

from dask_anorm._errors import NoMLEError

LEAST_DF = 2.1  # so that the variance is finite
_MOST_DF = 1e6  # times p; beyond it the likelihood is the normal one but for rounding
_COLLAPSED = 1e-12  # a scale this far below the median replicate's is on its way to 0
_ASYMPTOTIC = 30.0  # from here on, four terms of Stirling's series are exact in float64


class CollapseError(NoMLEError):
    """The scale goes to 0, since the mean fits the replicate at a flat `position` exactly."""

    def __init__(self, position: int) -> None:
        super().__init__(position)
        self.position = position


@dataclass(frozen=True)
class Tails:
    """The degrees of freedom and the scale that suit some replicates best."""

    df: float
    scale: float
    weights: np.ndarray  # (df + p) / (df + q / scale), whose mean is 1 at the best scale
    log_kernel: float  # of all the replicates


def log_kernel(df: float, p: Any, q: Any) -> Any:
    """What takes the place of the normal density's -q / 2, at a scale of 1.

    The ratio of gamma functions is in Stirling's form, which loses no digits as df grows.
    """
    ratio = (df + p - 1) / 2 * np.log1p(p / df) - p / 2
    ratio = ratio + _stirling_error((df + p) / 2) - _stirling_error(df / 2)
    return ratio - (df + p) / 2 * np.log1p(q / df)


def stretch(df: float, uniform: np.ndarray, p: Any = 0, q: Any = 0) -> Any:
    """What turns a replicate's normal errors into t ones, given p of its cells."""
    return np.sqrt((df + q) / chdtri(df + p, uniform))


def best_tails(counts: np.ndarray, squares: np.ndarray) -> Tails:
    """The maximum over df in [`LEAST_DF`, infinity] and the scale."""
    seen, total = counts > 0, float(squares.sum())
    p, q = counts[seen], squares[seen]
    normal = Tails(math.inf, total / p.sum(), np.ones(squares.shape), -p.sum() / 2)
    if not 0 < total < math.inf:
        return normal
    variances = q / p
    span = math.log(_COLLAPSED * np.median(variances[q > 0])), math.log(2 * variances.max())

    def scale_at(df: float) -> float:
        def surplus(log_scale: float) -> float:  # of the weights, over 1 each
            z = q / math.exp(log_scale)
            return float(((p - z) / (df + z)).sum())

        if surplus(span[0]) > 0:
            raise CollapseError(int(np.flatnonzero(seen)[variances.argmin()]))
        return math.exp(brentq(surplus, *span, xtol=1e-14))

    def slope(log_df: float) -> float:
        z = q / scale_at(df := math.exp(log_df))
        gammas = _digamma_error((df + p) / 2) - _digamma_error(df / 2)
        return float((gammas + np.log1p(p / df) - np.log1p(z / df) - (p - z) / (df + z)).sum())

    least, most = math.log(LEAST_DF), math.log(_MOST_DF * p.max())
    if slope(least) <= 0:
        df = LEAST_DF
    elif slope(most) >= 0:
        return normal
    else:
        df = math.exp(brentq(slope, least, most, xtol=1e-10))
    scale = scale_at(df)
    weights = (df + counts) / (df + squares / scale)
    return Tails(df, scale, weights, float(log_kernel(df, p, q / scale).sum()))


def _stirling_error(x: Any) -> Any:
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * x**2)) / x**2) / x**2) / x
    exact = gammaln(x) - (x - 0.5) * np.log(x) + x - math.log(2 * math.pi) / 2
    return np.where(x < _ASYMPTOTIC, exact, series)


def _digamma_error(x: Any) -> Any:
    """digamma(x) - log(x)."""
    series = -0.5 / x - (1 / 12 - (1 / 120 - (1 / 252 - 1 / (240 * x**2)) / x**2) / x**2) / x**2
    return np.where(x < _ASYMPTOTIC, digamma(x) - np.log(x), series)
