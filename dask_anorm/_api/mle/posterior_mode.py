"""From a `Prior` to the density that `fit` maximises."""

import math
from typing import Any

from dask_anorm._api.mle.objective import Problem
from dask_anorm._api.model.prior import (
    Prior,
    prior_coefficients,
    prior_identity,
    resolve_prior,
    warn_of_prior_share,
)
from dask_anorm._api.model.specification import Specification
from dask_anorm._errors import InputError
from dask_anorm._inference.data_summary import hash_reduction
from dask_anorm._inference.gibbs.empirical import chosen
from dask_anorm._inference.gibbs.least_squares import first_fit
from dask_anorm._inference.likelihood import Objective
from dask_anorm._inference.mle.posterior_mode import PosteriorDensity
from dask_anorm._model.model import Covariances
from dask_anorm._model.structures import registry

_FLAT = "Use kappa=0, or `sample_posterior`."


def check_prior(prior: Prior, spec: Specification) -> None:
    """Refuse what can be refused before the data is read."""
    resolve_prior(prior, spec)
    for dim in spec.mean.designs:
        if prior.kappa and not registry.is_identity(spec.structures[dim]):
            raise InputError(
                "The posterior mode is not available for kappa > 0 with a design matrix along the "
                f"correlated dim {dim!r}. {_FLAT}"
            )


def density(prior: Prior, problem: Problem, likelihood: Objective) -> tuple[Objective, str]:
    """The posterior density, and a digest of the prior for a checkpoint."""
    spec, engine, model = problem.spec, problem.engine, problem.spec.model
    joint, mean = resolve_prior(prior, spec)
    digest, centre = prior_identity(joint), None
    if joint.kappa and model.designs is not None:
        centre = prior_coefficients(engine, spec, mean)
        digest += f"-{engine.compute(hash_reduction(centre))[0]:016x}"
    if math.isnan(joint.gamma) or joint.data_centred:
        first = first_fit(engine, model, problem.known_mean(), problem.found)
        if not 0 < first.squares < math.inf or first.exact:
            raise InputError(
                f"gamma is chosen from the residuals, but their sum of squares is "
                f"{first.squares:g}{', which is only rounding' * (0 < first.squares < math.inf)}. "
                "Name `replicates`, choose a simpler `mean`, or give Prior a number for gamma."
            )
        joint = chosen(engine, model, joint, first)
    observed = engine.data.size - problem.found.missing
    return PosteriorDensity(engine, likelihood, model, joint, observed, centre), digest


def warn_of_mode(problem: Problem, density: Any, covariances: Covariances) -> None:
    """Warn of labels whose variance at the mode of this `density` is mostly the prior's."""
    observed = problem.engine.data.size - problem.found.missing
    weights = density.weights(covariances)
    warn_of_prior_share(problem.spec, density.prior, covariances, weights, observed)
