"""What covariates and REML mean for comparing two fits."""

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from dask_anorm._api.covariates.covariates import Covariates
from dask_anorm._api.fitting.regression_fit import RegressionFit
from dask_anorm._api.mle.any_fit import AnyFit
from dask_anorm._errors import InputError


def mean_arguments(fit: AnyFit) -> dict[str, Any]:
    """Those of `fit`, beside `mean`, that give the same model again."""
    if not isinstance(fit, RegressionFit):
        return {}
    return {"covariates": fit._regressed.covariates, "reml": fit.reml}


def _covariates(fit: AnyFit) -> Covariates:
    return mean_arguments(fit).get("covariates", Covariates())


def _equal(first: xr.DataArray | None, second: xr.DataArray | None) -> bool:
    """In any order of the dims and the labels."""
    if first is None or second is None:
        return first is second
    if first.sizes != second.sizes:
        return False
    return first.variable.equals(second.reindex_like(first).variable.transpose(*first.dims))


def covariates_within(small: AnyFit, large: AnyFit) -> bool:
    """Whether each column of one fit's covariates is also one of the other's."""
    inner, outer = _covariates(small), _covariates(large)
    if not {*map(frozenset, inner.terms)} <= {*map(frozenset, outer.terms)}:
        return False
    pairs = ((each, outer.each[name]) for name, each in inner.each.items())
    return all(a.levels == b.levels and _equal(a.values, b.values) for a, b in pairs)


def effects_inflation(small: AnyFit, large: AnyFit) -> float:
    """Roughly by what share the effects inflate a likelihood ratio, which REML's they do not."""
    if not isinstance(large, RegressionFit) or large.reml or (table := large._effects()) is None:
        return 0.0
    tested = not covariates_within(large, small)
    return float(table.df.count() / (table.df.min() if tested else large.n_observed))


def check_restricted(named: Mapping[Hashable, AnyFit]) -> None:
    """Refuse restricted likelihoods unless they are of the same contrasts of the data."""
    (first_name, first), *others = named.items()
    for name, each in others:
        restricted = [mean_arguments(fit).get("reml", False) for fit in (first, each)]
        pair = f"Models {first_name!r} and {name!r}"
        if any(restricted) and not all(restricted):
            raise InputError(f"{pair} cannot be compared: only one was fitted by REML.")
        if all(restricted) and not _same_mean(first, each):
            raise InputError(
                f"{pair} were fitted by REML, and their means differ, so their restricted "
                "likelihoods cannot be compared. Fit both with reml=False, or use `Fit.test`."
            )


def _same_mean(first: AnyFit, second: AnyFit) -> bool:
    """Even the coding counts, since REML's constant depends on it."""
    a, b = first._form, second._form
    return (
        all(a.kind(dim) == b.kind(dim) for dim in first.dims)
        and all(_equal(design, b.designs[dim]) for dim, design in a.designs.items())
        and _equal(a.known, b.known)
        and covariates_within(first, second)
        and covariates_within(second, first)
    )
