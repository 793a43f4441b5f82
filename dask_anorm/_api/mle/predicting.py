"""What a fit says of cells that were not observed."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.common.evaluate import is_bare
from dask_anorm._api.common.progress import task_bars
from dask_anorm._api.distribution.imputation import Settings
from dask_anorm._api.mle.with_effects import WithEffects
from dask_anorm._api.prediction.extension import Extended, Extension, with_labels_of
from dask_anorm._api.prediction.filling import impute_extended
from dask_anorm._api.prediction.predict import predict
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import InputError
from dask_anorm._inference.missing.holes import Choice
from dask_anorm._io.arrays.validation import default_dims


class Predicting(WithEffects):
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

        `std` and the draws take the estimates as known. A label that was never observed is filled
        wherever the model determines it, as in `predict`. If not, one that the fit left out stays
        NaN.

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
        settings = Settings(draws, seed, solver, probes, RunOptions(memory_limit, scratch))
        data, left_out = self._named(y), self._metadata.n_left_out > 0
        sizes = self._separable.sizes
        spare = [data.sizes.get(dim, 0) - size for dim, size in sizes.items()]
        with task_bars(progress, "impute"):
            bare = is_bare(y) and list(data.dims) == default_dims(data.ndim)
            if min(spare, default=0) < 0 or not any(spare) or (bare and not left_out):
                return self.distribution._impute(y if bare else data, *settings.arguments)
            model = self._extended(data)
            return impute_extended(model, self._distribution, data, left_out, settings)

    def predict(
        self,
        y: Any,
        at: Mapping[Any, Any],
        *,
        covariates: Any = None,
        draws: int = 0,
        seed: Any = None,
        solver: Choice = "auto",
        probes: int = 32,
        memory_limit: int | float | str | None = None,
        scratch: str | os.PathLike[str] | None = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """New observations at other labels, given `y`: kriging, forecasts, or both at once.

        `std` and the draws include any nugget or noise, and take the estimates as known. The call
        reads `y` to find its holes.

        Parameters
        ----------
        y : DataArray, Dataset, array or path
            What is known. It may have holes, only some of the fitted labels, or later ones.
        at : dict
            For some dims, the labels to predict at; or a Dataset or DataFrame with the coordinates
            that the dim's structure needs, and with the columns of its design if it has one.
            Other dims keep the labels of `y`. A cell that `y` has keeps its value, with `std` 0.
        covariates : Dataset, DataFrame or dict of DataArray, optional
            For a fit with covariates, their values at the new labels, unless `at` has them or
            they follow from the labels.
        draws : int, default 0
            How many joint draws of all the predicted cells to make.
        seed, solver, probes, memory_limit, scratch, progress
            As in `ArrayNormal.impute`.

        Returns
        -------
        xarray.Dataset
            `mean` and `std`, and any `draws`. They are lazy if `y` is, or if they are large.
            Under the solver "cg", `std` is an estimate and comes with `std_error`.

        Raises
        ------
        InputError
            If the covariance or the mean of a dim says nothing of a new label, or a covariate has
            no value there, or a level that the fit never saw.

        Examples
        --------
        >>> import dask_anorm as an
        >>> y = an.ArrayNormal(0, {"day": an.AR1(0.8)}, sizes={"day": range(500)}).sample(seed=0)
        >>> ahead = an.fit(y, cov={"day": "ar1"}).predict(y, at={"day": [500, 501, 510]})
        >>> ahead["std"].values.round(1)
        array([0.6, 0.8, 1. ])
        """
        if covariates is not None:
            raise InputError("This fit has no covariates. Leave `covariates` out.")
        settings = Settings(draws, seed, solver, probes, RunOptions(memory_limit, scratch))
        data, around = self._named(y), self._distribution if self._variant else None
        with task_bars(progress, "predict"):
            return predict(self._extended(data), around, data, at, settings)

    def _named(self, y: Any) -> xr.DataArray:
        """The data. Without names of its own, it takes those of the fitted data."""
        data = as_data_array(y)
        bare = not isinstance(y, xr.DataArray) and data.ndim == len(self.dims) and not data.coords
        if bare and not set(data.dims) & set(self._separable.dims):
            return data.rename(dict(zip(data.dims, self.dims, strict=True)))
        return data

    def _extended(self, y: xr.DataArray) -> Extended:
        modes = self._separable._modes
        if self._metadata.n_left_out and not any(each.whole for each in self._modes.values()):
            modes = {dim: with_labels_of(y, mode) for dim, mode in modes.items()}
        patterned = () if self.patterns is None else self.patterns.dims
        axes = {
            dim: Extension(mode, self.structures[dim], self._form, dim in patterned)
            for dim, mode in modes.items()
        }
        return Extended(axes, self._form, self._coefficients, self.scale)
