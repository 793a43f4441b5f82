"""The longitudes and latitudes among some coordinates: of a grid, of stations, or in 2-D."""

import itertools
import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_anorm._model.structures.matern import EARTH_RADIUS

# The standard name, the units (CF conventions, section 4) and the usual names of each.
_LONGITUDE = "longitude", r"degrees?[_ ]?e(ast)?", "lon|lons|long|lng|longitude|xlong"
_LATITUDE = "latitude", r"degrees?[_ ]?n(orth)?", "lat|lats|latitude|xlat"


@dataclass(frozen=True)
class Places:
    """`lon` and `lat`, in degrees, have an axis for each of `dims` and broadcast together."""

    names: tuple[Hashable, Hashable]
    dims: tuple[Hashable, ...]
    lon: np.ndarray
    lat: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of `dims`."""
        return np.broadcast_shapes(self.lon.shape, self.lat.shape)

    @property
    def is_grid(self) -> bool:
        """Whether the first dim is that of the latitudes, and the second of the longitudes."""
        return len(self.dims) == 2 and self.lon.shape[0] == self.lat.shape[1] == 1

    def at(self, positions: Mapping[Hashable, np.ndarray]) -> "Places":
        """Those at some positions along each dim."""

        def taken(values: np.ndarray) -> np.ndarray:
            sizes = zip(self.dims, values.shape, strict=True)
            return values[np.ix_(*(positions[dim] if size > 1 else [0] for dim, size in sizes))]

        return replace(self, lon=taken(self.lon), lat=taken(self.lat))

    def flat(self) -> tuple[np.ndarray, np.ndarray]:
        """The longitude and the latitude of each place."""
        lon, lat = np.broadcast_arrays(self.lon, self.lat)
        return lon.ravel(), lat.ravel()


def find_places(coords: Mapping[Any, Any]) -> Places | None:
    """By their CF attributes or else their names. None if there is no such pair."""
    pairs = itertools.product(_candidates(coords, *_LONGITUDE), _candidates(coords, *_LATITUDE))
    for names in pairs:
        lon, lat = (coords[name].variable for name in names)
        if not (lon.ndim == lat.ndim == 1 or set(lon.dims) == set(lat.dims)):
            continue
        dims = tuple(dict.fromkeys([*lat.dims, *lon.dims]))
        x, y = (_degrees(each.set_dims(dims)) for each in (lon, lat))
        known = np.isfinite(x).any() and np.isfinite(y).any()
        if known and not (np.abs(x) > 720).any() and not (np.abs(y) > 90.001).any():
            return Places(names, dims, x, y)
    return None


def _candidates(coords: Mapping[Any, Any], standard: str, units: str, words: str) -> list[Any]:
    """The surest first."""
    ranks = {}
    for name, each in coords.items():
        unit, said = str(each.attrs.get("units", "")).lower(), each.attrs.get("standard_name")
        if each.ndim not in (1, 2) or each.dtype.kind not in "iuf":
            continue
        if said == standard or re.fullmatch(units, unit):
            ranks[name] = 0
        elif not said and re.match("$|deg|decimal|°|rad", unit):
            parts = [re.fullmatch(words, part) for part in re.split("[_. ]", str(name).lower())]
            if any(parts):
                ranks[name] = len(parts)
    return sorted(ranks, key=ranks.__getitem__)


def _degrees(variable: Any) -> np.ndarray:
    values = np.asarray(variable.values, np.float64)
    in_radians = str(variable.attrs.get("units", "")).lower().startswith("rad")
    return np.degrees(values) if in_radians else values


def unwrapped(lon: np.ndarray) -> np.ndarray:
    """Longitudes that are together on the globe, together on the line: cut at their widest gap."""
    distinct = np.unique(lon[np.isfinite(lon)])
    if not len(gaps := np.diff(distinct)):
        return lon
    outside = 360 - (distinct[-1] - distinct[0])
    if gaps.max() <= min(180, 1.5 * max(outside, float(np.median(gaps)))):
        return lon
    return np.where(lon <= distinct[gaps.argmax()], lon + 360, lon)


def kilometres(lon: Any, lat: Any, other_lon: Any, other_lat: Any) -> np.ndarray:
    """The distance along a great circle, by the haversine formula."""
    east, north = np.radians(other_lon - lon), np.radians(other_lat - lat)
    narrowing = np.cos(np.radians(lat)) * np.cos(np.radians(other_lat))
    haversine = np.sin(north / 2) ** 2 + narrowing * np.sin(east / 2) ** 2
    return 2 * EARTH_RADIUS * np.arcsin(np.sqrt(np.clip(haversine, 0, 1)))


def strided(places: Places, most: int) -> dict[Hashable, np.ndarray]:
    """Every k-th position along each dim, for the least k that leaves at most so many places."""
    shape = places.shape
    steps = itertools.count(max(1, int((math.prod(shape) / most) ** (1 / len(shape)))))
    step = next(k for k in steps if math.prod(-(-size // k) for size in shape) <= most)
    return {dim: np.arange(0, size, step) for dim, size in zip(places.dims, shape, strict=True)}
