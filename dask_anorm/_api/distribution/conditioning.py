"""Distributions that follow from another: of a linear map, of a part, and given a part."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.algebra.matrices import by_dim, lined_up
from dask_anorm._api.algebra.products import multiplied
from dask_anorm._api.common.alignment import aligned, listing, resolve_keys
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.common.evaluate import Frame, evaluated, is_large
from dask_anorm._api.distribution.density import residuals
from dask_anorm._api.distribution.parameters import Parameters, broadcast_over, numbered
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.structures import known_covariance
from dask_anorm._engine.expressions import Map, tucker
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.stored import as_source
from dask_anorm._errors import InputError
from dask_anorm._io.arrays.coordinates import along
from dask_anorm._model.structures.identity import Identity


def transform(params: Parameters, matrices: Any, options: RunOptions) -> Parameters:
    """The distribution of the Tucker product of a draw with `matrices`."""
    lined = lined_up(params.positions, by_dim(params.dims, matrices))
    modes, renamed = dict(params.modes), {dim: each.dim for dim, each in lined.items()}
    factors = {dim: each.values.astype(np.float64) for dim, each in lined.items()}
    for dim, (_, name, coords) in lined.items():
        rows, columns = factors[dim].shape
        dependent = InputError(
            f"The {rows} rows of the matrix for {dim!r} are linearly dependent, so the result "
            "has no density. Drop the redundant rows, or apply `tucker_product` to draws."
        )
        if rows > columns:
            raise dependent
        product = params.modes[dim].covariance.transformed(factors[dim])
        try:
            covariance = known_covariance(product, numbered(name, rows, xr.Coordinates()), name)
        except InputError:
            raise dependent from None
        modes[dim] = Mode(name, covariance, coords)

    mean = params.mean
    if mean.ndim or mean.chunks is not None or mean.data != 0:
        dims = tuple(dim for dim in params.dims if dim in mean.dims or dim in lined)
        # Along a dim where the mean is constant, only the sums of the rows matter.
        by_axis = {
            dims.index(dim): matrix if dim in mean.dims else matrix.sum(axis=1, keepdims=True)
            for dim, matrix in factors.items()
        }
        cells = math.prod(modes[dim].covariance.size for dim in dims)
        defer = cells > mean.size and is_large(cells, options)
        values = multiplied(broadcast_over(mean, dims), by_axis, options, defer)
        frame = Frame((renamed.get(dim, dim) for dim in dims), (modes[dim].coords for dim in dims))
        mean = frame.around(values, mean.name)
    return Parameters(mean, {mode.dim: mode for mode in modes.values()}, params.scale)


def marginal(params: Parameters, indexers: Mapping[Any, Any]) -> Parameters:
    """The distribution of the cells at some labels."""
    mean, modes, scale = params.mean, dict(params.modes), params.scale
    for dim, labels in resolve_keys(params.dims, indexers, "marginal").items():
        chosen, covariance = _selected(params.positions[dim], labels), modes[dim].covariance
        mean = taken(mean, dim, chosen.values)
        if chosen.ndim:
            modes[dim] = Mode(dim, covariance.subset(chosen.values), along(chosen, dim))
        else:
            scale *= float(covariance.entries(chosen.values[None], chosen.values[None])[0])
            del modes[dim]
    if not modes:
        raise InputError("The selection leaves no dim. Put one label in a list, to keep its dim.")
    return Parameters(mean, modes, scale)


def condition(params: Parameters, observed: Any, at: Any, options: RunOptions) -> Parameters:
    """The distribution of the other slices of a dim, or of those `at` some labels, given some."""
    y = as_data_array(observed)
    y = y.expand_dims([d for d in params.dims if d not in y.dims and d in y.coords])
    dim = _partly_seen(params, y, at)
    own = params.positions[dim]
    if dim not in own.indexes:
        own = own.assign_coords({dim: own.values})
    seen = _selected(own, y.indexes[dim]).values
    if at is None:
        chosen = own.isel({dim: np.delete(own.values, seen)})
    else:
        chosen = _selected(own, at if isinstance(at, slice) or np.ndim(at) else [at])
        if len(both := chosen.indexes[dim][np.isin(chosen.values, seen)]):
            raise InputError(
                f"`at` names {listing(both)} of {dim!r}, which are observed. Drop them."
            )
    for other in params.dims:
        if other != dim:
            y = _in_order(y, params.positions[other], other)

    given = params.modes[dim].covariance.conditional(seen, chosen.values)
    extra = [each for each in y.dims if each not in params.dims]
    modes = {each: Mode(each, Identity(y.sizes[each]), along(y, each)) for each in extra}
    modes |= params.modes | {dim: Mode(dim, given.covariance, along(chosen, dim))}
    mean = taken(params.mean, dim, chosen.values)
    if given.regression is None:
        mean = mean.assign_coords(modes[dim].coords) if dim in mean.dims else mean
        return Parameters(mean, modes, params.scale * given.scale)

    # M_b + (Y_a - M_a) x Sigma_ba Sigma_aa^-1
    if given.used is not None:
        y, seen = taken(y, dim, given.used), seen[given.used]
    errors = residuals(y.data, broadcast_over(taken(params.mean, dim, seen), y.dims))
    shift = tucker(errors, {y.dims.index(dim): given.regression})
    expr = Map(np.add, shift, as_source(broadcast_over(mean, y.dims)), fresh=True)
    defer = expr.size > y.size and is_large(expr.size, options)
    values = evaluated(expr, options, "condition", defer)
    mean = Frame(y.dims, (mode.coords for mode in modes.values())).around(values, y.name)
    return Parameters(mean.transpose(*modes), modes, params.scale * given.scale)


def _partly_seen(params: Parameters, y: xr.DataArray, at: Any) -> Hashable:
    """The one dim along which `y` has only some of the slices."""
    if lacking := [dim for dim in params.dims if dim not in y.dims]:
        raise InputError(
            f"The observed slices lack the dim {listing(lacking)}. Give a DataArray with the dims "
            f"{listing(params.dims, 32)}, and with some of the labels along one of them."
        )
    short = [
        dim for dim, size in zip(params.dims, params.shape, strict=True) if y.sizes[dim] < size
    ]
    if not short and at is not None and not isinstance(at, slice):
        asked = pd.Index(np.ravel(list(at) if isinstance(at, set | frozenset) else at))
        for dim, own in params.positions.items():
            asked = asked[~asked.isin(own.get_index(dim))]
        if len(asked):
            raise InputError(
                f"`at` names {listing(asked)}, which the distribution has along no dim, and "
                "`condition` knows only its own labels. To reach new ones, use "
                "`fit.predict(y, at={dim: labels})`, or build the distribution with them."
            )
    if len(short) != 1:
        found = f"only some along {listing(short)}" if short else "all, leaving none to predict"
        raise InputError(
            f"`condition` needs some of the labels along one dim and all along the others, but "
            f"the data has {found}. For any other pattern, use `impute` with NaN in the gaps."
        )
    if short[0] not in y.indexes:
        raise InputError(
            f"The observed slices have no labels along {short[0]!r} that say which they are. "
            "Assign labels, or positions if the distribution has no labels there."
        )
    return short[0]


def _in_order(y: xr.DataArray, own: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """`y` in the order of the distribution along `dim`."""
    ranks = aligned(own, dim, y, dim, "The distribution")
    return y if ranks is own else y.isel({dim: np.argsort(ranks.values)})


def _selected(own: xr.DataArray, labels: Any) -> xr.DataArray:
    """The positions of some labels, under those labels. Without labels, positions serve."""
    (dim,) = own.dims
    if isinstance(labels, xr.DataArray):
        labels = labels.values
    elif isinstance(labels, set | frozenset):  # in the distribution's order, since it has none
        index = own.get_index(dim)
        labels = [*index[index.isin(labels)], *(each for each in labels if each not in index)]
    try:
        chosen = own.sel({dim: labels})
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.InvalidIndexError) as error:
        index = own.get_index(dim)
        asked = labels if np.ndim(labels) == 1 else [labels]
        absent = [label for label in asked if isinstance(label, slice) or label not in index]
        cause = f"it has no label {listing(absent)}" if absent else error
        raise InputError(
            f"Cannot select along {dim!r}: {cause}. Its labels are {listing(index[:6])}"
            f"{', ...' * (len(index) > 6)}.{' `Fit.predict` reaches new ones.' * bool(absent)}"
        ) from error
    if chosen.dims not in ((), (dim,)):  # xarray drops the levels of a MultiIndex that it matched
        chosen = own.isel({dim: chosen.values})
    if not chosen.size or np.bincount(chosen.values.ravel()).max() > 1:
        fault = "repeats a label" if chosen.size else "is empty"
        raise InputError(f"The selection along {dim!r} {fault}. Select distinct labels.")
    return chosen


def taken(array: xr.DataArray, dim: Hashable, positions: np.ndarray) -> xr.DataArray:
    """Some entries along `dim`, if the array has it. A run is a slice, which copies nothing."""
    if dim not in array.dims:
        return array
    if positions.ndim and (np.diff(positions) == 1).all():
        return array.isel({dim: slice(int(positions[0]), int(positions[-1]) + 1)})
    return array.isel({dim: positions})
