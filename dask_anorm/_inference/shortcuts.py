"""Two ways to save work far from the maximum. Neither touches the result: only the way to it."""

import math
from dataclasses import replace

import numpy as np

from dask_anorm._engine.fields import difference
from dask_anorm._engine.sources import Source, head
from dask_anorm._inference import means
from dask_anorm._inference.likelihood import Evaluation, Likelihood, likelihood_pass, profile
from dask_anorm._model.identity import Identity
from dask_anorm._model.model import Covariances, Model

_SUBSAMPLE = 8  # one replicate in so many
_LEAST_SUBSAMPLE_CELLS = 2**18  # for fewer, a pass's fixed costs are most of it
_LEAST_ROUGH_CELLS = 2**20
_FLOAT32 = float(np.finfo(np.float32).eps)


def sampling_score(model: Model) -> float:
    """About the score of the true covariances: how far an estimate from this data is from them."""
    per_row = (model.covariances[k].n_params / model.shape[k] * 2 for k in model.estimated)
    longest = max(p * model.shape[k] for p, k in zip(per_row, model.estimated, strict=True))
    return math.sqrt(longest / math.prod(model.shape))


def subsample(likelihood: Likelihood) -> Likelihood | None:
    """The likelihood of the first replicates about the mean of all, if that is worth having."""
    model, data = likelihood.model, likelihood.data
    if not (model.estimated and isinstance(data, Source)):
        return None
    start = likelihood.coefficients(model.covariances)
    shared = [
        axis
        for axis, covariance in enumerate(model.covariances)
        if isinstance(covariance, Identity) and start.shape[axis] == 1
    ]
    if not shared or means.expand(start, model.designs) is not start:
        return None
    axis, covariances = max(shared, key=model.shape.__getitem__), list(model.covariances)
    covariances[axis] = Identity(model.shape[axis] // _SUBSAMPLE)
    part = Model(tuple(covariances), model.estimated, None)
    if math.prod(part.shape) < _LEAST_SUBSAMPLE_CELLS or sampling_score(part) > 0.25:
        return None
    return Likelihood(likelihood.engine, head(data, part.shape), part, start)


def rough_is_enough(model: Model, covariances: Covariances, scale: float, score: float) -> bool:
    """Whether float32 resolves a score of this size, and what a step from there will gain."""
    names = {model.covariances[axis].name for axis in model.estimated}
    if names != {"unstructured"} or math.prod(model.shape) < _LEAST_ROUGH_CELLS:
        return False
    growth = 1.0  # of the variance of a rounding error, through the cancellation in whitening
    for covariance in covariances:
        if covariance.name not in ("unstructured", "identity"):
            return False
        if covariance.name == "unstructured":
            positions, variances = np.arange(covariance.size), covariance.variances
            if not 1e-6 < variances.min() <= variances.max() < 1e6:
                return False
            growth *= np.mean(variances * covariance.precision_entries(positions, positions))
    # A step gains about score^2 / 4 a cell. Rounding adds a bias, and noise that averages out.
    error = _FLOAT32**2 * growth + _FLOAT32 * math.sqrt(growth / math.prod(model.shape))
    return 1e-12 < scale < 1e12 and score**2 / 4 > 10 * error


def evaluate_roughly(likelihood: Likelihood, covariances: Covariances) -> Evaluation:
    """One pass in float32. Centring and the sums over blocks stay in float64."""
    model = likelihood.model
    mean = means.expand(likelihood.coefficients(covariances), model.designs)
    residuals = difference(likelihood.data, mean, np.float32)
    targets = likelihood_pass(residuals, model, covariances, np.float32)
    found = profile(model, covariances, likelihood.engine.compute(*targets, name="scatter"))
    # The whiteners were rounded too. With their own determinant, that hardly moves the likelihood.
    loglik = found.loglik
    for covariance in covariances:
        if (whitener := covariance.whitener) is not None:
            diagonal = whitener.dense().diagonal()
            loglik += math.prod(model.shape) * np.log(diagonal.astype(np.float32) / diagonal).mean()
    return replace(found, objective=float(loglik), loglik=float(loglik), rough=True)
