"""`fit(..., covariates=..., reml=...)`, with or without noise."""

from dataclasses import replace
from typing import Any

import numpy as np

from dask_anorm._api.fitting.design import Design, check_columns_fit, listed_coefficients
from dask_anorm._api.fitting.noise import Noisy, noisy_parts, noisy_state
from dask_anorm._api.fitting.regression_fit import NoisyRegressionFit, Regressed, RegressionFit
from dask_anorm._api.fitting.variant import Variant
from dask_anorm._api.mle.iteration import estimates, iterate
from dask_anorm._api.mle.objective import Problem
from dask_anorm._api.mle.options import FitOptions
from dask_anorm._api.mle.result import Fit
from dask_anorm._api.model.specification import Specification
from dask_anorm._api.results.effects import Effects
from dask_anorm._engine.expressions import ArrayExpr, Node
from dask_anorm._engine.resources import RunOptions, available
from dask_anorm._engine.sources import InMemory
from dask_anorm._errors import NoMLEError
from dask_anorm._inference.missing.observed import is_balanced
from dask_anorm._inference.mle.lbfgs import State
from dask_anorm._inference.noise.mean import is_ordinary
from dask_anorm._inference.regression.likelihood import WithCovariates
from dask_anorm._inference.regression.noise import NoisyRegression
from dask_anorm._inference.regression.satterthwaite import uncertainty
from dask_anorm._model import existence
from dask_anorm._model.model import Model


class Regression(Variant):
    """The separable model or the one with noise, with the effects profiled or integrated out."""

    def __init__(self, noise: bool, reml: bool) -> None:
        self.noise, self.reml, self._plain = noise, reml, Noisy() if noise else Variant()

    def check(self, spec: Specification, settings: FitOptions) -> None:
        self._plain.check(spec, settings)

    def check_memory(self, spec: Specification, options: RunOptions) -> None:
        self._plain.check_memory(spec, options)
        count, room = len(spec.covariates.columns()) if spec.covariates else 0, available(options)
        check_columns_fit(count, room.task_bytes, "The covariates have")
        if self.noise and self.reml and not is_ordinary(spec.model):
            what = "With noise, REML takes this mean as"
            check_columns_fit(count + spec.model.n_coefficients, room.task_bytes, what)

    def check_existence(self, spec: Specification) -> None:
        """The contrast that a mean can cancel is not in the restricted likelihood."""
        model = spec.model
        if self.reml and (axis := existence.cancelling_axis(model)) is not None:
            if not model.covariances[axis].is_diagonal:
                dim = spec.dims[axis]
                raise NoMLEError(
                    f"The mean is shared along {dim!r} and free along every other dim, so REML "
                    f"does not identify a covariance that is {spec.structures[dim]} there. "
                    "Make it 'identity', 'diagonal' or 'ar1', or constrain the mean."
                )
            estimated = tuple(each for each in model.estimated if each != axis)
            spec = replace(spec, model=replace(model, estimated=estimated))
        self._plain.check_existence(spec)

    def typical_pass(self, data: ArrayExpr, model: Model) -> list[Node]:
        return self._plain.typical_pass(data, model)

    def fit(self, problem: Problem) -> tuple[Fit, State]:
        spec, holes, settings = problem.spec, problem.holes, problem.settings
        if problem.left_out:
            self.check(spec, settings)
        design = Design(problem, self.noise, self.reml)
        separable, objective = design.likelihoods(self.noise, self.reml)
        identity = {"method": problem.method + " by REML" * self.reml, "prior": ""}
        if settings.checkpoint is not None:
            identity["covariates"] = design.identity()
        own: dict[str, Any] = {
            "n_params": spec.model.n_params
            - spec.model.n_coefficients
            + separable.rank
            + self.noise,
            "n_missing": problem.found.missing + problem.left_out,
            "n_left_out": problem.left_out,
        }
        if isinstance(objective, NoisyRegression):
            state = noisy_state(problem, objective.plain, objective, lambda: separable, identity)
        else:
            state = iterate(problem, objective, identity)
        best = state.optimum
        solution, result = objective.solution(best.covariances), RegressionFit
        if design.folded:
            folded = _with_aliased(solution.beta, design.kept)[: design.folded]
            objective.folded = InMemory(folded.reshape(spec.model.coefficient_shape))
        if self.noise:
            parts, result = noisy_parts(problem, objective, state, own), NoisyRegressionFit
        else:
            own |= {"loglik_error": objective.error(best.covariances, best.loglik)}
            own |= {"solver": holes and holes.method}
            own |= {"balanced": holes is None or is_balanced(spec.model, holes)}
            parts = estimates(problem, objective, state, best.covariances, own)
        found = result(*parts)
        found._regressed = self._regressed(design, objective, state)
        found._found = _effects(design, objective, state)
        return found, state

    def _regressed(self, design: Design, objective: WithCovariates, state: State) -> Regressed:
        spec, engine, best = design.problem.spec, design.problem.engine, state.optimum
        solution, variances = objective.solution(best.covariances), None
        shape = spec.model.coefficient_shape
        if design.folded:
            own = _with_aliased((solution.root**2).sum(axis=1), design.kept)[: design.folded]
            variances = spec.coefficients(own.reshape(shape)) * best.scale
        elif spec.mean.known is None and len(solution.beta):
            variances = spec.coefficients(engine.export(solution.added_variances())) * best.scale
        beta = np.nan_to_num(_with_aliased(solution.beta, design.kept)[design.folded :])
        covariates, exact = design.covariates.kept(), bool(design.folded)
        return Regressed(covariates, beta, self.reml, objective.rank, variances, exact)


def _with_aliased(values: Any, kept: np.ndarray) -> np.ndarray:
    out = np.full(len(kept), np.nan)
    out[kept] = values
    return out


def _effects(design: Design, objective: WithCovariates, state: State) -> Effects | None:
    best, holes, regression = state.optimum, design.problem.holes, design.regression
    if not (columns := listed_coefficients(design.problem.spec) + design.covariates.columns()):
        return None
    listed = np.arange(len(design.kept)) >= len(design.kept) - len(columns)
    beta = _with_aliased(objective.solution(best.covariances).beta, design.kept)[listed]
    # What is solved by iteration is too rough to be differenced.
    iterated = holes is not None and (holes.estimated or not is_balanced(regression.model, holes))
    wanted = np.flatnonzero(listed[design.kept])
    found = uncertainty(objective, best.covariances, best.scale, wanted, not iterated)
    return Effects([name for name, _ in columns], [term for _, term in columns], beta, found)
