"""A fit's model of its own data, or of a part of it, about the fitted mean."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.diagnostics.lining_up import lined_up
from dask_anorm._api.model.mean import MeanForm, labelled_like
from dask_anorm._api.model.specification import Specification, assembled
from dask_anorm._api.uncertainty.groups import part
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.sources import Computed
from dask_anorm._errors import InputError
from dask_anorm._model.structures.covariance import Covariance


def fitted_data(fit: Any, y: Any, options: RunOptions, argument: str = "y") -> xr.DataArray:
    """The data with the fit's labels. Only a read can show that its values are those fitted."""
    y, modes = lined_up(fit, as_data_array(y, storage_options=options.storage_options))
    for dim, mode in modes.items():
        if mode is not fit._modes[dim]:
            raise _other_data(argument, f"its labels along {dim!r} differ")
    return y


def check_checksums(fit: Any, parts: list[str], copies: int, argument: str = "y") -> None:
    """Refuse other data, from the checksums of parts that hold each cell so many times."""
    if (sum(int(x, 16) for x in parts) - copies * int(fit._metadata.checksum, 16)) % 2**64:
        raise _other_data(argument, "its values differ")


def _other_data(argument: str, clause: str) -> InputError:
    return InputError(f"`{argument}` is not the data that was fitted: {clause}. Give that data.")


def starts(fit: Any, dim: Hashable, positions: np.ndarray) -> dict[Hashable, Covariance]:
    """The fitted covariances, for only some positions along one dim."""
    found = {each: fit._covariance(each) for each in fit.dims}
    own = found[dim]
    return found | {dim: (own.start_on if fit._is_estimated(dim) else own.subset)(positions)}


def about_mean(
    fit: Any,
    y: xr.DataArray,
    mean: xr.DataArray | None = None,
    covariances: Mapping[Hashable, Covariance] | None = None,
) -> Specification:
    """The fit's model with its mean as a known one, which starts at the estimates."""
    covariances = covariances or {dim: fit._covariance(dim) for dim in fit.dims}
    mean = fit._mean if mean is None else mean
    form = MeanForm(labelled_like(mean.data, mean.dims, y), (), {})
    return assembled(y, fit.replicates, fit.structures, form, covariances)


def held(fit: Any, y: xr.DataArray, options: RunOptions) -> tuple[xr.DataArray, bool]:
    """The data such that a part is cheap to read, and whether it is in memory with room to spare.

    What a Dask graph computes is staged once, since each part might need all of that graph.
    """
    spec = about_mean(fit, y)
    engine = spec.engine(lambda data: fit._fitter().typical_pass(data, spec.model), options, 1.0)
    small = engine.layout.path == "memory"
    if y.chunks is not None and (
        small or (engine.layout.staging and isinstance(engine.data, Computed))
    ):
        with engine:
            values = engine.export(engine.data)
        y = y.copy(data=values.transpose([spec.dims.index(dim) for dim in y.dims]))
    return y, small


def refitted(
    fit: Any,
    y: xr.DataArray,
    dim: Hashable,
    positions: np.ndarray,
    options: RunOptions,
    **settings: Any,
) -> tuple[Any, Any]:
    """The fit of some positions along a dim, and its `Problem`. It warns of nothing."""
    mean = part(fit._mean, dim, positions)
    spec = about_mean(fit, part(y, dim, positions), mean, starts(fit, dim, positions))
    with fit._opened(spec, replace(options, progress=False), **settings) as (problem, fitter):
        fitter.check_existence(problem.spec)
        return fitter.fit(problem)[0], problem


def shortfall(fit: Any) -> float:
    """The cells, over those that the mean leaves. Residuals vary less than errors, by this."""
    others = sum(fit._covariance(dim).n_params for dim in filter(fit._is_estimated, fit.dims))
    others += 1 + ("noise" in fit._variant) + ("family" in fit._variant)
    if fit.patterns is not None:
        others += int(fit.patterns.count()) - math.comb(len(fit.patterns), 2)
    return fit.n_observed / max(fit.n_observed - fit.n_params + others, 1)
