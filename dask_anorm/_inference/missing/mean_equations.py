"""Generalised least squares for the mean when the mask varies along an axis that shares it.

Completing the residuals and estimating their mean as if they were data is one step of EM. That
step is T (B* - B) for the solution B*, where T has eigenvalues in [0, 1] and is symmetric under
the complete data's information X'QX. Conjugate gradients on T take a pass an iteration.
"""

from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.fields import Field, Map, tucker
from dask_anorm._engine.sources import Source
from dask_anorm._engine.totals import Total
from dask_anorm._inference import means
from dask_anorm._inference.missing import krylov
from dask_anorm._inference.missing.solver import Solver
from dask_anorm._inference.scatter import squared_norm
from dask_anorm._kernels.operators import Dense
from dask_anorm._model.model import Model

_TIGHTEST = 1e-7  # below it, rounding would be chased along the coefficients that are left open


class MeanEquations:
    """The `krylov.Space` of the coefficients, under one solver's covariances."""

    remembered = 0

    def __init__(self, engine: Engine, data: Field, model: Model, solver: Solver) -> None:
        self.engine, self.data, self.model, self.solver = engine, data, model, solver
        self._whiteners = {axis: each.whitener for axis, each in enumerate(solver.covariances)}
        for axis, design in (model.designs or {}).items():
            whitener = self._whiteners[axis]
            white = design if whitener is None else whitener.apply(design, 0)
            self._whiteners[axis] = Dense(np.linalg.qr(white).R)

    def step(self, completed: Field) -> Any:
        """The target for the step of EM, given the completed residuals."""
        return means.estimate(self.engine, completed, self.model, self.solver.covariances)

    def length(self, step: Field) -> float:
        """The squared norm of the whitened mean that has these coefficients."""
        return self.engine.compute(squared_norm(tucker(step, self._whiteners)))[0]

    def solved(self, coefficients: Source, step: Source, share: float) -> Source:
        """Coefficients from which the step's `length` is at most `share` of this one's."""
        move = krylov.solve(self, step, max(share**0.5, _TIGHTEST))
        return self.engine.keep(self.added(coefficients, 1.0, move), "mean")

    def product(self, direction: Field) -> tuple[Source, Source, float]:
        kept = self.engine.keep(direction)
        masked = Map(_where_observed, self.data, means.expand(kept, self.model.designs))
        image = self.engine.keep(self.step(self.solver.completed(self.engine, masked)), "mean")
        white = (tucker(each, self._whiteners) for each in (kept, image))
        inner = Total(lambda a, b: float(np.vdot(a, b)), *white)
        return kept, image, self.engine.compute(inner)[0]

    def measured(self, vector: Field, other: Field | None) -> tuple[Source, Any, float]:
        kept = self.engine.keep(vector)
        return kept, other and self.engine.keep(other), self.length(kept)

    def added(self, first: Field | None, weight: float, second: Field) -> Field:
        if first is None:
            return Map(lambda b: weight * b, second)
        return Map(lambda a, b: a + weight * b, first, second)


def _where_observed(data: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(data), np.nan, values)
