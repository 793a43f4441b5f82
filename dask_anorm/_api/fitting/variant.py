"""The paper's separable normal model, as the base of the variants that depart from it."""

from dataclasses import replace
from functools import partial

from dask_anorm._api.mle.existence import check_existence, warn_if_too_few
from dask_anorm._api.mle.iteration import estimates, iterate
from dask_anorm._api.mle.objective import Problem
from dask_anorm._api.mle.options import FitOptions
from dask_anorm._api.mle.posterior_mode import check_prior, density, warn_of_mode
from dask_anorm._api.mle.result import Fit
from dask_anorm._api.model.prior import Prior
from dask_anorm._api.model.specification import Specification
from dask_anorm._engine.expressions import ArrayExpr, Node
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import InputError
from dask_anorm._inference import likelihood
from dask_anorm._inference.mle import shrinkage
from dask_anorm._inference.mle.lbfgs import State
from dask_anorm._model.model import Model


class Variant:
    """How one kind of model is checked, planned and fitted."""

    def check(self, spec: Specification, settings: FitOptions) -> None:
        """Refuse, before any data is read, what this model does not go with."""

    def check_memory(self, spec: Specification, options: RunOptions) -> None:
        """Refuse, before any data is read, what the memory limit has no room for."""

    def check_existence(self, spec: Specification) -> None:
        """Refuse a model that has no maximum whatever the data."""
        check_existence(spec)

    def typical_pass(self, data: ArrayExpr, model: Model) -> list[Node]:
        """A pass like those of the fit, for the engine to plan by."""
        return likelihood.typical_pass(data, model)

    def fit(self, problem: Problem) -> tuple[Fit, State]:
        """The result, and the state at which the iteration ended."""
        objective = problem.likelihood()
        state = iterate(problem, objective, {"method": problem.method, "prior": ""})
        own = problem.metadata(objective, state.optimum)
        return Fit(*estimates(problem, objective, state, state.optimum.covariances, own)), state


class PosteriorMode(Variant):
    """The same model under a prior, which always has a maximum."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior

    def check(self, spec: Specification, settings: FitOptions) -> None:
        check_prior(self.prior, spec)

    def check_existence(self, spec: Specification) -> None:
        pass

    def fit(self, problem: Problem) -> tuple[Fit, State]:
        warn_if_too_few(problem.spec)
        of_data = problem.likelihood()
        objective, digest = density(self.prior, problem, of_data)
        state = iterate(problem, objective, {"method": problem.method, "prior": digest})
        warn_of_mode(problem, objective, covariances := state.optimum.covariances)
        own = problem.metadata(of_data, state.optimum) | {"posterior_mode": True}
        return Fit(*estimates(problem, objective, state, covariances, own)), state


class Shrinking(Variant):
    """The same model where a dim is "shrunk"."""

    def check(self, spec: Specification, settings: FitOptions) -> None:
        for axis in shrinkage.shrunk_modes(spec.model, spec.model.covariances):
            if shrinkage.held_out_axis(spec.model, axis) is None:
                raise InputError(
                    f"The weight by which {spec.dims[axis]!r} is shrunk is chosen on held-out "
                    f"replicates, which needs at least {shrinkage.LEAST_REPLICATES}. Add some, or "
                    "choose a structure with fewer parameters."
                )

    def fit(self, problem: Problem) -> tuple[Fit, State]:
        self.check(problem.spec, problem.settings)  # some labels may have been left out
        of_data = problem.likelihood()
        objective = shrinkage.ShrunkEstimate(problem.engine, of_data, problem.holes)
        problem = replace(problem, settings=replace(problem.settings, method=objective.method))
        pilot = partial(objective.pilot, problem.settings.seed)
        state = iterate(problem, objective, {"method": problem.method, "prior": ""}, pilot)
        own = problem.metadata(of_data, state.optimum)
        return Fit(*estimates(problem, objective, state, state.optimum.covariances, own)), state
