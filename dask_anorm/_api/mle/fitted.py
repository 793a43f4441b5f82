"""What a `Fit` is before it meets more data: its estimates and its distribution."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from dask_anorm._api.distribution.array_normal import ArrayNormal
from dask_anorm._api.distribution.parameters import Parameters
from dask_anorm._api.mle.any_fit import AnyFit
from dask_anorm._api.model.covariances import Matrices
from dask_anorm._api.results.cell_covariance import CellCovariance


class Fitted(AnyFit):
    """A replicate is normal, or t, with `scale` x the product + `noise` x I + the `patterns`."""

    @property
    def cov(self) -> Mapping[Hashable, xr.DataArray]:
        """Each dim's covariance, with mean diagonal 1. Independent replicates are not listed."""
        return Matrices(self._correlated, self.dims, unlisted=self._modes)

    @property
    def corr(self) -> Mapping[Hashable, xr.DataArray]:
        """Each dim's correlation matrix."""
        return Matrices(self._correlated, self.dims, correlation=True, unlisted=self._modes)

    @property
    def scale(self) -> float:
        """The model's average variance of a cell, without any `noise` or `patterns`.

        Under family="student" it is that times (df - 2) / df.
        """
        return self._metadata.scale

    @property
    def loglik_error(self) -> float:
        """The standard error of `loglik` if it was estimated, and otherwise 0."""
        return self._metadata.loglik_error

    @property
    def solver(self) -> str | None:
        """For missing cells: "kronecker", "direct", "banded" or "cg". None without any."""
        return self._metadata.solver

    @property
    def distribution(self) -> ArrayNormal:
        """The fitted distribution of one replicate, or of the whole array if they differ."""
        return self._distribution(self._separable._params)

    @property
    def noise(self) -> float:
        """The variance of each cell's independent noise. It is 0 without `noise=True`."""
        return 0.0

    @property
    def patterns(self) -> xr.DataArray | None:
        """Over `("pattern", ...)`, in the data's units: Cov gains their outer products. Or None."""
        return None

    @property
    def df(self) -> float:
        """The degrees of freedom of family="student"; infinite for a normal model."""
        return math.inf

    @property
    def weights(self) -> xr.DataArray | None:
        """Under family="student", each replicate's weight, which is small for an outlier."""
        return None

    def _estimates(self, own: set[Hashable]) -> dict[str, xr.DataArray]:
        arrays = super()._estimates(own)
        if "noise" in self._variant:
            noise = xr.DataArray(self.noise)
            arrays["noise"] = self._quantity.described(noise, "variance of the noise", 2)
        if self.patterns is not None:
            arrays["patterns"] = self.patterns
        if self.weights is not None:
            arrays |= {"df": xr.DataArray(self.df), "weights": self.weights}
        return arrays

    def _cell_covariance(self) -> CellCovariance:
        covariances = {dim: mode.covariance for dim, mode in self._modes.items()}
        return CellCovariance(covariances, self.scale, self.noise, self.patterns, self.df)

    def _logpdf(self, y: xr.DataArray, **options: Any) -> Any:
        return self.distribution.logpdf(y, **options)

    def _distribution(self, separable: Parameters) -> ArrayNormal:
        """This model's distribution around a separable part, which may have further labels."""
        return ArrayNormal._from_params(separable)
