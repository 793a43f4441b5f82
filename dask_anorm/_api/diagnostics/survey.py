"""What figures show of a model and of its data: values by place, and correlograms."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import xarray as xr

from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.common.geography import Places, find_places, kilometres, strided, unwrapped
from dask_anorm._api.diagnostics import averages
from dask_anorm._api.diagnostics.averages import Positions, is_seen, or_zero
from dask_anorm._api.diagnostics.correlogram import Correlogram, Pairs, correlogram, pairs_of
from dask_anorm._api.diagnostics.lining_up import lined_up
from dask_anorm._api.distribution.parameters import broadcast_over
from dask_anorm._api.results.base import Result
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, Node, difference
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import InputError

_FEWEST = 5  # cells of a place, for the data to have a spread or a correlation there
_POWERS = (1, 1), (2, 0), (0, 2), (0, 0)
_WELL_OBSERVED = 0.9  # of the cells of the best place


class Survey:
    """A result, with or without data. Nothing is computed until it is asked for.

    The data is read once for `std` and the `correlograms`, and once for each `correlation`. Values
    by place are for the model and, if there is some, for the data, over the places `at`.
    """

    def __init__(self, result: Any, y: Any, options: RunOptions) -> None:
        if not isinstance(result, Result):
            raise InputError(
                f"A {type(result).__name__} is no model of data. Give a result of `fit`, "
                "`fit_factor`, `sample_posterior` or `load`. `plot.map` takes any array."
            )
        self.result = cast(Any, result)
        self.options, self.cov, self.modes = options, result._cell_covariance(), result._modes
        self.given = (
            None if y is None else as_data_array(y, storage_options=options.storage_options)
        )
        self._mean, self._y = self.result.mean, None
        coords = {name: each for mode in self.modes.values() for name, each in mode.coords.items()}
        self.places = find_places({**result._quantity.coords, **coords})
        self.name, self.attrs = self.result.name, dict(self.result.attrs)
        if self.given is not None:
            y, self.modes = lined_up(result, self.given)
            covariances = {
                dim: self.cov.covariances[dim] if mode is result._modes[dim] else mode.covariance
                for dim, mode in self.modes.items()
            }
            self.cov = replace(self.cov, covariances=covariances)
            self.places = find_places(y.coords) or self.places
            self.name, self.attrs = self.name or y.name, y.attrs | self.attrs
            self._y = None if self.cov.latent else y
        self.dims = tuple(self.modes)

    @property
    def has_data(self) -> bool:
        """Whether there is data on the model's scale."""
        return self._y is not None

    @property
    def has_data_maps(self) -> bool:
        """Whether some place has enough of it for a spread or a correlation."""
        return self.has_data and bool((self._weights >= _FEWEST).any())

    @property
    def has_holes(self) -> bool:
        """Whether the fitted data, or this, lacks some cells."""
        cells = math.prod(x.size for dim, x in self.cov.covariances.items() if dim not in self.at)
        return bool(self.result.n_missing or (self.has_data and (self._weights < cells).any()))

    @cached_property
    def at(self) -> dict[Hashable, np.ndarray]:
        """The positions of the places that are mapped."""
        return strided(required(self.places, self.result), averages.MOST_PLACES)

    @cached_property
    def mean(self) -> np.ndarray:
        """The model's mean, averaged over the other dims."""
        return averages.averaged(self._mean, self.at, self.options)[0]

    def std(self) -> dict[str, np.ndarray]:
        """The root of the variance about the mean, averaged over the other dims."""
        found = {"model": self.cov.averaged(self.at)}
        if self.has_data_maps:
            squares = self._by_place(self._read[1][0])
            found["data"] = squares / np.where(self._weights < _FEWEST, math.nan, self._weights)
        return {name: np.sqrt(self._on_places(each)) for name, each in found.items()}

    def nearest(self, point: tuple[float, float] | None) -> tuple[int, ...]:
        """Among those `at`, the place with data that is nearest to a longitude and a latitude.

        By default it is a well observed one near the middle.
        """
        lon, lat = required(self.places, self.result).at(self.at).flat()
        weights = np.nan_to_num(self._weights.ravel()) * np.isfinite(lon + lat)
        if not weights.any():
            raise InputError("No place has both coordinates and data, so there is nothing to map.")
        if point is None:
            point = (
                float(np.median(unwrapped(lon)[weights > 0])),
                float(np.median(lat[weights > 0])),
            )
            weights = weights >= _WELL_OBSERVED * weights.max()
        distances = np.where(weights, kilometres(lon, lat, *point), np.inf)
        return tuple(map(int, np.unravel_index(distances.argmin(), self._weights.shape)))

    @np.errstate(invalid="ignore", divide="ignore")
    def correlation(self, place: tuple[int, ...]) -> dict[str, np.ndarray]:
        """With the cell at one of the places, which has the same labels along the other dims."""
        point = {dim: int(each[k]) for (dim, each), k in zip(self.at.items(), place, strict=True)}
        std = np.sqrt(self.cov.averaged(self.at))
        found = {"model": self.cov.averaged(self.at, point) / std / std[place]}
        if self._y is not None and self.has_data_maps:
            there = {dim: slice(k, k + 1) for dim, k in point.items()}
            cells, centre = (x.isel(there, missing_dims="ignore") for x in (self._y, self._mean))
            series = broadcast_over(cells, self.dims) - self._laid_out(centre).astype(np.float64)

            def targets(*both: ArrayExpr) -> list[Node]:
                maps = (Map(partial(_paired, powers), *both) for powers in _POWERS)
                return [averages.sums_at(each, self.dims, [self.at]) for each in maps]

            cross, left, right, count = (self._by_place(x) for (x,) in self._pass(targets, series))
            found["data"] = np.where(count < _FEWEST, math.nan, cross) / left**0.5 / right**0.5
        return {name: self._on_places(each) for name, each in found.items()}

    @cached_property
    def pairs(self) -> list[Pairs]:
        """One for each correlogram that there can be."""
        return pairs_of(self.modes, self.cov, self.places)

    def correlogram(self, number: int) -> Correlogram:
        """That of one of the `pairs`."""
        pairs = self.pairs[number]
        if self.has_data:
            view = self._read[0][number]
            return correlogram(pairs, self.cov, is_seen(view), or_zero(view))
        known = np.isfinite(self._mean.variable.isel(pairs.at, missing_dims="ignore"))
        return correlogram(pairs, self.cov, known.set_dims(self.dims).values, None)

    @cached_property
    def _read(self) -> list[Any]:
        """The views of the residuals; and by place, their sums of squares and their counts."""
        views: list[Positions] = [each.at for each in self.pairs]
        mapped: list[Positions] = [] if self.places is None else [self.at]

        def targets(residuals: ArrayExpr) -> list[Node]:
            squares = Map(np.square, Map(or_zero, residuals))
            seen = Map(is_seen, residuals, dtype=np.uint8)
            wanted = (residuals, views), (squares, mapped), (seen, mapped)
            return [averages.sums_at(expr, self.dims, at) for expr, at in wanted]

        return self._pass(targets)

    def _pass(self, targets: Callable[..., list[Node]], *others: Any) -> list[Any]:
        """Over the residuals, and other arrays that broadcast against them."""
        assert self._y is not None
        order = [self._y.dims.index(dim) for dim in self.dims]

        def typical(data: ArrayExpr) -> list[Node]:
            return targets(*[difference(data, data)] * (1 + len(others)))

        with Engine(self._y.data, typical, self.options, order) as engine:
            residuals = difference(engine.data, engine.source(self._laid_out(self._mean)))
            return engine.compute(*targets(residuals, *map(engine.source, others)), name="survey")

    def _laid_out(self, array: xr.DataArray) -> Any:
        return broadcast_over(array, self.dims)

    def _by_place(self, sums: np.ndarray) -> np.ndarray:
        return averages.in_order(sums, self.dims, self.at)

    @cached_property
    def _weights(self) -> np.ndarray:
        """The observed cells of each place, or 1 if that is unknown. NaN where there are none."""
        counts = self._by_place(self._read[2][0]) if self.has_data else np.isfinite(self.mean)
        return np.where(counts, counts, math.nan)

    def _on_places(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(self._weights), math.nan, values)


def required(places: Places | None, owner: Any) -> Places:
    """The places, if there are any."""
    if places is None:
        raise InputError(
            f"This {type(owner).__name__} has no longitudes and latitudes to map. They must be "
            "coordinates in degrees, named such as 'lon' and 'lat' or with the units "
            "'degrees_east' and 'degrees_north'. Add them with `assign_coords`."
        )
    return places


def _paired(powers: tuple[int, int], block: np.ndarray, series: np.ndarray) -> np.ndarray:
    """A product of powers, where both have a value."""
    both = np.isfinite(block) & np.isfinite(series)
    return np.where(both, block ** powers[0] * series ** powers[1], 0.0)
