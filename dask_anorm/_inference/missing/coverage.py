"""Which coefficients of the mean the observed cells determine, and a first estimate of them.

The rank does not depend on the covariances.
"""

from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.sources import Source
from dask_anorm._inference.cell_regression import CellRegression, NormalEquations
from dask_anorm._kernels.products import mode_product
from dask_anorm._model.model import Model


class Coverage:
    """One pass over the data gives these.

    Attributes
    ----------
    start
        The ordinary least squares coefficients; of many solutions, one that is finite.
    rank
        How many parameters the mean has on the observed cells.
    rarity
        For each coefficient, (1 / s - s) / 2, where s is the share of its cells that are observed.
    """

    def __init__(self, engine: Engine, data: ArrayExpr, model: Model) -> None:
        regression = CellRegression(model.designs or {})
        self._inverse_r, axes = regression.inverse_r, tuple(regression.bases)
        sides = engine.contractions(regression.sums(data), regression.grams(data))
        sums, grams = engine.compute(*sides, name="coverage")
        solved = Map(self._solve, sums, grams, shape=sums.shape, whole=axes, workspace=14)
        self.start: Source
        self.rarity: Source
        self.start, self._undetermined, self.rank, self.rarity = engine.compute(
            Map(lambda parts: parts[0], solved, whole=axes),
            Map(lambda parts: parts[1], solved, whole=axes, dtype=bool),
            Reduction(lambda parts: parts[2], solved, whole=axes),
            Map(lambda parts: parts[3], solved, whole=axes),
            name="least-squares",
        )

    def marked(self, coefficients: ArrayExpr) -> ArrayExpr:
        """The coefficients with NaN for those that the data leaves open."""
        return Map(lambda b, open_: np.where(open_, np.nan, b), coefficients, self._undetermined)

    def _solve(self, sums: np.ndarray, grams: np.ndarray) -> tuple[Any, ...]:
        equations = NormalEquations(self._inverse_r, grams)
        solution, seen = equations.solve(sums), equations.observed_share()
        for axis, matrix in self._inverse_r.items():
            solution = mode_product(solution, matrix, axis)
        rarity = np.divide(1 - seen**2, 2 * seen, out=np.zeros(seen.shape), where=seen > 0)
        return solution, equations.undetermined(), equations.rank, rarity
