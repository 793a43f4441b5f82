"""What the inner products of the groups' scores say of the squared norm of their sum.

A likelihood ratio is nearly |e_1 + ... + e_G|^2, for the groups' efficient scores e_g. Under the
model that is chi-squared. Otherwise it is a weighted sum of chi-squares, and the e_g estimate its
mean and its variance, as in the second-order correction of Rao and Scott (1984).
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import special

_BEYOND_CHANCE = 1.64  # standard errors
_USUAL_LAG_ONE = 0.1  # between blocks that are a few times longer than the dependence lasts


class Scores(NamedTuple):
    """Of some `groups`, whose scores have the covariance V."""

    groups: int
    expected: float  # the squared norm of the sum if the scores have mean 0: groups x tr(V)
    dimension: float  # tr(V)^2 / tr(V^2)
    lag_one: float  # the correlation of neighbouring groups

    @classmethod
    def of(cls, products: np.ndarray, expected: float | None = None) -> Self:
        """From the inner products, which need no diagonal if `expected` is given.

        A term that depends on only the row or only the column drops out (Szekely and Rizzo, 2014).
        """
        count = len(products)
        if expected is None:
            expected = float(products.trace() - products.sum() / count) * count / (count - 1)
        apart = (products + products.T) / 2 * (1 - np.eye(count))
        sums = apart.sum(axis=0) / (count - 2)
        apart = (apart - sums - sums[:, None] + sums.sum() / (count - 1)) * (1 - np.eye(count))
        apart /= expected / count
        squares = max(float(np.vdot(apart, apart)) / (count * (count - 3)), 1e-300)
        return cls(count, expected, max(1 / squares, 1.0), float(apart.diagonal(1).mean()))

    def p_value(self, statistic: float, df: int, consecutive: bool) -> float:
        """Of the squared norm of the sum. `consecutive` groups may depend on their neighbours."""
        # Groups of unequal weight make the ratio vary less than df says, unless df is 1.
        dimension = min(self.dimension, 2 * df - 1)
        # The less is known of their correlation, the more it is drawn towards 0.
        trust = consecutive / (1 + _USUAL_LAG_ONE**-2 / (self.groups * dimension))
        ratio = max(statistic, 0) / self.expected / (1 + 2 * trust * max(self.lag_one, 0))
        return float(special.fdtrc(dimension, dimension * (self.groups - 1), ratio))


def widening(estimates: np.ndarray) -> float:
    """By what factor errors are too small, if the rows of `estimates` depend on their neighbours.

    It is 1 unless the dependence is beyond chance.
    """
    centred = estimates - estimates.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    varying = lengths > 1e-12 * np.abs(estimates).max(axis=0)
    if not varying.any():
        return 1.0
    standard = centred[:, varying] / lengths[varying]
    found = Scores.of(standard @ standard.T)
    chance = _BEYOND_CHANCE / math.sqrt(found.groups * min(found.dimension, varying.sum()))
    if found.lag_one <= chance:
        return 1.0
    return math.sqrt(1 + 2 * (found.lag_one - chance**2 / found.lag_one))
