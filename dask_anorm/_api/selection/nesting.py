"""Whether two fits are of the same data, and whether one's model lies within the other's."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import aligned, listing
from dask_anorm._api.distribution.parameters import numbered
from dask_anorm._api.mle.any_fit import AnyFit
from dask_anorm._api.selection.covariates import covariates_within
from dask_anorm._errors import InputError
from dask_anorm._model.structures import registry
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.diagonal import Diagonal
from dask_anorm._model.structures.identity import Identity

_ROUNDING = 1e-9


def difference_in_data(first: AnyFit, second: AnyFit) -> str | None:
    """A clause that says how the data of two fits differs, if it does."""
    if first.sizes != second.sizes:
        return f"their sizes are {first.sizes} and {second.sizes}"
    for dim in first.dims:
        try:
            label_order(first, second, dim)
        except InputError:
            return f"their labels along {listing([dim])} differ"
    if (first._metadata.checksum, first.n_missing) != (second._metadata.checksum, second.n_missing):
        return "their values differ"
    return None


def joint_dims(fit: AnyFit) -> set[Hashable]:
    """The dims over which a fit's covariance is not separable."""
    return set(fit._ranks) if len(fit._ranks) > 1 else set()


def is_nested(small: AnyFit, large: AnyFit) -> bool:
    """Whether every distribution of one model is also one of the other."""
    inner, outer = joint_dims(small), joint_dims(large)
    if small._variant != large._variant and (small._variant or "patterns" in large._variant):
        return False  # patterns are taken from the data, so even their number gives no test
    if inner and inner != outer:
        return False
    for dim in small.dims:
        if dim in outer - inner:  # without its factors, the large model is diagonal here
            within = _structure(small, dim).is_diagonal
        else:
            within = _covariance_within(small, large, dim)
        if not within:
            return False
    return _mean_within(small, large) and covariates_within(small, large)


def _positions(fit: AnyFit, dim: Hashable) -> xr.DataArray:
    return numbered(dim, fit.sizes[dim], fit._modes[dim].coords)


def label_order(fit: AnyFit, like: AnyFit, dim: Hashable) -> np.ndarray:
    """The positions in `fit` of the labels of `like`. An AR(1) dim may have been sorted."""
    return aligned(_positions(fit, dim), dim, _positions(like, dim), dim, "One fit").values


def _structure(fit: AnyFit, dim: Hashable) -> Covariance:
    """A covariance of the least structure that is seen to hold that of a dim."""
    covariance = fit._covariance(dim)
    if fit._is_estimated(dim) or not _is_diagonal_matrix(covariance):
        return covariance
    variances = covariance.variances
    return Identity(covariance.size) if np.ptp(variances) < _ROUNDING else Diagonal(variances)


def _precision_times(covariance: Covariance, vector: np.ndarray) -> np.ndarray:
    precision = covariance.precision
    return vector if precision is None else precision.apply(vector[:, None], 0)[:, 0]


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.linalg.norm(first - second) <= _ROUNDING * np.linalg.norm(first))


def _probe(size: int) -> np.ndarray:
    """Two matrices that agree on a random vector are equal, and neither has to be formed."""
    return np.random.default_rng(0).standard_normal(size)


def _is_diagonal_matrix(covariance: Covariance) -> bool:
    probe, std = _probe(covariance.size), np.sqrt(covariance.variances)
    return _agree(probe, std * _precision_times(covariance, std * probe))


def _covariance_within(small: AnyFit, large: AnyFit, dim: Hashable) -> bool:
    if small.sizes[dim] == 1:
        return True
    if registry.is_known(large.structures[dim]):
        if small._is_estimated(dim):
            return False
        probe, order = _probe(small.sizes[dim]), label_order(small, large, dim)
        return _agree(
            _precision_times(small._modes[dim].covariance, probe)[order],
            _precision_times(large._modes[dim].covariance, probe[order]),
        )
    return large._covariance(dim).contains(_structure(small, dim))


def _basis(fit: AnyFit, dim: Hashable) -> np.ndarray | None:
    """An orthonormal basis of what the mean can be along a dim, or None if it is free."""
    form, size = fit._form, fit.sizes[dim]
    if form.kind(dim) == "free":
        return None
    design = form.design(dim, size)
    return None if design.shape[1] == size else np.linalg.qr(design).Q


def _spans(basis: np.ndarray, columns: np.ndarray) -> bool:
    return _agree(columns, basis @ (basis.T @ columns))


def _mean_within(small: AnyFit, large: AnyFit) -> bool:
    if small._form.known is not None:
        return _known_within(small._form.known, large)
    if large._form.known is not None:
        return False
    for dim in small.dims:
        inner, outer = _basis(small, dim), _basis(large, dim)
        if outer is None:
            continue
        if inner is None or not _spans(outer, inner[label_order(small, large, dim)]):
            return False
    return True


def _known_within(mean: xr.DataArray, large: AnyFit) -> bool:
    """Whether the large model can have this mean, which may be lazy."""
    for dim in mean.dims:
        mean = aligned(mean, dim, _positions(large, dim), dim, "One known mean")
    mean = mean.astype(np.float64)
    if (nearest := large._form.known) is None:
        nearest = mean
        for dim in large.dims:
            if (basis := _basis(large, dim)) is None:
                continue
            if dim in mean.dims:
                columns = xr.DataArray(basis, dims=(dim, "_column"))
                nearest = xr.dot(xr.dot(nearest, columns, dim=[dim]), columns, dim="_column")
            elif not _spans(basis, np.ones(len(basis))):
                nearest = nearest * 0
    gap = abs(mean.variable - nearest.variable).max()
    return bool(gap <= _ROUNDING * abs(mean.variable).max())
