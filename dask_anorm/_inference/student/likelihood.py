"""The t likelihood of the observed cells, with df and the scale profiled out.

Its gradient is that of the normal likelihood with each replicate's completed residuals times the
root of its weight; what the holes add is not weighted. So an evaluation reads the data twice: for
the weights, and then for the weighted scatters and the mean's step of weighted least squares.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.reductions import Contraction, Reduction
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._inference import means, shortcuts
from dask_anorm._inference.likelihood import Evaluation, Likelihood, Objective, likelihood_pass
from dask_anorm._inference.missing.direct import Direct
from dask_anorm._inference.missing.holes import Holes
from dask_anorm._inference.missing.mean_equations import MeanEquations, held_by_mean
from dask_anorm._inference.missing.observed import ObservedLikelihood
from dask_anorm._inference.missing.shared.pattern import MissingPattern
from dask_anorm._inference.missing.shared.solver import CGSettings, Solver, Terms
from dask_anorm._inference.scatter import whitened
from dask_anorm._inference.slice_variances import SliceVariances
from dask_anorm._inference.student.tails import Tails, best_tails
from dask_anorm._model.model import Covariances, Model

_MOST_ROUNDS = 50  # of the mean, in one evaluation
_MOST_LEFT = 0.01  # for a cell. A mean that wild replicates have dragged further bends the scatters


def replicate_sums(
    engine: Engine, function: Any, expr: ArrayExpr, replicates: Sequence[int]
) -> ArrayExpr | Contraction:
    """The target for the sum of a function of the cells over each replicate."""
    ones = {k: np.ones((1, size)) for k, size in enumerate(expr.shape) if k not in replicates}
    return engine.contraction(Map(lambda x: np.asarray(function(x), np.float64), expr), ones)


def is_observed(block: np.ndarray) -> np.ndarray:
    """Where a block is not NaN."""
    return ~np.isnan(block)


class StudentLikelihood(ObservedLikelihood):
    """The `Objective` for data that is t at each position along the axes `replicates`.

    `mean` is the known mean, or where complete data's coefficients start.

    Attributes
    ----------
    counts
        The observed cells of each replicate.
    tails
        Of the last evaluation.
    """

    tails: Tails

    def __init__(
        self,
        engine: Engine,
        data: ArrayExpr,
        model: Model,
        replicates: Sequence[int],
        holes: Holes | None,
        mean: Source | None,
        tol: float = 1e-6,
    ) -> None:
        super().__init__(engine, data, model, holes or _NoHoles.of(model.shape), mean, tol)
        self.replicates, self._tol = tuple(replicates), tol
        self._left = 0.0  # the log-likelihood that the mean of the last evaluation left
        self._last: tuple[Covariances, Source, Evaluation] | None = None
        if self._coverage is None:
            self.n_coefficients = model.n_coefficients
        # Weights of mean 1 then leave the normal equations as they were, so one step solves them.
        designs = model.designs or {}
        shared = all(k in designs and means.is_constant(designs[k]) for k in replicates)
        self._in_one_step = self.balanced and shared
        if designs and not self._in_one_step:
            engine.reserve(held_by_mean(model))
        shape = [size if k in replicates else 1 for k, size in enumerate(model.shape)]
        self.counts = np.full(shape, self._observed / math.prod(shape))
        if set(self.holes.pattern.varying) & set(replicates):
            self.counts = self._sums(is_observed, data)

    def evaluate(self, covariances: Covariances, first: bool = False) -> Evaluation:
        """Two reads, and more while the mean is far from its best for these covariances."""
        found = super().evaluate(covariances, first)
        if first:  # one wild cell must not pass for the unit of its slices
            completed = self.holes.solver(covariances).completed(self.engine, self._residuals())
            (variances,) = self.engine.compute(SliceVariances(self._weighted(completed, 0.5)))
            found = replace(found, slice_variances=variances)
        return found

    def at(self, covariances: Covariances) -> Evaluation:
        """The evaluation to which `tails` and `coefficients` then belong."""
        if self._last is None or self._last[0] is not covariances:
            self._loglik = None
            self.evaluate(covariances)
        assert self._last is not None
        return self._last[2]

    def coefficients(self, covariances: Covariances) -> Source:
        """The weighted generalised least squares estimate, with NaN where there is none."""
        self.at(covariances)
        assert self._last is not None
        mean = self._last[1]
        return self.engine.keep(self._coverage.marked(mean), "mean") if self._coverage else mean

    def start(self) -> Covariances | None:
        """Only a fit that resumes is not started, and it must first find its mean again."""
        self._loglik = -math.inf
        return super().start() if self.holes.count else None

    def doubtful_axes(self) -> tuple[int, ...]:
        return super().doubtful_axes() if self.holes.count else ()

    def subsample(self) -> Objective | None:
        """The likelihood of the first replicates about a weighted mean of all."""
        if shortcuts.subsample_model(self.model, self._mean) is None:
            return None
        solver, allowed = self.holes.solver(self.model.covariances), _MOST_LEFT * self._observed
        for _ in range(0 if self.model.designs is None else _MOST_ROUNDS):
            step = self.engine.keep(self._step(solver, self._reweigh(solver)), "mean")
            if not 0 < self.tails.scale < math.inf:
                return None  # the first evaluation says what is wrong with the data
            if self._move_mean(solver, step, allowed) <= allowed:
                break
        part = super().subsample()
        if not isinstance(part, Likelihood | ObservedLikelihood):
            return None
        holes = part.holes if isinstance(part, ObservedLikelihood) else None
        return type(self)(self.engine, part.data, part.model, self.replicates, holes, self._mean)

    def _estimate_directly(self, covariances: Covariances) -> None:
        """There is no closed form."""

    def _pass(self, solver: Solver, with_terms: bool = False) -> tuple[list[Any], Terms, None]:
        """The weighted scatters and the solver's terms, at a mean that is near enough."""
        covariances = solver.covariances
        terms: Any = solver.terms(self.engine, self.data, self.model.estimates(covariances))
        if isinstance(terms, Reduction):
            (terms,) = self.engine.compute(terms, name="terms")
        for _ in range(_MOST_ROUNDS):
            mean, (sums, step) = self._mean, self._weighted_pass(solver)
            self._left = 0.0
            loglik = self._profile(covariances, sums, terms).loglik
            if step is None or not math.isfinite(loglik):
                break
            change = 0.0 if self._loglik is None else abs(loglik - self._loglik)
            allowed = max(min(self._share * change, _MOST_LEFT * self._observed), self._floor)
            self._left = self._move_mean(solver, step, allowed)
            if self._left <= allowed:
                break
        self._loglik = loglik
        self._last = covariances, mean, self._profile(covariances, sums, terms)
        return sums, terms, None

    def _weighted_pass(self, solver: Solver) -> tuple[list[Any], Source | None]:
        """The weighted scatters, and the step of a mean that is estimated."""
        completed = self._reweigh(solver)
        targets = likelihood_pass(self._weighted(completed, 0.5), self.model, solver.covariances)
        if self.model.designs is None:
            return self.engine.compute(*targets, name="scatter"), None
        *sums, step = self.engine.compute(*targets, self._step(solver, completed), name="scatter")
        return sums, step

    def _reweigh(self, solver: Solver) -> ArrayExpr:
        """Find the `tails` at the present mean. Returns the completed residuals."""
        engine = self.engine
        completed = solver.completed(engine, self._residuals())
        room = engine.resources.process_bytes - engine.layout.memory_bytes
        if self.holes.count and engine.layout.path == "memory" and completed.nbytes <= room / 2:
            completed = engine.keep(completed, "complete")
        squares = self._sums(np.square, whitened(completed, solver.covariances))
        self.tails = best_tails(self.counts, squares)
        return completed

    def _step(self, solver: Solver, completed: ArrayExpr) -> ArrayExpr | Contraction:
        weighted = self._weighted(completed)
        return means.estimate(self.engine, weighted, self.model, solver.covariances)

    def _move_mean(self, solver: Solver, step: Source, allowed: float) -> float:
        """Take the step for the present weights. Returns the log-likelihood that was left."""
        rarity = (
            self._coverage.rarity if self._coverage else InMemory(np.zeros([1] * len(step.shape)))
        )
        equations = _WeightedEquations(self.engine, self.data, self.model, solver, rarity)
        equations.weights = InMemory(self.tails.weights)
        gain = equations.length(step) / (2 * self.tails.scale)
        if gain > self._floor and self._in_one_step:
            self._mean = self.engine.keep(Map(np.add, self._mean, step), "mean")
        elif gain > self._floor:
            self._mean = equations.solved(self._mean, step, min(max(allowed / gain, 1e-3), 1) / 8)
        return gain

    def _profile(self, covariances: Covariances, sums: Sequence[Any], terms: Terms) -> Evaluation:
        found, tails = super()._profile(covariances, sums, terms), self.tails
        if not math.isfinite(found.loglik):
            return found
        # The weighted scatters have the same scale as the tails, but for rounding.
        normal_kernel = -self._observed * (1 + math.log(found.scale / tails.scale)) / 2
        loglik = found.loglik - normal_kernel + tails.log_kernel
        self._errors[loglik] = self._errors.pop(found.loglik)
        score = self._tol * math.sqrt(self._left / self._floor) if self._left > self._floor else 0.0
        return replace(found, objective=loglik, loglik=loglik, scale=tails.scale, mean_score=score)

    def _weighted(self, expr: ArrayExpr, power: float = 1.0) -> ArrayExpr:
        return Map(np.multiply, expr, InMemory(self.tails.weights**power), fresh=True)

    def _sums(self, function: Any, expr: ArrayExpr) -> np.ndarray:
        target = replicate_sums(self.engine, function, expr, self.replicates)
        return np.asarray(self.engine.export(self.engine.keep(target, "weights")))


class _WeightedEquations(MeanEquations):
    """The weights keep the equations symmetric, since they commute with the covariance."""

    weights: Source

    def step(self, completed: ArrayExpr) -> Any:
        return super().step(Map(np.multiply, completed, self.weights, fresh=True))


class _Complete(Direct):
    """The solver that has nothing to solve, and reads nothing."""

    def completed(self, engine: Engine, residuals: ArrayExpr) -> ArrayExpr:
        return residuals

    def terms(self, engine: Engine, data: ArrayExpr, estimates: Any) -> Any:
        return {"log_det": 0.0}


class _NoHoles(Holes):
    @classmethod
    def of(cls, shape: tuple[int, ...]) -> Holes:
        none = np.zeros(0, np.int64)
        pattern = MissingPattern(shape, tuple(np.zeros(m, np.int64) for m in shape), (), none, none)
        return cls(pattern, (), "none", CGSettings())

    def solver(self, covariances: Covariances) -> Solver:
        return _Complete(covariances, (), 0)
