"""One dim's covariance in a draw, and on average over the draws."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import resolve_dim
from dask_anorm._api.model.covariances import Matrices, Mode
from dask_anorm._model.structures.ar1 import AR1
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.unstructured import Unstructured

if TYPE_CHECKING:
    from dask_anorm._api.bayes.posterior import Posterior


def quantity_names(mode: Mode) -> list[str]:
    """The quantities that determine an estimated covariance."""
    return [f"{name}_{mode.dim}" for name in mode.covariance.parameters() or ["cov"]]


def rebuilt(mode: Mode, values: Mapping[str, np.ndarray]) -> Covariance:
    """The covariance with these values of its `quantity_names`."""
    like = mode.covariance
    if isinstance(like, Unstructured):
        return Unstructured.from_matrix(values[f"cov_{mode.dim}"])
    if isinstance(like, AR1):
        return AR1(like.size, float(values[f"rho_{mode.dim}"]), like.times)
    arrays = {name: values[f"{name}_{mode.dim}"] for name in like.parameters()}
    return like.from_arrays(like.size, arrays)


def at_means(post: "Posterior", dim: Hashable) -> Mode:
    """A mode at the posterior means of its parameters."""
    mode = post._modes[dim]
    if not post._is_estimated(dim):
        return mode
    means = {name: post._mean_of(name).values for name in quantity_names(mode)}
    return replace(mode, covariance=rebuilt(mode, means))


class MeanMatrices(Matrices):
    """The posterior mean of each mode's matrix, built when it is asked for."""

    def __init__(self, post: "Posterior", correlation: bool) -> None:
        super().__init__(post._correlated, post.dims, correlation)
        self._post = post

    def __getitem__(self, dim: Hashable) -> xr.DataArray:
        labelled, post = super().__getitem__(dim), self._post
        mode = self._modes[resolve_dim(self._dims, dim)]
        if not post._is_estimated(mode.dim):
            return labelled
        if mode.covariance.name == "unstructured":
            values = post._mean_of(f"{labelled.name}_{mode.dim}").values.copy()
        elif mode.covariance.name in ("ar1", "factor"):
            draws = post._joint_draws(quantity_names(mode), f"The mean matrix of {mode.dim!r}")
            flat = [each.values.reshape(-1, *each.shape[2:]) for each in draws.values()]
            like = mode.covariance
            values = _of_ar1(like, *flat) if isinstance(like, AR1) else self._of_factors(*flat)
        else:  # linear in its parameters
            return at_means(post, mode.dim).matrix(self._correlation)
        if self._correlation:
            np.fill_diagonal(values, 1)
        return labelled.copy(data=(values + values.T) / 2)

    def as_given(self) -> Mapping[Hashable, Mode | xr.DataArray]:
        """Values for a distribution's `cov`. A mean of matrices may not keep their structure."""
        return {
            dim: self[dim] if self._correlation or self._post._is_estimated(dim) else mode
            for dim, mode in self._modes.items()
        }

    def _of_factors(self, loadings: np.ndarray, noise: np.ndarray) -> np.ndarray:
        if self._correlation:
            loadings = loadings / np.sqrt(noise + (loadings**2).sum(axis=2))[:, :, None]
        values = np.tensordot(loadings, loadings, ((0, 2), (0, 2))) / len(loadings)
        values[np.diag_indices_from(values)] += noise.mean(axis=0)
        return values


def _of_ar1(like: AR1, rhos: np.ndarray) -> np.ndarray:
    lags, places = np.unique(np.abs(like.times - like.times[:, None]), return_inverse=True)
    total = sum((rho**lags for rho in rhos), np.zeros(len(lags)))
    return (total / len(rhos))[places].reshape(like.size, like.size)
