"""V^-1 on the observed cells, as it acts on a stack of columns that are NaN at the holes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, difference
from dask_anorm._engine.reductions import Contraction
from dask_anorm._engine.regions import Region
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._inference import means
from dask_anorm._inference.missing.coverage import Coverage
from dask_anorm._inference.missing.holes import Holes
from dask_anorm._inference.missing.mean_equations import MeanEquations
from dask_anorm._inference.missing.observed import is_balanced
from dask_anorm._inference.missing.shared.solver import Solver, zero_filled
from dask_anorm._inference.noise.likelihood import noisy_pass
from dask_anorm._inference.noise.mean import least_squares
from dask_anorm._inference.noise.precision import Precision, Spectrum
from dask_anorm._inference.scatter import scatters, whitened
from dask_anorm._model.model import Covariances, Model
from dask_anorm._model.structures.estimated import Estimated
from dask_anorm._model.structures.identity import Identity

_LEFT = 1e-18  # of a column's sum of squares, that better coefficients might still remove


class Absorbing(NamedTuple):
    """A stack, and what is known so far of its regression on K. The model has the stack's axes."""

    engine: Engine
    stack: ArrayExpr
    model: Model
    coefficients: Source
    lengths: np.ndarray  # of the residuals of each column
    coverage: Coverage | None

    def corrected(self, solve: Callable[[ArrayExpr], ArrayExpr]) -> ArrayExpr:
        """Better coefficients, by an iteration whose one tolerance must suit every column."""
        lengths = InMemory(self.lengths.reshape(*[1] * (len(self.stack.shape) - 1), -1))
        residuals = difference(self.stack, means.expand(self.coefficients, self.model.designs))
        change = solve(Map(np.divide, residuals, lengths, fresh=True))
        return Map(lambda b, step, unit: b + step * unit, self.coefficients, change, lengths)


class Weighting(ABC):
    """At a scale of 1."""

    covariances: Covariances = ()  # if it is their Kronecker product

    @abstractmethod
    def white(self, engine: Engine, stack: ArrayExpr) -> ArrayExpr:
        """A stack whose plain inner products are those of this one under V^-1."""

    def coefficients(self, given: Absorbing) -> ArrayExpr | Contraction:
        """Those of each column on K, or the target that gives them."""
        return given.coefficients


class Unweighted(Weighting):
    """Ordinary least squares."""

    def white(self, engine: Engine, stack: ArrayExpr) -> ArrayExpr:
        return Map(zero_filled, stack, fresh=True)


class Separable(Weighting):
    """A column whose holes have their conditional mean has the norm of its observed cells."""

    def __init__(self, covariances: Covariances, holes: Holes | None) -> None:
        self.covariances, self.holes = covariances, holes
        self._solvers: dict[int, Solver] = {}

    def _wide(self, stack: ArrayExpr) -> Covariances:
        return (*self.covariances, Identity(stack.shape[-1]))

    def _solver(self, stack: ArrayExpr) -> Solver:
        assert self.holes is not None
        if (width := stack.shape[-1]) not in self._solvers:
            self._solvers[width] = self.holes.solver(self._wide(stack))
        return self._solvers[width]

    def _completed(self, engine: Engine, stack: ArrayExpr) -> ArrayExpr:
        return stack if self.holes is None else self._solver(stack).completed(engine, stack)

    def white(self, engine: Engine, stack: ArrayExpr) -> ArrayExpr:
        return whitened(self._completed(engine, stack), self._wide(stack))

    def coefficients(self, given: Absorbing) -> ArrayExpr | Contraction:
        engine, stack, model = given.engine, given.stack, given.model
        if self.holes is None or is_balanced(model, self.holes):
            filled = stack if self.holes is None else Map(zero_filled, stack)
            return means.estimate(engine, filled, model, self._wide(stack))

        def solve(residuals: ArrayExpr) -> ArrayExpr:
            assert given.coverage is not None
            solver, zero = self._solver(stack), InMemory(np.zeros([1] * len(stack.shape)))
            equations = MeanEquations(engine, residuals, model, solver, given.coverage.rarity)
            step = engine.keep(equations.step(solver.completed(engine, residuals)), "mean")
            left = equations.length(step)
            return equations.solved(zero, step, _LEFT / left) if left > _LEFT else zero

        return given.corrected(solve)

    def statistics(
        self, engine: Engine, stack: ArrayExpr, estimates: Mapping[int, Estimated]
    ) -> dict[int, np.ndarray]:
        """Those of the columns, as if they were data."""
        wanted = {axis: each.statistic for axis, each in estimates.items()}
        targets = scatters(self._completed(engine, stack), self._wide(stack), wanted)
        return dict(zip(targets, engine.compute(*targets.values(), name="rows"), strict=True))


class Noisy(Weighting):
    """In the modes' eigenbases."""

    def __init__(self, precision: Precision) -> None:
        self.precision = replace(precision, spectra=[*precision.spectra, Spectrum(np.ones(1))])

    def white(self, engine: Engine, stack: ArrayExpr) -> ArrayExpr:
        precision = self.precision

        def of_block(region: Region, block: np.ndarray) -> np.ndarray:
            spread = np.sqrt(precision.signal(region) + precision.ratio)
            return precision.completed(region, block) / spread

        return precision.mapped(of_block, stack, fresh=True)

    def coefficients(self, given: Absorbing) -> ArrayExpr:
        engine, model = given.engine, given.model
        zero = np.zeros(model.coefficient_shape)
        return given.corrected(
            lambda stack: InMemory(least_squares(engine, stack, model, self.precision, zero))
        )

    def slopes(self, engine: Engine, stack: ArrayExpr, axes: tuple[int, ...]) -> dict[Any, Any]:
        """What the columns, if they were data, would add to those of twice the log-likelihood."""
        targets = noisy_pass(self.precision, stack, axes, of_holes=False)
        sums, *grams = engine.compute(*targets, name="rows")
        return {"ratio": sums["weights"], **dict(zip(axes, grams, strict=True))}
