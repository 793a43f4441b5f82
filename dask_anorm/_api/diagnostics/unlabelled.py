"""A fit of any variant as the plain arrays that the diagnostics work on."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from dask_anorm._api.distribution.parameters import broadcast_over
from dask_anorm._api.model.covariances import Mode
from dask_anorm._inference.diagnostics.fitted_model import FittedModel


def fitted_model(fit: Any, modes: Mapping[Hashable, Mode]) -> FittedModel:
    """The model of a `Fit` on these modes, whose order is that of the axes."""
    dims, patterns = tuple(modes), fit.patterns
    if patterns is not None:
        patterns = np.nan_to_num(broadcast_over(patterns, (patterns.dims[0], *dims)))
    covariances = {dim: mode.covariance for dim, mode in modes.items()}
    sizes = {dim: each.size for dim, each in covariances.items()}
    return FittedModel(
        tuple(covariances.values()),
        fit.scale,
        fit.noise,
        patterns,
        fit.df,
        tuple(axis for axis, dim in enumerate(dims) if dim in fit.replicates),
        None if fit._form.known is not None or sizes != fit.sizes else fit._form.by_axis(sizes),
    )
