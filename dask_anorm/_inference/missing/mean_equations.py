"""Generalised least squares for the mean when the mask varies along an axis that shares it.

Completing the residuals and estimating their mean as if they were data is one step of EM. That
step is T (B* - B) for the solution B*, where T has eigenvalues in [0, 1] and is symmetric under
the complete data's information X'QX. Conjugate gradients on T take a pass an iteration, which
is mostly a pass that the covariances need anyway.

EM moves a cell that is seen once in n replicates an n-th of its way, so a short step would not
show that it has arrived. The preconditioner K stretches the steps of such cells. The iteration
runs on TK, which is symmetric under X'QX K, and a vector v moves the coefficients by Kv.

A prior that draws the complete data's estimate the share `pull` of the way to its centre turns T
into (1 - pull) T + pull.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, tucker
from dask_anorm._engine.memory.account import Held
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.sources import Source
from dask_anorm._inference import means
from dask_anorm._inference.cell_regression import masked_like
from dask_anorm._inference.missing.holes import Holes
from dask_anorm._inference.missing.shared import krylov
from dask_anorm._inference.missing.shared.solver import Solver, outer
from dask_anorm._kernels.operators import Dense, Gram
from dask_anorm._model.model import Covariances, Model

MEAN_VECTORS = 14  # arrays of the coefficients' size that the iteration keeps at once
_TIGHTEST = 1e-7  # below it, rounding would be chased along the coefficients that are left open
_LEAST_SHARE = 1e-10  # of the information, so that a label that is never seen stays where it is
_LEAST_CURVATURE = 0.05  # a lower one is more likely the doing of a change in the covariances


def held_by_mean(model: Model) -> Held:
    """The memory of the iteration."""
    advice = "give the mean fewer parameters"
    return Held("the mean", 8 * model.n_coefficients, MEAN_VECTORS, "results", advice)


class Course(NamedTuple):
    """The coefficients are at `direction` from a point whose step of EM is `residual`."""

    direction: Source
    residual: Source


class MeanEquations:
    """The `krylov.Space` of the coefficients, under one solver's covariances."""

    remembered = 0

    def __init__(
        self,
        engine: Engine,
        data: ArrayExpr,
        model: Model,
        solver: Solver,
        rarity: Source,
        pull: float = 0.0,
        exact: Mapping[int, Dense] | None = None,
    ) -> None:
        self.engine, self.data, self.model, self.solver = engine, data, model, solver
        self._rarity, self._pull, self._exact = rarity, pull, exact
        self._whiteners = {axis: each.whitener for axis, each in enumerate(solver.covariances)}
        for axis, design in (model.designs or {}).items():
            whitener = self._whiteners[axis]
            white = design if whitener is None else whitener.apply(design, 0)
            self._whiteners[axis] = Dense(np.linalg.qr(white).R)

    def step(self, completed: ArrayExpr) -> Any:
        """The target for the step of EM, given the completed residuals."""
        return means.estimate(self.engine, completed, self.model, self.solver.covariances)

    def length(self, step: ArrayExpr) -> float:
        """The squared norm: about twice the log-likelihood that is left, times the scale."""
        return float(self._gram(step)[0, 0]) / (1 - self._pull)

    def pulled(self, step: Source, way: ArrayExpr) -> Source:
        """The step under the prior, given the `way` to its centre."""
        return self.engine.keep(_combined([1 - self._pull, self._pull], step, way), "mean")

    def solved(self, coefficients: Source, step: Source, share: float) -> Source:
        """Coefficients from which the step's `length` is at most `share` of this one's."""
        move = step if self._exact else krylov.solve(self, step, max(share**0.5, _TIGHTEST))
        return self.engine.keep(self._moved(coefficients, move), "mean")

    def advanced(
        self, coefficients: Source, step: Source, course: Course | None
    ) -> tuple[Source, Course]:
        """One iteration from coefficients whose `step` is known, without a pass over the data."""
        if course is not None:
            vectors = (*course, step)
            gram = self._gram(*vectors)
            # Vectors are weights of those three. The image of the direction is the step's fall.
            direction, residual, image = np.array([[1.0, 0, 0], [0, 1, 0], [0, 1, -1]])
            curvature = direction @ gram @ image
            if curvature > _LEAST_CURVATURE * gram[0, 0] and gram[2, 2] < gram[1, 1]:
                length = direction @ gram @ residual / curvature
                residual = residual - length * image
                onward = residual - (residual @ gram @ image) / curvature * direction
                move = _combined((length - 1) * direction + onward, *vectors)
                moved, *parts = self.engine.compute(
                    self._moved(coefficients, move),
                    _combined(onward, *vectors),
                    _combined(residual, *vectors),
                    name="mean",
                )
                return moved, Course(*parts)
        return self.engine.keep(self._moved(coefficients, step), "mean"), Course(step, step)

    def product(self, direction: ArrayExpr) -> tuple[Source, Source, float]:
        kept = self.engine.keep(direction)
        move = self.engine.keep(self._stretched(kept))
        masked = masked_like(self.data, means.expand(move, self.model.designs))
        image = self.engine.keep(self.step(self.solver.completed(self.engine, masked)), "mean")
        image = self.pulled(image, move) if self._pull else image
        return kept, image, float(self._gram(kept, image)[0, 1])

    def measured(self, vector: ArrayExpr, other: ArrayExpr | None) -> tuple[Source, Any, float]:
        kept = self.engine.keep(vector)
        return kept, other and self.engine.keep(other), float(self._gram(kept)[0, 0])

    def added(self, first: ArrayExpr | None, weight: float, second: ArrayExpr) -> ArrayExpr:
        return (
            _combined([weight], second) if first is None else _combined([1, weight], first, second)
        )

    def _stretched(self, step: ArrayExpr) -> ArrayExpr:
        """K `step`, where K = I + rarity x diag(Q)^-1 Q.

        A rarity of 1 / s - 1 would be exact for one cell that is seen in a share s of replicates.
        It is halved for rare cells, since it overshoots where neighbours are missing together.
        """
        if self._exact:
            return tucker(step, self._exact)
        operators, diagonals = {}, [np.ones(size) for size in step.shape]
        for axis in set(self.solver.coupled) - set(self.model.designs or ()):
            mode, positions = self.solver.covariances[axis], np.arange(step.shape[axis])
            operators[axis] = mode.precision
            diagonals[axis] = mode.precision_entries(positions, positions)
        return Map(
            lambda at, plain, weighted, rarity: plain + rarity * weighted / outer(diagonals, at),
            step,
            tucker(step, operators),
            self._rarity,
            located=True,
            workspace=2,
        )

    def _moved(self, coefficients: ArrayExpr, vector: ArrayExpr) -> ArrayExpr:
        return self.added(coefficients, 1.0, self._stretched(vector))

    def _gram(self, *vectors: ArrayExpr) -> np.ndarray:
        """The inner products under X'QX K."""
        both = (*vectors, *map(self._stretched, vectors))
        white = (tucker(each, self._whiteners) for each in both)
        return self.engine.compute(Reduction(_inner_products, *white, workspace=len(both)))[0]


def exact_stretch(
    model: Model,
    holes: Holes,
    covariances: Covariances,
    added: Mapping[int, np.ndarray],
    pull: float,
) -> dict[int, Dense] | None:
    """K = T^-1, if it acts along one axis: stations, say, with independent days that share a mean.

    What the holes have `added` to that axis' whitened scatter is also what they hide of the mean.
    """
    if len(holes.coupled) != 1 or holes.estimated or (axis := holes.coupled[0]) not in added:
        return None
    designs, mode = model.designs or {}, model.estimates(covariances)[axis]
    plain = {k for k, x in designs.items() if means.is_constant(x) and covariances[k].is_identity}
    whole = isinstance(mode.statistic, Gram) and mode.statistic.whitened
    if not whole or mode.whitener is None or set(holes.pattern.varying) - plain - {axis}:
        return None
    basis, upper = np.linalg.qr(mode.whitener.apply(designs.get(axis, np.eye(mode.size)), 0))
    hidden = basis.T @ added[axis] @ basis * (mode.size / math.prod(model.shape))
    shares = np.eye(len(upper)) - (1 - max(pull, _LEAST_SHARE)) * hidden
    return {axis: Dense(np.linalg.solve(upper, np.linalg.solve(shares, upper)))}


def _combined(weights: Any, *vectors: ArrayExpr) -> ArrayExpr:
    return Map(lambda *blocks: sum(map(np.multiply, weights, blocks)), *vectors)


def _inner_products(*blocks: np.ndarray) -> np.ndarray:
    """Of the first half of the blocks with the second."""
    half = len(blocks) // 2
    return np.array([[np.vdot(a, b) for a in blocks[:half]] for b in blocks[half:]])
