"""The correlations along each dim of any result, at a size that can be drawn."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_anorm._api.bayes.covariances import at_means
from dask_anorm._api.bayes.posterior import Posterior
from dask_anorm._api.common.alignment import Dims, resolve_dims
from dask_anorm._api.distribution.array_normal import ArrayNormal
from dask_anorm._api.mle.factor_result import FactorFit
from dask_anorm._api.mle.result import Fit
from dask_anorm._errors import InputError
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.factor import FactorCovariance
from dask_anorm._plots import lettering

_MOST_STRUCTURED = 300  # entries of a dim that has no matrix of its own
_MOST_UNSTRUCTURED = 2000


@dataclass(frozen=True)
class Pattern:
    """The correlations among some or all of the entries of a dim."""

    title: str
    matrix: np.ndarray
    labels: list[str]
    named: bool  # the labels are names, so that one cannot be inferred from its neighbours


def correlated_dims(result: Any) -> list[Hashable]:
    """The dims along which a result has correlations."""
    return [
        dim
        for dim in result.dims
        if result.sizes[dim] > 1 and _covariance(result, dim).name not in ("identity", "diagonal")
    ]


def patterns(result: Any, dims: Dims = None) -> list[Pattern]:
    """Those of `dims`, or of every dim that has correlations."""
    if not isinstance(result, Fit | FactorFit | Posterior | ArrayNormal):
        raise InputError(
            f"A {type(result).__name__} cannot be plotted. Give a result of `fit`, `fit_factor`, "
            "`sample_posterior` or `load`, or an ArrayNormal."
        )
    chosen = correlated_dims(result) if dims is None else resolve_dims(result.dims, dims, "dims")
    if not chosen:
        raise InputError("No dim has correlations to plot. Read the variances in `parameters`.")
    if single := [dim for dim in chosen if result.sizes[dim] == 1]:
        raise InputError(f"{single[0]!r} has one entry, and so no correlations. Leave it out.")
    return [_pattern(result, dim) for dim in chosen]


def _covariance(result: Any, dim: Hashable) -> Covariance:
    if isinstance(result, Posterior):
        return at_means(result, dim).covariance
    if not isinstance(result, FactorFit) or dim not in result.ranks:
        return result._modes[dim].covariance
    # The covariance of a fibre along this dim, averaged over all such fibres.
    loadings = {each: array.values for each, array in result.loadings.items()}
    weight = math.prod(np.sum(b**2) / len(b) for each, b in loadings.items() if each != dim)
    return FactorCovariance(math.sqrt(weight) * loadings[dim], result.noise_variances[dim].values)


def _pattern(result: Any, dim: Hashable) -> Pattern:
    covariance, title = _covariance(result, dim), lettering.name(dim)
    size, dense = covariance.size, covariance.name == "unstructured"
    most = _MOST_UNSTRUCTURED if dense else _MOST_STRUCTURED
    at = np.arange(min(size, most))
    if size > most and covariance.name == "ar1":  # entries far apart would show nothing
        title += f"\nfirst {most:,} of {size:,}"
    elif size > most:
        at = np.linspace(0, size - 1, most).round().astype(int)
        title += f"\n{most:,} evenly spaced of {size:,}"
    if isinstance(result, Posterior) and dim in result.corr and (dense or size <= most):
        matrix = result.corr[dim].values[np.ix_(at, at)]  # the mean of the draws' correlations
    else:
        matrix = covariance.entries(at[:, None], at)
    std = np.sqrt(matrix.diagonal())
    index = result._modes[dim].coords.indexes.get(dim)
    named = index is not None and index.dtype.kind not in "iufmM" and not hasattr(index, "calendar")
    return Pattern(title, matrix / std / std[:, None], lettering.texts(index, at), named)
