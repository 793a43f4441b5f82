"""What the two likelihoods with patterns share."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_anorm._engine.sources import InMemory
from dask_anorm._engine.stages import evaluate_whole
from dask_anorm._inference.likelihood import (
    Evaluation,
    Likelihood,
    Objective,
    likelihood_pass,
    profile,
)
from dask_anorm._inference.missing.information import Scoring
from dask_anorm._inference.missing.kronecker import Kronecker
from dask_anorm._inference.missing.observed import ObservedLikelihood
from dask_anorm._inference.missing.shared.cholesky import NearlySingularError
from dask_anorm._inference.missing.shared.solver import Solver, Terms
from dask_anorm._inference.patterns.fields import Fields, loaded
from dask_anorm._model.model import Covariances
from dask_anorm._model.structures.identity import Identity

Plain = Likelihood | ObservedLikelihood


class PatternLikelihood(Objective):
    """The likelihood that `plain` becomes with a `basis`, which is NaN at cells never observed."""

    def __init__(self, plain: Plain, fields: Fields, basis: np.ndarray) -> None:
        self.plain, self.fields, self.basis = plain, fields, basis
        self.engine, self.model = plain.engine, plain.model
        self.holes = plain.holes if isinstance(plain, ObservedLikelihood) else None
        self.observed = plain.data.size - (self.holes.count if self.holes else 0)
        self._last: tuple[Covariances, np.ndarray, float] | None = None
        self._error = 0.0

    @abstractmethod
    def _pass(
        self, covariances: Covariances, solver: Solver | None
    ) -> tuple[Evaluation, np.ndarray]:
        """The evaluation, and the weights L of the basis with C = L'L."""

    def evaluate(self, covariances: Covariances, first: bool = False) -> Evaluation:
        """One pass over the data. The `first` takes another, to check it."""
        checked = self.plain.evaluate(covariances, True).slice_variances if first else None
        try:
            solver = self.holes.solver(covariances) if self.holes else None
            found, weights = self._pass(covariances, solver)
        except (NearlySingularError, np.linalg.LinAlgError):
            if first:
                raise
            return Evaluation(-math.inf, -math.inf, math.nan, {})  # a step too far
        if self.holes and self.holes.scoring and isinstance(solver, Kronecker):
            modes, shared = self.model.estimates(covariances), (solver.factors, solver.coupled)
            correct = Scoring(modes, found.added, self.holes.pattern, shared=shared)
            found = replace(found, precondition=correct)
        self._last = covariances, weights, self._error
        return replace(found, slice_variances=checked)

    def start(self) -> Covariances | None:
        return self.plain.start()

    def doubtful_axes(self) -> tuple[int, ...]:
        return self.plain.doubtful_axes()

    def patterns(self, covariances: Covariances) -> np.ndarray:
        """Orthogonal rows whose outer products add up to E'CE, the largest first."""
        weights = self._at(covariances)[1]
        count = np.count_nonzero(weights.any(axis=1))
        basis = np.nan_to_num(self.basis)
        _, lengths, rotation = np.linalg.svd(weights)  # the basis is orthonormal
        lengths[count:] = 0.0
        rows = (lengths[:, None] * rotation) @ basis
        signs = np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])
        return np.where(np.isnan(self.basis), np.nan, rows * signs[:, None])

    def error(self, covariances: Covariances) -> float:
        """The standard error of the log-likelihood; 0 if it is exact."""
        return self._at(covariances)[2]

    def _at(self, covariances: Covariances) -> tuple[Covariances, np.ndarray, float]:
        if self._last is None or self._last[0] is not covariances:
            self.evaluate(covariances)
        assert self._last is not None
        return self._last

    def _completed(self, rows: np.ndarray, solver: Solver | None) -> np.ndarray:
        """Any number of fields, with the conditional mean in place of each NaN."""
        if solver is None or self.holes is None:
            return rows
        block = self.fields.block(rows)
        if self.holes.method == "cg":  # only it depends on the number of replicates
            pairs = zip(solver.covariances, block.shape, strict=True)
            solver = self.holes.solver(tuple(c if c.size == m else Identity(m) for c, m in pairs))
        filled = loaded(self.engine, solver.completed(self.engine, InMemory(block)))
        return self.fields.rows(filled).reshape(rows.shape)

    def _scatters(self, rows: np.ndarray, covariances: Covariances) -> list[Any]:
        """What a pass would give for a few fields in memory."""
        known: dict[Any, Any] = {}
        targets = likelihood_pass(InMemory(self.fields.block(rows)), self.model, covariances)
        return [evaluate_whole(target, known) for target in targets]

    def _profile(
        self,
        covariances: Covariances,
        sums: Sequence[Any],
        terms: Terms,
        scale: float,
        log_det: float,
    ) -> Evaluation:
        """From the expected scatters, the best scale, and what the patterns add to log det Cov."""
        if isinstance(self.plain, ObservedLikelihood):
            found = self.plain._profile(covariances, sums, terms)
        else:
            found = profile(self.model, covariances, sums)
        self._error = terms.get("variance", 0.0) ** 0.5 / 2
        if not (math.isfinite(found.loglik) and scale > 0):
            raise np.linalg.LinAlgError("The residuals are out of range.")
        loglik = found.loglik - (log_det + self.observed * math.log(scale / found.scale)) / 2
        return replace(found, objective=loglik, loglik=loglik, scale=scale)
