"""Correlation against lag or distance, in the model and in the data, over the same pairs of cells.

A view of the residuals has a row for each of some labels of one or two dims, and a column for
each of some labels of the others. A pair of cells has two rows and one column.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.geography import Places, kilometres, unwrapped
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.places import coordinate_values
from dask_anorm._api.results.cell_covariance import CellCovariance
from dask_anorm._errors import InputError
from dask_anorm._inference.diagnostics.views import thinned
from dask_anorm._model.structures.covariance import Covariance

_CELLS = 2**17  # of a view
_PLACES, _LONGEST_RUN = 400, 2**12  # its rows
_LAGS, _CLASSES = 24, 16
_DIED_OUT = 0.05
_DAYS = {"years": 365.0, "months": 28.0, "days": 1.0, "hours": 1 / 24, "minutes": 1 / 1440}


@dataclass(frozen=True)
class Pairs:
    """The pairs of rows of a view that are compared, and their classes."""

    dims: tuple[Hashable, ...]  # of the rows
    at: dict[Hashable, np.ndarray]  # the view: increasing positions along every dim, in order
    first: np.ndarray
    second: np.ndarray
    apart: np.ndarray
    classes: np.ndarray
    measure: str  # "lag" or "distance"
    units: str
    is_sample: bool  # the view leaves out some cells


@dataclass(frozen=True)
class Correlogram:
    """For each class of pairs, their mean separation and their pooled correlation."""

    pairs: Pairs
    apart: np.ndarray
    model: np.ndarray
    data: np.ndarray | None
    each: np.ndarray | None  # the data's correlation of each pair of rows


def pairs_of(
    modes: Mapping[Hashable, Mode], cov: CellCovariance, places: Places | None
) -> list[Pairs]:
    """Those of the places, and of each dim whose labels lie some distance apart."""
    sizes = {dim: each.size for dim, each in cov.covariances.items()}
    found = []
    if places is not None:
        at = _scattered({dim: sizes[dim] for dim in sizes if dim in places.dims})
        shaped = np.broadcast_arrays((some := places.at(at)).lon, some.lat)
        lon, lat = (xr.Variable(places.dims, each).transpose(*at).values.ravel() for each in shaped)
        distances = kilometres(lon[:, None], lat[:, None], lon, lat)
        found.append(_by_distance(sizes, at, distances, "km"))
    for dim, covariance in cov.covariances.items():
        mapped = places is not None and dim in places.dims
        if sizes[dim] < 3 or (places is not None and places.dims == (dim,)):
            continue
        if covariance.has_distances and not mapped:
            at = _scattered({dim: sizes[dim]})
            found.append(_by_distance(sizes, at, covariance.subset(at[dim]).distances(), ""))
        elif (line := _line(modes[dim], covariance, places)) is not None:
            found.append(_by_lag(sizes, dim, covariance, *line))
    return [each for each in found if len(each.first)]


def _scattered(sizes: Mapping[Hashable, int]) -> dict[Hashable, np.ndarray]:
    """Positions at random, since evenly spread ones would have no near neighbours."""
    counts = thinned(tuple(sizes.values()), range(len(sizes)), _PLACES)
    random = np.random.default_rng(0)
    return {
        dim: np.sort(random.choice(size, len(counts[axis]), replace=False))
        for axis, (dim, size) in enumerate(sizes.items())
    }


def _view(sizes: Mapping[Hashable, int], rows: Mapping[Hashable, np.ndarray]) -> dict[Any, Any]:
    """The fields of `Pairs` that follow from the rows."""
    others = [axis for axis, dim in enumerate(sizes) if dim not in rows]
    room = _CELLS // math.prod(len(each) for each in rows.values())
    columns = thinned(tuple(sizes.values()), others, room)
    at = {dim: rows[dim] if dim in rows else columns[axis] for axis, dim in enumerate(sizes)}
    is_sample = any(len(at[dim]) < size for dim, size in sizes.items())
    return {"dims": tuple(rows), "at": at, "is_sample": is_sample}


def _by_distance(
    sizes: Mapping[Hashable, int], at: dict[Hashable, np.ndarray], matrix: np.ndarray, units: str
) -> Pairs:
    first, second = np.nonzero(np.triu(np.isfinite(matrix), 1))
    apart = matrix[first, second]
    # The classes are narrowest where the correlation falls fastest.
    edges = np.linspace(0, 1, _CLASSES + 1)[1:-1] ** 1.5 * apart.max(initial=0)
    own = {"first": first, "second": second, "apart": apart, "classes": edges.searchsorted(apart)}
    return Pairs(**_view(sizes, at), **own, measure="distance", units=units)


def _line(mode: Mode, covariance: Covariance, places: Places | None) -> tuple[Any, str] | None:
    """The labels as numbers, and their units. None if they have no order."""
    dim, index = mode.dim, mode.coords.indexes.get(mode.dim)
    if places is not None and places.is_grid and dim in places.dims:
        along = places.lat if dim == places.dims[0] else unwrapped(places.lon)
        return (along.ravel(), "degrees") if np.isfinite(along).all() else None
    steps = (np.arange(float(covariance.size)), "steps") if covariance.ordered else None
    if index is None:
        return steps
    try:
        values = coordinate_values(mode.coords[dim], dim, None)
    except InputError:
        return steps
    if index.dtype.kind in "iuf":
        return values, str(mode.coords[dim].attrs.get("units", ""))
    step = np.median(np.diff(np.sort(values)))
    units = next((name for name, days in _DAYS.items() if step >= 0.999 * days), "minutes")
    return values / {**_DAYS, "years": 365.25, "months": 365.25 / 12}[units], units


def _by_lag(
    sizes: Mapping[Hashable, int], dim: Hashable, covariance: Covariance, line: Any, units: str
) -> Pairs:
    """A class has the labels that are some number of positions apart, in a run from the middle."""
    size = min(len(line), _LONGEST_RUN)
    run = np.argsort(line, kind="stable")[(len(line) - size) // 2 :][:size]
    variances = covariance.entries(run, run)
    decay = np.abs(covariance.entries(run[:1], run)) / np.sqrt(variances * variances[0])
    lasting = int(np.sum(np.minimum.accumulate(decay) > _DIED_OUT))
    reach = min(max(_LAGS, min(2 * lasting, size // 3)), 3 * size // 4)
    lags = np.unique(np.linspace(1, reach, _LAGS).round().astype(int))
    first = np.concatenate([run[:-lag] for lag in lags])
    second = np.concatenate([run[lag:] for lag in lags])
    rows = np.sort(run)
    return Pairs(
        **_view(sizes, {dim: rows}),
        first=rows.searchsorted(first),
        second=rows.searchsorted(second),
        apart=line[second] - line[first],
        classes=np.repeat(np.arange(len(lags)), size - lags),
        measure="lag",
        units=units,
    )


@np.errstate(invalid="ignore", divide="ignore")
def correlogram(
    pairs: Pairs, cov: CellCovariance, seen: np.ndarray, residuals: np.ndarray | None
) -> Correlogram:
    """From the view of the residuals, with 0 at holes, and that of the cells which are `seen`."""
    seen = _unfolded(pairs, seen)

    def pooled(values: np.ndarray) -> np.ndarray:
        return np.bincount(pairs.classes, values)

    def with_spread(cross: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The correlation of each class and of each pair, over the columns where both are seen."""
        left, right = _sums(pairs, squares, seen), _sums(pairs, seen, squares)
        of_classes = pooled(cross) / np.sqrt(pooled(left)) / np.sqrt(pooled(right))
        return of_classes, cross / np.sqrt(left) / np.sqrt(right)

    counts = _sums(pairs, seen, seen)
    kept, data, each = pooled(counts) > 0, None, None
    if residuals is not None:
        x = _unfolded(pairs, residuals)
        data, each = with_spread(_sums(pairs, x, x), x**2)
        data, each = data[kept], np.where(counts >= 10, each, np.nan)
    model = with_spread(*_expected(pairs, cov, seen))[0]
    apart = pooled(counts * pairs.apart) / pooled(counts)
    return Correlogram(pairs, apart[kept], model[kept], data, each)


def _expected(pairs: Pairs, cov: CellCovariance, seen: np.ndarray) -> tuple[Any, Any]:
    """Under the model: each pair's sum of products, and each cell's square."""
    shape = [len(pairs.at[dim]) for dim in pairs.dims]
    first, second = (
        {d: pairs.at[d][k] for d, k in zip(pairs.dims, np.unravel_index(rows, shape), strict=True)}
        for rows in (pairs.first, pairs.second)
    )
    cross: Any = 0.0
    squares: Any = 0.0
    for weight, entries in cov.products():
        variances = {dim: entries[dim](each, each) for dim, each in pairs.at.items()}
        rows = reduce(np.kron, (variances.pop(dim) for dim in pairs.dims))
        columns = reduce(np.kron, variances.values(), np.array([weight]))
        between = math.prod(entries[dim](first[dim], second[dim]) for dim in pairs.dims)
        cross = cross + between * _sums(pairs, seen * columns, seen)
        squares = squares + seen * np.outer(rows, columns)
    same = math.prod(first[d] == second[d] for d in pairs.dims if not cov.shares_patterns(d))
    for field in cov.fields(pairs.at):
        x = _unfolded(pairs, field) * seen
        cross, squares = cross + same * _sums(pairs, x, x), squares + x**2
    return cross, squares


def _unfolded(pairs: Pairs, view: np.ndarray) -> np.ndarray:
    view = np.broadcast_to(view, [len(each) for each in pairs.at.values()])
    axes = [list(pairs.at).index(dim) for dim in pairs.dims]
    rows = math.prod(view.shape[axis] for axis in axes)
    return np.moveaxis(view, axes, range(len(axes))).reshape(rows, -1).astype(np.float64)


def _sums(pairs: Pairs, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(a b')[first, second], without that matrix if it would be large."""
    if len(a) <= _PLACES:
        return (a @ b.T)[pairs.first, pairs.second]
    parts = (slice(start, start + len(a)) for start in range(0, len(pairs.first), len(a)))
    return np.concatenate([np.vecdot(a[pairs.first[k]], b[pairs.second[k]]) for k in parts])
