"""A table that compares fits of several models to the same data."""

import math
import os
import warnings
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr
from scipy import stats

from dask_anorm._api.common.checks import whole_number, whole_seed
from dask_anorm._api.mle.any_fit import AnyFit
from dask_anorm._api.mle.factor_result import with_dims_of
from dask_anorm._api.selection import bootstrap as resampling
from dask_anorm._api.selection import chi_squared, nesting
from dask_anorm._api.selection.by_groups import ByGroups
from dask_anorm._api.selection.covariates import check_restricted
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import AnormWarning, InputError

_CHEAP_REFITS = 2**25  # cells times passes: under a second for a draw's two fits
_NO_TEST = {
    "against": None,
    "statistic": math.nan,
    "df": None,
    "p_value": math.nan,
    "test": "",
    "note": "",
}


def compare(
    *fits: Any,
    held_out: Any = None,
    bootstrap: bool | None = None,
    draws: int = 99,
    seed: Any = 0,
    data: Any = None,
    groups: Any = None,
    memory_limit: int | float | str | None = None,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Compare models of the same data, by information criteria and likelihood-ratio tests.

    Each model is tested against the largest of the others that is a special case of it.

    Parameters
    ----------
    *fits : Fit or FactorFit
        Results of `fit`, `fit_factor` or `load`; or one dict of them, by name.
    held_out : DataArray, array or path, optional
        Further replicates that no model has seen, whose log-likelihood is reported.
    bootstrap : bool, optional
        By default a parametric bootstrap gives the p-value wherever the chi-squared limit is not
        to be trusted: for a number of factors, at a boundary, and where the parameters are many
        for the data; but not if the fits are slow, when the p-value is NaN and the note says so.
        True uses it for every test. False never does.
    draws : int
        The most draws of a bootstrap, each of which refits two models. The least p-value is
        1 / (draws + 1). It stops early once the p-value is plainly not small.
    seed : int, Generator or SeedSequence, optional
        Of the bootstrap.
    data : DataArray, array or path, optional
        The fitted data. `groups` needs it, and so does a bootstrap of data with missing cells.
    groups : int, str or DataArray, optional
        A count of consecutive blocks of replicates, such as 20, or a coordinate along them. The
        p-values then assume only that the groups are independent, so they hold under heavy tails
        and serial dependence. It refits each model without each group.
    memory_limit, scratch, storage_options, progress
        As in `fit`.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, in the order given: `loglik`, `n_params`, `aic`, `bic`, and `held_out`
        if asked for. For its test: the model it is `against`, the `statistic` (twice the gain in
        log-likelihood), `df`, `p_value`, the `test` that gave that, and a `note` of why.

    Raises
    ------
    InputError
        If the fits are not of the same data, or are by REML and their means differ.

    Warns
    -----
    AnormWarning
        If a p-value assumes independent normal replicates, and the fit has seen that they are not.

    References
    ----------
    Besag, J. and Clifford, P. (1991). Sequential Monte Carlo p-values. Biometrika 78(2), 301-304.

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(500, 3)) * [1, 2, 3]
    >>> models = ("identity", "diagonal", "unstructured")
    >>> table = an.compare({name: an.fit(y, replicates=0, cov={1: name}) for name in models})
    >>> table["bic"].idxmin(), table.loc["unstructured", "against"]
    ('diagonal', 'diagonal')
    """
    named = _named(fits)
    if bootstrap not in (None, True, False):
        raise InputError(
            f"bootstrap is True, False or None, not {bootstrap!r}. Count with `draws`."
        )
    draws = whole_number(draws, "draws", 1)
    options = RunOptions(memory_limit, scratch, storage_options, progress)
    first, by_groups = next(iter(named.values())), None
    if groups is not None:
        if bootstrap:
            raise InputError("`groups` takes the place of a bootstrap. Drop bootstrap=True.")
        by_groups = ByGroups(named.values(), data, groups, options)
    elif data is not None:
        data = _as_fitted(first, with_dims_of(first, data, storage_options))
    resample = partial(
        resampling.bootstrap,
        data=data if _has_gaps(first) else None,
        draws=draws,
        seed=whole_seed(seed),
        options=options,
    )
    rows = []
    for each in named.values():
        rows.append({key: getattr(each, key) for key in ("loglik", "n_params", "aic", "bic")})
        if held_out is not None:
            rows[-1]["held_out"] = _held_out(each, held_out, options)
    for row, (name, large) in zip(rows, named.items(), strict=True):
        row |= _NO_TEST
        if (against := _largest_within(large, named)) is not None:
            row["against"] = against
            row |= _test(named[against], large, bootstrap, data is not None, resample, by_groups)
        if by_groups is None and row["test"]:
            _warn_of_doubts(name, large)
        if fault := _fault(large):
            row["note"] = f"this fit {fault}"
            message = f"The fit {name!r} {fault}, so its criteria may mislead and it has no test."
            warnings.warn(message, AnormWarning, stacklevel=2)
    index = pd.Index(list(named), name="model", tupleize_cols=False)
    table = pd.DataFrame(rows, index).astype({"df": "Int64"})
    return table.assign(against=pd.Series([row["against"] for row in rows], index, object))


def _named(fits: tuple[Any, ...]) -> dict[Hashable, AnyFit]:
    given: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    named = dict(given if isinstance(given, Mapping) else enumerate(given))
    if not named:
        raise InputError("There is nothing to compare. Give some fits, or a dict of them by name.")
    for name, each in named.items():
        if not isinstance(each, AnyFit):
            raise InputError(
                f"Model {name!r} is a {type(each).__name__}, not a fit. Give results of `fit`, "
                "`fit_factor` or `load`."
            )
    (first_name, first), *others = named.items()
    for name, each in others:
        if clause := nesting.difference_in_data(first, each):
            raise InputError(
                f"Models {first_name!r} and {name!r} were fitted to different data: {clause}. "
                "Their likelihoods cannot be compared; fit both to the same array."
            )
    check_restricted(named)
    return named


def _has_gaps(fitted: AnyFit) -> bool:
    return fitted.n_observed < math.prod(fitted.sizes.values())


def _as_fitted(fitted: AnyFit, data: xr.DataArray) -> xr.DataArray:
    """The data without the labels that the fit left out, since they had no observed cell."""
    seen = data.notnull()
    if fitted._metadata.n_left_out:
        kept = {dim: seen.any([d for d in seen.dims if d != dim]).values for dim in seen.dims}
        data = data.isel(kept)
    if dict(data.sizes) != fitted.sizes or int(seen.sum()) != fitted.n_observed:
        raise InputError(
            f"`data` is not what was fitted, which has the sizes {fitted.sizes} and "
            f"{fitted.n_observed:,} observed cells. New replicates go in `held_out`."
        )
    return data


def _held_out(fitted: AnyFit, y: Any, options: RunOptions) -> float:
    data = with_dims_of(fitted, y, options.storage_options)
    try:
        values = fitted._logpdf(data, memory_limit=options.memory_limit, scratch=options.scratch)
        return float(values.sum(skipna=False) if isinstance(values, xr.DataArray) else values)
    except InputError as error:
        raise InputError(
            f"`held_out` cannot be scored. {error} It must be new replicates, along dims where "
            "every model has a constant mean and no correlation."
        ) from error


def _fault(fitted: AnyFit) -> str | None:
    """Why a fit's log-likelihood is not the maximum of its model, if it is not."""
    if fitted._metadata.posterior_mode:
        return "is a posterior mode"
    if any(mode.covariance.is_penalised for mode in fitted._modes.values()):
        return "is shrunk"
    return None if fitted.converged else "did not converge"


def _warn_of_doubts(name: Hashable, fitted: AnyFit) -> None:
    if doubts := fitted._metadata.doubts:
        warnings.warn(
            f"The test of {name!r} assumes independent normal replicates, but "
            f"{', and '.join(doubts)}. Its p-value may be far too small. Pass `data` and groups=20 "
            "for a test that does not assume that.",
            AnormWarning,
            stacklevel=3,
        )


def _largest_within(large: AnyFit, named: Mapping[Hashable, AnyFit]) -> Hashable | None:
    smaller = [name for name, each in named.items() if each.n_params < large.n_params]
    smaller.sort(key=lambda name: -named[name].n_params)
    return next((name for name in smaller if nesting.is_nested(named[name], large)), None)


def _test(
    small: AnyFit,
    large: AnyFit,
    bootstrap: bool | None,
    has_data: bool,
    resample: Callable[..., resampling.Bootstrap],
    by_groups: ByGroups | None,
) -> dict[str, Any]:
    statistic, df = 2 * (large.loglik - small.loglik), large.n_params - small.n_params
    row: dict[str, Any] = {"statistic": statistic, "df": df}
    if fault := _fault(small) or _fault(large):
        return row | {"note": f"the smaller fit {fault}"}
    slack = 1e-6 + large.n_observed * max(large._metadata.tol**2, 1e-12)
    if statistic < -slack - 4 * chi_squared.statistic_error(small, large):
        return row | {"note": "this fit is at a local maximum, below the smaller one"}
    if by_groups is not None:
        return row | by_groups.test(small, large)
    objection = chi_squared.objection(small, large)
    if not (objection or bootstrap):
        return row | {"p_value": stats.chi2.sf(statistic, df), "test": "chi-squared"}
    if bootstrap is not None and not bootstrap:
        return row | {"note": f"needs a bootstrap: {objection}"}
    if not bootstrap and large.n_observed * (small.passes + large.passes) > _CHEAP_REFITS:
        return row | {"note": f"needs a bootstrap: {objection}. It is slow; pass bootstrap=True"}
    if _has_gaps(large) and not has_data:
        return row | {"note": "needs a bootstrap, and `data` to show it the missing cells"}
    p_value, draws, failed = resample(small, large)
    notes = [objection, failed and f"{failed} failed refits count as extreme"]
    return row | {
        "p_value": p_value,
        "test": f"bootstrap of {draws}",
        "note": "; ".join(filter(None, notes)),  # type: ignore[arg-type]
    }
