"""The name of each statistic, and what to try if the model misses it."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

from dask_anorm._api.common.geography import find_places
from dask_anorm._inference.diagnostics.discrepancies import Row
from dask_anorm._inference.diagnostics.hidden_cells import LEVEL

_NAMES = {
    "cell": "variance of a cell",
    "mean": "variance of the mean along {dim}",
    "field": "variance of the mean of the whole field",
    "eofs": "share of the leading {eofs}",
    "lag": "correlation along {dim} at lag {at}",
    "distance": "correlation along {dim} at distance {at:.4g}",
    "replicates": "dependence between replicates along {dim} at lag {at}",
    "tails": "tails (kurtosis)",
    "coverage": f"coverage of {LEVEL:.0%} intervals on hidden cells",
}


def name(fit: Any, row: Row) -> str:
    """What the table calls a row."""
    kind, axis, at, _ = row.statistic
    dim = None if axis is None else fit.dims[axis]
    return _NAMES[kind].format(dim=dim, at=at, eofs="EOF" if at == 1 else f"{at} EOFs")


def advice(fit: Any, row: Row) -> str:
    """What to try, or nothing if the data agrees with the model."""
    if row.low <= row.data <= row.high:
        return ""
    return _within_one_variant(fit, _cure(fit, row))


def cure_for_variances(fit: Any) -> str:
    """What to try if the variance of cells or of averages is wrong."""
    return _within_one_variant(fit, f"Try {_for_large_scales(fit)}.")


def _within_one_variant(fit: Any, text: str) -> str:
    others = {
        "patterns=": fit.patterns is None,
        "noise=": not fit.noise,
        "family=": math.isinf(fit.df),
    }
    if not all(others.values()) and any(new and word in text for word, new in others.items()):
        text += " A model has only one of patterns, noise and a family."
    return text


def _cure(fit: Any, row: Row) -> str:
    kind, axis, above = row.statistic.kind, row.statistic.axis, row.data > row.high
    if kind == "tails":
        if above and fit.replicates and math.isinf(fit.df):
            return f'Try family="student"{_if_independent(fit)}, or transform the data.'
        return "Transform the data" + (", or look for wild cells." if above else ".")
    if kind == "coverage":
        return _of_coverage(fit, above)
    if axis is not None and kind != "mean":
        return _of_correlation(fit, row, axis)
    return f"Try {_for_large_scales(fit)}."


def matern_for(coords: Mapping[Any, Any], dim: Hashable, free: bool = False) -> str | None:
    """The argument that lets the correlation fall with distance, if a dim is one of stations."""
    places = find_places(coords)
    if places is None or places.dims != (dim,):
        return None
    options = f"{'None, ' * free}coords={places.names!r}, metric='sphere', nugget=True"
    return f"cov={{{dim!r}: Matern({options})}}"


def _for_large_scales(fit: Any) -> str:
    if not fit.replicates:
        return "a freer mean, or name a dim as replicates and add patterns=10"
    if fit.patterns is None:
        return f"patterns=10{_if_independent(fit)}, which mends the large scales"
    return f"patterns= with more than {len(fit.patterns)}, or a freer mean"


def _if_independent(fit: Any) -> str:
    """Patterns and heavy tails need a dim of independent replicates."""
    if not fit.replicates or any(fit._covariance(dim).is_identity for dim in fit.replicates):
        return ""
    return f" with no structure for {fit.replicates[0]!r}"


def _of_coverage(fit: Any, above: bool) -> str:
    ways = ["noise=True"] * (not fit.noise)
    ways += [f'family="student"{_if_independent(fit)}'] * (
        bool(fit.replicates) and math.isinf(fit.df)
    )
    ways += ['"shrunk" or Matern for a dim with few replicates'] * any(map(fit._is_free, fit.dims))
    fault = f"The intervals are too {'wide' if above else 'narrow'}."
    return f"{fault} Try {', or '.join(ways or ['a freer structure'])}."


def _of_correlation(fit: Any, row: Row, axis: int) -> str:
    dim = fit.dims[axis]
    covariance, kind = fit._covariance(dim), row.statistic.kind
    if covariance.is_diagonal and kind == "replicates":
        if fit.patterns is not None and fit.patterns.ndim == len(
            fit.dims
        ):  # it is the only such dim
            return (
                f"Patterns need independent replicates: average or thin along {dim!r}, or put a "
                "trend or a cycle in the mean."
            )
        return f'Try cov={{{dim!r}: "ar1"}}, or put a trend or a cycle in the mean.'
    if covariance.is_diagonal:
        if by_distance := matern_for(fit._modes[dim].coords, dim):
            return f"Try {by_distance}."
        return f'Give {dim!r} a correlation: "ar1", Matern or "unstructured".'
    large = _for_large_scales(fit)
    if covariance.is_dense:
        return f"Try {large}."
    if kind == "distance":
        if {"smoothness", "nugget"} <= set(covariance.scalars()):
            return f"Try {large}."
        freer = matern_for(fit._modes[dim].coords, dim, free=True)
        return f"Try {freer or f'Matern(None, nugget=True) for {dim!r}'}, or {large}."
    ways = ["a higher order of Autoregressive" if covariance.ordered else "another structure"]
    ways += ["noise=True"] * (not fit.noise)
    return f"Try {ways[0]} for {dim!r}, or {', or '.join([*ways[1:], large])}."
