"""Each dim's covariance matrix on average over the draws."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from dask_anorm._api.bayes.draws import PosteriorDraws
from dask_anorm._api.common.alignment import resolve_dim
from dask_anorm._api.model.covariances import Matrices, Mode


class MeanMatrices(Matrices):
    """The posterior mean of each mode's matrix, built when it is asked for."""

    def __init__(self, post: PosteriorDraws, correlation: bool) -> None:
        super().__init__(post._correlated, post.dims, correlation)
        self._post = post

    def __getitem__(self, dim: Hashable) -> xr.DataArray:
        labelled, post = super().__getitem__(dim), self._post
        like = self._modes[dim := resolve_dim(self._dims, dim)].covariance
        if not post._is_estimated(dim):
            return labelled
        if like.is_linear:
            return post._at_means(dim).matrix(self._correlation)
        if like.is_dense:
            values = post._mean_of(f"{labelled.name}_{dim}").values.copy()
        else:
            named = post._quantities(dim)
            draws = post._joint_draws(named.values(), f"The mean matrix of {dim!r}")
            flat = {n: draws[q].values.reshape(-1, *draws[q].shape[2:]) for n, q in named.items()}
            values = like.mean_over(flat, self._correlation)
        if self._correlation:
            np.fill_diagonal(values, 1)
        return labelled.copy(data=(values + values.T) / 2)

    def as_given(self) -> Mapping[Hashable, Mode | xr.DataArray]:
        """Values for a distribution's `cov`. A mean of matrices may not keep their structure."""
        return {
            dim: self[dim] if self._correlation or self._post._is_estimated(dim) else mode
            for dim, mode in self._modes.items()
        }
