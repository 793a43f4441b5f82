"""The likelihood of a separable model with covariates, or its restricted likelihood."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any, cast

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.reductions import add
from dask_anorm._engine.sources import Source, head
from dask_anorm._engine.stacking.views import Corner
from dask_anorm._inference import shortcuts
from dask_anorm._inference.likelihood import Evaluation, Likelihood, Objective
from dask_anorm._inference.missing.holes import Holes
from dask_anorm._inference.missing.observed import ObservedLikelihood
from dask_anorm._inference.missing.shared.cholesky import NearlySingularError
from dask_anorm._inference.regression.components import applied
from dask_anorm._inference.regression.least_squares import LeastSquares, Solution
from dask_anorm._inference.regression.weighting import Separable, Weighting
from dask_anorm._model.model import Covariances, Model

TOO_FAR = Evaluation(-math.inf, -math.inf, math.nan, {})
NUDGE = 1e-2  # the squared length of a row of data that is added to see what it moves


class WithCovariates(Objective):
    """What the separable model and the one with noise share.

    Attributes
    ----------
    observed, rank, cells
        The observed cells, the parameters of the mean, and the cells that inform the scale.
    """

    def __init__(self, regression: LeastSquares, holes: Holes | None, reml: bool) -> None:
        self.regression, self.holes, self.reml = regression, holes, reml
        self.observed = regression.data.size - (holes.count if holes else 0)
        self.rank = regression.rank + regression.count
        self.cells = self.observed - reml * self.rank
        self.folded: Source | None = None  # the final coefficients of a K that is among the columns
        self._last: tuple[Covariances, Solution] | None = None

    @abstractmethod
    def weighting(self, covariances: Covariances) -> Weighting:
        """V^-1."""

    @abstractmethod
    def spread(self, covariances: Covariances, weights: np.ndarray) -> float:
        """The variance of log l'C l that the covariances cause, by the expected information.

        The `weights` are C l, scaled so that Z times them has unit length.
        """

    def remember(self, covariances: Covariances, solution: Solution) -> None:
        """Keep the solution for these, which are often asked about again."""
        self._last = covariances, solution

    def solution(self, covariances: Covariances) -> Solution:
        """The best mean for these covariances."""
        if self._last is None or self._last[0] is not covariances:
            self._last = covariances, self.regression.solve(self.weighting(covariances))
        return self._last[1]

    def coefficients(self, covariances: Covariances) -> Source:
        return self.folded or self.solution(covariances).marked()

    def error(self, covariances: Covariances, loglik: float) -> float:
        """The standard error of the log-likelihood; 0 if it is exact."""
        return 0.0


class SeparableRegression(WithCovariates):
    """Each evaluation solves for the mean, and then is that of a known one."""

    def __init__(
        self, engine: Engine, regression: LeastSquares, holes: Holes | None, reml: bool, tol: float
    ) -> None:
        super().__init__(regression, holes, reml)
        self.engine, self.model, self._tol = engine, regression.model, tol
        self._known = Model(self.model.covariances, self.model.estimated, None)
        self._first: Objective | None = None

    def weighting(self, covariances: Covariances) -> Separable:
        return Separable(covariances, self.holes)

    def _plain(self, covariances: Covariances) -> Likelihood | ObservedLikelihood:
        engine, mean = self.engine, cast(Source, self.solution(covariances).mean())
        if self.holes is None:
            return Likelihood(engine, engine.data, self._known, mean)
        return ObservedLikelihood(engine, engine.data, self._known, self.holes, mean, self._tol)

    def _at_start(self) -> Objective:
        self._first = self._first or self._plain(self.model.covariances)
        return self._first

    def start(self) -> Covariances | None:
        return None if self.holes is None else self._at_start().start()

    def doubtful_axes(self) -> tuple[int, ...]:
        return () if self.holes is None else self._at_start().doubtful_axes()

    def subsample(self) -> Objective | None:
        """The likelihood of the first replicates about the mean of all."""
        one = Corner(self.engine.data, (1,) * len(self.model.shape))
        if self.holes is not None or not (part := shortcuts.subsample_model(self._known, one)):
            return None
        mean = Corner(self.solution(self.model.covariances).mean(), part.shape)
        return Likelihood(self.engine, head(self.engine.data, part.shape), part, cast(Source, mean))

    def error(self, covariances: Covariances, loglik: float) -> float:
        if self.holes is None or not self.holes.estimated:
            return 0.0
        plain = cast(ObservedLikelihood, self._plain(covariances))
        return plain.error(covariances, loglik) * (1 - self.reml * self._share)

    def evaluate(self, covariances: Covariances, first: bool = False) -> Evaluation:
        try:
            return self._restricted(
                self._plain(covariances).evaluate(covariances, first), covariances
            )
        except (np.linalg.LinAlgError, NearlySingularError):
            if first:
                raise
            return TOO_FAR

    def evaluate_float32(self, covariances: Covariances) -> Evaluation | None:
        if self.holes is not None:
            return None
        try:
            found = self._plain(covariances).evaluate_float32(covariances)
        except np.linalg.LinAlgError:
            return None
        return found and self._restricted(found, covariances)

    @property
    def _share(self) -> float:
        """Of the observed cells, that an absorbed K takes."""
        return self.regression.rank / self.observed

    def _restricted(self, found: Evaluation, covariances: Covariances) -> Evaluation:
        """An absorbed K needs a mask that is constant along every axis that shares the mean."""
        if not self.reml or not math.isfinite(found.loglik):
            return found
        solution, size, share = self.solution(covariances), self.engine.data.size, self._share
        estimates, taken = self.model.estimates(covariances), self.regression.rank
        scale = found.scale * self.observed / self.cells
        of_data = -2 * found.loglik - self.observed * (math.log(2 * math.pi * found.scale) + 1)
        log_det = (1 - share) * of_data + solution.log_det
        rows: dict[int, Any] = {
            axis: share * (size / mode.size * mode.expected_statistic() - found.added.get(axis, 0))
            for axis, mode in estimates.items()
            if share
        }
        for axis, design in (self.model.designs or {}).items():
            mode, fibres = covariances[axis], taken / design.shape[1]
            basis, upper = np.linalg.qr(applied(mode.whitener, design))
            log_det += 2 * fibres * float(np.log(np.abs(upper.diagonal())).sum())
            log_det += taken / mode.size * mode.log_det
            if axis in estimates:
                statistic = estimates[axis].statistic
                basis = basis if statistic.whitened else applied(mode.square_root, basis)
                rows[axis] = fibres * statistic.of_block(np.ascontiguousarray(basis), 0)
        rows, scatters = add(rows, self._statistics(solution, solution.root)), {}
        for axis, mode in estimates.items():
            added = found.added.get(axis, 0.0)
            own = found.scale * (found.scatters[axis] * (size / mode.size) - added)
            scatter = own + scale * (added + rows.get(axis, 0.0))
            scatters[axis] = scatter * (mode.size / mode.quadratic(scatter))
        loglik = -(self.cells * (math.log(2 * math.pi * scale) + 1) + log_det) / 2
        slack = found.slack + solution.rounding
        return replace(
            found, objective=loglik, loglik=loglik, scale=scale, scatters=scatters, slack=slack
        )

    def _statistics(self, solution: Solution, weights: np.ndarray) -> dict[int, Any]:
        """Of the columns of Z `weights`. Those without a streamed column need no pass."""
        weighting = cast(Separable, solution.weighting)
        estimates, found = self.model.estimates(weighting.covariances), {}
        streamed = weights[self.regression.streamed].any(axis=0)
        if not streamed.all():
            held = weights[:, ~streamed]
            found = {k: solution.components.statistic(k, x, held) for k, x in estimates.items()}
        if streamed.any() and estimates:
            rows = solution.rows(weights[:, streamed])
            found = add(found, weighting.statistics(self.regression.engine, rows, estimates))
        return found

    def spread(self, covariances: Covariances, weights: np.ndarray) -> float:
        total, found = 0.0, self._statistics(self.solution(covariances), weights[:, None])
        for axis, mode in self.model.estimates(covariances).items():
            scatter = mode.expected_statistic() + NUDGE * found[axis]
            update = mode.update(scatter * (mode.size / mode.quadratic(scatter)))
            total += max(update.gradient @ update.step, 0.0) * (1 + mode.size / NUDGE) ** 2
        return 2 * total / (self.observed - self.rank)
