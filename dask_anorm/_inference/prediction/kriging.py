"""Kriging of a separable normal array, which is one regression along each axis.

With W_k = Sigma_ws Sigma_ss^-1, complete residuals r give the mean r x {W_1, ..., W_K}. A cell's
variance is the product of the modes' variances, less the product of what each explains.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr, Map, tucker
from dask_anorm._engine.regions import Region
from dask_anorm._engine.sources import Noise
from dask_anorm._inference.missing.shared.solver import outer
from dask_anorm._inference.prediction.regression import Regression


class Kriging:
    """Fields over the wanted cells, whose own mean is `centre`."""

    def __init__(self, regressions: Sequence[Regression], scale: float, centre: ArrayExpr) -> None:
        self.regressions, self.scale, self.centre = regressions, scale, centre
        self.shape = tuple(len(each.wanted) for each in regressions)
        growth = [len(each.wanted) / len(each.seen) for each in regressions]
        self._order = np.argsort(growth).tolist()  # so that no step is larger than need be

    def _product(self, expr: ArrayExpr, operators: Sequence[Any]) -> ArrayExpr:
        return tucker(expr, {axis: operators[axis] for axis in self._order})

    def shift(self, completed: ArrayExpr) -> ArrayExpr:
        """How far complete residuals move the mean."""
        return self._product(completed, [each.operator for each in self.regressions])

    def mean(self, completed: ArrayExpr) -> ArrayExpr:
        """The conditional mean."""
        return Map(np.add, self.shift(completed), self.centre, fresh=True)

    def std(self, of_holes: ArrayExpr | None = None, coupled: Sequence[int] = ()) -> ArrayExpr:
        """Given complete data, or with the `HoleVariances` along the `coupled` axes."""
        before = [each.variances for each in self.regressions]
        left = [each.left for each in self.regressions]
        explained = [each.variances - each.left for each in self.regressions]
        # The difference of the two products, as a sum that cancels nothing.
        terms = [[*explained[:k], x, *before[k + 1 :]] for k, x in enumerate(left) if x.any()]
        units = [np.ones(len(x)) if k in coupled else x for k, x in enumerate(explained)]
        inputs = [self.centre] if of_holes is None else [self.centre, of_holes]
        return Map(partial(_std, terms, units, self.scale), *inputs, shape=self.shape, located=True)

    @cached_property
    def _roots(self) -> tuple[Any, ...]:
        return tuple(zip(*(each.joint_root() for each in self.regressions), strict=True))

    def draw(self, completed: ArrayExpr, seed: int, stream: tuple[int, ...]) -> ArrayExpr:
        """The mean for these residuals, plus the error of kriging an unconditional draw."""
        roots, wanted, regressed = self._roots
        shape = tuple(len(np.union1d(each.seen, each.wanted)) for each in self.regressions)
        free, std = self._product(Noise(shape, seed, stream), roots), math.sqrt(self.scale)
        return Map(
            lambda mean, truth, guess: mean + std * (truth - guess),
            self.mean(completed),
            self._product(free, wanted),
            self._product(free, regressed),
            fresh=True,
        )


def _std(
    terms: list[list[np.ndarray]],
    units: list[np.ndarray],
    scale: float,
    region: Region,
    centre: np.ndarray,
    of_holes: np.ndarray | float = 0.0,
) -> np.ndarray:
    variances = sum((outer(each, region) for each in terms), outer(units, region) * of_holes)
    return np.sqrt(scale * variances.clip(0)) + 0 * centre  # NaN where the mean is
