"""The parametric bootstrap of a likelihood ratio, from nothing but two fits."""

import math
import warnings
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import aligned_with
from dask_anorm._api.common.evaluate import Frame, evaluated, is_large
from dask_anorm._api.fitting.fit import fit
from dask_anorm._api.mle.any_fit import AnyFit
from dask_anorm._api.mle.fit_factor import fit_factor
from dask_anorm._api.model.structures import Ready
from dask_anorm._api.selection.covariates import mean_arguments
from dask_anorm._api.uncertainty.groups import part
from dask_anorm._api.uncertainty.refitting import starts
from dask_anorm._engine.progress.display import bar
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import AnormWarning, NoMLEError

_ENOUGH = 20  # draws as large as the observed one, after which the p-value is plainly not small
_LOGLIK_ERROR = 1e-4  # that a refit may leave


class Bootstrap(NamedTuple):
    """A p-value, the draws behind it, and how many of them could not be refitted."""

    p_value: float
    draws: int
    failed: int


def bootstrap(
    small: AnyFit,
    large: AnyFit,
    data: xr.DataArray | None,
    draws: int,
    seed: int,
    options: RunOptions,
) -> Bootstrap:
    """Refit both models to draws from the small one, with the missing cells of `data`.

    It stops early by Besag and Clifford's rule, which keeps the p-value valid. A draw that cannot
    be refitted counts as extreme, which can only raise the p-value.
    """
    observed, extreme, failed = large.loglik - small.loglik, 0, 0
    # A score of s leaves about cells x s^2 / 4 of the log-likelihood.
    tol = math.sqrt(4 * _LOGLIK_ERROR / small.n_observed)
    refits = [refitter(each, max(tol, each._metadata.tol), options) for each in (small, large)]
    with bar(options.progress, total=draws, desc="bootstrap") as shown:
        for draw in range(1, draws + 1):
            y = simulate(small, seed, draw, options)
            if data is not None:
                y = y.where(aligned_with(data, y, "`data`").variable.notnull())
            ratio = _ratio(refits, y)
            failed += ratio is None
            extreme += ratio is None or ratio >= observed - _LOGLIK_ERROR
            shown.update()
            if extreme == _ENOUGH:
                return Bootstrap(extreme / draw, draw, failed)
    return Bootstrap((extreme + 1) / (draws + 1), draws, failed)


def _ratio(refits: list[Any], y: xr.DataArray) -> float | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AnormWarning)  # boundaries are ordinary under the null
        try:
            small, large = (refit(y) for refit in refits)
        except NoMLEError:
            return None
    return large.loglik - small.loglik if small.converged and large.converged else None


def simulate(fitted: AnyFit, seed: int, draw: int, options: RunOptions) -> xr.DataArray:
    """An array like the fitted data, replicates and all. It is lazy if it is large."""
    dims, expr = fitted.dims, fitted._draw(seed, draw)
    values = evaluated(expr, options, "simulate", defer=is_large(expr.size, options))
    return Frame(dims, (mode.coords for mode in fitted._modes.values())).around(values)


def refitter(
    fitted: AnyFit,
    tol: float,
    options: RunOptions,
    within: tuple[Hashable, np.ndarray] | None = None,
) -> Any:
    """The function that fits the same model to other data, or to some positions `within` a dim.

    A part of the fitted data starts from the estimates.
    """

    def cut(array: xr.DataArray) -> xr.DataArray:
        return array if within is None else part(array, *within)

    form, ranks = fitted._form, fitted._ranks
    if form.known is None:
        mean: Any = {dim: form.kind(dim) for dim in fitted.dims}
        mean |= {dim: cut(design) for dim, design in form.designs.items()}
    else:
        mean = cut(form.known)
    if within is None:
        first = {dim: fitted._covariance(dim) for dim in fitted.dims if dim not in ranks}
        first |= {dim: first[dim].initial() for dim in filter(fitted._is_estimated, first)}
    else:
        first = starts(fitted, *within)
    cov = {dim: Ready(fitted.structures[dim], each) for dim, each in first.items()}
    more = mean_arguments(fitted)
    if within is not None and more:
        more["covariates"] = more["covariates"].changed(cut)
    return partial(
        partial(fit_factor, ranks=ranks) if ranks else partial(fit, **fitted._variant),
        replicates=fitted.replicates,
        cov=cov,
        mean=mean,
        **more,
        tol=tol,
        memory_limit=options.memory_limit,
        scratch=options.scratch,
        storage_options=options.storage_options,
    )
