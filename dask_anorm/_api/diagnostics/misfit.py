"""The warning that a fit gives by itself, from cells that its first read has picked up."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np

from dask_anorm._api.diagnostics.unlabelled import fitted_model
from dask_anorm._api.diagnostics.wording import cure_for_variances
from dask_anorm._api.distribution.parameters import broadcast_over
from dask_anorm._engine.engine import Engine
from dask_anorm._errors import AnormWarning
from dask_anorm._inference.cell_sample import picked, within
from dask_anorm._inference.data_summary import DataSummary
from dask_anorm._inference.diagnostics.cell_variance import variance_misfit


def warn_of_misfit(
    fit: Any, dims: tuple[Hashable, ...], engine: Engine, found: DataSummary
) -> None:
    """Warn if the model's variance of a cell is far from the data's. `dims` are the engine's."""
    if not fit.converged:  # which has its own warning
        return
    mean = broadcast_over(fit._mean, dims)
    if isinstance(mean, np.ndarray):
        centre = mean[within(found.cells, mean.shape)]
    else:
        (centre,) = engine.compute(picked(engine.source(mean), found.cells), name="mean")
    model = fitted_model(fit, {dim: fit._modes[dim] for dim in dims})
    if misfit := variance_misfit(model, found.cells, found.values - centre):
        sampled = len(found.values) < engine.data.size
        warnings.warn(
            f"The fitted model gives a cell a variance of {misfit.model:.3g}, but "
            f"{'a sample of the data' if sampled else 'the data'} has {misfit.data:.3g} about "
            "the fitted mean. Its simulations, correlations and errors of averages may be as far "
            f"off. {cure_for_variances(fit)} `fit.check(y)`, or `dask-anorm check`, shows what "
            "else it misses.",
            AnormWarning,
            stacklevel=3,
        )
