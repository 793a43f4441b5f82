"""From a first look at the data to a sampler and the states at which its chains begin."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, Node, difference
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._errors import InputError
from dask_anorm._inference import means
from dask_anorm._inference.data_summary import DataSummary
from dask_anorm._inference.gibbs.empirical import chosen
from dask_anorm._inference.gibbs.least_squares import first_fit
from dask_anorm._inference.gibbs.mean_draw import MeanDraw
from dask_anorm._inference.gibbs.observations import Complete, Incomplete, Observations
from dask_anorm._inference.gibbs.starting import start
from dask_anorm._inference.gibbs.state import State
from dask_anorm._inference.gibbs.sweep import Sampler
from dask_anorm._inference.gibbs.whitened import Whitened
from dask_anorm._inference.missing.holes import find_holes
from dask_anorm._inference.scatter import squared_norm
from dask_anorm._model.model import Model
from dask_anorm._model.priors.collapsed import conditionals
from dask_anorm._model.priors.joint import JointPrior, mode_priors


@dataclass(frozen=True)
class Setup:
    """A sampler that is ready to run.

    Attributes
    ----------
    undetermined
        NaN at the coefficients whose posterior is as flat as their prior, and 0 at the others.
        None if there are none.
    prior_misfit
        What the prior of the mean adds to the residual sum of squares, as a multiple of it.
    """

    sampler: Sampler
    states: Sequence[State]
    undetermined: Source | None = None
    prior_misfit: float = 0.0


def for_normal_data(
    engine: Engine,
    model: Model,
    prior: JointPrior,
    given: Source,
    found: DataSummary,
    *,
    seed: int,
    chains: int,
    resident: bool,
    imputed: bool = False,
) -> Setup:
    """`given` is the known mean, or else B_0. A `prior.gamma` of NaN is chosen empirically."""
    data, missing = engine.data, found.missing > 0
    fit = first_fit(engine, model, given, found)
    squares, exact, observed = fit.squares, fit.exact, data.size - found.missing
    df = observed - model.n_coefficients + fit.n_undetermined
    _check_residuals(prior, observed, squares + fit.of_mean, df, exact)

    prior = chosen(engine, model, prior, fit)
    known = [each for k, each in enumerate(model.covariances) if k not in model.estimated]
    variance = squares / max(df, 1) / math.prod(each.variances.mean() for each in known)
    if exact:  # the prior's own guess
        variance = math.prod(prior.gamma / model.shape[k] for k in prior.modes)
    states = start(engine, model, prior, fit.coefficients, fit.residuals, variance, seed, chains)

    observations: Observations = Complete(data)
    if missing:
        observations = Incomplete(data, find_holes(engine, data, model.covariances), imputed)
    fixed = not missing and not means.depends_on_covariances(model)
    draw = MeanDraw(model, prior, given, found.coefficients if fixed else None)
    sampler = Sampler(
        engine, model, prior, conditionals(model, prior), observations, draw, resident
    )
    if not prior.kappa or model.designs is None:
        return Setup(sampler, states, fit.undetermined if fit.n_undetermined else None)
    offsets = draw.from_centre(fit.coefficients)
    if fit.undetermined is not None:
        offsets = Map(np.nan_to_num, Map(np.add, offsets, fit.undetermined))
    n, (distance,) = observed / model.n_coefficients, engine.compute(squared_norm(offsets))
    prior_misfit = 0.0 if exact else prior.kappa * n / (prior.kappa + n) * distance / squares
    return Setup(sampler, states, None, prior_misfit)


def _check_residuals(prior: JointPrior, observed: int, size: float, df: int, exact: bool) -> None:
    if not observed:
        raise InputError("Every cell of the data is NaN, so there is nothing to learn from.")
    if not size < 1e250 or 0 < size < 1e-250:
        raise InputError(
            "The values of the data or of the known mean are not finite, or are too large or too "
            "small to square in float64. Change their unit."
        )
    if df <= 0 and not prior.kappa:
        raise InputError(
            "The mean has as many parameters as the data has observed cells, so under its flat "
            "prior the data has no degrees of freedom left for the covariances. Name `replicates`, "
            "choose a simpler `mean`, or give a Prior with kappa > 0 and a number for gamma."
        )
    if exact and (math.isnan(prior.gamma) or prior.hyperprior is not None):
        raise InputError(
            "The mean fits the data exactly, so the posterior of the variance would be improper. "
            "Check that the data varies along the replicates, or give Prior a number for gamma."
        )


def typical_pass(data: ArrayExpr, model: Model) -> list[Node]:
    """A pass like the widest of a sweep, for the engine to plan by."""
    shape = (1,) * len(model.shape) if model.designs is None else model.coefficient_shape
    mean = means.expand(InMemory(np.broadcast_to(0.0, shape)), model.designs)
    priors = mode_priors(model)
    array = Whitened(difference(data, mean), range(len(shape)), priors, resident=False)
    axis = max(priors, key=model.shape.__getitem__)
    return [array.request(axis, priors[axis], model.covariances, 1.0, 0, ())[0]]


def passes(model: Model) -> int:
    """The most reads of complete data in a sweep: for each mode, and for a mean that they move."""
    return max(len(model.estimated), 1) + means.depends_on_covariances(model)
