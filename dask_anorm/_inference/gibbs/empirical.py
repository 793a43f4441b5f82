"""The parts of a prior that are chosen from the data: gamma, and centres in the data's units."""

import math
from dataclasses import replace

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, tucker
from dask_anorm._errors import InputError
from dask_anorm._inference.gibbs.least_squares import FirstFit
from dask_anorm._inference.scatter import squared_norm
from dask_anorm._inference.slice_variances import SliceVariances
from dask_anorm._kernels.banded import Banded
from dask_anorm._model.model import Model
from dask_anorm._model.priors.joint import JointPrior, empirical_gamma, mode_priors

_TOLERANCE = 1e-8
_MOST_PASSES = 200


def chosen(engine: Engine, model: Model, prior: JointPrior, fit: FirstFit) -> JointPrior:
    """The prior with every choice made. A gamma of NaN is chosen too."""
    squares = fit.squares
    if prior.data_centred:
        centres, squares = _variances(engine, fit.residuals, prior.data_centred)
        df = {axis: mode.df for axis, mode in prior.modes.items()}
        own = {k: np.diag(v) if model.covariances[k].is_dense else v for k, v in centres.items()}
        fresh = mode_priors(model, df, own)
        modes = {k: fresh[k] if k in centres else mode for k, mode in prior.modes.items()}
        prior = replace(prior, modes=modes)
    return (
        replace(prior, gamma=empirical_gamma(model, squares)) if math.isnan(prior.gamma) else prior
    )


def _variances(
    engine: Engine, residuals: ArrayExpr, axes: tuple[int, ...]
) -> tuple[dict[int, np.ndarray], float]:
    """The variances of independent cells along `axes`, and the sum of squares in their units.

    They are the maximum likelihood estimate, with mean 1, so they follow any label's unit.
    """
    observed = Map(lambda block: ~np.isnan(block), engine.data, dtype=bool)
    (seen,) = engine.compute(SliceVariances(observed), name="centre")
    variances = {axis: np.ones(residuals.shape[axis]) for axis in axes}
    scaled, settled = residuals, 0
    for turn in range(_MOST_PASSES):
        axis = axes[turn % len(axes)]
        squares = engine.compute(SliceVariances(scaled), name="centre")[0][axis]
        if len(flat := np.flatnonzero(~(squares > 0))):
            raise InputError(
                f"The prior cannot be centred on the data's variances: the slice at position "
                f"{flat[0]} of a dim of size {len(squares)} has none. Drop it, or give `centre`."
            )
        ratios = squares / seen[axis]
        variances[axis] *= ratios / (variances[axis] * ratios).mean()
        scaled = tucker(residuals, {k: Banded(v**-0.5) for k, v in variances.items()})
        settled = settled + 1 if np.ptp(np.log(ratios)) < _TOLERANCE else 1
        if settled == len(axes):
            break
    return variances, engine.compute(squared_norm(scaled), name="centre")[0]
