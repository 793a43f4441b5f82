"""The result of `fit`."""

import os
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from dask_anorm._api.common.progress import task_bars
from dask_anorm._api.distribution.array_normal import ArrayNormal
from dask_anorm._api.distribution.imputation import impute_fitted
from dask_anorm._api.mle.any_fit import AnyFit
from dask_anorm._api.model.covariances import Matrices
from dask_anorm._engine.resources import RunOptions
from dask_anorm._inference.missing.holes import Choice


class Fit(AnyFit):
    """A fitted array normal model: Cov = `scale` x the Kronecker product of `cov[dim]`.

    Get one from `fit` or `load`.

    Attributes
    ----------
    cov, corr : mapping of DataArray
        The matrix of each dim.
    parameters : dict of Dataset
        Those of each structured dim, such as `rho`.
    scale : float
    mean, coefficients, standard_errors : DataArray
    loglik, aic, bic : float
    converged : bool
    distribution : ArrayNormal
        To simulate, to score new data, or to condition on some.

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> fit = an.fit(y, replicates=0, cov={2: "ar1"})
    >>> fit.corr["dim_1"].shape, list(fit.parameters["dim_2"])
    ((3, 3), ['rho'])
    """

    _KIND, _FIGURES = "fit", (*AnyFit._FIGURES, "solver", "loglik_error")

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
        """The average variance of a cell."""
        return self._metadata.scale

    @property
    def loglik_error(self) -> float:
        """The standard error of `loglik` if the solver "cg" estimated it, and otherwise 0."""
        return self._metadata.loglik_error

    @property
    def solver(self) -> str | None:
        """How missing cells were solved for: "kronecker", "direct" or "cg". None without any."""
        return self._metadata.solver

    @property
    def distribution(self) -> ArrayNormal:
        """The fitted distribution of one replicate, or of the whole array if they differ."""
        return self._separable

    def impute(
        self,
        y: Any,
        draws: int = 0,
        seed: Any = None,
        *,
        solver: Choice = "auto",
        probes: int = 32,
        memory_limit: int | float | str | None = None,
        scratch: str | os.PathLike[str] | None = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Fill the NaN cells of `y` under the fitted distribution, as `ArrayNormal.impute` does.

        `std` and the draws take the estimates as known. A label that the fit left out is filled if
        its dim is "identity", "ar1" or "exchangeable" with a constant mean, and else stays NaN.

        Parameters
        ----------
        y : DataArray, Dataset, array or path
            The fitted data, or other replicates.
        draws, seed, solver, probes, memory_limit, scratch, progress
            As in `ArrayNormal.impute`.

        Returns
        -------
        xarray.Dataset
            `mean` and `std`, laid out like `y`, and any `draws`.
        """
        settings = draws, seed, solver, probes, RunOptions(memory_limit, scratch)
        params, left_out = self.distribution._params, self._metadata.n_left_out > 0
        with task_bars(progress, "impute"):
            return impute_fitted(params, self.dims, left_out, y, *settings)
