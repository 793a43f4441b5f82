"""What a fit says of cells that were not observed."""

import os
from typing import Any

import xarray as xr

from dask_anorm._api.common.progress import task_bars
from dask_anorm._api.distribution.imputation import impute_fitted
from dask_anorm._api.mle.fitted import Fitted
from dask_anorm._engine.resources import RunOptions
from dask_anorm._inference.missing.holes import Choice


class Predicting(Fitted):
    """`impute` and `predict`."""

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
        params, left_out = self._separable._params, self._metadata.n_left_out > 0
        with task_bars(progress, "impute"):
            return impute_fitted(self._distribution, params, self.dims, left_out, y, *settings)
