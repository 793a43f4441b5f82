"""Generalised least squares for the mean when the mask varies along an axis that shares it.

Completing the residuals and estimating their mean as if they were data is one step of EM. That
step is T (B* - B) for the solution B*, where T has eigenvalues in [0, 1] and is symmetric under
the complete data's information X'QX. Conjugate gradients on T take a pass an iteration, which
is mostly a pass that the covariances need anyway.
"""

from typing import Any, NamedTuple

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
_LEAST_CURVATURE = 0.05  # a lower one is more likely the doing of a change in the covariances


class Course(NamedTuple):
    """The coefficients are at `direction` from a point whose step of EM is `residual`."""

    direction: Source
    residual: Source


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

    def advanced(
        self, coefficients: Source, step: Source, course: Course | None
    ) -> tuple[Source, Course]:
        """One iteration from coefficients whose `step` is known, without a pass over the data."""
        if course is not None:
            vectors = (*course, step)
            white = (tucker(each, self._whiteners) for each in vectors)
            gram = self.engine.compute(Total(_inner_products, *white))[0]
            # Vectors are weights of those three. The image of the direction is the step's fall.
            direction, residual, image = np.array([[1.0, 0, 0], [0, 1, 0], [0, 1, -1]])
            curvature = direction @ gram @ image
            if curvature > _LEAST_CURVATURE * gram[0, 0] and gram[2, 2] < gram[1, 1]:
                length = direction @ gram @ residual / curvature
                residual = residual - length * image
                onward = residual - (residual @ gram @ image) / curvature * direction
                moved, *parts = self.engine.compute(
                    _combined([1, *((length - 1) * direction + onward)], coefficients, *vectors),
                    _combined(onward, *vectors),
                    _combined(residual, *vectors),
                    name="mean",
                )
                return moved, Course(*parts)
        return self.engine.keep(self.added(coefficients, 1.0, step), "mean"), Course(step, step)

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
        return (
            _combined([weight], second) if first is None else _combined([1, weight], first, second)
        )


def _combined(weights: Any, *vectors: Field) -> Field:
    return Map(lambda *blocks: sum(map(np.multiply, weights, blocks)), *vectors)


def _inner_products(*blocks: np.ndarray) -> np.ndarray:
    return np.array([[np.vdot(a, b) for a in blocks] for b in blocks])


def _where_observed(data: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(data), np.nan, values)
