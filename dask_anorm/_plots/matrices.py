"""The correlations along each dim of any result, at a size that can be drawn."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_anorm._api.common.alignment import Dims, resolve_dims
from dask_anorm._api.model.covariances import HasModes
from dask_anorm._errors import InputError
from dask_anorm._plots import lettering

_MOST_STRUCTURED = 300  # entries of a dim that has no matrix of its own
_MOST_UNSTRUCTURED = 2000


@dataclass(frozen=True)
class Correlations:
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
        if result.sizes[dim] > 1 and not result._covariance(dim).is_diagonal
    ]


def matrices(result: Any, dims: Dims = None) -> list[Correlations]:
    """Those of `dims`, or of every dim that has correlations."""
    if not isinstance(result, HasModes):
        raise InputError(
            f"A {type(result).__name__} cannot be plotted. Give a result of `fit`, `fit_factor`, "
            "`sample_posterior` or `load`, or an ArrayNormal."
        )
    chosen = correlated_dims(result) if dims is None else resolve_dims(result.dims, dims, "dims")
    if not chosen:
        raise InputError("No dim has correlations to plot. Read the variances in `parameters`.")
    if single := [dim for dim in chosen if result._modes[dim].covariance.size == 1]:
        raise InputError(f"{single[0]!r} has one entry, and so no correlations. Leave it out.")
    return [_along(result, dim) for dim in chosen]


def _along(result: Any, dim: Hashable) -> Correlations:
    covariance, title = result._covariance(dim), lettering.name(dim)
    size, dense = covariance.size, covariance.holds_matrix
    most = _MOST_UNSTRUCTURED if dense else _MOST_STRUCTURED
    at = np.arange(min(size, most))
    if size > most and covariance.ordered:  # entries far apart would show nothing
        title += f"\nfirst {most:,} of {size:,}"
    elif size > most:
        at = np.linspace(0, size - 1, most).round().astype(int)
        title += f"\n{most:,} evenly spaced of {size:,}"
    matrix = result._entries(dim, at)
    std = np.sqrt(matrix.diagonal())
    index = result._modes[dim].coords.indexes.get(dim)
    named = index is not None and index.dtype.kind not in "iufmM" and not hasattr(index, "calendar")
    return Correlations(title, matrix / std / std[:, None], lettering.texts(index, at), named)
