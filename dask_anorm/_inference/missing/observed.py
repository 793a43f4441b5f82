"""The likelihood of the observed cells, with the mean and the scale profiled out.

It is the complete likelihood at the conditional mean of the holes, less half of log det Q_mm. Its
gradient is that of the expected complete likelihood, so each scatter is that of the completed
residuals plus what their conditional covariance adds.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, Node, difference
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.sources import Source, head
from dask_anorm._errors import InputError
from dask_anorm._inference import means, shortcuts
from dask_anorm._inference.likelihood import (
    Evaluation,
    Likelihood,
    Objective,
    check_slice_variances,
    likelihood_pass,
)
from dask_anorm._inference.missing.coverage import Coverage
from dask_anorm._inference.missing.holes import Holes, missing_pattern
from dask_anorm._inference.missing.information import Scoring
from dask_anorm._inference.missing.kronecker import Kronecker
from dask_anorm._inference.missing.mean_equations import (
    Course,
    MeanEquations,
    exact_stretch,
    held_by_mean,
)
from dask_anorm._inference.missing.pairs import Pairs, observed_pairs
from dask_anorm._inference.missing.scarcity import check_scarce_labels
from dask_anorm._inference.missing.shared.cholesky import NearlySingularError
from dask_anorm._inference.missing.shared.solver import Solver, Terms, zero_filled
from dask_anorm._inference.slice_variances import SliceVariances
from dask_anorm._model.model import Covariances, Model, log_det

_FORGIVEN_ERRORS = 3.0
_STRICTER = 8.0  # how much further than `tol` an iterated mean is taken
_CHEAP_CELLS = 2**17
_CHEAP_FLOPS = 1e8


def is_balanced(model: Model, holes: Holes) -> bool:
    """Whether the mask is constant along every axis that shares the mean."""
    return not any(axis in holes.pattern.varying for axis in model.designs or ())


class ObservedLikelihood(Objective):
    """The `Objective` for data with `holes`. `known` is the mean, unless that is estimated.

    Attributes
    ----------
    n_coefficients
        The parameters of the mean that the observed cells determine.
    balanced
        If so, the complete data's formulas for the coefficients and their errors hold.
    last_mean
        The coefficients at which the last evaluation was made.
    """

    equations = MeanEquations

    def __init__(
        self,
        engine: Engine,
        data: ArrayExpr,
        model: Model,
        holes: Holes,
        known: Source | None = None,
        tol: float = 1e-6,
    ) -> None:
        self.engine, self.data, self.model, self.holes = engine, data, model, holes
        self.balanced = is_balanced(model, holes)
        if not self.balanced:
            engine.reserve(held_by_mean(model))
        self._observed = data.size - holes.count
        self._coverage = None if known is not None else Coverage(engine, data, model)
        self.n_coefficients = self._coverage.rank if self._coverage else 0
        self._mean: Any = self._coverage.start if self._coverage else known
        # How much log-likelihood an iterated mean may leave: at least `_floor`, and else a share
        # of the last change. Where a pass is dear, one iteration in each will mostly do.
        self._floor = self._observed * max(tol / _STRICTER, 1e-9) ** 2
        self._cheap = data.size <= _CHEAP_CELLS and holes.flops <= _CHEAP_FLOPS
        self._share = 1e-4 if self._cheap else 0.25
        self.last_mean: Any = self._mean
        self._centre: Source | None = None
        self._pull = 0.0
        self._loglik: float | None = None
        self._course: Course | None = None
        self._settled: Covariances | None = None
        self._errors: dict[float, float] = {}
        if known is not None:
            self._check_known_mean()

    def draw_towards(self, centre: Source, pull: float) -> None:
        """Put a prior on the mean, under which complete data would give up the share `pull`."""
        if self._centre is None:
            if self.balanced:
                self.engine.reserve(held_by_mean(self.model))
            start = Map(lambda b, b0: b + pull * (b0 - b), self._mean, centre)
            self._mean = self.engine.keep(start, "mean")
        self.balanced, self._centre, self._pull, self._settled = False, centre, pull, None

    def coefficients(self, covariances: Covariances) -> Source:
        """The generalised least squares estimate, with NaN where there is none."""
        if self._coverage is None:
            return self._mean
        if self.balanced:
            self._estimate_directly(covariances)
        elif covariances is not self._settled:
            solver = self._solver(covariances)
            sums, _, step = self._pass(solver)
            self._improve_mean(solver, sums, step, self._floor, {})
        if self._centre is not None:
            return self._mean
        return self.engine.keep(self._coverage.marked(self._mean), "mean")

    def error(self, covariances: Covariances, loglik: float) -> float:
        """The standard error of the `loglik` that these covariances gave; 0 if it is exact."""
        if self.holes.estimated and loglik not in self._errors:  # a checkpoint's, or a mode's
            loglik = self.evaluate(covariances).loglik
        return self._errors.get(loglik, 0.0)

    def evaluate(self, covariances: Covariances, first: bool = False) -> Evaluation:
        """One pass over the data, and more if the mean has moved. The `first` checks the data."""
        slice_variances = self._checked_slice_variances() if first else None
        if first and not self._cheap:
            self._loglik = -math.inf  # the start is far from the end, so its mean may be too
        if self.balanced:
            self._estimate_directly(covariances)
        try:
            solver = self._solver(covariances)
            sums, terms, step = self._pass(solver, with_terms=True)
            found = self._profile(covariances, sums, terms)
            if step is not None and math.isfinite(found.loglik):
                change = 0.0 if self._loglik is None else abs(found.loglik - self._loglik)
                allowed = max(self._share * change, self._floor)
                gain = self._improve_mean(solver, sums, step, allowed, found.added)
                if gain > allowed:
                    found = self._profile(covariances, self._pass(solver)[0], terms)
                if (left := min(gain, allowed)) > self._floor:
                    found = replace(found, mean_score=_STRICTER * math.sqrt(left / self._observed))
                self._loglik = found.loglik
        except NearlySingularError:
            if first:
                raise
            return Evaluation(-math.inf, -math.inf, math.nan, {})  # a step too far
        holes, shared = self.holes, None
        if holes.scoring and isinstance(solver, Kronecker):
            shared = solver.factors, solver.coupled
        estimates = self.model.estimates(covariances)
        scoring = Scoring(estimates, found.added, holes.pattern, holes.estimated, shared)
        return replace(found, slice_variances=slice_variances, precondition=scoring)

    @functools.cached_property
    def _pairs(self) -> Pairs:
        return observed_pairs(self.engine, self._residuals(), self.model, self.holes)

    def start(self) -> Covariances | None:
        """From the moments of the observed pairs, if few of the closest are sure to be seen."""
        return self._pairs.start

    def doubtful_axes(self) -> tuple[int, ...]:
        return self._pairs.doubtful

    def subsample(self) -> Objective | None:
        """The likelihood of the first replicates about the mean of all, if their holes allow."""
        part = shortcuts.subsample_model(self.model, self._mean)
        if part is None or not isinstance(self.data, Source):
            return None
        data = head(self.data, part.shape)
        pattern = missing_pattern(self.engine, data, part.covariances)
        for axis, size in enumerate(part.shape):
            # Every label needs half its due, and enough not to be predicted exactly by the others.
            seen = data.size // size - pattern.by_label[axis]
            due = (data.size // size) * self.holes.pattern.seen(axis)[:size]
            if (seen < due / 2).any() or (axis in part.estimated and seen.min() <= size):
                return None
        self._loglik = -math.inf  # a warm start is far from the end, so its mean may be too
        if not pattern.count:
            return Likelihood(self.engine, data, part, self._mean)
        holes = replace(self.holes, pattern=pattern)
        return ObservedLikelihood(self.engine, data, part, holes, self._mean)

    def _solver(self, covariances: Covariances) -> Solver:
        return self.holes.solver(covariances)

    def _targets(self, completed: ArrayExpr, covariances: Covariances) -> list[Node]:
        return likelihood_pass(completed, self.model, covariances)

    def _equations(self, solver: Solver, exact: Any = None) -> MeanEquations:
        assert self._coverage is not None
        given = self.engine, self.data, self.model, solver, self._coverage.rarity
        return self.equations(*given, self._pull, exact)

    def _exact_stretch(self, solver: Solver, added: Any) -> Any:
        return exact_stretch(self.model, self.holes, solver.covariances, added, self._pull)

    def _residuals(self) -> ArrayExpr:
        return difference(self.data, means.expand(self._mean, self.model.designs))

    def _estimate_directly(self, covariances: Covariances) -> None:
        """Each position of the free axes is whole or absent, and needs no other."""
        designed = self.model.designs or ()
        weighted = any(not covariances[axis].is_identity for axis in designed)
        moved = self._settled is None or means.depends_on_covariances(self.model)
        if weighted and moved and covariances is not self._settled:
            filled = Map(zero_filled, self.data)
            target = means.estimate(self.engine, filled, self.model, covariances)
            self._mean, self._settled = self.engine.keep(target, "mean"), covariances

    def _pass(self, solver: Solver, with_terms: bool = False) -> tuple[list[Any], Terms, Any]:
        """The completed residuals' scatters, the solver's terms, and the mean's step of EM."""
        engine, model, covariances = self.engine, self.model, solver.covariances
        terms: Any = {}
        self.last_mean = self._mean
        if with_terms:
            estimates = model.estimates(covariances)
            completed, terms = solver.completed_with_terms(engine, self._residuals(), estimates)
        else:
            completed = solver.completed(engine, self._residuals())
        targets = self._targets(completed, covariances)
        if not self.balanced:
            targets.append(self._equations(solver).step(completed))
        if isinstance(terms, Reduction):
            *sums, terms = engine.compute(*targets, terms, name="scatter")
        else:
            sums = engine.compute(*targets, name="scatter")
        step = None if self.balanced else sums.pop()
        return sums, terms, step

    def _improve_mean(
        self, solver: Solver, sums: Sequence[Any], step: Source, allowed: float, added: Any
    ) -> float:
        """The log-likelihood that the mean had left. Takes passes if that is above `allowed`."""
        exact = self._exact_stretch(solver, added)
        equations = self._equations(solver, exact)
        if self._centre is not None:
            step = equations.pulled(step, difference(self._centre, self._mean))
        scale = self._norm(solver.covariances, sums) / self._observed
        gain = equations.length(step) / (2 * scale)
        if gain > allowed or exact:
            self._course = None
            self._mean = equations.solved(self._mean, step, allowed / max(gain, allowed) / 4)
        else:
            self._mean, self._course = equations.advanced(self._mean, step, self._course)
        self._settled = solver.covariances if exact or min(gain, allowed) <= self._floor else None
        return gain

    def _norm(self, covariances: Covariances, sums: Sequence[Any]) -> float:
        estimates = self.model.estimates(covariances)
        return next(iter(estimates.values())).quadratic(sums[0]) if estimates else float(sums[0])

    def _profile(self, covariances: Covariances, sums: Sequence[Any], terms: Terms) -> Evaluation:
        scale = self._norm(covariances, sums) / self._observed
        if not 0 < scale < math.inf:
            return Evaluation(-math.inf, -math.inf, scale, {})
        determinant = log_det(covariances) + terms["log_det"] - self._uncoupled_log_det(covariances)
        loglik = -(self._observed * (math.log(2 * math.pi * scale) + 1) + determinant) / 2
        scatters, added = self._scatters(self.model.estimates(covariances), sums, terms, scale)
        self._errors[loglik] = error = terms.get("variance", 0.0) ** 0.5 / 2
        slack = _FORGIVEN_ERRORS * (error + terms.get("rounding", 0.0))
        return Evaluation(loglik, loglik, scale, scatters, slack=slack, added=added)

    def _scatters(
        self, estimates: Any, sums: Sequence[Any], terms: Terms, scale: float
    ) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
        """Each mode's scatter, and what the holes have added to it."""
        scatters, added = {}, {}
        for (axis, mode), own in zip(estimates.items(), sums, strict=False):
            added[axis] = self._added(axis, mode, terms)
            scatter = own + scale * added[axis]
            scatters[axis] = scatter * (mode.size / mode.quadratic(scatter))
        return scatters, added

    def _added(self, axis: int, mode: Any, terms: Mapping[Any, Any]) -> np.ndarray:
        """What the conditional covariance adds to one mode's statistic."""
        if axis in self.holes.coupled:
            return terms[axis]
        if mode.is_diagonal:
            return self.holes.pattern.by_label[axis][:, None]
        return self.holes.count / mode.size * mode.expected_statistic()

    def _uncoupled_log_det(self, covariances: Covariances) -> float:
        """What the other axes add to the conditional covariance's log-determinant."""
        return sum(
            float(self.holes.pattern.by_label[axis] @ np.log(each.variances))
            if each.is_diagonal
            else each.log_det * (self.holes.count // each.size)
            for axis, each in enumerate(covariances)
            if axis not in self.holes.coupled
        )

    def _check_known_mean(self) -> None:
        def nans(expr: ArrayExpr) -> int:
            return self.engine.compute(Reduction(lambda block: int(np.isnan(block).sum()), expr))[0]

        if nans(self._mean) and (lost := nans(self._residuals()) - self.holes.count):
            raise InputError(
                f"The known mean is NaN at {lost:,} observed cells. Give it values there, or hide "
                "those cells: `y.where(mean.notnull())`."
            )

    def _checked_slice_variances(self) -> list[np.ndarray]:
        """Each slice's mean squared residual, over its observed cells."""
        residuals, mean = self._residuals(), means.expand(self._mean, self.model.designs)
        slice_variances, of_mean = self.engine.compute(
            SliceVariances(Map(zero_filled, residuals)), SliceVariances(Map(zero_filled, mean))
        )
        slice_variances = [
            each / self.holes.pattern.seen(axis).clip(1e-300)
            for axis, each in enumerate(slice_variances)
        ]
        check_slice_variances(self.model, slice_variances, of_mean)
        check_scarce_labels(self.engine, self.data, self.model, self.holes.pattern)
        return slice_variances
