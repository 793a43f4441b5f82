"""When to save work far from the maximum. That never touches the result: only the way to it."""

import math

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._inference import means
from dask_anorm._model.model import Covariances, Model

_SUBSAMPLE = 8  # one replicate in so many
_LEAST_SUBSAMPLE_CELLS = 2**18  # for fewer, a pass's fixed costs are most of it
_LEAST_STRETCH = 16  # correlated replicates
_LEAST_FLOAT32_CELLS = 2**20
_LEAST_REREAD_SIZES = 256  # of the modes together; their products then outweigh a read
_FLOAT32 = float(np.finfo(np.float32).eps)


def sampling_scores(model: Model) -> dict[int, float]:
    """About each estimated axis' score at the true covariances: its estimate's standard error."""
    cells = math.prod(model.shape)
    return {k: math.sqrt(2 * model.covariances[k].n_params / cells) for k in model.estimated}


def sampling_score(model: Model) -> float:
    """The largest of the `sampling_scores`."""
    return max(sampling_scores(model).values())


def subsample_model(
    model: Model, coefficients: ArrayExpr, along_time: bool = False
) -> Model | None:
    """The model of the first replicates about the mean of all, if that is worth fitting.

    With `along_time` they may be correlated, if their first part tells of the rest.
    """
    continuing = [k for k, x in model.estimates(model.covariances).items() if x.continued(x)]
    shared = [
        axis
        for axis, covariance in enumerate(model.covariances)
        if covariance.is_identity or (along_time and axis in continuing)
        if coefficients.shape[axis] == 1
        if covariance.is_identity or covariance.size >= _SUBSAMPLE * _LEAST_STRETCH
    ]
    constant = all(map(means.is_constant, (model.designs or {}).values()))
    if not (model.estimated and shared and constant):
        return None
    axis, covariances = max(shared, key=model.shape.__getitem__), list(model.covariances)
    covariances[axis] = covariances[axis].start_on(np.arange(model.shape[axis] // _SUBSAMPLE))
    part = Model(tuple(covariances), model.estimated, None)
    if math.prod(part.shape) < _LEAST_SUBSAMPLE_CELLS or sampling_score(part) > 0.25:
        return None
    return part


def whitened_axes(model: Model) -> list[int]:
    """The axes that are whitened."""
    return [axis for axis, each in enumerate(model.covariances) if not each.is_identity]


def sweep_bytes(engine: Engine, model: Model) -> int:
    """The memory that sweeps over a whitened copy take, or 0 if there are to be none."""
    if not _suits_float32(model) or means.depends_on_covariances(model):
        return 0
    return engine.working_copy_bytes(whitened_axes(model)) or 0


def _suits_float32(model: Model) -> bool:
    dense = all(model.covariances[axis].is_dense for axis in whitened_axes(model))
    large = math.prod(model.shape) >= _LEAST_FLOAT32_CELLS
    return bool(model.estimated) and dense and large


def suits_rereading(model: Model) -> bool:
    """Whether to sweep without a whitened copy: if two modes, or one, have most of the work."""
    *short, longest = sorted(model.shape[axis] for axis in model.estimated) or [0]
    dominant = len(short) == 1 or 0 < 2 * sum(short) <= longest
    suits = _suits_float32(model) and not means.depends_on_covariances(model)
    long = sum(short) + longest >= _LEAST_REREAD_SIZES
    return suits and dominant and long and [*model.estimated] == whitened_axes(model)


def float32_is_enough(model: Model, covariances: Covariances, scale: float, score: float) -> bool:
    """Whether float32 resolves a score of this size, and what a step from there will gain."""
    # A step gains about score^2 / 4 a cell.
    return _in_range(model, scale) and score**2 / 4 > 10 * float32_error(model, covariances)


def float32_finds_step(model: Model, covariances: Covariances, scale: float, score: float) -> bool:
    """Whether it resolves the score, if not the gain. The rounding of a whitener limits that."""
    if not _in_range(model, scale):
        return False
    growths = _growths(model, covariances)
    noise = _FLOAT32 * math.sqrt(max(growths) + math.prod(growths) * sampling_score(model) ** 2)
    return score > 4 * (noise + _FLOAT32**2 * math.prod(growths))


def float32_error(model: Model, covariances: Covariances) -> float:
    """About the error of a float32 pass in the log-likelihood of a cell."""
    growth = math.prod(_growths(model, covariances))
    # Rounding adds a bias, and noise that averages out.
    return _FLOAT32**2 * growth + _FLOAT32 * math.sqrt(growth / math.prod(model.shape))


def _in_range(model: Model, scale: float) -> bool:
    return _suits_float32(model) and 1e-12 < scale < 1e12


def _growths(model: Model, covariances: Covariances) -> list[float]:
    """Of the variance of a rounding error, through the cancellation in whitening each axis."""
    growths = []
    for covariance in (covariances[axis] for axis in whitened_axes(model)):
        variances, lower = covariance.variances, covariance.lower
        usual = 1e-6 < variances.min() <= variances.max() < 1e6
        precisions = np.einsum("ij,ij->j", lower, lower)
        growths.append(float(np.mean(variances * precisions)) if usual else math.inf)
    return growths


def rounding_of_whiteners(covariances: Covariances) -> float:
    """What the whiteners' determinants add to a cell's log-likelihood if rounded to float32.

    With their own determinant, the rounded whiteners give nearly the likelihood of the exact ones.
    """
    diagonals = [each.lower.diagonal() for each in covariances if each.whitener]
    return sum(float(np.log(each.astype(np.float32) / each).mean()) for each in diagonals)
